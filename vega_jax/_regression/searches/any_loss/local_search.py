"""One move of a local search: least squares on the working response propose it, and the loss itself judges it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._families._base import Robust
from vega_jax._optimize import streams
from vega_jax._optimize.operators import ranks
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.gram import Gains
from vega_jax._regression.costs.interface import Cache
from vega_jax._regression.costs.iterative import iterated
from vega_jax._regression.costs.iterative.convex import Incumbent
from vega_jax._regression.costs.iterative.cost import Iterated
from vega_jax._regression.costs.iterative.iterated import Settled
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Data, Model, Partition
from vega_jax._regression.searches import clusters, pairs

_LEEWAY = 0.1  # rows' worth of the loss, by which a rough fit may miss its optimum


class Iterate(NamedTuple):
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


class Problem(NamedTuple):
    """One series, and the moves on it."""

    cost: Iterated
    cache: Cache
    data: Data
    cuts: Cuts
    known: Partition

    @property
    def model(self) -> Model:
        return self.cost.model

    def with_known(self, partition: Partition) -> tuple[Partition, Int[Array, " breaks"]]:
        """All the breaks in order, and where these are among them."""
        count = len(partition.breaks)
        if not len(self.known.breaks):
            return partition, jnp.arange(count, dtype=np.int32)
        both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), partition, self.known)
        return Partition(*lax.sort(tuple(both))), ranks(both.breaks)[:count]

    def move(self, stream: Stream, count: Array, patience: Array, reach: Array, iterate: Iterate) -> Iterate:
        """Judge the start, then exchanges until `patience` of them gain nothing, and then shift moves.

        The knots of a rough fit settle where they are before the first shift move.
        """
        current, fit = iterate.current, iterate.fit
        shifting = iterate.idle >= patience
        still = varying_like(jnp.zeros(len(current.breaks), bool), current)
        settling = shifting & iterate.rough

        def loose(partition: Partition) -> Bool[Array, " breaks"]:
            return _in_gaps(partition) & (partition.breaks < self.data.n)

        def in_place() -> _Move:
            return _Move(current, still | (settling & loose(current)), 2 * fit.loss)  # sure to be beaten

        def gains(held: Partition, number: Array, places: Partition) -> Gains:
            held = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self.known, held)
            number += len(self.known.breaks)
            own = streams.fold(stream, -iterate.moves)
            return self.cost.gains(self.cache, own, fit.eta, count > 1, held, number, places)

        def exchanged() -> _Move:
            scope = _scope(self.cost, count, iterate.idle)
            candidate = pairs.best_exchange(gains, scope, self.cuts, stream, current, count, iterate.moves)
            if self.model.flat:  # the exchange takes every segment for one that needs only one x
                candidate = candidate._replace(breaks=nearest_allowed(self.cuts, candidate.breaks, count + 1))
            return _Move(candidate, loose(candidate) if self.cost.ranks_gaps else still, fit.loss)

        def shifted() -> _Move:
            candidate, free = self._shifted(current, count, reach, iterate.moves)
            if not iterated.has_crossings(self.model):
                return _Move(candidate, free, fit.loss)
            far = abs(candidate.breaks - current.breaks) > 1  # where a knot may well bend the other way
            hopeful = (free & (far | iterated.may_gain(self.data, current.breaks, fit, candidate.breaks))).any()
            return _Move(candidate, free, jnp.where(hopeful, fit.loss, -jnp.inf))

        move = cond((iterate.moves == 0) | settling, in_place, lambda: cond(shifting, shifted, exchanged))
        iterate = iterate._replace(rough=iterate.rough & ~shifting)
        found = self._settled(move, iterate)
        breaks = move.candidate.breaks
        better = found.loss < move.to_beat
        gained = found.loss < fit.loss * (1 - max(1e-8, 256 * float(jnp.finfo(fit.loss.dtype).eps)))
        gained |= settling | (shifting & better & (breaks != current.breaks).any())  # it has neighbours to try
        idle = jnp.where(gained, jnp.where(shifting, patience, 0), iterate.idle + 1)
        breaks, fit = jax.tree.map(functools.partial(jnp.where, better), (breaks, found), (current.breaks, fit))
        return Iterate(breaks, fit, idle, iterate.moves + 1, iterate.rough)

    def _settled(self, move: _Move, iterate: Iterate) -> Settled:
        """The fit of a move's breaks, beside the known ones."""
        whole, own = self.with_known(move.candidate)
        free = move.free
        back = _known_ends(iterate.current, move.candidate)
        if len(self.known.breaks):
            free, back = (jnp.zeros(len(whole.breaks), mask.dtype).at[own].set(mask) for mask in (free, back))
        leeway = iterate.rough.astype(back.dtype) * _LEEWAY / self.data.n
        found = self.cost.settle(self.cache, whole, free, Incumbent(move.to_beat, iterate.fit.eta, leeway), back)
        return found._replace(shares=found.shares[own], bends=found.bends[own]) if len(self.known.breaks) else found

    def shift_moves(self, current: Partition, count: Array, reach: Array) -> Int[Array, ""]:
        """How many there are to try."""
        slides = clusters.slides(self.cuts, current.breaks, count)[1] if len(current.breaks) > 1 else 0
        return count * (2 * reach + self.model.free_knots) + slides

    def _shifted(self, current: Partition, count: Array, reach: Array, move: Array) -> tuple[Partition, Array]:
        """One break shifted by 0, 1, -1, 2, ... rows, or a cluster slid. Also returns the knots that may settle."""
        cuts, breaks = self.cuts, current.breaks
        number, singles = move % self.shift_moves(current, count, reach), count * (2 * reach + self.model.free_knots)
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


def starts_roughly(model: Model) -> bool:
    """Whether exchanges leave the last row, and the last digits, to shift moves.

    Where lines cross, a shift move finds the best of a whole gap at once. That pays where every fit takes many steps.
    """
    return iterated.has_crossings(model) and isinstance(model.family, Robust)


def _scope(cost: Iterated, count: Array, idle: Array) -> pairs.Scope:
    if cost.ranks_gaps:  # the same gaps would win again, so each round of idle moves looks further off
        return pairs.Scope(in_gaps=False, skipped=idle // jnp.where(count > 2, count, 1))
    return pairs.Scope(cost.model.free_knots, skipped=1 if starts_roughly(cost.model) else None)


def _known_ends(current: Partition, candidate: Partition) -> Float[Array, " breaks"]:
    """Which end of each candidate's gap, 1 or -1, is no better than the current fit; or 0."""
    shifts = (current.breaks - candidate.breaks).astype(current.shares.dtype)
    own_ends = jnp.where(_in_gaps(current), 0, 2 * current.shares - 1)
    return jnp.where((shifts == 0).all(), own_ends, jnp.where(abs(shifts).sum() == 1, shifts, 0))


def _in_gaps(partition: Partition) -> Bool[Array, " breaks"]:
    """Which knots are not on a row."""
    return (partition.shares > 0) & (partition.shares < 1)
