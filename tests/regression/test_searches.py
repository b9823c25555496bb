"""The GA's search against the exact one, and which search is chosen."""

import numpy as np
import pandas as pd
import pytest
from oracle import brute_force, rss_at

import vega_jax as vj
from vega_jax._regression.choice.request import Request
from vega_jax._regression.choice.rules import choose
from vega_jax._regression.choice.thresholds import THOROUGH
from vega_jax._regression.model import Model
from vega_jax._regression.settings import Settings


@pytest.mark.parametrize(
    "settings, model, segments, rows, proved, runs_a_ga",
    [
        (Settings(), Model(), 1, 4096, True, False),
        (Settings(), Model(), 5, 8192, True, False),
        (Settings(method="exact"), Model(), 5, 16384, True, False),
        (Settings(), Model(), 2, 16384, True, False),
        (Settings(), Model(continuous=True), 2, 128, True, False),
        (Settings(), Model(fixed=1), 2, 128, False, False),
        (Settings(), Model(fixed=1), 2, 4096, False, True),
        (Settings(), Model(continuous=True), 5, 4096, False, False),
        (Settings(), Model(continuous=True, covariates=9), 5, 128, False, True),
        (Settings(fitness="moments"), Model(continuous=True), 5, 128, False, True),
        (Settings(), Model(), 5, 16384, False, True),
        (Settings(max_generations=3), Model(), 5, 128, False, True),
        (Settings(refine=False), Model(), 2, 128, False, True),
    ],
)
def test_where_the_manual_promises_a_proof_or_a_ga(settings, model, segments, rows, proved, runs_a_ga):
    search = choose(Request(settings, model, segments, rows, 5, THOROUGH, spare=True, sums_resolve=True)).search
    assert (search.proved, "GA" in search.description) == (proved, runs_a_ga)


def test_x_over_many_decades_is_left_to_the_ga():
    x = np.logspace(-8, 0, 40)
    y = np.interp(x, [0, 2e-7, 1e-5, 1], [0, 5, 1, 2]) + 0.01 * np.random.default_rng(0).normal(size=40)
    fit = vj.fit(x, y, 3, continuous=True)
    assert "GA" in fit.search.method and fit.breakpoints == pytest.approx([2e-7, 1e-5], rel=0.05)


def test_a_fit_says_which_search_ran(nile, tmp_path):
    joined = vj.fit(np.arange(40), np.random.default_rng(0).normal(size=40), 3, continuous=True)
    assert nile.search.proved and "Search: dynamic programming; proved best" in nile.summary()
    assert not joined.search.proved and "not proved best" in joined.summary()
    joined.save(tmp_path / "fit.json")
    assert vj.load(tmp_path / "fit.json").search == joined.search


@pytest.mark.parametrize("segments", [4, 6])
def test_the_ga_reaches_the_exact_optimum_beyond_the_grid(segments):
    data = vj.datasets.simulate(8200, 4, 0.5, key=segments)
    x = 1.7e9 + np.round(5000 * data.x)
    found, exact = vj.fit(x, data.y, segments), vj.fit(x, data.y, segments, method="exact")
    assert not found.search.proved and found.rss == pytest.approx(exact.rss, rel=1e-9)
    assert found.rss == pytest.approx(rss_at(x, data.y, found.breakpoints), rel=1e-9)


def test_sweeps_of_a_general_design_reach_the_exact_optimum():
    rng = np.random.default_rng(0)
    x, z = np.arange(150.0), rng.normal(size=150)
    fit = vj.fit(x, np.where(x < 60, z, -z) + rng.normal(size=150), 2, degree=0, covariates=z)
    boot = vj.bootstrap(fit, 8)
    for i in (0, 7):
        assert boot.rss[i] == pytest.approx(brute_force(x, boot.sample(i), 2, 5, degree=0, covariates=z), rel=1e-9)


def test_the_bare_ga_takes_one_path_with_either_fitness():
    data = vj.datasets.simulate(120, 3, 0.1)
    bare = [vj.fit(data.x, data.y, 3, refine=False, restarts=2, fitness=name) for name in ("moments", "masked")]
    assert bare[0].break_indices.tolist() == bare[1].break_indices.tolist()
    assert 1 - 1e-9 < bare[0].rss / vj.fit(data.x, data.y, 3).rss < 1.5


def counts_on_a_wave(seed):
    """Half of them have tied x."""
    rng = np.random.default_rng(seed)
    x = np.arange(120.0) if seed % 2 else np.sort(rng.integers(0, 45, 120)).astype(float)
    return x, rng.poisson(20 + 8 * np.sin(9 * x / x.max())).astype(float)


@pytest.mark.parametrize("segments, options", [(4, {}), (14, {}), (3, {"flat": [0]}), (4, {"breaks": [20.5]})])
def test_rows_on_a_knot_start_the_next_segment_unless_the_last_needs_them(segments, options):
    seen = 0
    for x, y in map(counts_on_a_wave, range(12)):
        fit = vj.fit(x, y, segments, continuous=True, min_size=5, **options)
        start = 0
        for k, (knot, end) in enumerate(zip(fit.breakpoints, fit.break_indices)):
            before = x[start:][x[start:] < knot]
            is_enough = len(before) >= 5 and len({*before}) >= (1 if k in options.get("flat", []) else 2)
            assert end == np.sum(x < knot if is_enough else x <= knot)
            seen, start = seen + (is_enough and knot in x), end
    assert seen > 5


def test_searches_that_find_the_same_knots_give_the_same_replicates_and_errors():
    on_rows = 0
    for x, y in map(counts_on_a_wave, range(1, 12, 2)):
        one, other = (vj.fit(x, y, 4, continuous=True, errors="iid", key=key) for key in (0, 1))
        on_rows += np.isin(one.breakpoints, x).sum()
        np.testing.assert_allclose(*(vj.bootstrap(fit, 8).sample(0) for fit in (one, other)), rtol=1e-6)
        pd.testing.assert_frame_equal(one.table(), other.table(), rtol=1e-5)
    assert on_rows > 2


@pytest.mark.parametrize("family", ["gaussian", "huber"])
def test_a_knot_that_only_rounding_parts_from_a_row_is_on_it(family):
    x = np.cumsum(np.resize([31.0, 28, 31, 30], 30))
    for row in range(6, 24):
        fit = vj.fit(x, abs(x - x[row]) + 1, 2, continuous=True, family=family, key=row)
        assert fit.break_indices.tolist() == [row]
