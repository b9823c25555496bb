import numpy as np
import pytest
from oracle import brute_force, noise, rss_at
from scipy import stats

import vega_jax as vj

X = np.arange(120.0)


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


@pytest.mark.parametrize("rows, segments", [(300, 2), (300, 3)])
def test_searched_replicates_reach_the_exact_optimum(rows, segments):
    data = vj.datasets.simulate(rows, 3, noise=0.4)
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


@pytest.mark.parametrize("options", [{"replicates": 0}, {"replicates": 10**9}, {"resample": "pairs"}, {"audit": 0.5}])
def test_bad_options(nile, no_compiling, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vj.bootstrap(nile, **options)
