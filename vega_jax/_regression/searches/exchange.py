"""Where segments are tied together: take two neighbouring breaks out, and put the best two back, again and again."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._common.contexts import default_device
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs import gram
from vega_jax._regression.costs.gram import Gram, Sums
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Data, Partition, between_rows
from vega_jax._regression.searches import clusters, pairs
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, value

_MOST_COUNTED = 4  # further breaks that earn descents
_MOST_MOVES, _SCREENING_MOVES = 60, 2  # of a descent, for each break
_FEW_ROWS = 128  # in which the grid is fine enough to meet any spike
_GAIN = 1e-9  # of the loss, below which a move counts as idle


class _Iterate(NamedTuple):
    current: Partition
    loss: Float[Array, ""]
    idle: Int[Array, ""]  # moves since the last gain
    moves: Int[Array, ""]


class _Problem(NamedTuple):
    """One series, and the number of breaks to place in it."""

    cost: Gram
    sums: Sums
    cuts: Cuts
    breaks: Int[Array, ""]
    try_all: Bool[Array, ""]


@value
class Exchange(Search[Gram]):
    """Descents, each after some of the best breaks so far are scattered.

    A move tries every pair of places among a shifting grid and the old breaks' neighbours. In a few dozen rows that
    is every pair there is, so no move is worth making twice.
    """

    description = "exchanging pairs of breaks"
    proved = False
    cpu_batch = 4  # they share only the work on x
    wide = True
    clear_within = 1 / 4
    descents: Int[ArrayLike, ""]  # further ones for each break; none for the first, and half for the second
    patience: Int[ArrayLike, ""]  # idle moves that end the first descent; 0 for a screening pass
    opening: Grid | None  # whose answer the first descent starts from

    def prepare(self, cost: Gram, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        sums = cost.precompute(data)
        opening: Callable[[Array], Array] = functools.partial(evenly, cuts, capacity)
        if self.opening is not None:
            opening = self.opening.prepare(cost.model, gram.as_separable(data, sums), cuts, capacity)

        def descend(search: Exchange, *given: Any) -> Partition:
            return search._best_of_descents(cost, *given)

        if default_device().platform == "cpu":  # there a batch gains nothing in step, and waits for its slowest
            descend = sequential_vmap(descend)

        def find(segments: Array) -> Answer:
            start = between_rows(opening(segments), data.y.dtype)
            return Answer(descend(self, sums, cuts, stream, start, segments))

        return find

    def screening(self) -> "Exchange":
        return dataclasses.replace(self, descents=np.int32(0), patience=np.int32(0))

    def work(self, segments: int) -> float:
        return float(self.patience + self.descents * np.clip(segments - 2.5, 0, _MOST_COUNTED) * (segments - 1)) + 4

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(places=pairs.PLACES)

    def _best_of_descents(
        self, cost: Gram, sums: Sums, cuts: Cuts, stream: Stream, start: Partition, segments: Array
    ) -> Partition:
        count = segments - 1
        zero = jnp.zeros((), np.int32)
        unknown = jnp.full_like(sums.rss, jnp.inf)
        model = cost.model
        try_all = pairs.can_try_all(model, cuts)
        problem = _Problem(cost, sums, cuts, count, try_all)
        has_spikes = model.continuous and model.straight and len(start.breaks) >= 3 and len(sums.x) > _FEW_ROWS
        spikes = clusters.spikes(sums.y[:, 0], cuts) if has_spikes else None

        def descend(number: Array, best: _Iterate) -> _Iterate:
            scattering, moving = streams.split(lax.optimization_barrier(streams.fold(stream, number)), 2)
            breaks = pairs.next_start(scattering, cuts, best.current.breaks, count, number, spikes)
            first = best.current._replace(breaks=nearest_allowed(cuts, breaks, segments))
            patience = jnp.maximum(count, jnp.where((number == 0) & ~try_all, self.patience, 0))
            dead_end = jnp.where((number > 0) & try_all, best.current.breaks, -1)
            last = self._descent(problem, moving, _Iterate(first, unknown, zero, zero), patience, dead_end)
            return jax.tree.map(functools.partial(jnp.where, last.loss <= best.loss), last, best)

        further = (self.descents * jnp.clip(count - 1.5, 0, _MOST_COUNTED)).astype(np.int32)
        further = jnp.where(try_all & (count <= 2), 0, further)
        return lax.fori_loop(zero, 1 + further, descend, _Iterate(start, unknown, zero, zero)).current

    def _descent(
        self, problem: _Problem, stream: Stream, start: _Iterate, patience: Array, dead_end: Int[Array, " breaks"]
    ) -> _Iterate:
        """Exchange until so many moves in a row gain nothing, and no cluster of knots gains by sliding."""
        cost, sums, cuts, count, try_all = problem
        model = cost.model
        most = jnp.where(jnp.asarray(self.patience) > 0, _MOST_MOVES * count, _SCREENING_MOVES * count)
        may_slide = model.continuous and model.straight and len(start.current.breaks) > 1

        def exchanged(iterate: _Iterate) -> Partition:
            gains = functools.partial(cost.gains, sums)
            scope = pairs.Scope(model.free_knots, try_all)
            return pairs.best_exchange(gains, scope, cuts, stream, iterate.current, count, iterate.moves)

        def slid(iterate: _Iterate) -> Partition:
            breaks = clusters.slides(cuts, iterate.current.breaks, iterate.idle - patience)[0]
            return iterate.current._replace(breaks=nearest_allowed(cuts, breaks, count + 1))

        def move(iterate: _Iterate) -> _Iterate:
            found = lax.cond(iterate.idle < patience, exchanged, slid, iterate) if may_slide else exchanged(iterate)
            found, loss = cost.settle(sums, found, count, iterate.loss)
            found = jax.tree.map(functools.partial(jnp.where, loss < iterate.loss), found, iterate.current)
            gained = loss < iterate.loss - sums.resolution - _GAIN * jnp.abs(loss)
            return _Iterate(
                found, jnp.minimum(loss, iterate.loss), jnp.where(gained, 0, iterate.idle + 1), iterate.moves + 1
            )

        def unfinished(iterate: _Iterate) -> Array:
            slides = clusters.slides(cuts, iterate.current.breaks, iterate.idle)[1] if may_slide else 0
            return (
                (iterate.idle < patience + slides) & (iterate.moves < most) & (iterate.current.breaks != dead_end).any()
            )

        return lax.while_loop(unfinished, move, start)


def evenly(cuts: Cuts, capacity: int, segments: Array) -> Int[Array, " breaks"]:
    """Breaks that leave segments of one length."""
    return jnp.minimum(np.arange(1, capacity, dtype=np.int32) * cuts.room[0] // segments, cuts.room[0])
