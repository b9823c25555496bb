import re

import numpy as np
import pandas as pd
import pytest
from oracle import brute_force, noise

import vega_jax as vj

X = np.arange(120.0)


@pytest.mark.parametrize(
    "y, options, words",
    [
        (noise(0) + 9 * (X // 30 % 2), {"max_segments": 2}, "at its maximum"),
        (noise(0) + 20 * (X > 116), {"segments": 2}, "min_size"),
        (np.cumsum(noise(5)), {"segments": 1}, "unit root"),
        (noise(0) + 3 * np.sin(X * np.pi / 6), {"segments": 1}, "season=12"),
        (noise(0) + np.abs(X - 60) / 3, {"segments": 2}, "continuous"),
        (noise(0) + 4 * (X >= 60), {"segments": 3}, "separate clusters"),
    ],
)
def test_fragile_answers_are_called_so(y, options, words):
    assert words in " ".join(vj.bootstrap(vj.fit(X, y, **options), 400, "shuffle").warnings)


def test_a_real_jump_is_not_called_continuous():
    assert not any("continuous" in note for note in vj.fit(X, noise(0) + 4 * (X >= 60) * (1 + X / 60), 2).warnings)


def test_a_clear_answer_has_no_warning_and_dated_intervals():
    boot = vj.bootstrap(vj.fit(pd.date_range("2020", periods=120), noise(0) + 8 * (X >= 60)), 400)
    assert boot.warnings == [] and (boot.interval() == np.datetime64("2020-03-01")).all()
    assert boot.stability(pd.Timedelta(hours=1)) > 0.95 and "2020-03-01 to 2020-03-01" in boot.summary()


def test_no_break_is_never_a_finding_without_a_search():
    tiny, asked = vj.fit(X[:5], [1, 2, 3, 9, 9]), vj.fit(X, noise(0), 1)
    assert "No break was searched for" in " ".join(tiny.warnings)
    assert all("not searched for" in fit.summary() and "was chosen" not in fit.summary() for fit in (tiny, asked))


def test_a_large_break_that_was_passed_over_is_named():
    y = np.cumsum(noise(5))
    fit = vj.fit(X, y, criterion="lwz")
    segments = int(re.search(r"no proof.*segments=(\d)", " ".join(fit.warnings))[1])
    assert fit.n_segments == 1 and f"cut the loss by {1 - vj.fit(X, y, segments).rss / fit.rss:.0%}" in fit.warnings[0]


def test_the_default_min_size_says_when_it_changed_the_answer():
    x, y = X[:40], noise(0, n=40) + 4 * (X[:40] >= 20) + 9 * (X[:40] >= 37)
    fit, best = vj.fit(x, y, 3), brute_force(x, y, 3, 3)
    assert (
        f"min_size=3 there would be breaks at 20 and 37, and a loss {1 - best / fit.rss:.1%} lower" in fit.warnings[0]
    )
    assert "changed the answer" not in vj.fit(x[:37], y[:37], 2).summary()


def test_traded_breaks_say_how_often_each_is_found_again():
    boot = vj.bootstrap(vj.fit(X, noise(0) + 4 * (X >= 60), 3), 400, "shuffle")
    real = boot.fit.breakpoints == 60
    assert boot.found_again[real] > 0.95 and boot.found_again[~real] < 0.8 and "found again" in " ".join(boot.warnings)


def test_a_working_week_that_is_counted_in_rows_is_told_of():
    def is_told(dates, season):
        return "working days, use season=7" in vj.fit(dates, noise(0), 1, season=season).summary()

    working, every = pd.bdate_range("2021", periods=120), pd.date_range("2021", periods=120)
    assert is_told(working, 5) and not any([is_told(working, 7), is_told(every, 5), is_told(X, 5)])
