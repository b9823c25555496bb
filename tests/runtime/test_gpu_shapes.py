"""The programs that a GPU gets, run here on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracle import bellman, noise, rss_at, unkind_series

import vega_jax as vj
from vega_jax._common import loops
from vega_jax._solving.stacks import batching


def test_loops_stop_where_each_item_does(shaped_for_a_gpu):
    def doubled(count):
        return loops.counted(count, 11, lambda index, value: 2 * value + index, jnp.int32(1))

    def halved(first):
        return loops.in_strides(lambda value: value > 9, lambda value: value // 2, first, 3)

    assert jax.vmap(doubled)(np.arange(12)).tolist() == [2 ** (k + 1) - k - 1 for k in range(12)]
    assert jax.vmap(halved)(np.array([3, 10, 72, 80, 5000])).tolist() == [3, 5, 9, 5, 9]


@pytest.mark.parametrize("degree, min_size", [(1, 20), (0, 4)])
def test_replicates_with_jumps_are_all_solved_exactly(shaped_for_a_gpu, degree, min_size):
    x = np.sort(np.random.default_rng(0).uniform(size=1100))
    fit = vj.fit(x, noise(0, n=len(x)), 4, degree=degree, min_size=min_size, errors="iid")
    boot = vj.bootstrap(fit, 23)
    samples = [boot.sample(i) for i in range(23)]
    own = [rss_at(x, y, places, degree=degree) for y, places in zip(samples, boot.breakpoints)]
    np.testing.assert_allclose(own, bellman(x, samples, 4, min_size, degree=degree), rtol=1e-6)
    assert boot.search.proved and boot.audit.checked == 23


@pytest.mark.parametrize("model", [{"continuous": True}, {"family": "poisson"}])
def test_local_searches_end_where_a_cpus_do(request, model):
    x = np.arange(100.0)
    fit = vj.fit(x, np.random.default_rng(0).poisson(20 + abs(x - 40) / 3), 3, **model)
    on_cpu = vj.bootstrap(fit, 30)
    request.getfixturevalue("shaped_for_a_gpu")
    boot = vj.bootstrap(fit, 30)
    np.testing.assert_allclose(boot.loss, on_cpu.loss, rtol=1e-7)
    assert boot.audit[:2] == on_cpu.audit[:2]


@pytest.mark.filterwarnings("ignore:dropped")
def test_a_stack_that_is_sorted_by_kind_gives_what_fit_gives(request, monkeypatch):
    ys, options = unkind_series(22, 104), {"degree": 0, "max_segments": 5}
    alone = vj.fit_many(ys, **options)
    request.getfixturevalue("shaped_for_a_gpu")
    monkeypatch.setattr(batching, "FEWEST_SERIES", 1)
    pd.testing.assert_frame_equal(vj.fit_many(ys, **options), alone, rtol=1e-6, atol=1e-8)
