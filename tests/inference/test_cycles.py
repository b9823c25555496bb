import numpy as np
import pandas as pd
import pytest
from oracle import noise

import vega_jax as vj
from vega_jax._inference.noise import cycles
from vega_jax._regression.model import Model
from vega_jax._series.intake import series_of
from vega_jax._series.task import task_of


def periods(x, y):
    return cycles.of(task_of(series_of(x, y), Model(), 1, 1, None)).periods


def wave(n, period, size=3):
    return size * np.sin(2 * np.pi * np.arange(n) / period)


@pytest.mark.parametrize(
    "x, y, expected",
    [
        (pd.date_range("2001", periods=48, freq="MS"), wave(48, 6), [12]),
        (pd.date_range("2001", periods=40, freq="QS"), wave(40, 4), [4]),
        (pd.date_range("2001", periods=300, freq="h"), wave(300, 24), [1]),
        (pd.date_range("2001", periods=1500), wave(1500, 7) + wave(1500, 365.25, 2), [7, 365.25]),
        (np.arange(200), wave(200, 6) + wave(200, 12, 1.5), [12]),
        (np.arange(200) / 12, wave(200, 12) + 300 * (np.arange(200) > 90), [1]),
        (np.arange(300), wave(300, 17.3), [17.3]),
    ],
)
def test_the_period_is_named_in_the_units_of_season(x, y, expected):
    assert sorted(periods(x, y + noise(0, n=len(y)))) == pytest.approx(expected, rel=5e-3)


def test_noise_walks_and_steps_have_no_cycle():
    x = np.arange(120)
    series = [
        make for seed in range(10) for make in (noise(seed), np.cumsum(noise(seed)), noise(seed) + 9 * (x // 20 % 2))
    ]
    assert sum(bool(periods(x, y)) for y in series) <= 1


def test_season_auto_is_the_season_that_the_hint_names():
    months, y = pd.date_range("2001-01", periods=60, freq="ME"), wave(60, 6) + noise(0, n=60)
    assert "season=12." in " ".join(vj.fit(months, y, 1).warnings)
    assert vj.fit(months, y, 1, season="auto").summary() == vj.fit(months, y, 1, season=12).summary()
    assert vj.fit(months, noise(0, n=60), 1, season="auto").fixed_coefficients.empty


def test_auto_finds_the_year_in_uneven_dates_or_says_what_it_could_not_try():
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(0, 2000, 120))
    dates, y = pd.Timestamp("2015") + pd.to_timedelta(days, "D"), rng.normal(size=120)
    cycle = 3 * np.sin(2 * np.pi * days / 365.25)
    assert "a season of 365.25 days" in vj.fit(dates, y + cycle, 1, season="auto").summary()
    assert any("only a day, a week and a year" in note for note in vj.fit(dates, y, 1, season="auto").warnings)
    assert any("no period could be tried" in note for note in vj.fit(days, y + cycle, 1, season="auto").warnings)


@pytest.mark.parametrize("n, period", [(60_000, 288), (60_000, 1440), (60_000, 5000), (300_000, 1234.5)])
def test_a_period_keeps_its_phase_to_the_end_of_a_long_series(n, period):
    (found,) = periods(np.arange(n), wave(n, period, 1.5) + noise(0, n=n))
    assert abs(n / found - n / period) < 0.05


def test_the_years_of_hourly_data_are_a_cycle_and_neither_breaks_nor_a_walk():
    n = 40_000
    fit = vj.fit(pd.date_range("2010", periods=n, freq="h"), wave(n, 8766) + noise(0, n=n), degree=0)
    assert fit.n_segments == 1
    assert "season=365.25" in fit.summary()
    assert "random walk" not in " ".join(fit.warnings)


def test_steps_in_a_long_series_are_no_cycle():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        steps = np.searchsorted(np.sort(rng.integers(50_000, size=5)), np.arange(50_000)) % 2
        assert periods(np.arange(50_000), 3 * steps + rng.normal(size=50_000)) == ()


def test_a_timer_in_a_long_series_is_steps_but_can_still_be_asked_for_as_a_season():
    x = np.arange(60_000)
    y = 3 * (x // 500 % 2) + noise(0, n=len(x))
    assert periods(x, y) == ()
    assert 24 in periods(x, y + wave(len(x), 24))
    assert cycles.periods_in(task_of(series_of(x, y), Model(), 1, 1, None))[0] == 1000


def test_sunshine_in_a_long_series_is_a_cycle_though_the_nights_are_flat():
    n = 60_000
    assert periods(np.arange(n), np.maximum(wave(n, 1440, 100) - 30, 0) + noise(0, n=n))[0] == 1440
