"""Replicates reach their optimum where breaks are weak, and the audit says truly whether they did."""

import numpy as np
import pandas as pd
import pytest
from oracle import SHARED, bellman, needs_shared, noise, rss_at

import vega_jax as vj
from vega_jax._api.bootstrap import prepare
from vega_jax._api.fit_result import with_search
from vega_jax._solving import audited

X = np.arange(1100.0)


def excesses(x, boot, count, **model):
    """Of NumPy's loss at each replicate's breaks, over the optimum."""
    samples, fit = [boot.sample(i) for i in range(count)], boot.fit
    own = [rss_at(x, y, places, **model) for y, places in zip(samples, boot.breakpoints)]
    return np.divide(own, bellman(x, samples, fit.n_segments, fit.min_size, **model)) - 1


@pytest.fixture(scope="module")
def faint():
    return vj.fit(X, noise(0, n=len(X)), 4, min_size=20, errors="iid")


def test_replicates_of_pure_noise_reach_their_optimum(faint):
    boot = vj.bootstrap(faint, 64)
    assert "GA" in boot.search.method and np.mean(excesses(X, boot, 64) < 1e-6) >= 0.95
    assert boot.audit.exact and boot.audit.checked == 32 and boot.audit.at_optimum >= 0.95
    assert "of 32 checked are at the exact optimum" in boot.summary()


def test_neither_the_count_nor_the_audit_changes_a_replicate(faint):
    few, many = vj.bootstrap(faint, 5, audit=False), vj.bootstrap(faint, 100)
    np.testing.assert_array_equal(few.slopes, many.slopes[:5])
    assert few.audit is None and "Audit: turned off" in few.summary()


def test_the_effort_follows_the_series(faint):
    clear = vj.fit(X, 3 * (X // 275 % 2) + noise(0, n=len(X)), 4, min_size=20, errors="iid")
    works = [audited.piloted(prepare(fit, 100, "auto", 0)[1]).plan.search.work(4) for fit in (clear, faint)]
    assert works[0] < works[1]
    assert excesses(X, vj.bootstrap(clear, 16), 16).max() < 1e-6


def test_the_audit_exposes_a_weak_search():
    x = X[:120]
    boot = vj.bootstrap(with_search(vj.fit(x, noise(1), 3, errors="iid"), refine=False), 200)
    truth = excesses(x, boot, boot.audit.checked)
    assert boot.audit.at_optimum == np.mean(truth < 1e-6) < 0.95
    assert boot.audit.worst_excess == pytest.approx(truth.max(), rel=1e-3)
    assert any("audited replicates were at their optimum" in note for note in boot.warnings)


@pytest.mark.parametrize("degree, min_size", [(1, 3), (0, 21)])
def test_proved_replicates_with_ties_and_weights(degree, min_size):
    rng = np.random.default_rng(min_size)
    x, weights = np.sort(rng.integers(0, 90, 120)).astype(float), rng.uniform(0.2, 5, 120)
    boot = vj.bootstrap(vj.fit(x, noise(2), 4, degree=degree, weights=weights, min_size=min_size), 20, "wild")
    assert excesses(x, boot, 20, degree=degree, weights=weights).max() < 1e-6
    assert boot.audit == (20, 1, 0, True) and "all are proved best" in boot.summary()


def test_joined_replicates_with_faint_kinks_match_fit():
    x = X[:400]
    boot = vj.bootstrap(vj.fit(x, noise(3, n=400), 4, continuous=True), 40, "shuffle")
    best = [vj.fit(x, boot.sample(i), 4, continuous=True).rss for i in range(40)]
    assert np.mean(boot.rss <= np.multiply(best, 1 + 1e-6)) >= 0.95
    assert not boot.audit.exact and "a fit's whole effort" in boot.summary()


@needs_shared
def test_daily_births():
    y = pd.read_csv(SHARED / "series" / "us_births_daily.csv").births[: len(X)]
    assert excesses(X, vj.bootstrap(vj.fit(X, y, 4, min_size=20), 40, "shuffle"), 40).max() < 1e-6


def test_weekly_changes_of_co2():
    y = np.diff(vj.datasets.load_co2().co2.dropna())[: len(X)]
    assert excesses(X, vj.bootstrap(vj.fit(X, y, 4, min_size=20), 40, "shuffle"), 40).max() < 1e-6
