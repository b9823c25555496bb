"""Against SciPy's likelihood."""

import numpy as np
import pytest
from oracle import design_at
from scipy import optimize, stats

import vega_jax as vj

X = np.arange(120.0)
FAMILY = {"family": "negative_binomial"}


def counts(means, shape, seed=0):
    return np.random.default_rng(seed).negative_binomial(shape, shape / (shape + means))


def log_likelihood(y, means, shape):
    return stats.nbinom.logpmf(y, shape, shape / (shape + np.maximum(means, 1e-300))).sum()


def test_coefficients_and_shape_maximise_the_likelihood(tmp_path):
    exposure = np.random.default_rng(1).uniform(1, 30, 120)
    y = counts(exposure * np.exp(X / 100 + 1.5 * (X >= 70)), 3)
    design = design_at(X / 100, [0.7])

    def cost(point):
        return -log_likelihood(y, exposure * np.exp(design @ point[1:]), np.exp(point[0]))

    best = optimize.minimize(cost, np.ones(5), method="Nelder-Mead", tol=1e-9, options={"maxfev": 9000}).x
    shape, means = np.exp(best[0]), exposure * np.exp(design @ best[1:])
    deviance = 2 * (log_likelihood(y, y, shape) - log_likelihood(y, means, shape))
    fit = vj.fit(X, y, breaks=[70], exposure=exposure, **FAMILY)
    traced = vj.fit_at(X, y, [70], exposure=exposure, **FAMILY)
    assert fit.shape_parameter == pytest.approx(shape, rel=1e-3) and f"shape {shape:.3g}" in fit.summary()
    for own in (fit, traced):
        np.testing.assert_allclose(own.fitted, means, rtol=1e-3)
        assert own.loss == pytest.approx(deviance, rel=1e-3)
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()


def test_it_sees_small_counts_beside_large_ones_and_poisson_points_to_it():
    y = counts(np.select([X < 40, X < 80], [2, 12], 1e4), 20)
    fit = vj.fit(X, y, degree=0, **FAMILY)
    assert fit.break_indices == pytest.approx([40, 80], abs=2)
    error = np.sqrt((1 / 1e4 + 1 / fit.shape_parameter) / 40)
    assert vj.bootstrap(fit, 400).standard_error("intercepts")[2] == pytest.approx(error, rel=0.25)
    assert "negative_binomial" in " ".join(vj.fit(X, y, degree=0, family="poisson").warnings)


def test_counts_that_vary_no_more_than_poissons_get_its_fit():
    y = np.random.default_rng(0).binomial(20, np.where(X < 70, 0.3, 0.7))
    ours, poissons = vj.fit(X, y, degree=0, **FAMILY), vj.fit(X, y, degree=0, family="poisson")
    assert ours.shape_parameter > 1e6 and ours.loss == pytest.approx(poissons.loss, rel=1e-5)
    assert poissons.shape_parameter is None and not poissons.warnings
