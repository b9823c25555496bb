"""Joined lines, polynomials, covariates, seasons and weights."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracle import brute_force, rss_at
from scipy.optimize import minimize

import vega_jax as vj


@pytest.mark.parametrize("seed", range(3))
def test_joined_lines_beat_a_polished_grid_search(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, 40))
    y = np.abs(x - 3) - 2 * np.maximum(x - 7, 0) + 0.5 * rng.normal(size=40)
    fit = vj.fit(x, y, 3, continuous=True)

    def loss(knots):
        allowed = np.diff([0, *np.searchsorted(x, knots), 40]).min() >= 5
        return rss_at(x, y, knots, continuous=True) if allowed else 1e9

    start = min(itertools.combinations(x, 2), key=loss)
    assert fit.rss <= minimize(loss, start, method="Nelder-Mead", tol=1e-10).fun * (1 + 1e-9)
    assert fit.rss == pytest.approx(rss_at(x, y, fit.breakpoints, continuous=True), rel=1e-9)
    np.testing.assert_allclose(fit.predict(fit.breakpoints - 1e-9), fit.predict(fit.breakpoints + 1e-9), atol=1e-7)


def test_a_noiseless_knot_between_rows_is_found_and_chosen():
    x = np.arange(50.0)
    fit = vj.fit(x, np.abs(x - 20.3), continuous=True, max_segments=4)
    assert fit.breakpoints == pytest.approx([20.3]) and fit.slope_changes == pytest.approx([2])


def test_polynomials_and_breaking_covariates():
    rng = np.random.default_rng(0)
    x, z = np.arange(40.0), pd.DataFrame({"price": 1e3 + rng.normal(size=40)})
    y = np.where(x < 18, 0.01 * x**2 + 2 * z.price, 3e3 - z.price) + 0.05 * rng.normal(size=40)
    fit = vj.fit(x, y, 2, degree=2, covariates=z)
    assert fit.rss == pytest.approx(brute_force(x, y, 2, 5, degree=2, covariates=z.to_numpy()), rel=1e-7)
    expected = np.linalg.lstsq(np.column_stack([x**0, x, x**2, z])[18:], y[18:])[0]
    np.testing.assert_allclose(fit.coefficients.loc[2, ["intercept", "slope", "x^2", "price"]], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(x, z.assign(other=1)), fit.fitted)
    with pytest.raises(ValueError, match="'price'"):
        fit.predict(x)


def test_weights_match_duplicated_rows():
    rng = np.random.default_rng(1)
    x, y, counts = np.arange(30.0), rng.normal(size=30), rng.integers(1, 4, 30)
    weighted = vj.fit(x, y, 3, min_size=1, weights=counts)
    repeated = vj.fit(np.repeat(x, counts), np.repeat(y, counts), 3, min_size=1)
    np.testing.assert_allclose([*weighted.slopes, weighted.rss], [*repeated.slopes, repeated.rss])


@pytest.mark.parametrize("seed", range(3))
def test_fixed_covariates_match_brute_force(seed):
    rng = np.random.default_rng(seed)
    x, fixed = np.arange(30.0), rng.normal(size=(30, 6)).cumsum(0)
    y = fixed[:, 0] + 2 * (x > 10) + rng.normal(size=30)
    fit = vj.fit(x, y, 3, fixed_covariates=fixed)
    assert fit.rss == pytest.approx(brute_force(x, y, 3, 5, fixed=fixed), rel=1e-9)
    assert np.sum((y - fit.predict(x, fixed_covariates=fixed)) ** 2) == pytest.approx(fit.rss)


def test_a_weekly_season_survives_gaps():
    rng = np.random.default_rng(0)
    day, effects = np.sort(rng.choice(150, 110, replace=False)), np.array([3.0, 1, 0, 0, 1, -2, -3])
    dates, y = (
        np.datetime64("2024-01-01") + day.astype("m8[D]"),
        effects[day % 7] + 2 * (day > 70) + 0.1 * rng.normal(size=110),
    )
    fit = vj.fit(dates, y, 2, season=7)
    assert fit.rss == pytest.approx(brute_force(day, y, 2, 5, fixed=np.eye(7)[day % 7]), rel=1e-9)
    np.testing.assert_allclose(
        fit.seasonal_effect(np.arange("2024-01-01", "2024-01-08", dtype="M8[D]")), effects, atol=0.1
    )
    assert any("season=7." in warning for warning in vj.fit(dates, y, 2).warnings)


@pytest.mark.parametrize("season", [12, 365.25])
def test_monthly_dates_count_months(season):
    months, y = pd.date_range("2001-01", periods=60, freq="ME"), np.random.default_rng(0).normal(size=60)
    expected = rss_at((months - months[0]).days, y, [], fixed=np.eye(12)[months.month - 1])
    assert vj.fit(months, y, 1, season=season).rss == pytest.approx(expected)
