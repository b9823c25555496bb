import numpy as np
import pytest
from oracle import noise
from scipy import linalg, stats

import vega_jax as vj

X = np.arange(120.0)


def test_a_levels_standard_error_is_not_lost_by_shuffling():
    y, weights = noise(2), np.linspace(1, 4, 120)
    fit = vj.fit(X, y / np.sqrt(weights), 1, weights=weights)
    boot, centre = vj.bootstrap(fit, 4000), np.average(X, weights=weights)
    assert np.std(boot.intercepts + boot.slopes * centre) == pytest.approx(y.std() / np.sqrt(weights.sum()), rel=0.05)


@pytest.mark.parametrize("resample, tolerance", [("sieve", 0.15), ("block", 0.3)])
def test_serial_schemes_recover_the_true_standard_error(resample, tolerance):
    centred = X - X.mean()
    truth = np.sqrt(centred @ linalg.toeplitz(0.6**X / 0.64) @ centred) / (centred @ centred)
    found = [vj.bootstrap(vj.fit(X, noise(seed, 0.6), 1), 300, resample).standard_error("slopes") for seed in range(20)]
    assert np.mean(found) == pytest.approx(truth, rel=tolerance)


def test_auto_picks_from_the_residuals():
    sizes = np.exp(X / 40)
    picks = [vj.bootstrap(vj.fit(X, y, 1), 10) for y in (noise(0), noise(0, 0.7), noise(0) * sizes)]
    assert [boot.resample for boot in picks] == ["shuffle", "sieve", "wild"]
    fit = picks[2].fit
    np.testing.assert_allclose(np.abs(picks[2].sample(0) - fit.fitted), np.abs(fit.residuals), rtol=0.02)
    assert vj.bootstrap(vj.fit(X, noise(0, 0.7), 1, errors="iid"), 10).resample == "shuffle"


def test_a_short_series_allows_for_correlation_that_it_cannot_show():
    boots = [vj.bootstrap(vj.fit(X[:30], noise(seed, 0.6, 30), 1), 200) for seed in range(60)]
    assert {boot.resample for boot in boots} == {"sieve"}
    assert np.mean([boot.interval("slopes").prod() <= 0 for boot in boots]) >= 0.88


@pytest.mark.parametrize("doses, replicates", [(3, 20), (3, 3), (5, 10), (9, 1)])
def test_few_doses_get_the_textbook_interval(doses, replicates):
    x = np.repeat(np.arange(doses, dtype=float), replicates)
    y = 3 * np.minimum(x, 1) + noise(doses, n=len(x))
    design = np.column_stack([x**0, x, np.maximum(x - 1, 0)])
    error = np.sqrt(np.linalg.inv(design.T @ design)[2, 2] * np.linalg.lstsq(design, y)[1][0] / (len(x) - 3))
    fit = vj.fit(x, y, breaks=[1], continuous=True)
    change = fit.changes().iloc[0]
    assert change.high - change.estimate == pytest.approx(stats.t.ppf(0.975, len(x) - 3) * error, rel=0.03)
    for resample in ("auto", "sieve", "block") if len(x) == 60 else ():
        assert vj.bootstrap(fit, 1000, resample).standard_error("slope_changes") == pytest.approx([error], rel=0.1)


def test_noise_that_each_of_a_few_doses_shares_is_judged_by_their_means():
    x = np.repeat(np.arange(8.0), 10)
    y = np.repeat(noise(0, n=8), 10) + 0.1 * noise(1, n=80)
    rows = vj.fit(x, y, breaks=[3], continuous=True).changes()
    means = vj.fit(x[::10], y.reshape(8, 10).mean(1), breaks=[3], continuous=True, errors="iid").changes()
    np.testing.assert_allclose(rows.high - rows.low, means.high - means.low, rtol=0.03)
