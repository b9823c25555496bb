"""The search where segments are tied together, against NumPy and brute force."""

import functools
import itertools

import jax
import numpy as np
import pytest
from oracle import brute_force, noise, partitions, rss_at
from scipy.optimize import minimize

import vega_jax as vj
from vega_jax._regression.costs import gaps
from vega_jax._regression.costs.gram import Gram
from vega_jax._regression.costs.interface import Exchange
from vega_jax._regression.model import Columns, Model, Partition, padded
from vega_jax._runtime import batches


@pytest.mark.parametrize("degree, continuous, covariates", [(0, False, 0), (1, False, 1), (1, True, 2), (3, True, 0)])
def test_gains_are_those_of_least_squares(x64, degree, continuous, covariates):
    rng = np.random.default_rng(degree)
    x, weights = np.sort(rng.uniform(size=60)), rng.uniform(0.5, 2, 60)
    y, z, fixed = rng.normal(size=60), rng.normal(size=(covariates, 60)), rng.normal(size=(2, 60))
    fixed[1] = 3 * fixed[0] + 1  # collinear
    model, rows, shares = Model(degree, continuous, covariates, 2), np.array([30, 60, 10, 20, 45]), np.ones(5)
    places = x[rows - 1] + 0.3 * (x[rows % 60] - x[rows - 1]) if continuous else x[rows % 60]
    held, new = (Partition(rows[part], (0.3 if continuous else 1) * shares[part]) for part in (slice(2), slice(2, 5)))
    data = padded(np, 64, Columns(x, y, weights, z, fixed))
    cost, exchange = Gram(model), Exchange(held, 1, new, True)
    alone, together, _ = jax.jit(lambda data, exchange: cost.gains(cost.precompute(data), None, exchange, None))(
        data, exchange
    )

    def loss(*more):
        return rss_at(
            x, y, np.sort(places[[0, *more]]), degree, continuous, z.T if covariates else None, fixed.T, weights
        )

    np.testing.assert_allclose(alone[:, 0], [loss() - loss(i) for i in (2, 3, 4)], atol=1e-6)
    for i, j in itertools.combinations(range(3), 2):
        assert together[i, j] == pytest.approx(loss() - loss(i + 2, j + 2), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_gains_in_gaps_are_reached_and_all_but_the_best(x64, seed):
    rng, model, rows = np.random.default_rng(seed), Model(1, True, 0, 1), np.array([12, 13, 14, 39, 40, 41])
    x, weights, fixed = np.sort(rng.uniform(size=60)), rng.uniform(0.5, 2, 60), rng.normal(size=(1, 60))
    y = abs(x - x[12:14].mean()) - abs(x - x[39:41].mean()) + 0.02 * rng.normal(size=60)
    data, held = padded(np, 64, Columns(x, y, weights, fixed[:0], fixed)), Partition(np.array([25]), np.ones(1))
    both, single = (gains_in_gaps(model, data, paired, held, Partition(rows, np.ones(6))) for paired in (True, False))

    def gain(places, shares):
        knots = np.sort([x[25], *np.interp(rows[places] - 1 + np.array(shares), np.arange(60), x)])
        return np.diff([rss_at(x, y, own, 1, True, None, fixed.T, weights) for own in (knots, [x[25]])])[0]

    grid = np.linspace(0, 1, 6)
    for i, j in itertools.product(range(3), range(3, 6)):
        assert both.together[i, j] == pytest.approx(gain([i, j], [table[i, j] for table in both.shares]))
        assert both.together[i, j] >= max(gain([i, j], own) for own in itertools.product(grid, grid)) * (1 - 1e-3)
        assert single.alone[i, 0] == pytest.approx(gain([i], [single.shares[0][i, j]]))
        assert single.alone[i, 0] >= max(gain([i], [share]) for share in grid) * (1 - 1e-9)


@functools.partial(jax.jit, static_argnums=0)
def gains_in_gaps(model, data, paired, held, places):
    return gaps.gains(model, Gram(model).precompute(data), Exchange(held, 1, places, paired))


def best_joined(x, y, segments, min_size):
    """Hudson's way: each knot is on a row, or else where lines that may jump there cross within their gap."""
    best = np.inf
    for breaks in partitions(x, segments, min_size):
        for ends in itertools.product((-1, 0, None), repeat=len(breaks)):
            knots = np.array([x[row + (end or 0)] for row, end in zip(breaks, ends)])
            free = [k for k, end in enumerate(ends) if end is None]
            bends = [(x >= x[row]) * (x - knot) for row, knot in zip(breaks, knots)]
            design = np.column_stack([*bends, *(x >= x[breaks[k]] for k in free), x**0, x])
            fit = np.linalg.lstsq(design, y)[0]
            crossings = knots[free] - fit[len(breaks) : -2] / fit[free]
            if all(x[breaks[k] - 1] <= at <= x[breaks[k]] for k, at in zip(free, crossings)):
                best = min(best, np.sum((y - design @ fit) ** 2))
    return best


@pytest.mark.parametrize("seed", range(4))
def test_joined_lines_reach_hudsons_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, 18)).round(seed % 2 + 1)  # with ties, at times
    y = np.sin(x) * (seed > 1) + rng.standard_t(3, 18)
    for segments in (3, 4):
        found = vj.fit(x, y, segments, continuous=True, min_size=3)
        assert found.rss == pytest.approx(best_joined(x, y, segments, 3), rel=1e-8)


@pytest.mark.parametrize("n", [21, 47, 48])
def test_one_look_finds_two_jumps_while_the_grid_holds_every_place(n):
    """47 rows are the most that it holds. Short ends tempt the breaks to its first and last place."""
    x, season = np.arange(float(n)), np.eye(4)[np.arange(n) % 4]
    for height in (0, 6):
        y = noise(n, n=n) + height * ((x < 5) | (x >= n - 5))
        for segments in (2, 3):
            found = vj.fit(x, y, segments, season=4, min_size=5, restarts=1 if n <= 47 else 5)
            assert found.rss == pytest.approx(brute_force(x, y, segments, 5, fixed=season), rel=1e-9)


def test_knots_of_covariates_settle_between_rows():
    rng = np.random.default_rng(0)
    x, z = np.arange(40.0), rng.normal(size=40)
    y = np.abs(x - 12.4) * z / 5 - np.maximum(x - 27.7, 0) + 0.3 * rng.normal(size=40)

    def loss(knots):
        return rss_at(x, y, knots, continuous=True, covariates=z)

    start = min((x[breaks] for breaks in partitions(x, 3, 5)), key=loss)
    fit = vj.fit(x, y, 3, continuous=True, covariates=z)
    assert fit.rss == pytest.approx(loss(fit.breakpoints))
    assert fit.rss <= minimize(loss, start, method="Nelder-Mead", tol=1e-10).fun * (1 + 1e-9)


def test_the_default_finds_many_uneven_kinks():
    x, knots = np.arange(120.0), [9, 17, 40, 52, 85, 95, 106]
    y = np.interp(x, [0, *knots, 119], [0, 9, 1, 12, 0, 14, 3, 11, 0]) + 0.2 * noise(0)
    assert vj.fit(x, y, continuous=True).breakpoints == pytest.approx(knots, abs=1)


def test_replicates_with_tied_segments_reach_their_optimum():
    x, y = np.arange(24.0), noise(1, n=24)
    joined = vj.bootstrap(vj.fit(x, y + np.abs(x - 9), 3, continuous=True), 20)
    seasonal = vj.bootstrap(vj.fit(x, y, 3, season=4), 20)
    for i in range(0, 20, 4):
        assert joined.rss[i] == pytest.approx(best_joined(x, joined.sample(i), 3, 4), rel=1e-6)
        exact = brute_force(x, seasonal.sample(i), 3, 4, fixed=np.eye(4)[np.arange(24) % 4])
        assert seasonal.rss[i] == pytest.approx(exact, rel=1e-6)


def test_restarts_go_only_where_they_matter(monkeypatch):
    asked, run = [], batches.run

    def watched(kernel, shared, items, count, *others, **options):
        asked.extend(zip(*(items(np.arange(count))[i].tolist() for i in (2, 3))))
        return run(kernel, shared, items, count, *others, **options)

    monkeypatch.setattr(batches, "run", watched)
    x = np.arange(120.0)
    fit = vj.fit(x, np.abs(x - 50) + noise(0), continuous=True)
    assert fit.n_segments == 2 and list(fit.criteria.index) == list(range(1, 11))
    searches = {k: sum(fewest <= k <= most for fewest, most in asked) for k in range(2, 11)}
    assert 1 < searches[2] < 5 and all(searches[k] == 1 for k in range(4, 11))
    asked.clear()
    vj.fit(x, np.abs(x - 50) + noise(0), 3, continuous=True, restarts=20)
    assert len(asked) >= 8
