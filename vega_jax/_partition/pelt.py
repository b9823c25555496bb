"""The best partition whose breaks are among some places, by pruned dynamic programming in tiles.

This is PELT (Killick, Fearnhead and Eckley, 2012). A tile of ends is scored against a tile of starts at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._partition.problem import TILE, Places, Problem, Segments, in_batches, look_up


class _Best(NamedTuple):
    """The best partition up to each of some places."""

    total: Float[Array, " places"]  # its loss, with a penalty for each segment
    previous: Int[Array, " places"]  # the number of the place where its last segment starts
    state: Any  # of a tie

    def or_from(self, totals: Float[Array, "places starts"], first: Int[Array, ""]) -> "_Best":
        """These, or any lower total with a last segment from one of the places that follow `first`."""
        least = totals.min(1)
        previous = jnp.where(least < self.total, first + lowest_at(totals), self.previous)
        return _Best(jnp.where(least < self.total, least, self.total), previous, self.state)


def best_among(problem: Problem, places: Places, penalty: Float[Array, ""]) -> Segments:
    """The partition with the least loss plus `penalty` for each break."""
    positions = places.positions
    margin = 0 if problem.tie is None else abs(penalty)  # one more break frees a segment from those before it

    def solve_tile(numbers: Int[Array, " tile"], carry: tuple[_Best, Array, Array]) -> tuple[_Best, Array, Array]:
        solved, oldest, witness = carry
        first = numbers[0]
        ends = _tile(positions, first)
        # The last place that all these ends could follow. A start that loses to a break there will never win again.
        onward = lax.dynamic_slice_in_dim(positions, witness + 1, 2 * TILE) <= problem.latest[ends[0]]
        witness = jnp.minimum(witness + onward.sum(dtype=np.int32), first)
        at_witness, to_beat = positions[witness], solved.total[witness] + margin

        def from_earlier(state: tuple[Array, _Best, Array]) -> tuple[Array, _Best, Array]:
            number, best, oldest = state
            starts, (before, _, passed) = jax.tree.map(lambda own: _tile(own, number), (positions, solved))
            steps = problem.loss(starts[None], ends[:, None]) + _tied(problem, passed, starts, ends)
            best = best.or_from(before[None] + penalty + steps, number)
            onward = problem.loss(starts, at_witness) + problem.passed_on(passed, starts, at_witness)[0]
            beaten = ((before + onward > to_beat) & (onward < jnp.inf)) | (before == jnp.inf)
            pruned = problem.prunes & (number == oldest) & beaten.all()
            return number + TILE, best, jnp.where(pruned, number + TILE, oldest)

        totals = jnp.where(numbers == 0, 0, jnp.inf).astype(penalty.dtype)
        start = varying_like((oldest, _Best(totals, jnp.zeros(TILE, np.int32), problem.states(TILE)), oldest), solved)
        _, best, oldest = lax.while_loop(lambda state: state[0] < first, from_earlier, start)
        passed = jax.tree.map(lambda own: look_up(own, best.previous), solved.state)
        best = best._replace(state=problem.passed_on(passed, look_up(positions, best.previous), ends)[1])
        best = _within_tile(problem, best, ends, penalty, first)
        stored = jax.tree.map(lambda all_, own: lax.dynamic_update_slice_in_dim(all_, own, first, 0), solved, best)
        return stored, oldest, witness

    count = len(positions)
    unsolved = _Best(jnp.full(count, jnp.inf, penalty.dtype), jnp.zeros(count, np.int32), problem.states(count))
    start = varying_like((unsolved, jnp.int32(0), jnp.int32(0)), places, penalty)
    solved, _, _ = in_batches(places.size, TILE, solve_tile, start)
    bounds, size = _trace_back(problem, places, solved.previous)
    return Segments(bounds, size, solved.total[places.size - 1] - penalty * size.astype(penalty.dtype))


def _within_tile(problem: Problem, earlier: _Best, ends: Int[Array, " tile"], penalty: Array, first: Array) -> _Best:
    """Let last segments start among the ends themselves. Each pass allows one more break there."""
    steps = penalty + problem.loss(ends[None], ends[:, None])

    def relax(so_far: tuple[_Best, Array, Array]) -> tuple[_Best, Array, Array]:
        best, _, passes = so_far
        better = earlier.or_from(best.total[None] + steps + _tied(problem, best.state, ends, ends), first)
        own = jnp.maximum(better.previous - first, 0)
        state = problem.passed_on(jax.tree.map(lambda leaf: look_up(leaf, own), best.state), look_up(ends, own), ends)[
            1
        ]
        state = jax.tree.map(lambda *both: jnp.where(better.total < earlier.total, *both), state, earlier.state)
        return better._replace(state=state), (better.total != best.total).any() & (passes < TILE), passes + 1

    start = varying_like((earlier, jnp.asarray(True), jnp.int32(0)), steps)
    return lax.while_loop(lambda so_far: so_far[1], relax, start)[0]


def _tied(problem: Problem, states: Any, starts: Int[Array, " starts"], ends: Int[Array, " ends"]) -> Any:
    """What a tie adds to the segment from each start to each end."""
    return problem.passed_on(jax.tree.map(lambda own: own[None], states), starts[None], ends[:, None])[0]


def _trace_back(problem: Problem, places: Places, previous: Int[Array, " places"]) -> tuple[Array, Array]:
    """The bounds and the number of the segments that end at the last place."""

    def back(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, size, backwards = state
        start = previous[number]
        return start, size + 1, lax.dynamic_update_index_in_dim(backwards, start, size + 1, 0)

    last = places.size - 1
    start = varying_like((last, jnp.int32(0), jnp.full(problem.capacity + 1, last)), previous)
    _, size, backwards = lax.while_loop(lambda state: state[0] > 0, back, start)
    numbers = look_up(backwards, jnp.maximum(size - jnp.arange(len(backwards), dtype=np.int32), 0))
    return look_up(places.positions, numbers), size


def _tile(values: Array, first: Int[Array, ""]) -> Array:
    return lax.dynamic_slice_in_dim(values, first, TILE, allow_negative_indices=False)
