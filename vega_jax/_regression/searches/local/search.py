"""Iterated local search (Lourenço, Martin and Stützle, 2003): descend, scatter some of the best breaks, and repeat."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Int

from vega_jax._common.contexts import on_cpu, varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Cache, Local
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Data, Partition
from vega_jax._regression.searches.dynamic import Breaks, prepared_if
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, Starter, static, value
from vega_jax._regression.searches.local import clusters, pairs
from vega_jax._regression.searches.local.descent import Descent, Neighbourhoods, with_known
from vega_jax._regression.searches.local.pairs import Iterate

_MOST_COUNTED = 4  # breaks that earn descents
_MOST_MOVES, _SCREENING_MOVES = 200, 2  # of a descent, for each break
_NEAR_BEST = 8  # rows' worth of the loss, within which a descent is worth its shift moves


class Budget(NamedTuple):
    """With none at all, it is a screening pass."""

    descents: Int[Any, ""] = np.int32(0)  # from scattered breaks, for each break beyond the `easy` ones
    patience: Int[Any, ""] = np.int32(0)  # idle exchanges that end the first descent
    reach: Int[Any, ""] = np.int32(0)  # rows that the best breaks are shifted by at last, in all


@value
class LocalSearch(Search[Local]):
    """Descents from each start, then from scattered breaks, and last from the best itself, by longer shift moves."""

    proved = False
    wide = True
    has_starts = True
    clear_within = 1 / 4
    description: str = static()
    cpu_batch: int = static()  # replicates share only the work on x
    starts: tuple[Search | None, ...]  # whose answers they are; None for segments of one length
    moves: Neighbourhoods = static()
    budget: Budget
    easy: float = static()  # so many breaks need no scattering
    known: Partition  # breaks that stay, if the cost settles only `free` knots; `Cuts` keep the others away from them
    warm: bool = static(default=False)  # whether a replicate also starts from the breaks that are `expected`
    expected: Int[ArrayLike, " breaks"] | None = None  # a start, beside which the last is used only with scattering

    def starter(self, cost: Local, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Starter:
        known = len(self.known.breaks)

        def prepared(start: Search | None) -> Breaks:
            if start is None:
                slots = np.arange(1, capacity - known, dtype=np.int32)
                return lambda segments: jnp.minimum(slots * cuts.room[0] // segments, cuts.room[0])
            find = start.prepare(cost, capacity - known, streams.fold(stream, -1), data, cuts)
            return lambda segments: find(segments).partition.breaks

        starts = [prepared(start) for start in self.starts[:-1]]
        if self.expected is not None:
            starts.append(lambda _: jnp.asarray(self.expected))
        starts.append(prepared_if(self.budget.descents > 0, lambda: prepared(self.starts[-1]), self.expected))
        return lambda segments: [start(segments - known) for start in starts]

    def prepare(self, cost: Local, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        cache = cost.precompute(data)
        known = self.known._replace(shares=self.known.shares.astype(data.y.dtype))

        def best_of(search: LocalSearch, *given: Any) -> Iterate:
            return search._best_of_descents(cost, *given)

        if self.cpu_batch > 1 and on_cpu():  # in step, a batch would wait for its slowest
            best_of = sequential_vmap(best_of)

        def find(segments: Array, *starts: Array) -> Answer:
            best = best_of(self, cache, cuts, known, stream, jnp.stack(starts), segments - 1 - len(known.breaks))
            eta = best.fit.eta  # a failure must not pass for a fit
            eta = None if eta is None else jnp.where(best.fit.loss < jnp.inf, eta, jnp.nan)
            return Answer(with_known(best.current, known), eta)

        return find

    def screening(self) -> "LocalSearch":
        return dataclasses.replace(self, budget=Budget())

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "LocalSearch":
        searched = np.asarray(expected)[~np.isin(expected, self.known.breaks)]
        return dataclasses.replace(self, expected=searched) if self.warm else self

    def work(self, segments: int) -> float:
        count = segments - 1 - len(self.known.breaks)
        return float(self.budget.patience + 2 * self.budget.reach + count * (4 + 3 * self._scatterings(np, count)))

    def footprint(self, capacity: int) -> Footprint:
        first = self.starts[0].footprint(capacity) if self.starts[0] else Footprint()
        return first._replace(places=pairs.PLACES)

    def _scatterings(self, xp: Any, count: Any) -> Any:
        return self.budget.descents * xp.clip(count - self.easy, 0, _MOST_COUNTED)

    def _best_of_descents(
        self, cost: Local, cache: Cache, cuts: Cuts, known: Partition, stream: Stream, starts: Array, count: Array
    ) -> Iterate:
        _, patience, reach = self.budget
        tries_all = pairs.can_try_all(cost, cuts)  # then no exchange is worth making twice
        scatterings = jnp.where(tries_all & (count <= 2), 0, self._scatterings(jnp, count).astype(np.int32))
        started = len(starts) - ((scatterings == 0) & (self.expected is not None))
        in_earnest = patience > 0
        rough = in_earnest & (count > 0) & cost.starts_roughly
        opening = int(not cost.exact_gains)  # moves that only fit the start
        spikes = clusters.spikes(cache, cuts) if self.moves.spikes else None

        def unjudged(breaks: Array, shares: Array) -> Iterate:
            return Iterate(breaks, cost.unfitted(cache, shares), jnp.int32(0), jnp.int32(0), rough)

        def descend(number: Array, best: Iterate) -> Iterate:
            scattering, moving = streams.split(lax.optimization_barrier(streams.fold(stream, number)), 2)
            polishing = number == started + scatterings
            breaks = pairs.next_start(scattering, cuts, best.breaks, count, number, spikes)
            breaks = jnp.where(number < started, starts[jnp.minimum(number, len(starts) - 1)], breaks)
            breaks = nearest_allowed(cuts, jnp.where(polishing, best.breaks, breaks), count + 1)
            exchanges = jnp.where(polishing, 0, jnp.maximum(count, jnp.where((number == 0) & ~tries_all, patience, 0)))
            rows = jnp.where(polishing, jnp.maximum(reach // jnp.maximum(count, 1), 2), 1)
            descent = Descent(self.moves, cost, cache, cuts, known, moving, count, exchanges, rows)
            most = opening + jnp.where(in_earnest, _MOST_MOVES, _SCREENING_MOVES) * count * rows
            may_repeat = (number > 0) & ~polishing & (tries_all | self.moves.shifts)

            def unfinished(iterate: Iterate) -> Array:
                repeating = may_repeat & (iterate.breaks == best.breaks).all()
                near_best = iterate.fit.loss <= best.fit.loss * (1 + _NEAR_BEST / cuts.room[0])
                limit = exchanges + jnp.where(near_best & in_earnest, descent.shift_moves(iterate.breaks), 0)
                return (iterate.moves < opening) | (~repeating & (iterate.idle < limit) & (iterate.moves < most))

            last = lax.while_loop(unfinished, descent.move, varying_like(unjudged(breaks, best.fit.shares), best))
            return jax.tree.map(functools.partial(jnp.where, last.fit.loss <= best.fit.loss), last, best)

        unknown = unjudged(starts[0], jnp.ones(starts.shape[1], known.shares.dtype))
        descents = started + scatterings + (reach > 0)
        return lax.fori_loop(np.int32(0), descents, descend, varying_like(unknown, cuts, stream, starts))
