import numpy as np
import pytest
from oracle import rss_at

import vega_jax as vj

X = np.arange(60.0)
Y = np.where(X < 25, 0.1 * X, 8 - 0.05 * X) + 0.2 * np.random.default_rng(1).normal(size=60)


@pytest.mark.parametrize(
    "criterion, penalty",
    [
        ("bic", 6 * np.log(60)),
        ("aic", 12),
        ("lwz", 60 * np.log(60 / 55) + 5 * 0.299 * np.log(60) ** 2.1),
        ("mdl", 2 * np.log(2) + 3 * np.log(60) + 2 * np.log(25 * 35)),
    ],
)
def test_criteria_follow_their_formulas(criterion, penalty):
    fit = vj.fit(X, Y, criterion=criterion, errors="iid")
    assert fit.criteria[2] == pytest.approx(60 * (np.log(rss_at(X, Y, [25]) / 60) + 1 + np.log(2 * np.pi)) + penalty)
    assert fit.n_segments == fit.criteria.idxmin() and list(fit.criteria.index) == list(range(1, 11))


@pytest.mark.parametrize(
    "y, segments",
    [(0 * X, 1), (0 * X + 0.1, 1), (1e9 + 0.1 * X, 1), (np.where(X < 5, 0.3, 0.7 * X), 2), ((X / 7).astype("f4"), 1)],
)
def test_perfect_fits_take_the_fewest_segments(y, segments):
    fit = vj.fit(X, y)
    assert fit.n_segments == segments and np.isfinite(fit.criteria).all()
    assert "nan" not in vj.bootstrap(fit, 20).summary()
