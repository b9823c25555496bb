"""Many breaks where no sums give a segment's loss: joined lines, fixed terms, and other losses."""

import json
from pathlib import Path

import numpy as np
import pytest
from oracle import loss_at, noise, rss_at
from scipy import stats

import vega_jax as vj

KNOTS = Path(__file__).parents[3] / "shared/data/reported/many_knots.json"
N = 1200
X = np.arange(N, dtype=float)
BREAKS = 40 * np.arange(1, 30) + np.random.default_rng(0).integers(-12, 12, 29)
HEIGHTS = 4 * (np.arange(31) % 2) + np.random.default_rng(1).uniform(-1, 1, 31)
ZIGZAG = np.interp(X, [0, *BREAKS, N], HEIGHTS)
STEPS = np.repeat(HEIGHTS[:30], np.diff([0, *BREAKS, N]))


def test_weighted_joined_lines_on_uneven_x_beat_the_true_knots():
    rng = np.random.default_rng(2)
    x, weights = np.sort(rng.uniform(0, N, N).round()), rng.uniform(1, 9, N)
    y = np.interp(x, [0, *BREAKS, N], HEIGHTS) + rng.normal(size=N) / np.sqrt(weights)
    fit = vj.fit(x + 1e9, y, penalty=20, continuous=True, weights=weights)
    knots = fit.breakpoints - 1e9

    def rss(places):
        return rss_at(x, y, places, continuous=True, weights=weights)

    assert fit.n_segments == 30 and fit.rss == pytest.approx(rss(knots)) and fit.rss < rss(BREAKS)
    for k, step in zip(range(29), rng.normal(size=29)):
        assert rss(knots + step * (np.arange(29) == k)) > fit.rss - 1e-4
    assert fit.evidence.stands_out.all() and not fit.search.proved
    low, high = vj.bootstrap(fit, 200, audit=False).interval().T - 1e9
    assert np.mean((low < BREAKS) & (high > BREAKS)) > 0.8


def test_fixed_terms_beside_many_steps():
    z = STEPS + noise(1, 0, N)
    y = STEPS + 2 * z + 3 * (X % 4 == 0) + noise(2, 0, N) / 3
    fit = vj.fit(X, y, penalty=3, degree=0, fixed_covariates=z, season=4)
    fixed = np.stack([z, *(k == X % 4 for k in range(3))], 1)
    assert fit.break_indices.tolist() == BREAKS.tolist()
    assert fit.rss == pytest.approx(rss_at(X, y, BREAKS, 0, fixed=fixed)) and fit.evidence.stands_out.all()


def least_check_loss(y, tau, penalty, min_size):
    """With the penalties. Each observed level keeps its best start."""
    residuals = y[:, None] - y
    before = np.vstack([0 * y, np.cumsum(residuals * (tau - (residuals < 0)), 0)])
    best, starts = np.append(-penalty, np.full(len(y), np.inf)), np.inf
    for stop in range(min_size, len(y) + 1):
        starts = np.minimum(starts, best[stop - min_size] - before[stop - min_size])
        best[stop] = (starts + before[stop]).min() + penalty
    return best[-1]


@pytest.mark.parametrize("tau", [0.5, 0.8])
def test_quantiles_come_within_a_penalty_of_the_optimum(tau):
    y = STEPS + np.random.default_rng(3).standard_t(2, N)
    y[500] = -1e6
    fit = vj.fit(X, y, penalty=6, degree=0, family="quantile", tau=tau)
    assert fit.loss == pytest.approx(loss_at(X, y, fit.breakpoints, "quantile", tau=tau, degree=0), rel=1e-9)
    assert -1e-6 < fit.loss + 6 * (fit.n_segments - 1) - least_check_loss(y, tau, 6, 5) < 6
    without = loss_at(X, y, np.delete(fit.breakpoints, 4), "quantile", tau=tau, degree=0)
    assert fit.evidence.explained.iloc[4] == pytest.approx(1 - fit.loss / without, rel=0.01)


def test_so_many_joined_lines_of_counts():
    y = np.random.default_rng(4).poisson(np.exp(ZIGZAG))
    fit = vj.fit(X, y, 30, family="poisson", continuous=True)
    own, true = (loss_at(X, y, places, "poisson", continuous=True) for places in (fit.breakpoints, BREAKS))
    assert fit.n_segments == 30 and fit.loss == pytest.approx(own) and own < true


@pytest.mark.skipif(not KNOTS.exists(), reason="needs the shared data")
def test_many_knots_reach_cpops_loss():
    for case in json.loads(KNOTS.read_text()):
        fit = vj.fit(np.arange(len(case["y"])) + 1, case["y"], len(case["cpop_knots"]) + 1, continuous=True)
        assert fit.rss <= case["cpop_rss"]


def test_a_common_slope_is_not_lost_among_the_teeth_of_a_saw():
    y = X / 10 - 4 * (X // 40) + noise(3, 0, N) / 2
    fit = vj.fit(X, y, 30, degree=0, fixed_covariates=X)
    assert fit.rss <= rss_at(X, y, X[40::40], 0, fixed=X) + 1e-6


def test_many_known_knots_stay_joined_in_their_intervals():
    x, knots = X[:200], np.arange(11, 190, 11)
    y = abs(x % 22 - 11) + noise(4, 0, 200)
    changes = vj.fit(x, y, breaks=knots, continuous=True, errors="iid").changes()
    design = np.column_stack([x**0, x, np.maximum(x[:, None] - knots, 0)])
    beta, (rss,), *_ = np.linalg.lstsq(design, y)
    free = 200 - len(beta)
    errors = np.sqrt(rss / free * np.linalg.inv(design.T @ design).diagonal())
    assert changes.high.to_numpy() == pytest.approx((beta + stats.t.ppf(0.975, free) * errors)[2:])
