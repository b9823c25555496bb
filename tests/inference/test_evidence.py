import numpy as np
import pytest
from oracle import noise, rss_at

import vega_jax as vj

X = np.arange(120.0)


def test_each_break_has_its_size_and_its_share():
    y = 12 * (X >= 40) - 0.5 * np.maximum(X - 80, 0) + noise(0)
    fit = vj.fit(X, y, 3)
    evidence, (first, second) = fit.evidence, fit.breakpoints
    assert evidence.explained.tolist() == pytest.approx([1 - fit.rss / rss_at(X, y, [at]) for at in (second, first)])
    assert evidence.stands_out.all() and evidence.breakpoint.tolist() == [first, second]
    assert [evidence.jump[1], evidence.slope_change[2]] == pytest.approx([12, -0.5], rel=0.1)
    assert vj.fit(X, noise(0)).evidence.empty


def test_a_spare_break_is_called_weak():
    fit = vj.fit(X, 6 * (X >= 60) + noise(0), 3)
    assert fit.evidence.stands_out.tolist() == (fit.breakpoints == 60).tolist() and "weak" in " ".join(fit.warnings)


def test_a_random_walks_turns_are_reported_and_called_so():
    broken = [fit for seed in range(12) if (fit := vj.fit(X, np.cumsum(noise(seed)))).n_segments > 1]
    assert len(broken) >= 8 and np.mean(["could be a random walk" in " ".join(fit.warnings) for fit in broken]) > 0.8


def test_a_real_jump_stands_out_from_a_walk():
    evidence = vj.fit(X, np.cumsum(noise(0)) + 25 * (X >= 70)).evidence
    assert evidence.breakpoint[evidence.stands_out].tolist() == [70]
