"""One move of a local search: least squares on the working response propose it, and the loss itself judges it."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._families._base import Robust
from vega_jax._families._counts import Counts
from vega_jax._optimize import streams
from vega_jax._optimize.operators import ranks
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.losses import gaps, gram
from vega_jax._regression.losses.gram import Gains, Sums
from vega_jax._regression.losses.iterative import iterated
from vega_jax._regression.losses.iterative.convex import Incumbent
from vega_jax._regression.losses.iterative.iterated import Settled
from vega_jax._regression.losses.iterative.rowwise import Rowwise
from vega_jax._regression.model import Data, Model, Partition
from vega_jax._regression.searches import clusters, pairs

_LEEWAY = 0.1  # rows' worth of the loss, by which a rough fit may miss its optimum
_MOST_ADDED = 4  # columns of a break in a proposal
_UNFLOORED_SHARE = 0.5  # of proposals, whose working response goes without a floor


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

        def exchanged() -> _Move:
            gains = functools.partial(self._gains, streams.fold(stream, -iterate.moves), fit.eta, count > 1)
            scope = _scope(self.model, count, iterate.idle)
            candidate = pairs.best_exchange(gains, scope, self.cuts, stream, current, count, iterate.moves)
            if self.model.flat:  # the exchange takes every segment for one that needs only one x
                candidate = candidate._replace(breaks=nearest_allowed(self.cuts, candidate.breaks, count + 1))
            return _Move(candidate, loose(candidate) if _exchanges_gaps(self.model) else still, fit.loss)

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
        found = iterated.settle(self.rowwise, whole, free, Incumbent(move.to_beat, iterate.fit.eta, leeway), back)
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

    def _gains(
        self,
        stream: Stream,
        eta: Float[Array, " rows"],
        paired: Array,
        held: Partition,
        count: Array,
        places: Partition,
    ) -> Gains:
        model, sums = self._least_squares(streams.fold(stream, 0), eta)
        held = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), self.known, held)
        count += len(self.known.breaks)
        if _exchanges_gaps(self.model):
            return gaps.gains(model, sums, paired, held, count, places)
        alone, together, _ = jax.tree.map(model.total, gram.gains(model, sums, held, count, places))
        if not model.flat:
            return Gains(alone, together)
        blind = streams.uniform(stream, together.shape, together.dtype)  # the gains know nothing of flat segments
        blindly = blind[0, 0] < 0.5
        return Gains(jnp.where(blindly, blind[:, -1:], alone), jnp.where(blindly, blind, together))

    def _least_squares(self, stream: Stream, eta: Float[Array, " rows"]) -> tuple[Model, Sums]:
        """The working response, in which only so many covariates break as a table of pairs can take."""
        model = self.model
        data = self.rowwise.working_response(eta)
        if model.continuous and isinstance(model.family, Counts):
            # Where the fitted mean is near zero, the working response is taken at a floor. That lets a knot leave a run
            # of zeros, but also shows a misfit there that draws spare knots in. So some proposals go without it.
            below_floor = self.rowwise.at_real_rows(eta) - self.rowwise.inside(eta)
            data = data._replace(y=data.y + jnp.where(streams.uniform(stream, ()) < _UNFLOORED_SHARE, below_floor, 0))
        while model.added_coefficients > _MOST_ADDED:
            model = dataclasses.replace(model, covariates=model.covariates - 1, fixed=model.fixed + 1)
        breaking, others = jnp.split(data.covariates, [model.covariates])
        return model, gram.prepare(
            model, data._replace(covariates=breaking, fixed=jnp.concatenate([data.fixed, others]))
        )


def starts_roughly(model: Model) -> bool:
    """Whether exchanges leave the last row, and the last digits, to shift moves.

    Where lines cross, a shift move finds the best of a whole gap at once. That pays where every fit takes many steps.
    """
    return iterated.has_crossings(model) and isinstance(model.family, Robust)


def _exchanges_gaps(model: Model) -> bool:
    """Whether the working response is close enough to the loss to place a knot within its gap."""
    return iterated.has_crossings(model) and not model.flat and not isinstance(model.family, Robust)


def _scope(model: Model, count: Array, idle: Array) -> pairs.Scope:
    if _exchanges_gaps(model):  # the same gaps would win again, so each round of idle moves looks further off
        return pairs.Scope(in_gaps=False, skipped=idle // jnp.where(count > 2, count, 1))
    return pairs.Scope(model.free_knots, skipped=1 if starts_roughly(model) else None)


def _known_ends(current: Partition, candidate: Partition) -> Float[Array, " breaks"]:
    """Which end of each candidate's gap, 1 or -1, is no better than the current fit; or 0."""
    shifts = (current.breaks - candidate.breaks).astype(current.shares.dtype)
    own_ends = jnp.where(_in_gaps(current), 0, 2 * current.shares - 1)
    return jnp.where((shifts == 0).all(), own_ends, jnp.where(abs(shifts).sum() == 1, shifts, 0))


def _in_gaps(partition: Partition) -> Bool[Array, " breaks"]:
    """Which knots are not on a row."""
    return (partition.shares > 0) & (partition.shares < 1)
