"""The moves of a descent: two neighbouring breaks for the best two places, and a fresh start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._common.buffers import out_of_place
from vega_jax._optimize import streams
from vega_jax._optimize.operators import lowest_at
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Exchange, Gains, Local, Settled
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Partition, edges

Mask = Bool[Array, " places"]

_GRID = 38  # places
_SIDE = 6  # more on each side of a break that was taken out
PLACES = _GRID + 2 * (2 * _SIDE + 1)
_NEAREST = 0.25  # rows from that break
_FAR_SHARE = 0.25  # of the moves, which must take a break beyond its neighbours
_SCATTERED = 4  # breaks before a descent, on average
_STRETCH = 1.5  # of places in a gap, so that a third fall on its ends, where knots often rest


class Iterate(NamedTuple):
    breaks: Int[Array, " breaks"]
    fit: Settled
    idle: Int[Array, ""]  # moves since the last gain
    moves: Int[Array, ""]
    rough: Bool[Array, ""]  # whether fits still stop early

    @property
    def current(self) -> Partition:
        return Partition(self.breaks, self.fit.shares)


def next_start(
    stream: Stream, cuts: Cuts, best: Array, count: Array, number: Array, spikes: Int[Array, "spikes 3"] | None = None
) -> Int[Array, " breaks"]:
    """The best breaks so far, after a few have moved anywhere; or, every other time, three of them to a spike."""
    chances, places = streams.uniform(stream, (2, len(best)))
    slots = np.arange(len(best), dtype=np.int32)
    moving = (chances * count < _SCATTERED) & (slots < count)
    breaks = jnp.where(moving, (places * cuts.room[0]).astype(np.int32), best)
    if spikes is not None:
        within = slots - (chances[0] * (count - 2)).astype(np.int32)
        spiked = jnp.where((within >= 0) & (within < 3), spikes[number // 2 % len(spikes), within % 3], best)
        breaks = jnp.where((number % 2 == 1) & (number < 2 * len(spikes)) & (count >= 3), spiked, breaks)
    return lax.sort(breaks)


def can_try_all(cost: Local, cuts: Cuts) -> Bool[Array, ""]:
    """Whether the grid has room for every place of a break, so that one move can find the very best pair."""
    return (cuts.room[1] - cuts.earliest[0] < _GRID) & (cost.exact_gains and not cost.model.free_knots)


def best_exchange(
    cost: Local, gains: Callable[[Exchange], Gains], cuts: Cuts, stream: Stream, iterate: Iterate, count: Array
) -> Partition:
    """The most promising partition that differs in the pair whose turn it is. With one break, the second is spare."""
    current, move = iterate.current, iterate.moves
    in_gaps = cost.model.free_knots and not cost.ranks_gaps
    try_all = can_try_all(cost, cuts)
    first = move % count
    second = (first + 1) % jnp.maximum(count, 2)
    pair = jnp.stack([jnp.minimum(first, second), jnp.maximum(first, second)])
    jitter = streams.uniform(streams.fold(stream, move), (4,), current.shares.dtype)
    pair, jitter = lax.optimization_barrier((pair, jitter))
    slots = np.arange(len(current.breaks), dtype=np.int32)
    held = _take(current, slots[:-2] + (slots[:-2] >= pair[0]) + (slots[:-2] >= pair[1] - 1))
    old = _take(current, pair)
    if not in_gaps:
        old = old._replace(shares=jnp.ones_like(old.shares))
    places = lax.optimization_barrier(_places(cuts, old, jitter, in_gaps, try_all))
    alone, together, shares = gains(Exchange(held, jnp.maximum(count - 2, 0), places, count > 1))

    rows = places.breaks
    free = _is_free(cuts, held.breaks, rows)
    # Other places may win only once their knots have settled, and far ones once they have been refined. So the old
    # places are left out, and at times their neighbours too. Both ends of one gap can be local optima.
    away = jnp.where((jitter[3] < _FAR_SHARE) & ~try_all, cuts.room[0] / _GRID + 1, 0.5)
    distances = abs((rows + places.shares)[None] - (old.breaks + old.shares)[:, None])
    moved = (distances > away) | ((rows[None] != old.breaks[:, None]) & (away < 1))
    if cost.ranks_gaps:  # the same gaps would win again, so each round of idle moves looks further off
        moved &= abs(rows[None] - old.breaks[:, None]) > iterate.idle // jnp.where(count > 2, count, 1)
    elif cost.starts_roughly:
        moved &= abs(rows[None] - old.breaks[:, None]) > 1
    allowed = _allowed_pairs(cuts, rows, free, moved[0] | (move == 0), moved[1], count > 1, together.dtype)
    costs = out_of_place(jnp.where(allowed, -jnp.where(count > 1, together, alone), jnp.inf))
    earlier = lowest_at(costs.min(1))  # so that only one pass reads the whole table
    later = lowest_at(costs[earlier])
    new = _take(places, jnp.stack([earlier, later]))
    if shares is not None:
        new = new._replace(shares=jnp.stack([table[earlier, later] for table in shares]))
    changes = (slots[None] == pair[:, None]) & (slots < count)[None] & (costs[earlier, later] < jnp.inf)

    def replaced(own: Array, new: Array) -> Array:
        return jnp.where(changes[0], new[0], jnp.where(changes[1], new[1], own))

    return Partition(*lax.sort(tuple(jax.tree.map(replaced, current, new))))


def _allowed_pairs(
    cuts: Cuts, rows: Int[Array, " places"], free: Mask, new_first: Mask, new_second: Mask, paired: Array, dtype: Any
) -> Bool[Array, "places places"]:
    """Both places are free, the second leaves room for a segment after the first, and one of them is new.

    XLA would work each mask out again for every cell, and not vectorise. So they are folded beforehand into rows held
    as floats, with infinities for the barred places, and a cell is one comparison.
    """
    earliest_second = jnp.where(free, jnp.where(paired, cuts.earliest[rows], -jnp.inf), jnp.inf)
    second = jnp.where(free, rows, -1)
    second_if_new = jnp.where(new_second & paired, second, -jnp.inf)
    folded = jnp.stack([earliest_second, new_first, second, second_if_new]).astype(dtype)
    earliest_second, first_is_new, second, second_if_new = lax.optimization_barrier(folded)
    return earliest_second[:, None] < jnp.where(first_is_new[:, None] > 0, second[None], second_if_new[None]) + 0.5


def _places(cuts: Cuts, old: Partition, jitter: Float[Array, " 4"], in_gaps: bool, try_all: Array) -> Partition:
    """An even grid, then each old break with neighbours at growing distances, out to the grid's spacing."""
    spacing = cuts.room[0].astype(jitter.dtype) / _GRID
    reach = jnp.maximum(1.5 * spacing, _SIDE / 2)
    distances = _NEAREST * (reach / _NEAREST) ** ((np.arange(_SIDE) + jitter[1:3, None]) / _SIDE)
    if not in_gaps:
        distances = jnp.maximum(jnp.round(distances), np.arange(1, _SIDE + 1))
    near = (old.breaks + old.shares)[:, None] + jnp.concatenate([-distances[0], np.zeros(1), distances[1]])[None]
    grid = jnp.where(try_all, cuts.earliest[0] + np.arange(_GRID), (np.arange(_GRID) + jitter[0]) * spacing)
    positions = jnp.concatenate([grid + 1, near.ravel()])
    rows = jnp.clip(jnp.ceil(positions).astype(np.int32) - 1, 0, cuts.room[0])
    sides = np.concatenate([np.ones(_GRID), np.tile(np.arange(-_SIDE, _SIDE + 1), 2)])  # 0 for the old breaks
    shares = jnp.clip(0.5 + (positions - rows - 0.5) * np.where(sides, _STRETCH, 1), 0, 1)
    shares = (shares if in_gaps else jnp.ones_like(shares)).astype(jitter.dtype)
    return Partition(jnp.where(sides < 0, cuts.down[rows], cuts.up[rows]), shares)


def _is_free(cuts: Cuts, held: Int[Array, " held"], rows: Int[Array, " places"]) -> Bool[Array, " places"]:
    """Whether a break at each row leaves room for a segment on both sides."""
    bounds = edges(held, cuts.room[0])[:, None]
    return ((cuts.earliest[bounds] <= rows[None]) | (cuts.earliest[rows][None] <= bounds)).all(0)


def _take(partition: Partition, index: ArrayLike) -> Partition:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, 0, mode="clip"), partition)
