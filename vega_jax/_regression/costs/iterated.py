"""Any family's loss as a cost, with flat segments or shared breaks too: every column at every row, solved by iteration.

Least squares on the working response of IRLS rank moves, and the loss itself judges them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._families._counts import Counts
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression import lstsq
from vega_jax._regression.costs import convex, gaps, knots, masked
from vega_jax._regression.costs.convex import Incumbent, Optimum, Rows, Rowwise
from vega_jax._regression.costs.gram import Gram
from vega_jax._regression.costs.interface import Additive, Advance, Exchange, Gains, Local, Move, Settled
from vega_jax._regression.costs.splines import Basis, Columns
from vega_jax._regression.lstsq import dot, ratio
from vega_jax._regression.model import Data, Model, Partition, Theta

_MOST_ADDED = 4  # columns of a break in a proposal
_UNFLOORED_SHARE = 0.5  # of proposals, whose working response goes without a floor
_LEEWAY = 0.1  # rows' worth of the loss, by which a rough fit may miss its optimum
_MOST_TURNS = 6  # of settling knots, and one for each
_NO_GAIN = 1e-8  # of the loss


class Iterated(Local):
    """Every fit takes all the rows."""

    def solve(self, data: Data, partition: Partition, eta: Rows | None = None) -> Theta:
        model = self.model
        if model.plain:
            return masked.solve(model, data, partition)
        basis = Basis(model, data, partition)
        rowwise, columns = Rowwise(model, data), basis.columns()
        if eta is None or (model.free_knots and not model.has_crossings):  # knots of curves stop a step short of eta's
            return theta(rowwise, basis, columns, convex.minimise(rowwise, columns).beta)
        real = (data.weights > 0).astype(eta.dtype)
        return theta(rowwise, basis, columns, lstsq.solve(columns.values, rowwise.at_real_rows(eta), real))

    def precompute(self, data: Data) -> Rowwise:
        return Rowwise(self.model, data)

    def evaluate(self, cache: Rowwise, partitions: Partition) -> Float[Array, " batch"]:
        return self.solve_each(cache.data, partitions)

    def as_additive(self, data: Data) -> tuple[Additive, Data]:
        rowwise = Rowwise(self.model, data)
        return Gram(self.model).as_additive(rowwise.working_response(rowwise.start))

    def to_the_end(self, data: Data, levels: Float[Array, " levels"]) -> Float[Array, "rows levels"]:
        """The loss from each row on, at each level."""
        losses = self.model.family.losses(jnp, data.y[:, None], data.tuning)(levels[None])
        return lstsq.to_the_end(data.weights[:, None] * losses)

    def gains(self, cache: Rowwise, fit: Settled, exchange: Exchange, stream: Stream) -> Gains:
        model, working = self._least_squares(cache, streams.fold(stream, 0), fit.eta)
        squares = Gram(model)
        sums = squares.precompute(working)
        if self.ranks_gaps:
            return gaps.gains(model, sums, exchange)
        alone, together, _ = jax.tree.map(model.total, squares.gains(sums, fit, exchange, stream))
        if not model.flat:
            return Gains(alone, together)
        blind = streams.uniform(stream, together.shape, together.dtype)  # the gains know nothing of flat segments
        blindly = blind[0, 0] < 0.5
        return Gains(jnp.where(blindly, blind[:, -1:], alone), jnp.where(blindly, blind, together))

    def settle(self, cache: Rowwise, fit: Settled, move: Move, rough: Bool[Array, ""]) -> Settled:
        incumbent = Incumbent(move.to_beat, fit.eta, rough.astype(fit.eta.dtype) * _LEEWAY / cache.data.n)
        if self.model.free_knots:
            return _settle(cache, move, incumbent, self.unfitted(cache, move.partition.shares))
        best = convex.minimise(cache, Basis(self.model, cache.data, move.partition).columns(), incumbent)
        return Settled(move.partition.shares, best.loss, best.eta, best.scores, jnp.zeros_like(move.partition.shares))

    def unfitted(self, cache: Rowwise, shares: Float[Array, " breaks"]) -> Settled:
        y = cache.data.y
        return Settled(shares, jnp.asarray(jnp.inf, y.dtype), y, y, jnp.zeros_like(shares))

    def resolution(self, cache: Rowwise, loss: Float[Array, ""]) -> Float[Array, ""]:
        return loss * max(_NO_GAIN, 256 * float(jnp.finfo(loss.dtype).eps))

    def may_gain(self, cache: Rowwise, fit: Settled, breaks: Int[Array, " breaks"], move: Move) -> Bool[Array, ""]:
        """If the loss does not start to fall towards either end of a neighbouring gap, the fit's scores are feasible
        in the dual of every fit there that bends the same way, so none is better. Further off, it may bend the other.
        """
        if not self.model.has_crossings:
            return jnp.asarray(True)
        x, others = cache.data.x, move.partition.breaks
        own = knots.places(x, Partition(breaks, fit.shares))
        places = lax.optimization_barrier(jnp.stack([own, x[jnp.maximum(others - 1, 0)], x[others]]))
        pulls = dot(jnp.maximum(x[None, None] - places[:, :, None], 0), cache.data.weights * fit.scores)
        falls = (fit.bends[None] * (pulls[1:] - pulls[:1]) > _NO_GAIN * fit.loss).any(0)
        return (move.free & (falls | (abs(others - breaks) > 1))).any()

    def _least_squares(self, cache: Rowwise, stream: Stream, eta: Rows) -> tuple[Model, Data]:
        """The working response, in which only so many covariates break as a table of pairs can take."""
        model = self.model
        data = cache.working_response(eta)
        if model.continuous and isinstance(model.family, Counts):
            # Where the fitted mean is near zero, the working response is taken at a floor. That lets a knot leave a run
            # of zeros, but also shows a misfit there that draws spare knots in. So some proposals go without it.
            below_floor = cache.at_real_rows(eta) - cache.inside(eta)
            data = data._replace(y=data.y + jnp.where(streams.uniform(stream, ()) < _UNFLOORED_SHARE, below_floor, 0))
        while model.added_coefficients > _MOST_ADDED:
            model = dataclasses.replace(model, covariates=model.covariates - 1, fixed=model.fixed + 1)
        breaking, others = jnp.split(data.covariates, [model.covariates])
        return model, data._replace(covariates=breaking, fixed=jnp.concatenate([data.fixed, others]))


class MeanLevels(Additive, Iterated):
    """Levels whose best is their mean. Up to a constant, a segment gains its mean's deviance from any other level."""

    def running(self, data: Data, places: Int[Array, " rows"]) -> tuple[Advance, Float[Array, "2 rows"]]:
        """With a place for every row. Each start has its own sums, since differences of long ones would cancel."""
        family = self.model.family
        index = jnp.arange(len(places), dtype=np.int32)
        rows = jnp.stack([data.weights, data.weights * data.y])
        other = family.start(jnp, rows[1].sum() / rows[0].sum(), rows[0].sum(), data.tuning)

        def advance(sums: Float[Array, "2 rows"], end: Array) -> tuple[Array, Array]:
            sums = sums + jnp.where(index < end, rows[:, jnp.maximum(end - 1, 0), None], 0)
            return sums, -sums[0] * family.losses(jnp, ratio(sums[1], sums[0]), data.tuning)(other)

        return advance, jnp.zeros_like(rows)


def theta(rowwise: Rowwise, basis: Basis, columns: Columns, beta: Float[Array, " columns"]) -> Theta:
    """From the coefficients of a basis's columns."""
    loss = rowwise.own_loss(dot(beta, columns.values))
    return Theta(basis.origins, basis.polynomials(beta), beta[len(basis.used) :], loss)


class _Turn(NamedTuple):
    found: Settled
    beta: Float[Array, " columns"]
    free: Bool[Array, " breaks"]
    number: Int[Array, ""]
    going: Bool[Array, ""]


def _settle(rowwise: Rowwise, move: Move, incumbent: Incumbent, unfitted: Settled) -> Settled:
    """Move the `free` knots to their best places between the same rows, unless that cannot beat the `incumbent`.

    Each knot's step is one more coefficient. A line that may jump at a knot has a loss that no place can beat, and
    its best place is where the lines cross (Hudson, 1966). Other knots take Gauss-Newton steps. Where lines cross
    outside a knot's gap, either end may be the better, as beside a run of zeros. If the end in the direction `back` is
    known already, the knot takes the other.
    """
    model, data = rowwise.model, rowwise.data
    partition, _, free, back, _ = move
    breaks = partition.breaks
    gaps = data.x[breaks] - data.x[jnp.maximum(breaks - 1, 0)]
    lines = model.has_crossings
    settled = float(jnp.finfo(gaps.dtype).eps) ** 0.4

    def with_moves(basis: Basis, moves: Float[Array, "breaks rows"], free: Array, incumbent: Incumbent) -> Optimum:
        own = basis.columns()
        moves = jnp.where(free[:, None], moves, 0)
        values = jnp.concatenate(lax.optimization_barrier([own.values, moves]))
        both = Columns(values, np.pad(own.constant, (0, len(moves))), jnp.concatenate([own.live, free]), own.own)
        return convex.minimise(rowwise, both, incumbent)

    def to_crossings(now: _Turn, basis: Basis) -> tuple[Optimum, Array, Array]:
        optimum = with_moves(basis, basis.reached[1:-1].astype(gaps.dtype), now.free, incumbent)
        bends = jnp.diff(basis.rises(optimum.beta)[:, 1] * basis.inverse_widths)
        jumps = optimum.beta[-len(breaks) :]
        return optimum, jnp.where(jumps == 0, 0, jnp.clip(-jumps / (bends * gaps), -2, 2)), bends

    def downhill(now: _Turn, basis: Basis) -> tuple[Optimum, Array, Array]:
        slopes = jax.jvp(lambda x: basis.columns(x).values, (data.x,), (jnp.ones_like(data.x),))[1]
        along = basis.shares(data.x)
        moves = (along[1:] - along[:-1]) * dot(now.beta, slopes)[None] * gaps[:, None]
        limit = jnp.where((now.number == 0) & now.free.any(), jnp.finfo(gaps.dtype).max, incumbent.loss)
        optimum = with_moves(basis, moves, now.free, incumbent._replace(loss=jnp.maximum(limit, incumbent.loss)))
        return optimum, model.total(optimum.beta[-len(breaks) :]) / model.responses, now.found.bends

    def turn(now: _Turn) -> _Turn:
        shares = now.found.shares
        basis = Basis(model, data, Partition(breaks, shares))
        optimum, step, bends = to_crossings(now, basis) if lines else downhill(now, basis)
        reaches = knots.to_a_row(shares, step)
        blocked = (reaches == reaches.min()) & (reaches < 1)
        end = jnp.where(lines & (back != 0), back < 0, step > 0)
        onward = jnp.where(blocked, end, shares + jnp.minimum(reaches.min(), 1) * step)
        moving = blocked.any() if lines else abs(step).max() > settled
        unstarted = (now.number == 0) & now.free.any() & (not lines)  # a step needs the coefficients
        return _Turn(
            found=Settled(jnp.clip(onward, 0, 1), optimum.loss, optimum.eta, optimum.scores, bends),
            beta=optimum.beta[: -len(breaks)],
            free=now.free & ~blocked & (now.number < _MOST_TURNS + len(breaks)),
            number=now.number + 1,
            going=unstarted | (moving & (optimum.loss < incumbent.loss)),
        )

    beta = jnp.zeros(len(model.terms) + len(breaks) * model.added_coefficients + model.fixed, gaps.dtype)
    start = _Turn(unfitted, beta, free, jnp.int32(0), move.to_beat > -jnp.inf)
    return lax.while_loop(lambda now: now.going, turn, varying_like(start, data, partition)).found
