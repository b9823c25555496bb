import numpy as np
import pytest
from oracle import noise
from scipy import linalg, stats

import vega_jax as vj
from vega_jax._inference.noise.autoregression import Timeline

X = np.arange(120.0)


def test_serial_correlation_is_not_taken_for_breaks():
    chosen = np.array(
        [[vj.fit(X, noise(seed, 0.7), errors=e).n_segments for e in ("auto", "iid")] for seed in range(20)]
    )
    assert np.mean(chosen[:, 0] == 1) >= 0.8 and np.median(chosen[:, 1]) > 3


def test_short_series_are_not_overfitted_through_negative_correlation():
    series = [6 * (X[:50] > 25) + noise(seed, n=50) for seed in range(40)]
    auto, plain = (sum(vj.fit(X[:50], y, errors=e).n_segments == 2 for y in series) for e in ("auto", "iid"))
    assert auto >= plain - 2 and auto >= 32


def test_noise_shared_by_the_rows_of_one_time_is_not_taken_for_breaks():
    x, y = np.repeat(X[:30], 4), np.repeat(noise(3, n=30), 4) + 0.2 * noise(4)
    fit = vj.fit(x, y)
    assert fit.n_segments == 1 < vj.fit(x, y, errors="iid").n_segments
    means = stats.linregress(X[:30], y.reshape(30, 4).mean(1))
    assert vj.bootstrap(fit, 2000).standard_error("slopes") == pytest.approx([means.stderr], rel=0.5)


def test_whitening_gives_the_exact_likelihood_and_restarts_after_a_gap():
    values, covariance = noise(0, n=40), linalg.toeplitz(0.5 ** np.arange(20) / 0.75)
    white, log_determinant = Timeline.of(np.append(X[:20], X[100:])).whiten(np, values, np.array([0.5]))
    expected = stats.multivariate_normal(cov=linalg.block_diag(covariance, covariance)).logpdf(values)
    assert stats.norm.logpdf(white).sum() + log_determinant == pytest.approx(expected)


def test_a_long_series_has_the_partials_of_its_autoregression():
    partials = Timeline.of(np.arange(200_000.0)).partials(np, noise(0, 0.7, 200_000))
    np.testing.assert_allclose(partials, [0.7, *[0] * 13], atol=0.01)
