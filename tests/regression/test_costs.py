"""Each cost's `solve` and `evaluate`, against NumPy."""

import jax
import numpy as np
import pytest
from oracle import rss_at

import vega_jax as vj
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.model import Model, Partition
from vega_jax._series.intake import series_of
from vega_jax._solving import padding


def both_losses(x, y, breaks, dtype, covariates=None, fixed=None, weights=None, degree=1, continuous=False):
    series = series_of(x, y, weights, covariates, fixed)
    cost = Squares(Model(degree, continuous, len(series.covariates), len(series.fixed_covariates)), block=4)
    partition = Partition(np.array(breaks, np.int32), np.full(len(breaks), 0.25, dtype))

    @jax.jit
    def losses(data):
        return cost.solve(data, partition).loss, cost.evaluate(cost.precompute(data), partition)

    return series.scale.restore_loss(np.array(losses(padding.data(series, padding.rows_for(series.n), dtype)), float))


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
