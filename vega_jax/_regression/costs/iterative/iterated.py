"""θ given Z for any family, with flat segments or shared breaks: every column at every row, solved by iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._regression import lstsq
from vega_jax._regression.costs import knots
from vega_jax._regression.costs.iterative import convex
from vega_jax._regression.costs.iterative.convex import Incumbent, Optimum
from vega_jax._regression.costs.iterative.rowwise import Rowwise
from vega_jax._regression.costs.splines import Basis, Columns
from vega_jax._regression.lstsq import dot
from vega_jax._regression.model import Data, Model, Partition, Theta

_MOST_TURNS = 6  # of settling knots, and one for each
_NO_GAIN = 1e-8  # of the loss


def solve(model: Model, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
    """The best θ; read off `eta`, if that is known to be the best fit."""
    basis = Basis(model, data, partition)
    rowwise = Rowwise(model, data)
    if eta is None:
        return theta(basis, convex.minimise(rowwise, basis.columns()).beta)
    real = (data.weights > 0).astype(eta.dtype)
    return theta(basis, lstsq.solve(basis.columns().values, rowwise.at_real_rows(eta), real))


def theta(basis: Basis, beta: Float[Array, " columns"]) -> Theta:
    """From the coefficients of a basis's columns."""
    loss = Rowwise(basis.model, basis.data).own_loss(dot(beta, basis.columns().values))
    return Theta(basis.origins, basis.polynomials(beta), beta[len(basis.used) :], loss)


class Settled(NamedTuple):
    """Knots at their best places between the same rows."""

    shares: Float[Array, " breaks"]
    loss: Float[Array, ""]
    eta: Float[Array, " rows"]
    scores: Float[Array, " rows"]
    bends: Float[Array, " breaks"]  # changes of slope; 0 but for the straight lines of one response

    @classmethod
    def unknown(cls, data: Data, shares: Float[Array, " breaks"]) -> "Settled":
        return cls(shares, jnp.asarray(jnp.inf, data.y.dtype), data.y, data.y, jnp.zeros_like(shares))


class _Turn(NamedTuple):
    found: Settled
    beta: Float[Array, " columns"]
    free: Bool[Array, " breaks"]
    number: Int[Array, ""]
    going: Bool[Array, ""]


def settle(
    rowwise: Rowwise,
    partition: Partition,
    free: Bool[Array, " breaks"],
    incumbent: Incumbent,
    back: Float[Array, " breaks"],
) -> Settled:
    """Move the `free` knots to their best places between the same rows, unless that cannot beat the `incumbent`.

    Each knot's step is one more coefficient. A line that may jump at a knot has a loss that no place can beat, and
    its best place is where the lines cross (Hudson, 1966). Other knots take Gauss-Newton steps. Where lines cross
    outside a knot's gap, either end may be the better, as beside a run of zeros. If the end in the direction `back` is
    known already, the knot takes the other.
    """
    model, data, breaks = rowwise.model, rowwise.data, partition.breaks
    if not model.free_knots:
        optimum = convex.minimise(rowwise, Basis(model, data, partition).columns(), incumbent)
        return Settled(partition.shares, optimum.loss, optimum.eta, optimum.scores, jnp.zeros_like(partition.shares))
    gaps = data.x[breaks] - data.x[jnp.maximum(breaks - 1, 0)]
    lines = has_crossings(model)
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
        # Cutting one knot's step short could lead uphill, so all stop where the first meets a row.
        room = jnp.where(step > 0, 1 - shares, shares)
        reaches = jnp.where(room < abs(step), room / abs(step), jnp.inf)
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
    start = _Turn(
        Settled.unknown(data, partition.shares), beta, free, jnp.int32(0), jnp.greater(incumbent.loss, -jnp.inf)
    )
    return lax.while_loop(lambda now: now.going, turn, varying_like(start, data, partition)).found


def has_crossings(model: Model) -> bool:
    """Whether a knot is where two straight lines cross."""
    return model.free_knots and model.straight and model.responses == 1


def exact_eta(model: Model, fit: Settled) -> Float[Array, " rows"] | None:
    """The fit, where `solve` can take it as it is. The knots of curves stop a step short of theirs."""
    if model.plain or (model.free_knots and not has_crossings(model)):
        return None
    return jnp.where(fit.loss < jnp.inf, fit.eta, jnp.nan)  # a failure must not pass for a fit


def may_gain(data: Data, breaks: Int[Array, " breaks"], fit: Settled, others: Int[Array, " breaks"]) -> Array:
    """For each knot of such lines: whether some place in its gap of `others` may beat this fit, bending the same way.

    If the loss does not start to fall towards either end of the gap, the fit's scores are feasible in the dual of
    every fit there, so none is better.
    """
    x = data.x
    own = knots.places(x, Partition(breaks, fit.shares))
    places = lax.optimization_barrier(jnp.stack([own, x[jnp.maximum(others - 1, 0)], x[others]]))
    hinges = jnp.maximum(x[None, None] - places[:, :, None], 0)
    pulls = dot(hinges, data.weights * fit.scores)
    return (fit.bends[None] * (pulls[1:] - pulls[:1]) > _NO_GAIN * fit.loss).any(0)
