"""The search for any loss: descents from several starts, with a fit to all the rows at each move."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.iterative import iterated
from vega_jax._regression.costs.iterative.cost import Iterated
from vega_jax._regression.costs.iterative.iterated import Settled
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Data, Partition, between_rows
from vega_jax._regression.searches import exchange, levels, pairs
from vega_jax._regression.searches.any_loss.local_search import Iterate, Problem, starts_roughly
from vega_jax._regression.searches.genetic import BareGenetic
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, Starter, static, value

_MOST_COUNTED = 4  # breaks that earn descents
_MOST_MOVES, _SCREENING_MOVES = 200, 2  # of a descent, for each break
_NEAR_BEST = 8  # rows' worth of the loss, within which a descent is worth its shift moves

_Start = Callable[[Array], Int[Array, " breaks"]]  # of a number of segments


@value
class Refitting(Search[Iterated]):
    """Descents that exchange pairs of breaks, and then shift single ones from row to row."""

    description = "local search, by exchanges and shift moves"
    proved = False
    cpu_batch = 1
    wide = True
    has_starts = True
    clear_within = 1 / 4
    descents: Int[ArrayLike, ""]  # further ones for each break
    patience: Int[ArrayLike, ""]  # idle exchanges that end the first descent; 0 for a screening pass
    reach: Int[ArrayLike, ""]  # rows that the best breaks are shifted by at last, in all
    known: Partition  # breaks that stay; `Cuts` keep the others away from them
    expected: Int[ArrayLike, " breaks"] | None  # a start
    opening: Grid | None  # whose answer is another
    levels: int = static()  # if not 0, the opening is instead the best partition with so many to choose among

    def starter(self, cost: Iterated, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Starter:
        known = len(self.known.breaks)
        starts = self._starts(cost, capacity - known, streams.fold(stream, -1), data, cuts)
        return lambda segments: [start(segments - known) for start in starts]

    def prepare(self, cost: Iterated, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        known = self.known._replace(shares=self.known.shares.astype(data.y.dtype))
        problem = Problem(cost, cost.precompute(data), data, cuts, known)

        def find(segments: Array, *starts: Array) -> Answer:
            best = self._best(problem, stream, starts, segments - len(self.known.breaks))
            return Answer(problem.with_known(best.current)[0], iterated.exact_eta(cost.model, best.fit))

        return find

    def screening(self) -> "Refitting":
        return dataclasses.replace(self, descents=np.int32(0), patience=np.int32(0), reach=np.int32(0))

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "Refitting":
        rows = np.asarray(expected)
        return dataclasses.replace(self, expected=rows[~np.isin(rows, self.known.breaks)])

    def work(self, segments: int) -> float:
        count = segments - 1 - len(self.known.breaks)
        further = np.asarray(self.descents) * min(count - 0.5, _MOST_COUNTED)
        return float(np.asarray(self.patience) + 2 * np.asarray(self.reach) + count * (4 + 3 * further))

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(places=pairs.PLACES, levels=self.levels)

    def _starts(self, cost: Iterated, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> list[_Start]:
        def opening() -> _Start:
            cache = cost.precompute(data)
            if self.levels:
                spread = (np.arange(self.levels, dtype=np.float32) + 0.5) / self.levels * data.n
                return levels.among(cost.to_the_end(cache, data.y[spread.astype(np.int32)]), cuts, capacity)
            if self.opening is None:
                return functools.partial(exchange.evenly, cuts, capacity)
            return self.opening.prepare(cost.model, cost.as_separable(cache), cuts, capacity)

        if self.expected is None:
            return [opening()]
        expected = jnp.asarray(self.expected)
        needed = jnp.asarray(self.descents) > 0
        return [lambda _: expected, lambda segments: cond(needed, lambda: opening()(segments), lambda: expected)]

    def _best(self, problem: Problem, stream: Stream, starts: tuple[Array, ...], segments: Array) -> Iterate:
        """The best of the descents: from each start, from scattered breaks, and last from the best itself."""
        data, cuts = problem.data, problem.cuts
        count = segments - 1
        zero = jnp.zeros((), np.int32)
        further = (self.descents * jnp.clip(count - 0.5, 0, _MOST_COUNTED)).astype(np.int32)
        last = jnp.where(further > 0, len(starts) + further, max(len(starts) - (self.expected is not None), 1))
        in_earnest = jnp.asarray(self.patience) > 0
        most = jnp.where(in_earnest, _MOST_MOVES, _SCREENING_MOVES) * count
        rough = in_earnest & (count > 0) & starts_roughly(problem.model)

        def unjudged(breaks: Array, shares: Array) -> Iterate:
            return Iterate(breaks, Settled.unknown(data, shares), zero, zero, rough)

        def descend(number: Array, best: Iterate) -> Iterate:
            scattering, moving = streams.split(lax.optimization_barrier(streams.fold(stream, number)), 2)
            polishing = number == last  # from the best itself, by shift moves of a longer reach
            given = (number < len(starts)) & ~polishing
            scattered = pairs.next_start(scattering, cuts, best.breaks, count, jnp.where(polishing, 0, number))
            breaks = jnp.where(given, jnp.stack(starts)[jnp.minimum(number, len(starts) - 1)], scattered)
            first = unjudged(nearest_allowed(cuts, breaks, segments), best.fit.shares)
            patience = jnp.where(polishing, 0, jnp.maximum(count, jnp.where(number == 0, self.patience, 0)))
            reach = jnp.where(polishing, jnp.maximum(self.reach // jnp.maximum(count, 1), 2), 1)

            def unfinished(iterate: Iterate) -> Array:
                at_best = (iterate.breaks == best.breaks).all()
                explored = at_best & (number > 0) & ~polishing  # by an earlier descent
                near_best = iterate.fit.loss <= best.fit.loss * (1 + _NEAR_BEST / data.n)
                shifts = problem.shift_moves(iterate.current, count, reach)
                limit = patience + jnp.where(near_best & in_earnest, shifts, 0)
                return (iterate.moves == 0) | (~explored & (iterate.idle < limit) & (iterate.moves <= most * reach))

            move = functools.partial(problem.move, moving, count, patience, reach)
            iterate = lax.while_loop(unfinished, move, varying_like(first, data, best))
            return jax.tree.map(functools.partial(jnp.where, iterate.fit.loss <= best.fit.loss), iterate, best)

        descents = last + (jnp.asarray(self.reach) > 0)
        unknown = unjudged(*between_rows(starts[0], data.y.dtype))
        return lax.fori_loop(zero, descents, descend, varying_like(unknown, data, stream))


@value
class GeneticRefitting(Refitting):
    """The same, with the GA's answer for its first start."""

    description = "a GA, refined by exchanges and shift moves"
    genetic: BareGenetic[Iterated]

    def footprint(self, capacity: int) -> Footprint:
        return self.genetic.footprint(capacity)

    def _starts(self, cost: Iterated, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> list[_Start]:
        evolve = self.genetic.prepare(cost, capacity, stream, data, cuts)
        others = super()._starts(cost, capacity, stream, data, cuts)
        return [lambda segments: evolve(segments).partition.breaks, *others]
