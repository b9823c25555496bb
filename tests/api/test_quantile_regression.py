import itertools

import numpy as np
import pytest
from scipy import special

import vega_jax as vj

RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
Y = 1 + 2 * X + RNG.standard_t(2, 40)


def best_line(x, y, up, down):
    """Some optimal line passes through two of the points."""
    residuals = [
        y - y[i] - (y[j] - y[i]) / (x[j] - x[i]) * (x - x[i]) for i, j in itertools.combinations(range(len(x)), 2)
    ]
    return min(np.sum(np.where(r > 0, up * r, -down * r)) for r in residuals)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_matches_brute_force_whatever_the_scale(tau):
    expected = best_line(X, Y, tau, 1 - tau)
    fit = vj.quantile_regression(1e9 + 1e6 * X, Y, tau)
    residuals = Y - fit.coefficients[0] - fit.coefficients[1] * (1e9 + 1e6 * X)
    assert [fit.loss, np.sum(residuals * (tau - (residuals < 0)))] == pytest.approx([expected] * 2, rel=1e-8)
    assert vj.quantile_regression(X, Y, tau, refine=False).loss == pytest.approx(expected, rel=1e-5)


def test_overlapping_groups_in_each_spelling():
    masks = np.column_stack([np.arange(40) < 25, np.arange(40) >= 15])
    expected = 0.3 * best_line(X[:25], Y[:25], 0.5, 0.5) + 0.7 * best_line(X[15:], Y[15:], 0.2, 0.8)
    for groups in (
        masks,
        list(masks.T),
        {"a": range(25), "b": range(15, 40)},
        [set(np.flatnonzero(row)) for row in masks],
    ):
        fit = vj.quantile_regression(X, Y, [0.5, 0.2], groups=groups, group_weights=[0.3, 0.7])
        assert fit.loss == pytest.approx(expected) and fit.coefficients.shape == (2, 2)


def test_an_estimated_tau_recovers_asymmetric_laplace_noise():
    rng = np.random.default_rng(1)
    x = rng.normal(size=4000)
    fit = vj.quantile_regression(
        x, 1 + 2 * x + rng.exponential(1 / 0.25, 4000) - rng.exponential(1 / 0.75, 4000), "estimate"
    )
    assert fit.tau == pytest.approx(0.25, abs=0.02) and fit.coefficients == pytest.approx([1, 2], abs=0.2)


def test_the_papers_weight_functions_end_at_their_lower_bound():
    fit = vj.quantile_regression(X, Y, "estimate", f=special.expit, g=special.ndtr, tau_bounds=(-1, 1))
    assert fit.tau == -1 and fit.loss == pytest.approx(best_line(X, Y, special.expit(-1), special.ndtr(-1)))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"tau": 1}, "between 0 and 1"),
        ({"tau": "estimate", "f": abs, "g": abs}, "tau_bounds"),
        ({"groups": [[0], range(40)]}, "group 0 has 1"),
        ({"groups": np.arange(40) % 2, "group_weights": [1, -1]}, "0 or more"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        vj.quantile_regression(X, Y, **options)
