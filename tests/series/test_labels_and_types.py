"""Calendars, labels and narrow types, from pandas and polars."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import noise, rss_at

import vega_jax as vj

X = np.arange(60.0)
Y = noise(0, n=60) + 9 * (X >= 30)
MONTHS = pd.date_range("2020-01", periods=60, freq="MS", tz="Europe/London")


@pytest.mark.parametrize(
    "dates",
    [
        MONTHS,
        [datetime.datetime.fromisoformat(month.isoformat()) for month in MONTHS],
        pl.Series(MONTHS.tz_localize(None).to_numpy()).dt.replace_time_zone("Europe/London"),
        pd.Series(MONTHS).astype("timestamp[us, tz=Europe/London][pyarrow]"),
    ],
    ids=["pandas", "offsets", "polars", "arrow"],
)
def test_the_local_calendar_is_kept(dates):
    assert str(vj.fit(dates, Y).breakpoints[0]) == "2022-07-01 00:00:00+01:00"
    assert "a season of 12 months" in vj.fit(dates, Y, 1, season=12).summary()


@pytest.mark.parametrize("first, unit", [(1700, "ns"), (1700, "s"), (1100, "us")])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_centuries_of_dates(first, unit, zone):
    years = np.datetime64(str(first)) + 8 * np.arange(60, dtype="m8[Y]")
    dates = pd.DatetimeIndex(years.astype(f"M8[{unit}]")).tz_localize(zone)
    dates = dates + pd.Timedelta(1, "ns") if unit == "ns" else dates
    fit = vj.fit(dates, noise(0, n=60) + 9 * (X >= 50))
    assert str(fit.breakpoints[0]).startswith(f"{first + 400}-01-01") and f"{first + 400}-01-01" in fit.summary()
    np.testing.assert_allclose(fit.predict(dates), fit.fitted)


@pytest.mark.parametrize("zone, first", [("America/New_York", "1880"), ("dateutil/Europe/Berlin", "2020-03")])
def test_a_saved_fit_keeps_any_zone(zone, first, tmp_path):
    try:
        dates = pd.date_range(first, periods=60, tz=zone)
    except AttributeError:
        pytest.skip("this pandas cannot use the zones of this dateutil")
    fit = vj.fit(dates, Y)
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").summary() == fit.summary()


def test_masked_dates_are_missing():
    dates = np.ma.masked_array(np.arange("2020-01-01", "2020-03-01", dtype="M8[D]"), X < 4)
    with pytest.warns(UserWarning, match="dropped 4 of 60"):
        assert vj.fit(dates, Y).break_indices.tolist() == [26]


def test_values_for_groups_are_matched_by_label():
    options = {"X": X, "y": Y, "groups": np.where(X < 30, "a", "b")}
    expected = vj.quantile_regression(**options, tau=[0.2, 0.7], group_weights=[1, 5])
    labelled = {"tau": pd.Series({"b": 0.7, "a": 0.2}), "group_weights": pd.Series({"b": 5, "a": 1})}
    assert vj.quantile_regression(**options, **labelled).loss == expected.loss
    with pytest.raises(ValueError, match="no value for group 'b'"):
        vj.quantile_regression(**options, tau=pd.Series({"a": 0.2, "c": 0.7}))


def test_polars_tables_keep_their_names():
    table = pl.DataFrame({"price": noise(1, n=60), "rain": noise(2, n=60)})
    fit = vj.fit(X, Y + 5 * table["price"].to_numpy(), 1, fixed_covariates=table)
    np.testing.assert_allclose(fit.predict(X, fixed_covariates=table.select("rain", "price")), fit.fitted)
    many = vj.fit_many(pl.DataFrame({"t": X, "v": Y}), "t")
    assert list(fit.fixed_coefficients.index) == ["price", "rain"] and many.series.tolist() == ["v", "v"]


@pytest.mark.parametrize(
    "category",
    [
        lambda codes: pd.Series(codes, dtype="category", name="g"),
        lambda codes: pl.Series("g", codes.astype(str), pl.Categorical),
    ],
    ids=["pandas", "polars"],
)
def test_a_category_becomes_indicators(category, tmp_path):
    codes = np.arange(60) % 3 + 1
    y = Y + 7 * (codes == 2)
    vj.fit(X, y, 1, fixed_covariates=category(codes)).save(tmp_path / "fit.json")
    fit = vj.load(tmp_path / "fit.json")
    assert list(fit.fixed_coefficients.index) == ["g[2]", "g[3]"]
    assert fit.rss == pytest.approx(rss_at(X, y, [], fixed=np.eye(4)[codes]))
    assert fit.predict([4], fixed_covariates={"g": [2]}) == pytest.approx([fit.fitted[4]])
    with pytest.raises(ValueError, match="'9', which the fit never saw"):
        fit.predict([4], fixed_covariates={"g": [9]})


@pytest.mark.parametrize(
    "narrow",
    [
        lambda y: pd.Series(y, dtype="float32[pyarrow]"),
        np.float16,
        lambda y: pl.Series(y).cast(pl.Float32),
        lambda y: list(np.float32(y)),
    ],
    ids=["arrow", "half", "polars", "list"],
)
@pytest.mark.parametrize("criterion", ["auto", "bic"])
def test_a_narrow_type_earns_no_break_and_hides_none(narrow, criterion):
    assert vj.fit(X, narrow(X / 7 + np.pi), criterion=criterion).n_segments == 1
    assert vj.fit(X, narrow(1000 + Y / 2), criterion=criterion).break_indices.tolist() == [30]


def test_rows_without_a_label_are_no_series():
    long = pd.DataFrame({"who": ["a"] * 60 + [None] * 60, "t": [*X, *X], "v": [*Y, *Y]})
    with pytest.warns(UserWarning, match="dropped 60 rows with no label"):
        assert set(vj.fit_many(long, "t", by="who").series) == {"a"}


@pytest.mark.parametrize(
    "kind",
    [pd.Series, pd.TimedeltaIndex.to_pytimedelta, lambda own: [(pd.Timestamp(0) + t).time() for t in own]],
    ids=["pandas", "python", "clock"],
)
def test_elapsed_time_comes_back_as_elapsed_time(kind, tmp_path):
    seconds = 30.0 * np.arange(60)
    y = seconds / 60 + 20 * (seconds >= 900) + 0.01 * np.sin(seconds**2)
    fit = vj.fit(kind(pd.to_timedelta(seconds, "s")), y, 2)
    assert fit.breakpoints[0] == pd.Timedelta("15min") and fit.slopes == pytest.approx(1 / 60, rel=1e-2)
    assert "starts at 0:15:00" in fit.summary() and "per minute" in fit.summary()
    assert fit.predict(["0:20:00"]) == pytest.approx([40], abs=0.1)
    boot = vj.bootstrap(fit, 20)
    assert (boot.interval() == pd.Timedelta("15min")).all() and boot.stability(pd.Timedelta("1s")) == 1
    assert boot.to_frame().lower[0] == fit.to_frame().breakpoint[1] == pd.Timedelta("15min")
    fit.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").to_frame().equals(fit.to_frame())


def test_text_is_a_category_unless_it_is_numbers():
    x, shift = np.arange(40), ["night", "day"] * 20
    fit = vj.fit(x, 3.0 * (x % 2 == 0), 1, fixed_covariates={"shift": shift})
    assert fit.fixed_coefficients.to_dict() == pytest.approx({"shift[night]": 3})
    assert fit.predict([5], fixed_covariates={"shift": ["night"]}) == pytest.approx([3])
    with pytest.raises(ValueError, match="holds text"):
        vj.fit(x, x, fixed_covariates={"price": ["1.5", "2", "2.5", "ask"] * 10})
