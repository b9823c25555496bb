import numpy as np
import pytest
from oracle import noise
from scipy import linalg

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
