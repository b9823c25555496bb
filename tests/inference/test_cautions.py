import numpy as np
import pandas as pd
import pytest
from oracle import noise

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
