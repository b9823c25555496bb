import numpy as np

import vega_jax as vj


def test_data_sets():
    co2, data = vj.datasets.load_co2(), vj.datasets.simulate(400, 4, noise=0, continuous=True, key=5)
    assert (len(co2), co2.co2.isna().sum(), co2.date.dtype.kind) == (2284, 59, "M")
    np.testing.assert_allclose(np.diff(data.y)[data.break_indices] * 399, data.slopes[1:])
    np.testing.assert_allclose(np.diff(data.intercepts), -np.diff(data.slopes) * data.breakpoints)
