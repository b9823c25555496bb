"""One descent of a local search: exchanges of pairs of breaks until they stop gaining, and then shift moves."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.operators import ranks
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Cache, Exchange, Gains, Local, Move, Settled
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Partition
from vega_jax._regression.searches.local import clusters, pairs
from vega_jax._regression.searches.local.pairs import Iterate


class Neighbourhoods(NamedTuple):
    """The moves that are made beside exchanges."""

    shifts: bool  # of one break by a few rows, which are needed where an exchange only estimates its gain
    slides: bool  # of a cluster of breaks
    spikes: bool = False  # three knots to a spike, as a fresh start; for a cost whose cache is `gram.Sums`


class Descent(NamedTuple):
    """What stays the same from move to move."""

    moves: Neighbourhoods
    cost: Local
    cache: Cache
    cuts: Cuts
    known: Partition
    stream: Stream
    used: Int[Array, ""]  # how many breaks it places
    patience: Int[Array, ""]  # idle exchanges before the shift moves
    reach: Int[Array, ""]  # of those, in rows

    def move(self, iterate: Iterate) -> Iterate:
        """Judge the next candidate, and keep it if it is better.

        Unless gains are exact, the start is fitted where it is; and so is a rough fit, before the first shift move.
        """
        cost, fit = self.cost, iterate.fit
        shifting = iterate.idle >= self.patience
        settling = shifting & iterate.rough

        def proposed() -> Move:
            if not (self.moves.shifts or self.moves.slides):
                return self._exchanged(iterate)
            return cond(shifting, lambda: self._shifted(iterate), lambda: self._exchanged(iterate))

        def in_place() -> Move:  # sure to be accepted
            free = settling & _in_gaps(iterate.current)
            return self._to(iterate, iterate.current, free)._replace(to_beat=2 * fit.loss)

        move = proposed() if cost.exact_gains else cond((iterate.moves == 0) | settling, in_place, proposed)
        rough = iterate.rough & ~shifting
        found = self._settled(fit, move, rough)
        better = found.loss < move.to_beat
        gained = found.loss + cost.resolution(self.cache, found.loss) < fit.loss
        gained |= settling | (shifting & better & (move.partition.breaks != iterate.breaks).any())  # new neighbours
        # Without shifts only an exchange moves a single break, so a slide that gains leads back to exchanges.
        idle = jnp.where(gained, jnp.where(shifting & self.moves.shifts, self.patience, 0), iterate.idle + 1)
        breaks = jnp.where(better, move.partition.breaks, iterate.breaks)
        fit = jax.tree.map(functools.partial(jnp.where, better), found, fit)
        return Iterate(breaks, fit, idle, iterate.moves + 1, rough)

    def shift_moves(self, breaks: Int[Array, " breaks"]) -> Int[Array, ""]:
        """How many there are to try."""
        return self._single_shifts + (clusters.slides(self.cuts, breaks, self.used)[1] if self.moves.slides else 0)

    @property
    def _single_shifts(self) -> Int[Array, ""]:
        return self.used * (2 * self.reach + self.cost.model.free_knots if self.moves.shifts else 0)

    def _exchanged(self, iterate: Iterate) -> Move:
        cost, cuts, count = self.cost, self.cuts, self.used

        def gains(exchange: Exchange) -> Gains:
            held = _together(self.known, exchange.held)
            exchange = exchange._replace(held=held, used=exchange.used + len(self.known.breaks))
            return cost.gains(self.cache, iterate.fit, exchange, streams.fold(self.stream, -iterate.moves))

        candidate = pairs.best_exchange(cost, gains, cuts, self.stream, iterate, count)
        if cost.model.flat:  # the exchange takes every segment for one that needs only one x
            candidate = candidate._replace(breaks=nearest_allowed(cuts, candidate.breaks, count + 1))
        return self._to(iterate, candidate, cost.ranks_gaps & _in_gaps(candidate))

    def _shifted(self, iterate: Iterate) -> Move:
        """One break shifted by 0, 1, -1, 2, ... rows, or a cluster slid."""
        cuts, count = self.cuts, self.used
        breaks, shares = iterate.current
        number = iterate.moves % self.shift_moves(breaks)
        single = number < self._single_shifts
        kind = number // count + (not self.cost.model.free_knots)
        chosen = (np.arange(len(breaks), dtype=np.int32) == number % count) & single
        rows = jnp.clip(breaks + chosen * jnp.where(kind % 2, (kind + 1) // 2, -kind // 2), 0, cuts.room[0])
        if self.moves.slides:
            rows = jnp.where(single, rows, clusters.slides(cuts, breaks, number - self._single_shifts)[0])
        rows, shares = lax.sort((jnp.where(rows < breaks, cuts.down[jnp.maximum(rows, 0)], rows), shares))
        candidate = Partition(nearest_allowed(cuts, rows, count + 1), shares)
        move = self._to(iterate, candidate, chosen | (candidate.breaks != breaks) | _in_gaps(candidate))
        hopeful = self.cost.may_gain(self.cache, iterate.fit, breaks, move)
        return move._replace(to_beat=jnp.where(hopeful, move.to_beat, -jnp.inf))

    def _to(self, iterate: Iterate, candidate: Partition, free: Bool[Array, " breaks"]) -> Move:
        free &= candidate.breaks < self.cuts.room[0]
        move = Move(candidate, self.used, free, _known_ends(iterate.current, candidate), iterate.fit.loss)
        return varying_like(move, iterate)

    def _settled(self, fit: Settled, move: Move, rough: Bool[Array, ""]) -> Settled:
        """The fit of a move's breaks, beside the known ones."""
        if not len(self.known.breaks):
            return self.cost.settle(self.cache, fit, move, rough)
        whole = with_known(move.partition, self.known)
        own = ranks(_together(move.partition, self.known).breaks)[: len(move.free)]
        free, back = (jnp.zeros(len(whole.breaks), mask.dtype).at[own].set(mask) for mask in (move.free, move.back))
        move = Move(whole, move.used + len(self.known.breaks), free, back, move.to_beat)
        found = self.cost.settle(self.cache, fit, move, rough)
        return found._replace(shares=found.shares[own], bends=found.bends[own])


def with_known(partition: Partition, known: Partition) -> Partition:
    """All the breaks, in order."""
    return Partition(*lax.sort(tuple(_together(partition, known)))) if len(known.breaks) else partition


def _together(one: Partition, other: Partition) -> Partition:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), one, other)


def _known_ends(current: Partition, candidate: Partition) -> Float[Array, " breaks"]:
    shifts = (current.breaks - candidate.breaks).astype(current.shares.dtype)
    own_ends = jnp.where(_in_gaps(current), 0, 2 * current.shares - 1)
    return jnp.where((shifts == 0).all(), own_ends, jnp.where(abs(shifts).sum() == 1, shifts, 0))


def _in_gaps(partition: Partition) -> Bool[Array, " breaks"]:
    """Which knots are not on a row."""
    return (partition.shares > 0) & (partition.shares < 1)
