"""The best partition whose breaks are among some places, by pruned dynamic programming in tiles.

This is PELT (Killick, Fearnhead and Eckley, 2012). A tile of ends is scored against a tile of starts at once.
"""

from typing import NamedTuple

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

    def or_from(self, totals: Float[Array, "places starts"], first: Int[Array, ""]) -> "_Best":
        """These, or any lower total with a last segment from one of the places that follow `first`."""
        least = totals.min(1)
        better = least < self.total
        return _Best(jnp.where(better, least, self.total), jnp.where(better, first + lowest_at(totals), self.previous))


def best_among(problem: Problem, places: Places, penalty: Float[Array, ""]) -> Segments:
    """The partition with the least loss plus `penalty` for each break."""
    positions = places.positions

    def solve_tile(numbers: Int[Array, " tile"], carry: tuple[_Best, Array, Array]) -> tuple[_Best, Array, Array]:
        solved, oldest, witness = carry
        first = numbers[0]
        ends = _tile(positions, first)
        # The last place that all these ends could follow. A start that loses to a break there will never win again.
        onward = lax.dynamic_slice_in_dim(positions, witness + 1, 2 * TILE) <= problem.latest[ends[0]]
        witness = jnp.minimum(witness + onward.sum(dtype=np.int32), first)
        at_witness, to_beat = positions[witness], solved.total[witness]

        def from_earlier(state: tuple[Array, _Best, Array]) -> tuple[Array, _Best, Array]:
            number, best, oldest = state
            starts, before = _tile(positions, number), _tile(solved.total, number)
            best = best.or_from(before[None] + penalty + problem.loss(starts[None], ends[:, None]), number)
            onward = problem.loss(starts, at_witness)
            beaten = ((before + onward > to_beat) & (onward < jnp.inf)) | (before == jnp.inf)
            pruned = problem.prunes & (number == oldest) & beaten.all()
            return number + TILE, best, jnp.where(pruned, number + TILE, oldest)

        blank = _Best(jnp.where(numbers == 0, 0, jnp.inf).astype(penalty.dtype), jnp.zeros(TILE, np.int32))
        start = varying_like((oldest, blank, oldest), solved)
        _, best, oldest = lax.while_loop(lambda state: state[0] < first, from_earlier, start)
        best = _within_tile(best, penalty + problem.loss(ends[None], ends[:, None]), first)
        stored = (lax.dynamic_update_slice_in_dim(all_, own, first, 0) for all_, own in zip(solved, best))
        return _Best(*stored), oldest, witness

    unsolved = _Best(jnp.full(len(positions), jnp.inf, penalty.dtype), jnp.zeros(len(positions), np.int32))
    start = varying_like((unsolved, jnp.int32(0), jnp.int32(0)), places, penalty)
    solved, _, _ = in_batches(places.size, TILE, solve_tile, start)
    bounds, size = _trace_back(problem, places, solved.previous)
    return Segments(bounds, size, solved.total[places.size - 1] - penalty * size.astype(penalty.dtype))


def _within_tile(best: _Best, steps: Float[Array, "ends starts"], first: Int[Array, ""]) -> _Best:
    """Let last segments start among the ends themselves. Each pass allows one more break there."""

    def relax(state: tuple[_Best, Array]) -> tuple[_Best, Array]:
        best, _ = state
        better = best.or_from(best.total[None] + steps, first)
        return better, (better.total < best.total).any()

    return lax.while_loop(lambda state: state[1], relax, varying_like((best, jnp.asarray(True)), steps))[0]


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
