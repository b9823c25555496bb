"""The contract that every algorithm keeps, and the operators' own properties."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vega_jax as vj
from vega_jax._optimize import cells, operators, streams

ALGORITHMS = [
    vj.RandomMating(population_size=20),
    vj.EliteWeighted(population_size=20, islands=2, crossover="arithmetic", shrink_mutation=True, mutation_floor=0.01),
    vj.Vega(population_size=20, restart_after=2, widening=0.5, resample_rate=0.05),
    vj.Vega(population_size=20, cells="exact", islands=2, selection="rank"),
    vj.VoronoiPartitionSearch(population_size=20),
    vj.AdaptiveVega(),
]
# The older emitters that conftest.py asks for round a batch's sums otherwise than one run's, and a search
# amplifies that.
AS_FOR_USERS = {"xla_cpu_use_fusion_emitters": True} if "fusion_emitters" in os.environ.get("XLA_FLAGS", "") else None


@pytest.mark.parametrize("genes", [1, 200])
@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=lambda a: type(a).__name__)
def test_contract(algorithm, genes):
    seen = []

    def objective(z):
        seen.append((z, np.nan if z[0] > 2.5 else np.float32(np.sum((z - 1) ** 2) - 7)))
        return seen[-1][1]

    lower, upper = np.full(genes, -2, np.float32), np.full(genes, 3, np.float32)
    fun = vj.host_objective(objective)

    def run(key):
        return vj.minimize(fun, lower, upper, key, algorithm=algorithm, max_evaluations=300)

    options = AS_FOR_USERS if genes > 1 else None
    result = jax.block_until_ready(jax.jit(run, compiler_options=options)(1))
    points, values = map(np.array, zip(*seen))
    assert result.nfev == len(seen) <= 300
    assert (points >= -2).all() and (points <= 3).all()
    assert points.dtype == result.x.dtype == result.fun.dtype == np.float32
    assert result.fun == np.nanmin(values) == result.history[-1] < values[:7][np.isfinite(values[:7])].max()
    assert (np.diff(result.history) <= 0).all()
    assert objective(np.asarray(result.x)) == pytest.approx(float(result.fun), rel=1e-5)
    batched = jax.jit(jax.vmap(run), compiler_options=options)(jnp.array([0, 1]))
    np.testing.assert_allclose(batched.x[1], result.x, atol=1e-3)
    assert batched.nfev[1] == result.nfev and not np.array_equal(*batched.x)


def test_own_loop_matches_minimize():
    def fun(z):
        return jnp.sum(z**2)

    algorithm, problem = vj.EliteWeighted(population_size=20), vj.Problem(fun, [-1, -1], [2, 2])
    state = jax.jit(lambda: algorithm.init(3, problem))()
    step = jax.jit(lambda state: algorithm.step(3, state, problem))
    for _ in range(5):
        state = step(state)
    result = vj.minimize(fun, [-1, -1], [2, 2], 3, algorithm=algorithm, max_generations=5)
    np.testing.assert_allclose(problem.decode(state.best), result.x, atol=1e-5)


@pytest.mark.parametrize("genes", [2, 30])
def test_exact_cell_samples_are_nearest_to_their_own_elite(genes):
    elites = jnp.asarray(np.random.default_rng(0).uniform(size=(8, genes)))
    samples = np.asarray(
        jax.jit(lambda: cells.sample_cells(streams.as_stream(0), elites, cells.walls(elites, elites), 200))()
    )
    nearest = np.linalg.norm(samples[:, :, None] - np.asarray(elites), axis=-1).argmin(-1)
    assert (nearest == np.arange(8)[:, None]).all()
    assert samples.std(1).min() > 0.02 and samples.min() >= 0 and samples.max() <= 1


def test_boxes_run_between_midpoints_and_ties_share_one():
    low, high = cells.boxes(jnp.array([[0.2], [0.2], [0.6]]))
    np.testing.assert_allclose(np.hstack([low, high]), [[0, 0.4], [0, 0.4], [0.4, 1]], atol=1e-6)


def test_parents_are_drawn_by_reciprocal_fitness():
    weights = operators.selection_weights(jnp.array([1.0, 2.0, 4.0, jnp.inf]), "reciprocal")
    drawn = np.ravel(operators.draw_parents(streams.as_stream(0), weights, 20_000))
    np.testing.assert_allclose(np.bincount(drawn, minlength=4) / 40_000, [4 / 7, 2 / 7, 1 / 7, 0], atol=0.01)


_permute = jax.jit(lambda seed, size: streams.permute(streams.fold(streams.as_stream(0), seed), jnp.arange(64), size))


@given(st.integers(0, 10**6), st.integers(1, 64))
def test_permute_is_a_permutation(seed, size):
    assert sorted(np.asarray(_permute(seed, size))[:size]) == list(range(size))


def test_permutations_are_equally_likely():
    drawn = np.asarray(jax.vmap(_permute, (0, None))(jnp.arange(24_000), 4))[:, :4]
    counts = np.unique(drawn, axis=0, return_counts=True)[1]
    assert len(counts) == 24 and np.sum((counts - 1000) ** 2 / 1000) < 50  # chi-squared, 23 degrees of freedom
