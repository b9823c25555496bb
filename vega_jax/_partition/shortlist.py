"""Where breaks may be: from windows of every width, and then from the segments of a partition."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._partition.problem import TILE, Marks, Positions, Problem, Segments, in_batches, look_up, marked, ragged

_WINDOWS = 2048  # that are scored at once
_TILES = 128  # of splits, likewise
_BREAKS = 256  # whose neighbours are marked at once
_NEIGHBOURS = np.arange(-2, 3, dtype=np.int32)[:, None]  # rows from a break
_RUNS = np.arange(1, 4, dtype=np.int32)[:, None]  # of segments
_LATE = 2  # the first turn that tries the longest runs and the finer steps. Clear breaks are found before it
_FINER = 2 ** np.arange(6, dtype=np.int32)[:, None]
_GOLDEN = 0.618034  # whose multiples spread evenly


def strengths(problem: Problem) -> Float[Array, " positions"]:
    """What a break at each position gains in a window about it, where that is a peak along the series; or else 0.

    These are moving sums (Eichinger and Kirch, 2018). Windows double in width, and stand a quarter of it apart, so
    the work is linear in the rows. In the narrowest every place counts, since both edges of a spike are needed.
    """
    n = problem.n
    size = min(_WINDOWS, len(problem.up))
    shortest = jnp.maximum(jnp.where(problem.everywhere(), problem.earliest - problem.up, n).min(), 1)

    def at_width(state: tuple[Array, Array]) -> tuple[Array, Array]:
        half, found = state
        stride, span = (half + 1) // 2, jnp.minimum(half, 2)  # each half of a window is `span` strides

        def score(numbers: Int[Array, " size"], found: Array) -> Array:
            grid = lax.optimization_barrier(
                problem.allowed((numbers[0] + np.arange(-3, size + 5, dtype=np.int32)) * stride)
            )

            def shifted(values: Array, by: Array | int, length: int = size + 2) -> Array:
                return lax.dynamic_slice_in_dim(values, by, length, allow_negative_indices=False)

            halves = lax.optimization_barrier(problem.loss(grid[: size + 4], shifted(grid, span, size + 4)))
            split = shifted(halves, 2 - span) + shifted(halves, 2)
            whole = problem.any_loss(shifted(grid, 2 - span), shifted(grid, 2 + span))
            gains = lax.optimization_barrier(jnp.where(split < jnp.inf, whole - split, 0))
            is_peak = (gains[1:-1] >= jnp.maximum(gains[:-2], gains[2:])) | (stride == 1)
            peaks = jnp.where(is_peak, gains[1:-1], 0)
            return found.at[grid[3 : size + 3]].max(peaks, mode="clip", wrap_negative_indices=False)

        return 2 * half, in_batches(n // stride + 1, size, score, found)

    first = varying_like((shortest, jnp.zeros(len(problem.up), problem.whole.dtype)), problem.whole)
    return lax.while_loop(lambda state: state[0] < n, at_width, first)[1]


def promising(problem: Problem, count: int) -> Int[Array, " count"]:
    """Places in order, from 0 to n: half evenly spread, and half where windows gain most. Some may repeat."""
    spread = (np.linspace(0, 1, count // 2 - 1, endpoint=False, dtype=np.float32) * problem.n).astype(np.int32)
    strongest = lax.top_k(strengths(problem).astype(np.float32), count // 2)[1]
    return jnp.sort(problem.allowed(jnp.concatenate([spread, strongest, problem.n[None]])))


class Splits(NamedTuple):
    """The best single break in each of some stretches."""

    positions: Int[Array, " stretches"]  # the stretch's start, if it has no room for one
    losses: Float[Array, " stretches"]


def best_splits(
    problem: Problem,
    starts: Int[Array, " stretches"],
    stops: Int[Array, " stretches"],
    loss_at: Callable[[Positions, Positions], Array] | None = None,
) -> Splits:
    """Every position is tried. The stretches are cut into tiles, so the work follows their total length.

    `loss_at(stretch, position)` may stand for the loss of the two parts.
    """

    def of_parts(which: Positions, positions: Positions) -> Array:
        return problem.loss(look_up(starts, which), positions) + problem.loss(positions, look_up(stops, which))

    firsts = look_up(problem.earliest, starts)
    counts = jnp.maximum(-(-(look_up(problem.latest, stops) + 1 - firsts) // TILE), 0)
    ends = jnp.cumsum(counts, dtype=np.int32)

    def try_tiles(numbers: Int[Array, " tiles"], best: Splits) -> Splits:
        which, tile = ragged(ends, counts, numbers)
        first = look_up(firsts, which) + tile * TILE
        positions = jnp.minimum(first[:, None] + np.arange(TILE, dtype=np.int32)[None], problem.n)
        losses = lax.optimization_barrier((loss_at or of_parts)(which[:, None], positions))
        least = jnp.where(numbers < ends[-1], losses.min(1), jnp.inf)
        lowest = best.losses.at[which].min(least)
        winners = jnp.where((least == lowest[which]) & (least < jnp.inf), first + lowest_at(losses), 0)
        return Splits(best.positions.at[which].max(winners), lowest)  # of those that ever led, the last is the best

    whole = problem.whole
    none = Splits(starts, jnp.full(len(starts), jnp.inf, whole.dtype))
    return in_batches(ends[-1], min(_TILES, len(problem.up) // TILE + 1), try_tiles, varying_like(none, whole, stops))


def around(problem: Problem, marks: Marks, found: Segments, earlier: Segments, turn: Int[Array, ""]) -> Marks:
    """These marks, and the places that could improve a partition.

    They are the best split of every run of one to three segments that the `earlier` partition did not have; the rows
    beside each break; and places on either side of it, at distances that differ from `turn` to turn.
    """
    bounds = found.bounds
    size = jnp.where(found.size < len(bounds), found.size, 0)
    share = ((turn + 1).astype(np.float32) * _GOLDEN % 1) ** 2 / 2

    def mark(numbers: Int[Array, " breaks"], marks: Marks) -> Marks:
        before, own, after = (look_up(bounds, jnp.maximum(numbers + step, 0))[None] for step in (-1, 0, 1))
        stops = look_up(bounds, numbers[None] + _RUNS)
        among_earlier = jnp.searchsorted(earlier.bounds, own).astype(np.int32)
        seen = (look_up(earlier.bounds, among_earlier) == own) & (among_earlier + _RUNS <= earlier.size)
        seen &= look_up(earlier.bounds, among_earlier + _RUNS) == stops
        seen = jnp.where((len(_RUNS) > _RUNS) | (turn > _LATE), seen, turn < _LATE)
        stops = jnp.where(seen | (numbers[None] + _RUNS > size), own, stops)
        splits = best_splits(problem, jnp.broadcast_to(own, stops.shape).ravel(), stops.ravel()).positions
        steps = [(share * (other - own)).astype(np.int32) for other in (before, after)]
        finer = (problem.tie is not None) | (turn >= _LATE)  # with a tie, the best split is only a rough guide
        further = [own + step // jnp.where(finer, _FINER, 1) for step in steps]
        places = jnp.concatenate([own + _NEIGHBOURS, *further, splits.reshape(stops.shape)])
        return marked(marks, problem.allowed(places))

    return in_batches(size, min(_BREAKS, len(bounds)), mark, varying_like(marks, found))
