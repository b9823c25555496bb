from vega_jax._runtime import batches


def test_batches_follow_the_devices_memory():
    assert batches.layout_for(5000, 10**6, 60 * 10**9, 1) == (5000, 1)
    assert batches.layout_for(5000, 10**6, 4 * 10**9, 1) == (1667, 3)
    assert batches.layout_for(5001, 10**6, 60 * 10**9, 4) == (1251, 1)
