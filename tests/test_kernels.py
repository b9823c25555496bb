"""Both fitnesses against NumPy, and the GA's search against the exact one."""

import jax
import numpy as np
import pytest
from oracle import brute_force, rss_at

import vega_jax as vj
from vega_jax._analysis.fitting import options_of
from vega_jax._analysis.series import series_of
from vega_jax._analysis.task import Task
from vega_jax._regression import fitness, masked
from vega_jax._regression.model import Partition


def both_losses(x, y, breaks, dtype, covariates=None, fixed=None, weights=None, **options):
    task = Task(series_of(x, y, weights, covariates, fixed, ()), options_of(2, min_size=5, **options)[0])
    partition = Partition(np.array(breaks, np.int32), np.full(len(breaks), 0.25, dtype))

    @jax.jit
    def losses(data):
        tables = fitness.prepare(task.model, data, 4)
        return masked.solve(task.model, data, partition).rss, fitness.loss(task.model, tables, partition)

    return task.scale.restore_rss(np.array(losses(task.data(dtype)), float))


@pytest.mark.parametrize("continuous", [False, True])
def test_float32_holds_with_short_segments_many_rows_and_timestamps(continuous):
    data = vj.datasets.simulate(100_000, 3, 0.1, continuous=continuous)
    x, breaks = 1.7e9 + np.arange(100_000.0), np.array([5, *data.break_indices, 99_990, 99_995])
    expected = rss_at(x, data.y, x[breaks] - 0.75, continuous=continuous)
    np.testing.assert_allclose(both_losses(x, data.y, breaks, np.float32, continuous=continuous), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "degree, continuous, extras", [(3, False, "cw"), (0, False, "f"), (2, True, "cfw"), (1, True, "f")]
)
def test_every_kind_of_model_with_collinear_columns(x64, degree, continuous, extras):
    rng = np.random.default_rng(degree)
    x, y, breaks = np.sort(rng.uniform(0, 10, 90)), rng.normal(size=90), np.array([23, 61])
    model = {
        "covariates": np.where(x < x[23], 2.0, rng.normal(size=90)) if "c" in extras else None,
        "fixed": np.column_stack([rng.normal(size=90), x >= x[61]]) if "f" in extras else None,
        "weights": rng.uniform(0.2, 3, 90) if "w" in extras else None,
    }
    expected = rss_at(x, y, 0.75 * x[breaks - 1] + 0.25 * x[breaks], degree, continuous, **model)
    found = both_losses(x, y, breaks, np.float64, degree=degree, continuous=continuous, **model)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("segments", [4, 6])
def test_the_ga_reaches_the_exact_optimum_beyond_the_grid(segments):
    data = vj.datasets.simulate(2500, 4, 0.5, key=segments)
    x = 1.7e9 + np.round(1500 * data.x)
    found, exact = vj.fit(x, data.y, segments), vj.fit(x, data.y, segments, method="exact")
    assert found.rss == pytest.approx(exact.rss, rel=1e-9)
    assert found.rss == pytest.approx(rss_at(x, data.y, found.breakpoints), rel=1e-9)


def test_sweeps_of_a_general_design_reach_the_exact_optimum():
    rng = np.random.default_rng(0)
    x, z = np.arange(150.0), rng.normal(size=150)
    fit = vj.fit(x, np.where(x < 60, z, -z) + rng.normal(size=150), 2, degree=0, covariates=z)
    boot = vj.bootstrap(fit, 8)
    for i in (0, 7):
        assert boot.rss[i] == pytest.approx(brute_force(x, boot.sample(i), 2, 5, degree=0, covariates=z), rel=1e-9)


def test_the_bare_ga_takes_one_path_with_either_fitness():
    data = vj.datasets.simulate(120, 3, 0.1)
    bare = [vj.fit(data.x, data.y, 3, refine=False, restarts=2, fitness=name) for name in ("moments", "masked")]
    assert bare[0].break_indices.tolist() == bare[1].break_indices.tolist()
    assert 1 - 1e-9 < bare[0].rss / vj.fit(data.x, data.y, 3).rss < 1.5
