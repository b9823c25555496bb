import datetime

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import vega_jax as vj

X = np.arange(60.0)
Y = np.where(X < 25, 0.1 * X, 8 - 0.05 * X) + 0.2 * np.random.default_rng(1).normal(size=60)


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
        np.arange("2020-01-01", "2020-03-01", dtype="M8[D]"),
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


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(unit):
    fit, plain = vj.fit(X * unit, Y / unit), vj.fit(X, Y)
    np.testing.assert_allclose(fit.slopes * unit**2, plain.slopes)
