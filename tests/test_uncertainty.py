import numpy as np
import pandas as pd
import pytest
from oracle import brute_force, rss_at
from scipy import linalg, signal, stats

import vega_jax as vj
from vega_jax._analysis.autoregression import Timeline

X = np.arange(120.0)


def noise(seed, memory=0.0, n=120):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=n + 50))[50:]


def test_a_shuffle_permutes_within_segments_and_each_replicate_is_optimal():
    y = 2 * (X > 50) + noise(0)
    fit = vj.fit(X, y, 2)
    boot = vj.bootstrap(fit, 300, "shuffle", key=3)
    for i in (0, 299):
        for drawn, own in zip(*(np.split(r, fit.break_indices) for r in (boot.sample(i) - fit.fitted, fit.residuals))):
            np.testing.assert_allclose(np.sort(drawn), np.sort(own), atol=1e-9)
        assert boot.rss[i] == pytest.approx(brute_force(X, boot.sample(i), 2, 5), rel=1e-5)
    np.testing.assert_array_equal(vj.bootstrap(fit, 37, "shuffle", key=3).slopes, boot.slopes[:37])
    assert not np.array_equal(vj.bootstrap(fit, 37, "shuffle", key=4).slopes, boot.slopes[:37])
    np.testing.assert_allclose(boot.interval("slopes", 0.9), np.percentile(boot.slopes, [5, 95], axis=0).T)
    assert boot.stability(2) == np.mean(np.abs(boot.break_indices - fit.break_indices) <= 2)


@pytest.mark.parametrize("segments", [2, 3])
def test_searched_replicates_reach_the_exact_optimum(segments):
    data = vj.datasets.simulate(300, 3, noise=0.4)
    boot = vj.bootstrap(vj.fit(data.x, data.y, segments), 40)
    exact = [vj.fit(data.x, boot.sample(i), segments, method="exact").rss for i in range(40)]
    np.testing.assert_allclose(boot.rss, exact, rtol=1e-5)


def test_joined_replicates_are_as_good_as_fits():
    y = np.abs(X - 60) / 10 + noise(1)
    boot = vj.bootstrap(vj.fit(X, y, 2, continuous=True), 200)
    for i in range(3):
        assert boot.rss[i] == pytest.approx(vj.fit(X, boot.sample(i), 2, continuous=True).rss, rel=1e-5)
        assert boot.rss[i] == pytest.approx(rss_at(X, boot.sample(i), boot.breakpoints[i], continuous=True), rel=1e-5)
    assert boot.interval()[0, 0] < 60 < boot.interval()[0, 1] and not boot.jumps.any()


def test_without_a_break_the_intervals_are_the_textbook_ones():
    y = 0.1 * X + noise(2)
    line, boot = stats.linregress(X, y), vj.bootstrap(vj.fit(X, y, 1), 4000)
    assert boot.standard_error("slopes") == pytest.approx([line.stderr], rel=0.05)
    assert np.ptp(boot.band([0])) == pytest.approx(3.92 * line.intercept_stderr, rel=0.08)
    assert np.ptp(boot.prediction_interval([60])) == pytest.approx(3.92, rel=0.2)
    assert boot.interval("breakpoints").shape == (0, 2)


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
    white, log_determinant = Timeline(np.append(X[:20], X[100:])).whiten(values, np.array([0.5]))
    expected = stats.multivariate_normal(cov=linalg.block_diag(covariance, covariance)).logpdf(values)
    assert stats.norm.logpdf(white).sum() + log_determinant == pytest.approx(expected)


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


@pytest.mark.parametrize("options", [{"replicates": 0}, {"replicates": 10**9}, {"resample": "pairs"}])
def test_bad_options(nile, no_compiling, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vj.bootstrap(nile, **options)
