import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import brute_force, rss_at

import vega_jax as vj

X = np.arange(60.0)
Y = np.where(X < 25, 0.1 * X, 8 - 0.05 * X) + 0.2 * np.random.default_rng(1).normal(size=60)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5))
def test_matches_brute_force_on_unsorted_tied_data(seed, segments, min_size):
    rng = np.random.default_rng(seed)
    x, y, weights = rng.integers(0, 14, 18), rng.normal(size=18), rng.uniform(0.5, 2, 18)
    order = np.argsort(x, kind="stable")
    expected = brute_force(x[order], y[order], segments, min_size, weights=weights[order])
    if expected is None:
        with pytest.raises(ValueError, match="hold at most"):
            vj.fit(x, y, segments, min_size=min_size)
        return
    fit = vj.fit(x, y, segments, min_size=min_size, weights=weights)
    assert fit.rss == pytest.approx(expected, rel=1e-9)
    assert np.sum(weights * (y - fit.fitted) ** 2) == pytest.approx(expected, rel=1e-9)
    np.testing.assert_array_equal(fit.breakpoints, x[order][fit.break_indices])


def test_the_nile(nile):
    assert (nile.n, nile.n_segments, nile.breakpoints.tolist()) == (100, 2, [1899])
    data = vj.datasets.load_nile()
    np.testing.assert_allclose([nile.slopes[1], nile.intercepts[1]], np.polyfit(data.year[28:], data.volume[28:], 1))
    assert "after 1898" in nile.summary() and nile.to_frame()["rows"].tolist() == [28, 72]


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
    "convert", [list, jnp.asarray, pd.Series, lambda v: pd.array(v, "Float64"), lambda v: v[:, None]]
)
def test_containers(convert):
    assert vj.fit(convert(X), convert(Y)).break_indices.tolist() == [25]


@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2020-01-01", periods=60),
        pd.date_range("2020-01-01", periods=60, tz="Europe/Berlin"),
        pd.period_range("2020-01-01", periods=60, freq="D"),
        np.datetime64("2020-01-01") + np.arange(60),
        [datetime.date(2020, 1, 1) + datetime.timedelta(i) for i in range(60)],
    ],
)
def test_dates_come_back_as_dates(dates):
    fit, plain = vj.fit(dates, Y), vj.fit(X, Y)
    assert str(fit.breakpoints[0]).startswith("2020-01-26")
    np.testing.assert_allclose([fit.slopes, fit.intercepts], [plain.slopes, plain.intercepts])
    np.testing.assert_allclose(fit.predict(dates), plain.fitted)


def test_times_of_day_survive_exactly():
    times = pd.Timestamp("1990-01-01 03:04:05") + pd.to_timedelta(X * 17_000_017, "s")
    assert vj.fit(times, Y, 2).breakpoints[0] == times[25]


def test_missing_rows_are_counted_and_keep_their_places():
    y = Y.copy()
    y[[0, 40]] = np.nan
    with pytest.warns(UserWarning, match="dropped 2 of 60"):
        fit = vj.fit(X[::-1], y[::-1], 2)
    assert fit.n == 58 and fit.break_indices.tolist() == [24]
    np.testing.assert_allclose(fit.fitted + fit.residuals, y[::-1])


@pytest.mark.parametrize(
    "y, segments",
    [(0 * X, 1), (0 * X + 0.1, 1), (1e9 + 0.1 * X, 1), (np.where(X < 5, 0.3, 0.7 * X), 2), ((X / 7).astype("f4"), 1)],
)
def test_perfect_fits_take_the_fewest_segments(y, segments):
    fit = vj.fit(X, y)
    assert fit.n_segments == segments and np.isfinite(fit.criteria).all()
    assert "nan" not in vj.bootstrap(fit, 20).summary()


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(unit):
    fit, plain = vj.fit(X * unit, Y / unit), vj.fit(X, Y)
    np.testing.assert_allclose(fit.slopes * unit**2, plain.slopes)


def test_one_segment_is_always_allowed():
    assert vj.fit([1, 2, 3], [1, 2, 4]).slopes == pytest.approx([1.5])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"y": Y[:-1]}, "60 values and y has 59"),
        ({"y": Y * np.nan}, "no usable rows"),
        ({"x": [], "y": []}, "no usable rows"),
        ({"y": np.append(Y[1:], np.inf)}, "infinite at position 59"),
        ({"y": [*Y[1:], "high"]}, "text at position 59"),
        ({"segments": 13}, "at most 12"),
        ({"segments": 0}, "at least 1"),
        ({"segments": 2.5}, "whole number"),
        ({"segments": 1000}, "limit is 100"),
        ({"x": 0 * X}, "one distinct"),
        ({"weights": -X}, "negative"),
        ({"weights": 0 * X}, "all zero"),
        ({"degree": 4}, "degree"),
        ({"degree": 0, "continuous": True}, "degree=0"),
        ({"method": "exact", "continuous": True}, "continuous"),
        ({"method": "exact", "season": 7}, "season"),
        ({"criterion": "cv"}, "'bic', 'mdl'"),
        ({"season": 1}, "two steps"),
        ({"x": pd.date_range("2020", periods=60, freq="W"), "season": 52}, "season=365.25"),
        ({"covariates": np.zeros((2, 60))}, "60 rows"),
        ({"x": pd.Series(X), "y": pd.Series(Y)[::-1]}, "different orders"),
    ],
)
def test_bad_input_is_refused_before_compiling(no_compiling, options, message):
    with pytest.raises(ValueError, match=message):
        vj.fit(**{"x": X, "y": Y} | options)


def test_fit_many_agrees_with_fit_and_reports_a_bad_series():
    long = pd.DataFrame(
        {"who": ["a"] * 60 + ["b"] * 45 + ["c"] * 3, "t": [*X, *X[:45], 1, 1, 1], "v": [*Y, *Y[:45], 1, 2, 3]}
    )
    table = vj.fit_many(long, "t", by="who", segments=2).set_index("series")
    np.testing.assert_allclose(table.loc["b", "slope"], vj.fit(X[:45], Y[:45], 2).slopes)
    assert "one distinct" in table.loc["c", "error"] and table.loc["a", "error"].isna().all()


def test_fit_many_batches_an_array():
    rows = Y + np.random.default_rng(1).normal(size=(70, 60))
    rows[3, 50:] = np.nan
    with pytest.warns(UserWarning, match="dropped 10"):
        losses = vj.fit_many(rows, X, segments=2).groupby("series").rss.first()
    assert losses[3] == pytest.approx(brute_force(X[:50], rows[3, :50], 2, 5))
    assert losses[69] == pytest.approx(brute_force(X, rows[69], 2, 5))
