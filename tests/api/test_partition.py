"""`partition`, against brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import optimal_partitioning

import vega_jax as vj
from vega_jax._partition import search
from vega_jax._partition.problem import Problem

YS = np.random.default_rng(0).normal(size=(4, 12)) * np.repeat([1, 6, 1], 4)


def spread(start, stop, y):
    """It grows with a segment's length in a way that a break can raise, so nothing may be pruned."""
    inside = (jnp.arange(len(y)) >= start) & (jnp.arange(len(y)) < stop)
    return jnp.where(inside, y, -jnp.inf).max() - jnp.where(inside, y, jnp.inf).min() + 3 * jnp.sin(stop - start)


def brute_force(y, counts, penalty=0, min_size=1):
    def total(breaks):
        parts = np.split(y, breaks)
        allowed = min(map(len, parts)) >= min_size
        return sum(np.ptp(own) + 3 * np.sin(len(own)) for own in parts) + penalty * len(breaks) if allowed else np.inf

    best = min((own for k in counts for own in itertools.combinations(range(1, len(y)), k - 1)), key=total)
    return list(best), total(best) - penalty * len(best)


@pytest.mark.parametrize(
    "options, counts",
    [({"segments": 4}, [4]), ({"penalty": 0.5}, range(1, 7)), ({"penalty": 0.5, "max_segments": 2}, [1, 2])],
)
def test_it_is_brute_force_under_jit_and_vmap(options, counts):
    found = jax.jit(jax.vmap(lambda y: vj.partition(spread, 12, min_size=2, args=(y,), **options)))(YS)
    for y, breaks, segments, loss, status in zip(YS, *found):
        best, least = brute_force(y, counts, options.get("penalty", 0), 2)
        assert breaks.tolist() == best + [12] * (max(counts) - int(segments)) and segments == len(best) + 1
        assert loss == pytest.approx(least, abs=1e-4) and status == vj.Status.OK


def squares(start, stop, sums):
    return -((sums[stop] - sums[start]) ** 2) / (stop - start)


def long_series(seed, n=7000):
    rng = np.random.default_rng(seed)
    y = np.repeat(rng.normal(size=14), n // 14) + rng.normal(size=n)
    return np.append(0, np.cumsum(y))


def least(sums, penalty):
    n = len(sums) - 1
    return optimal_partitioning(lambda stop: squares(np.arange(stop), stop, sums), n, penalty)


def test_long_series_in_a_batch_with_a_penalty_each(x64):
    sums, penalties = np.stack([long_series(0), long_series(1)]), np.array([9.0, 300.0])
    found = jax.vmap(lambda own, penalty: vj.partition(squares, 7000, penalty=penalty, args=(own,)))(sums, penalties)
    totals = found.loss + penalties * (found.n_segments - 1)
    assert totals.tolist() == pytest.approx(list(map(least, sums, penalties)))
    given = vj.partition(squares, 7000, int(found.n_segments[1]), args=(sums[1],))
    assert given.loss == pytest.approx(float(found.loss[1]))


def test_a_path_of_penalties_with_no_proof(x64):
    sums, position, penalties = long_series(2), jnp.arange(7001, dtype="i4"), np.array([8.0, 16, 100, 1000, 1e5])
    problem = Problem(
        lambda *ends: squares(*ends, jnp.asarray(sums)), jnp.int32(7000), position, position + 1, position - 1, 500
    )
    found, proved = jax.jit(lambda: search.path(problem, jnp.asarray(penalties), 0))()
    excess = (found.loss + penalties * (found.size - 1) - np.array([least(sums, own) for own in penalties])) / penalties
    assert abs(excess).max() < 0.1 and not proved.any() and found.size[-1] == 1


def test_the_loss_has_the_gradient_of_its_segments():
    def loss(y):
        return vj.partition(squares, 12, penalty=9.0, args=(jnp.cumsum(jnp.pad(y, (1, 0))),)).loss

    y = jnp.repeat(jnp.array([1.0, 9.0, 2.0]), 4)
    np.testing.assert_allclose(jax.grad(loss)(y), -2 * y, rtol=1e-5)


def test_a_bad_cost_or_penalty_sets_the_status():
    def status(value, penalty):
        def cost(start, stop):
            return jnp.where((start <= 3) & (stop > 3), value, 1.0)

        return vj.partition(cost, 12, penalty=penalty)

    found = jax.vmap(status)(jnp.array([1, np.nan, -np.inf, np.inf, 1]), jnp.array([1, 1, 1, 1, np.nan]))
    assert found.status.tolist() == [0, -2, -2, -1, -2] and found.n_segments.tolist() == [1, 0, 0, 0, 0]
    assert np.isnan(found.loss[1:]).all() and (found.break_indices[1:] == -1).all()


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "either segments"),
        ({"segments": 2, "penalty": 1}, "either segments"),
        ({"segments": 7, "min_size": 2}, "at most 6"),
        ({"segments": 100_001}, "limit is 100,000"),
        ({"penalty": -1}, "0 or more"),
        ({"penalty": np.ones(2)}, "vmap"),
        ({"segments": 2, "args": YS[0]}, "tuple"),
        ({"segments": 2, "cost": lambda start, stop, y: y}, "one real number"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        vj.partition(**{"cost": spread, "n": 12, "args": (YS[0],)} | options)
