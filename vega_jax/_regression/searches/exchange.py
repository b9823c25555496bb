"""Where segments are tied together: take two neighbouring breaks out, and put the best two back, again and again."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.operators import lowest_at
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.losses import tails
from vega_jax._regression.losses.interface import Loss
from vega_jax._regression.losses.tails import Sums
from vega_jax._regression.model import Data, Model, Partition, between_rows, edges
from vega_jax._regression.searches import clusters
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Finder, Footprint, Search, static, value

_SIDE = 6  # places on each side of a break that was taken out
_NEAREST = 0.25  # rows from it
_FAR_SHARE = 0.25  # of the moves, which must take a break beyond its neighbours
_MOST_COUNTED = 4  # further breaks that earn descents
_SCATTERED = 4  # breaks before a descent, on average
_STRETCH = 1.5  # of places in a gap, so that a third fall on its ends, where knots often rest
_MOST_MOVES, _GLANCE_MOVES = 60, 2  # of a descent, for each break
_FEW_ROWS = 128  # in which the grid is fine enough to meet any spike
_GAIN = 1e-9  # of the loss, below which a move counts as idle


class _Walk(NamedTuple):
    current: Partition
    loss: Float[Array, ""]
    idle: Int[Array, ""]  # moves since the last gain
    moves: Int[Array, ""]


@value
class Exchange(Search):
    """Descents, each after some of the best breaks so far are scattered.

    A move tries every pair of places among a shifting grid and the old breaks' neighbours.
    """

    description = "exchanging pairs of breaks"
    proved = False
    cpu_batch = 4  # they share only the work on x
    wide = True
    clear_within = 1 / 4
    descents: Int[ArrayLike, ""]  # further ones for each break; none for the first, and half for the second
    patience: Int[ArrayLike, ""]  # idle moves that end the first descent; 0 for a glance
    grid: int = static()  # places of a move
    opening: Grid | None  # whose answer the first descent starts from

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        model, sums = loss.model, tails.prepare(loss.model, data)
        opening = None
        if self.opening:  # with the fixed coefficients held at those of the unbroken fit
            given = sums.x, sums.residuals, data.weights, data.covariates, data.fixed
            rough = Data._make([*(column.astype(np.float32) for column in given), data.n])  # enough for a start
            opening = self.opening.prepare(model, rough, cuts, capacity)

        def descend(search: Exchange, *given: Any) -> Partition:
            return search._best_of_descents(model, *given)

        if jax.default_backend() == "cpu":  # there a batch gains nothing by moving in step, and waits for its slowest
            descend = sequential_vmap(descend)

        def find(segments: Array) -> Partition:
            even = np.arange(1, capacity, dtype=np.int32) * cuts.room[0] // segments
            start = jnp.minimum(even, cuts.room[0]) if opening is None else opening(segments)
            return descend(self, sums, cuts, stream, between_rows(start, data.y.dtype), segments)

        return find

    def glance(self) -> "Exchange":
        return dataclasses.replace(self, descents=np.int32(0), patience=np.int32(0))

    def work(self, segments: int) -> float:
        return float(self.patience + self.descents * np.clip(segments - 2.5, 0, _MOST_COUNTED) * (segments - 1)) + 4

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(places=self.grid + 2 * (2 * _SIDE + 1))

    def _best_of_descents(
        self, model: Model, sums: Sums, cuts: Cuts, stream: Stream, start: Partition, segments: Array
    ) -> Partition:
        count, zero, unknown = segments - 1, jnp.zeros((), np.int32), jnp.full_like(sums.rss, jnp.inf)

        has_spikes = model.continuous and model.straight and len(start.breaks) >= 3 and len(sums.x) > _FEW_ROWS
        spikes = clusters.spikes(sums.y[:, 0], cuts) if has_spikes else None

        def descend(number: Array, best: _Walk) -> _Walk:
            scattering, moving = streams.split(streams.fold(stream, number), 2)
            breaks = _next_start(scattering, cuts, best.current.breaks, count, spikes, number)
            first = best.current._replace(breaks=nearest_allowed(cuts, breaks, segments))
            patience = jnp.maximum(count, jnp.where(number == 0, self.patience, 0))
            last = self._descent(model, sums, cuts, moving, _Walk(first, unknown, zero, zero), count, patience)
            return jax.tree.map(functools.partial(jnp.where, last.loss <= best.loss), last, best)

        further = (self.descents * jnp.clip(count - 1.5, 0, _MOST_COUNTED)).astype(np.int32)
        return lax.fori_loop(zero, 1 + further, descend, _Walk(start, unknown, zero, zero)).current

    def _descent(
        self, model: Model, sums: Sums, cuts: Cuts, stream: Stream, start: _Walk, count: Array, patience: Array
    ) -> _Walk:
        """Exchange until so many moves in a row gain nothing, and no cluster of knots gains by sliding."""
        most = jnp.where(jnp.asarray(self.patience) > 0, _MOST_MOVES * count, _GLANCE_MOVES * count)
        may_slide = model.continuous and model.straight and len(start.current.breaks) > 1

        def exchanged(walk: _Walk) -> Partition:
            first = walk.moves % count
            second = (first + 1) % jnp.maximum(count, 2)
            pair = jnp.stack([jnp.minimum(first, second), jnp.maximum(first, second)])
            jitter = streams.uniform(streams.fold(stream, walk.moves), (4,), sums.x.dtype)
            return _best_exchange(model, sums, cuts, walk, count, pair, self.grid, jitter)

        def slid(walk: _Walk) -> Partition:
            breaks = clusters.slides(cuts, walk.current.breaks, walk.idle - patience)[0]
            return walk.current._replace(breaks=nearest_allowed(cuts, breaks, count + 1))

        def move(walk: _Walk) -> _Walk:
            found = lax.cond(walk.idle < patience, exchanged, slid, walk) if may_slide else exchanged(walk)
            found, loss = tails.settle(model, sums, found, count, walk.loss)
            found = jax.tree.map(functools.partial(jnp.where, loss < walk.loss), found, walk.current)
            gained = loss < walk.loss - sums.resolution - _GAIN * jnp.abs(loss)
            return _Walk(found, jnp.minimum(loss, walk.loss), jnp.where(gained, 0, walk.idle + 1), walk.moves + 1)

        def unfinished(walk: _Walk) -> Array:
            slides = clusters.slides(cuts, walk.current.breaks, walk.idle)[1] if may_slide else 0
            return (walk.idle < patience + slides) & (walk.moves < most)

        return lax.while_loop(unfinished, move, start)


def _next_start(
    stream: Stream, cuts: Cuts, best: Array, count: Array, spikes: Int[Array, "spikes 3"] | None, number: Array
) -> Int[Array, " breaks"]:
    """The best breaks so far, after a few have moved anywhere; or, every other time, three of them to a spike."""
    chances, places = streams.uniform(stream, (2, len(best)))
    slots = np.arange(len(best), dtype=np.int32)
    moving = (chances * count < _SCATTERED) & (slots < count) & (number > 0)
    breaks = jnp.where(moving, (places * cuts.room[0]).astype(np.int32), best)
    if spikes is not None:
        within = slots - (chances[0] * (count - 2)).astype(np.int32)
        spiked = jnp.where((within >= 0) & (within < 3), spikes[number // 2 % len(spikes), within % 3], best)
        breaks = jnp.where((number % 2 == 1) & (number < 2 * len(spikes)) & (count >= 3), spiked, breaks)
    return lax.sort(breaks)


def _best_exchange(
    model: Model, sums: Sums, cuts: Cuts, walk: _Walk, count: Array, pair: Int[Array, " 2"], grid: int, jitter: Array
) -> Partition:
    """The most promising partition that differs in this pair of breaks. With one break, the second is spare."""
    current, slots = walk.current, np.arange(len(walk.current.breaks), dtype=np.int32)
    held = _take(current, slots[:-2] + (slots[:-2] >= pair[0]) + (slots[:-2] >= pair[1] - 1))
    old = _take(current, pair)
    places = _places(model, cuts, old, grid, jitter)
    alone, together = tails.gains(model, sums, held, jnp.maximum(count - 2, 0), places)

    rows = places.breaks
    free = _is_free(cuts, held.breaks, rows)
    allowed = free[:, None] & ((free[None] & (cuts.earliest[rows][:, None] <= rows[None])) | (count == 1))
    # Other places may win only once their knots have settled, and far ones once they have been refined. So the old
    # places are left out, and at times their neighbours too. Both ends of one gap can be local optima.
    away = jnp.where(jitter[3] < _FAR_SHARE, cuts.room[0] / grid + 1, 0.5)
    distances = abs((rows + places.shares)[None] - (old.breaks + old.shares)[:, None])
    moved = (distances > away) | ((rows[None] != old.breaks[:, None]) & (away < 1))
    allowed &= moved[0][:, None] | (moved[1][None] & (count > 1)) | (walk.moves == 0)
    costs = jnp.where(allowed, -jnp.where(count > 1, together, alone), jnp.inf).ravel()
    winner = lowest_at(costs)
    new = _take(places, jnp.stack(jnp.divmod(winner, len(rows))))
    changes = (slots[None] == pair[:, None]) & (slots < count)[None] & (costs[winner] < jnp.inf)

    def replaced(own: Array, new: Array) -> Array:
        return jnp.where(changes[0], new[0], jnp.where(changes[1], new[1], own))

    return Partition(*lax.sort(tuple(jax.tree.map(replaced, current, new))))


def _places(model: Model, cuts: Cuts, old: Partition, grid: int, jitter: Float[Array, " 4"]) -> Partition:
    """An even grid, then each old break with neighbours at growing distances, out to the grid's spacing."""
    spacing = cuts.room[0].astype(jitter.dtype) / grid
    reach = jnp.maximum(1.5 * spacing, _SIDE / 2)
    distances = _NEAREST * (reach / _NEAREST) ** ((np.arange(_SIDE) + jitter[1:3, None]) / _SIDE)
    if not model.continuous:
        distances = jnp.maximum(jnp.round(distances), np.arange(1, _SIDE + 1))
    near = (old.breaks + old.shares)[:, None] + jnp.concatenate([-distances[0], np.zeros(1), distances[1]])[None]
    positions = jnp.concatenate([(np.arange(grid) + jitter[0]) * spacing + 1, near.ravel()])
    rows = jnp.clip(jnp.ceil(positions).astype(np.int32) - 1, 0, cuts.room[0])
    sides = np.concatenate([np.ones(grid), np.tile(np.arange(-_SIDE, _SIDE + 1), 2)])  # 0 for the old breaks
    shares = jnp.clip(0.5 + (positions - rows - 0.5) * np.where(sides, _STRETCH, 1), 0, 1)
    return Partition(jnp.where(sides < 0, cuts.down[rows], cuts.up[rows]), jnp.where(model.continuous, shares, 1))


def _is_free(cuts: Cuts, held: Int[Array, " held"], rows: Int[Array, " places"]) -> Bool[Array, " places"]:
    """Whether a break at each row leaves room for a segment on both sides."""
    bounds = edges(held, cuts.room[0])[:, None]
    return ((cuts.earliest[bounds] <= rows[None]) | (cuts.earliest[rows][None] <= bounds)).all(0)


def _take(partition: Partition, index: ArrayLike) -> Partition:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, 0, mode="clip"), partition)
