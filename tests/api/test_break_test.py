import numpy as np
import pytest
from oracle import brute_force, noise, rss_at

import vega_jax as vj

X = np.arange(120.0)


def test_the_break_test_has_its_size_and_power():
    p_values = np.array(
        [vj.test_break(X, noise(seed, 0.6), replicates=99, resample="sieve").p_value for seed in range(40)]
    )
    assert np.mean(p_values <= 0.05) <= 0.15 and 0.35 < p_values.mean() < 0.65
    y = noise(0) + 4 * (X > 40)
    found = vj.test_break(X, y, replicates=199, resample="shuffle")
    assert found.p_value == 1 / 200
    assert found.statistic == pytest.approx(120 * np.log(rss_at(X, y, []) / brute_force(X, y, 2, 5)))
    assert vj.test_break(X, y, 2, replicates=199).p_value > 0.05


@pytest.mark.parametrize("size", [3, 10, 1000])
@pytest.mark.parametrize("breaks", [[40, 80], [9, 20, 28, 41, 47, 60, 69, 75, 88, 95, 104, 113]])
def test_shifts_that_come_back_are_not_taken_for_noise(size, breaks):
    y = noise(0) + (size if len(breaks) == 2 else 3 * size) * (np.searchsorted(breaks, X, side="right") % 2)
    assert vj.test_break(X, y, replicates=99, degree=0).p_value == 1 / 100
