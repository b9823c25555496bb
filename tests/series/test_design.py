import numpy as np
import pytest
from oracle import rss_at

from vega_jax._regression.model import Model
from vega_jax._series.designs.blocks import design_at, projected_out
from vega_jax._series.intake import series_of


@pytest.mark.parametrize("degree, continuous", [(0, False), (1, False), (2, False), (1, True), (3, True)])
def test_columns_span_the_model(degree, continuous):
    rng = np.random.default_rng(degree)
    x, weights, (y, z, fixed, more) = np.sort(rng.uniform(size=90)), rng.uniform(1, 9, 90), rng.normal(size=(4, 90))
    z[:30] = 1  # collinear in the first segment
    series, breaks, root = series_of(x, y, weights, z, fixed), np.array([30, 55]), np.sqrt(weights)
    places = x[breaks] - 1e-4 * continuous
    design = design_at(series, Model(degree, continuous, 1, 1), breaks, places).beside(more[None] * root)
    expected = rss_at(x, y, places, degree, continuous, z, np.column_stack([fixed, more]), weights)
    assert np.sum(design.projected_out(y * root) ** 2) == pytest.approx(expected)
    dense = design.dense().T
    assert np.sum((y * root - dense @ np.linalg.lstsq(dense, y * root, rcond=1e-10)[0]) ** 2) == pytest.approx(expected)


@pytest.mark.parametrize("apart", [1, 1e-2, 1e-3, 1e-4, 0])
def test_columns_are_projected_out_however_alike_they_are(apart):
    rng = np.random.default_rng(0)
    columns, y = rng.normal(size=(30, 200)) * 10.0 ** rng.integers(-6, 6, (30, 1)), rng.normal(size=200)
    columns[:2] = columns[0] / np.linalg.norm(columns[0]) + [[0], [apart]] * rng.normal(size=200) / 200**0.5
    unit = (columns / np.linalg.norm(columns, axis=1, keepdims=True)).T
    assert projected_out(columns, y) == pytest.approx(y - unit @ np.linalg.lstsq(unit, y, rcond=1e-10)[0], abs=1e-7)
