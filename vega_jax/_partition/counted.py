"""Improving a partition, and keeping its number of segments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._partition import shortlist
from vega_jax._partition.problem import Marks, Places, Problem, Segments, listed, longest

_BAND = 96  # places about each break, among which it may move in one turn
_MOST_TURNS = 30
_SWEEPS = 2


def between_neighbours(problem: Problem, bounds: Int[Array, " segments+1"]) -> Int[Array, " segments+1"]:
    """Each break at its best place between the two beside it. Odd and even ones take turns, in `_SWEEPS` sweeps."""
    number = np.arange(len(bounds) - 2, dtype=np.int32)

    def move(turn: Array, bounds: Array) -> Array:
        moving = (number % 2 == turn % 2) & (bounds[1:-1] < problem.n)
        best = shortlist.best_splits(problem, bounds[:-2], jnp.where(moving, bounds[2:], bounds[:-2]))
        return bounds.at[1:-1].set(jnp.where(best.losses < jnp.inf, best.positions, bounds[1:-1]))

    return lax.fori_loop(np.int32(0), np.int32(2 * _SWEEPS), move, varying_like(bounds, problem.whole))


def refined(problem: Problem, marks: Marks, start: Segments) -> Segments:
    """The best among these marks and the places that each partition on the way suggests, until nothing gains."""

    def turn(state: tuple[Segments, Segments, Marks, Array]) -> tuple[Segments, Segments, Marks, Array]:
        current, earlier, marks, number = state
        marks = shortlist.around(problem, marks, current, earlier, number)
        return _best_near(problem, listed(marks, problem.n), current), current, marks, number + 1

    def gaining(state: tuple[Segments, Segments, Marks, Array]) -> Array:
        current, earlier, _, number = state
        return (number == 0) | ((current.loss < earlier.loss) & (number < _MOST_TURNS))

    first = start, start.unexplored(), marks, jnp.int32(0)
    last, earlier, _, _ = lax.while_loop(gaining, turn, varying_like(first, problem.whole))
    return jax.tree.map(lambda *own: jnp.where(last.loss <= earlier.loss, *own), last, earlier)  # a tie can mislead


def _best_near(problem: Problem, places: Places, current: Segments) -> Segments:
    """Bellman's recursion, in which the k-th break is among the places near the current k-th."""
    firsts = jnp.maximum(jnp.searchsorted(places.positions, current.bounds).astype(np.int32) - _BAND // 2, 0)

    def band(k: Array) -> Int[Array, " band"]:
        return lax.dynamic_slice_in_dim(places.positions, firsts[k], _BAND)

    def extend(k: Array, so_far: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        best, previous, states = so_far
        starts, stops = band(k - 1), band(k)
        tied = problem.passed_on(jax.tree.map(lambda own: own[None], states), starts[None], stops[:, None])[0]
        totals = best[None] + problem.loss(starts[None], stops[:, None]) + tied
        chosen = lowest_at(totals)
        states = problem.passed_on(jax.tree.map(lambda own: own[chosen], states), starts[chosen], stops)[1]
        return jnp.where(k <= current.size, totals.min(1), best), previous.at[k].set(chosen.astype(np.int8)), states

    def back(steps: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, bounds = state
        k = jnp.maximum(current.size - steps, 0)
        return previous[k, chosen].astype(np.int32), bounds.at[k].set(jnp.where(k > 0, band(k)[chosen], 0))

    size = longest(current.size)
    at_zero = jnp.where(np.arange(_BAND) == 0, 0, jnp.inf).astype(current.loss.dtype)
    first = varying_like(
        (at_zero, jnp.zeros((len(firsts), _BAND), np.int8), problem.states(_BAND)), places, problem.whole
    )
    best, previous, _ = lax.fori_loop(np.int32(1), size + 1, extend, first)
    last = places.size - 1 - firsts[current.size]
    _, bounds = lax.fori_loop(np.int32(0), size, back, varying_like((last, current.bounds), previous))
    return Segments(bounds, current.size, best[last])
