"""The search for any loss: least squares that resemble it propose each move, and the loss itself judges it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.operators import ranks
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.losses import iterated, tails
from vega_jax._regression.losses.convex import Rival
from vega_jax._regression.losses.families import FAMILIES, Robust
from vega_jax._regression.losses.interface import Loss
from vega_jax._regression.losses.iterated import Settled
from vega_jax._regression.losses.rowwise import Rowwise
from vega_jax._regression.losses.tails import Sums
from vega_jax._regression.model import Data, Model, Partition, between_rows
from vega_jax._regression.searches import clusters, exchange, levels, pairs
from vega_jax._regression.searches.genetic import BareGenetic
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, Starter, static, value

_MOST_COUNTED = 4  # breaks that earn descents
_MOST_MOVES, _GLANCE_MOVES = 200, 2  # of a descent, for each break
_NEAR_BEST = 8  # rows' worth of the loss, within which a descent is worth nudging
_LEEWAY = 0.1  # rows' worth of the loss, by which a rough fit may miss its optimum
_MOST_ADDED = 4  # columns of a break in a proposal

_Start = Callable[[Array], Int[Array, " breaks"]]  # of a number of segments


class _Walk(NamedTuple):
    breaks: Int[Array, " breaks"]
    fit: Settled
    idle: Int[Array, ""]  # moves since the last gain
    moves: Int[Array, ""]
    rough: Bool[Array, ""]  # whether fits still stop early

    @property
    def current(self) -> Partition:
        return Partition(self.breaks, self.fit.shares)


class _Move(NamedTuple):
    candidate: Partition
    free: Bool[Array, " breaks"]  # the knots that may settle
    to_beat: Float[Array, ""]  # minus infinity, where it is known to fail


@value
class Refitting(Search):
    """Descents that exchange pairs of breaks, and then nudge single ones from row to row."""

    description = "exchanging and nudging breaks"
    proved = False
    cpu_batch = 1
    wide = True
    has_starts = True
    clear_within = 1 / 4
    descents: Int[ArrayLike, ""]  # further ones for each break
    patience: Int[ArrayLike, ""]  # idle exchanges that end the first descent; 0 for a glance
    reach: Int[ArrayLike, ""]  # rows that the best breaks are nudged by at last, in all
    known: Partition  # breaks that stay; `Cuts` keep the others away from them
    expected: Int[ArrayLike, " breaks"] | None  # a start
    opening: Grid | None  # whose answer is another
    levels: int = static()  # if not 0, the opening is instead the best partition with so many to choose among

    def starter(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Starter:
        known = len(self.known.breaks)
        starts = self._starts(loss, capacity - known, streams.fold(stream, -1), data, cuts)
        return lambda segments: [start(segments - known) for start in starts]

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        known = self.known._replace(shares=self.known.shares.astype(data.y.dtype))
        problem = _Problem(loss.model, data, cuts, known, Rowwise(loss.model, data))

        def find(segments: Array, *starts: Array) -> Answer:
            best = self._best(problem, stream, starts, segments - len(self.known.breaks))
            return Answer(problem.with_known(best.current)[0], iterated.exact_eta(loss.model, best.fit))

        return find

    def glance(self) -> "Refitting":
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

    def _starts(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> list[_Start]:
        model = loss.model

        def opening() -> _Start:
            if self.levels:
                spread = (np.arange(self.levels, dtype=np.float32) + 0.5) / self.levels * data.n
                return levels.among(data.y[spread.astype(np.int32)], model, data, cuts, capacity)
            if self.opening is None:
                return functools.partial(exchange.evenly, cuts, capacity)
            rowwise = Rowwise(model, data)
            rough = rowwise.stand_in(rowwise.start)
            return exchange.opening_of(self.opening, model, rough, tails.prepare(model, rough), cuts, capacity)

        if self.expected is None:
            return [opening()]
        expected = jnp.asarray(self.expected)
        needed = jnp.asarray(self.descents) > 0
        return [lambda _: expected, lambda segments: cond(needed, lambda: opening()(segments), lambda: expected)]

    def _best(self, problem: "_Problem", stream: Stream, starts: tuple[Array, ...], segments: Array) -> _Walk:
        """The best of the descents: from each start, from scattered breaks, and last from the best itself."""
        data, cuts, count, zero = problem.data, problem.cuts, segments - 1, jnp.zeros((), np.int32)
        further = (self.descents * jnp.clip(count - 0.5, 0, _MOST_COUNTED)).astype(np.int32)
        last = jnp.where(further > 0, len(starts) + further, max(len(starts) - (self.expected is not None), 1))
        in_earnest = jnp.asarray(self.patience) > 0
        most = jnp.where(in_earnest, _MOST_MOVES, _GLANCE_MOVES) * count
        rough = in_earnest & (count > 0) & _starts_roughly(problem.model)

        def unjudged(breaks: Array, shares: Array) -> _Walk:
            return _Walk(breaks, Settled.unknown(data, shares), zero, zero, rough)

        def descend(number: Array, best: _Walk) -> _Walk:
            scattering, moving = streams.split(lax.optimization_barrier(streams.fold(stream, number)), 2)
            scattered = pairs.next_start(scattering, cuts, best.breaks, count, number * (number < last))
            given = (number < len(starts)) & (number < last)
            breaks = jnp.where(given, jnp.stack(starts)[jnp.minimum(number, len(starts) - 1)], scattered)
            first = unjudged(nearest_allowed(cuts, breaks, segments), best.fit.shares)
            patience = jnp.where(number == last, 0, jnp.maximum(count, jnp.where(number == 0, self.patience, 0)))
            reach = jnp.where(number == last, jnp.maximum(self.reach // jnp.maximum(count, 1), 2), 1)

            def unfinished(walk: _Walk) -> Array:
                explored = (walk.breaks == best.breaks).all() & (number > 0) & (number < last)  # by an earlier descent
                near_best = walk.fit.loss <= best.fit.loss * (1 + _NEAR_BEST / data.n)
                limit = patience + jnp.where(near_best & in_earnest, problem.nudges(walk.current, count, reach), 0)
                return (walk.moves == 0) | (~explored & (walk.idle < limit) & (walk.moves <= most * reach))

            move = functools.partial(problem.move, moving, count, patience, reach)
            walk = lax.while_loop(unfinished, move, varying_like(first, data, best))
            return jax.tree.map(functools.partial(jnp.where, walk.fit.loss <= best.fit.loss), walk, best)

        descents = last + (jnp.asarray(self.reach) > 0)
        unknown = unjudged(*between_rows(starts[0], data.y.dtype))
        return lax.fori_loop(zero, descents, descend, varying_like(unknown, data, stream))


@value
class GeneticRefitting(Refitting):
    """The same, with the GA's answer for its first start."""

    description = "a GA, refined by exchanging and nudging breaks"
    genetic: BareGenetic

    def footprint(self, capacity: int) -> Footprint:
        return self.genetic.footprint(capacity)

    def _starts(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> list[_Start]:
        evolve = self.genetic.prepare(loss, capacity, stream, data, cuts)
        others = super()._starts(loss, capacity, stream, data, cuts)
        return [lambda segments: evolve(segments).partition.breaks, *others]


class _Problem(NamedTuple):
    """One series, and the moves on it."""

    model: Model
    data: Data
    cuts: Cuts
    known: Partition
    rowwise: Rowwise

    def with_known(self, partition: Partition) -> tuple[Partition, Int[Array, " breaks"]]:
        """All the breaks in order, and where these are among them."""
        count = len(partition.breaks)
        if not len(self.known.breaks):
            return partition, jnp.arange(count, dtype=np.int32)
        both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), partition, self.known)
        return Partition(*lax.sort(tuple(both))), ranks(both.breaks)[:count]

    def move(self, stream: Stream, count: Array, patience: Array, reach: Array, walk: _Walk) -> _Walk:
        """Judge the start, then exchanges until `patience` of them gain nothing, and then nudges.

        The knots of a rough fit settle where they are before the first nudge.
        """
        current, fit, nudging = walk.current, walk.fit, walk.idle >= patience
        still = varying_like(jnp.zeros(len(current.breaks), bool), current)
        settling = nudging & walk.rough

        def in_place() -> _Move:
            free = still | (settling & _in_gaps(current) & (current.breaks < self.data.n))
            return _Move(current, free, 2 * fit.loss)  # sure to be beaten

        def exchanged() -> _Move:
            gains = functools.partial(self._gains, streams.fold(stream, -walk.moves), fit.eta)
            candidate = pairs.best_exchange(
                self.model,
                gains,
                self.cuts,
                stream,
                current,
                count,
                walk.moves,
                beyond_neighbours=_starts_roughly(self.model),
            )
            return _Move(candidate, still, fit.loss)

        def nudged() -> _Move:
            candidate, free = self._nudged(current, count, reach, walk.moves)
            if not iterated.has_crossings(self.model):
                return _Move(candidate, free, fit.loss)
            far = abs(candidate.breaks - current.breaks) > 1  # where a knot may well bend the other way
            hopeful = (free & (far | iterated.may_gain(self.data, current.breaks, fit, candidate.breaks))).any()
            return _Move(candidate, free, jnp.where(hopeful, fit.loss, -jnp.inf))

        move = cond((walk.moves == 0) | settling, in_place, lambda: cond(nudging, nudged, exchanged))
        walk = walk._replace(rough=walk.rough & ~nudging)
        found, breaks = self._settled(move, walk), move.candidate.breaks
        better = found.loss < move.to_beat
        gained = found.loss < fit.loss * (1 - max(1e-8, 256 * float(jnp.finfo(fit.loss.dtype).eps)))
        gained |= settling | (nudging & better & (breaks != current.breaks).any())  # it has neighbours to try
        idle = jnp.where(gained, jnp.where(nudging, patience, 0), walk.idle + 1)
        breaks, fit = jax.tree.map(functools.partial(jnp.where, better), (breaks, found), (current.breaks, fit))
        return _Walk(breaks, fit, idle, walk.moves + 1, walk.rough)

    def _settled(self, move: _Move, walk: _Walk) -> Settled:
        """The fit of a move's breaks, beside the known ones."""
        (whole, own), free = self.with_known(move.candidate), move.free
        back = jnp.sign(walk.breaks - move.candidate.breaks).astype(move.to_beat.dtype)
        back = jnp.where(abs(back).sum() == 1, back, 0)
        if len(self.known.breaks):
            free, back = (jnp.zeros(len(whole.breaks), mask.dtype).at[own].set(mask) for mask in (free, back))
        leeway = walk.rough.astype(back.dtype) * _LEEWAY / self.data.n
        found = iterated.settle(self.rowwise, whole, free, Rival(move.to_beat, walk.fit.eta, leeway), back)
        return found._replace(shares=found.shares[own], bends=found.bends[own]) if len(self.known.breaks) else found

    def nudges(self, current: Partition, count: Array, reach: Array) -> Int[Array, ""]:
        """How many there are to try."""
        slides = clusters.slides(self.cuts, current.breaks, count)[1] if len(current.breaks) > 1 else 0
        return count * (2 * reach + self.model.free_knots) + slides

    def _nudged(self, current: Partition, count: Array, reach: Array, move: Array) -> tuple[Partition, Array]:
        """One break shifted by 0, 1, -1, 2, ... rows, or a cluster slid. Also returns the knots that may settle."""
        cuts, breaks = self.cuts, current.breaks
        number, singles = move % self.nudges(current, count, reach), count * (2 * reach + self.model.free_knots)
        kind = number // count + (not self.model.free_knots)
        chosen = (np.arange(len(breaks), dtype=np.int32) == number % count) & (number < singles)
        rows = jnp.clip(breaks + chosen * jnp.where(kind % 2, (kind + 1) // 2, -kind // 2), 0, cuts.room[0])
        if len(breaks) > 1:
            rows = jnp.where(number < singles, rows, clusters.slides(cuts, breaks, number - singles)[0])
        rows = jnp.where(rows < breaks, cuts.down[jnp.maximum(rows, 0)], rows)
        rows, shares = lax.sort((rows, current.shares))
        rows = nearest_allowed(cuts, rows, count + 1)
        free = (chosen | (rows != breaks) | _in_gaps(Partition(rows, shares))) & (rows < cuts.room[0])
        return Partition(rows, shares), free

    def _gains(
        self, stream: Stream, eta: Float[Array, " rows"], held: Partition, count: Array, places: Partition
    ) -> tuple[Array, Array]:
        model, sums = self._least_squares(eta)
        held = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self.known, held)
        alone, together = map(model.total, tails.gains(model, sums, held, count + len(self.known.breaks), places))
        if not model.flat:
            return alone, together
        blind = streams.uniform(stream, together.shape, together.dtype)  # the gains know nothing of flat segments
        return jnp.where(blind[0, 0] < 0.5, blind[:, -1:], alone), jnp.where(blind[0, 0] < 0.5, blind, together)

    def _least_squares(self, eta: Float[Array, " rows"]) -> tuple[Model, Sums]:
        """The stand-in, in which only so many covariates break as a table of pairs can take."""
        model, data = self.model, self.rowwise.stand_in(eta)
        while model.added_coefficients > _MOST_ADDED:
            model = dataclasses.replace(model, covariates=model.covariates - 1, fixed=model.fixed + 1)
        breaking, others = jnp.split(data.covariates, [model.covariates])
        return model, tails.prepare(
            model, data._replace(covariates=breaking, fixed=jnp.concatenate([data.fixed, others]))
        )


def _starts_roughly(model: Model) -> bool:
    """Whether exchanges leave the last row, and the last digits, to nudges.

    Where lines cross, a nudge finds the best of a whole gap at once. That pays where every fit takes many steps.
    """
    return iterated.has_crossings(model) and isinstance(FAMILIES[model.family], Robust)


def _in_gaps(partition: Partition) -> Bool[Array, " breaks"]:
    """Which knots are not on a row."""
    return (partition.shares > 0) & (partition.shares < 1)
