"""θ given Z for any family, with flat segments or shared breaks: every column at every row, solved by iteration."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import usual_promotion, varying_like
from vega_jax._families._base import Robust
from vega_jax._regression import lstsq, scale
from vega_jax._regression.costs import knots
from vega_jax._regression.costs.iterative import convex
from vega_jax._regression.costs.iterative.convex import Columns, Incumbent, Optimum
from vega_jax._regression.costs.iterative.rowwise import Rowwise
from vega_jax._regression.model import Data, Model, Partition, Theta, columns, edges, spans

_MOST_TURNS = 6  # of settling knots, and one for each
_NO_GAIN = 1e-8  # of the loss


def solve(model: Model, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
    """The best θ; read off `eta`, if that is known to be the best fit."""
    basis = _Basis(model, data, partition)
    rowwise = Rowwise(model, data)
    if eta is None:
        return basis.theta(convex.minimise(rowwise, basis.columns()).beta)
    return basis.theta(convex.projected(rowwise, basis.columns(), eta))


class _Basis:
    """A partition's columns. A term is a power of the share of its segment that lies before a row."""

    def __init__(self, model: Model, data: Data, partition: Partition) -> None:
        self.model, self.data = model, data
        bounds = edges(partition.breaks, data.n)
        self.origins = lax.stop_gradient(data.x[bounds[:-1]])
        if model.continuous:
            self.left, right = spans(data, partition, self.origins)
        else:
            self.left = jnp.zeros_like(self.origins)
            right = lax.stop_gradient(data.x[jnp.maximum(bounds[1:] - 1, 0)]) - self.origins
        self.inverse_widths = lstsq.ratio(jnp.ones_like(right), right - self.left)
        self.reached = bounds[:, None] <= np.arange(len(data.x), dtype=np.int32)[None]
        self.occupied = bounds[:-1] < data.n
        capacity = len(self.origins)
        self.used = np.flatnonzero(dataclasses.replace(model, flat=()).freedom(capacity).any(-1))
        self.freedom = None
        if model.flat:
            each = [np.pad(model.freedom(k), [(0, capacity - k), (0, 0), (0, 0)]) for k in range(1, capacity + 1)]
            self.freedom = jnp.asarray(np.array(each), data.x.dtype)[(partition.breaks < data.n).sum()]

    def shares(self, x: Float[Array, " rows"]) -> Float[Array, "segments rows"]:
        along = (x[None] - self.origins[:, None] - self.left[:, None]) * self.inverse_widths[:, None]
        return jnp.where(self.reached[1:], 1, jnp.where(self.reached[:-1], along, 0))

    def columns(self, x: Float[Array, " rows"] | None = None) -> Columns:
        model, data = self.model, self.data
        shares = lax.optimization_barrier(self.shares(data.x if x is None else x))
        terms = columns(model, shares, data.covariates[:, None]).swapaxes(0, 1)
        if not model.continuous:
            terms = jnp.where((self.reached[:-1] & ~self.reached[1:])[:, None], terms, 0)
        if self.freedom is not None:
            terms = (self.freedom[..., None] * terms[:, None]).sum(2)
        own = terms.reshape(-1, len(data.x))
        values = jnp.concatenate([own[self.used] if model.continuous else own, data.fixed])
        segment, term = np.divmod(self.used, len(model.terms))
        live = jnp.pad(self.occupied[segment], (0, model.fixed), constant_values=True)
        return Columns(values, np.pad(term == 0, (0, model.fixed)), live, len(values))

    def rises(self, beta: Float[Array, " columns"]) -> Float[Array, "segments terms"]:
        """The coefficient of each segment's terms."""
        terms = len(self.model.terms)
        own = jnp.zeros(len(self.origins) * terms, beta.dtype).at[self.used].set(beta[: len(self.used)])
        own = own.reshape(-1, terms)
        return own if self.freedom is None else (own[:, :, None] * self.freedom).sum(1)

    def theta(self, beta: Float[Array, " columns"]) -> Theta:
        model, terms = self.model, self.model.terms
        split = len(self.used)
        own = self.rises(beta)
        if model.continuous:  # a segment starts at the level that the earlier ones have risen to
            earlier = (np.tri(len(own), k=-1, dtype=bool)[:, :, None] * own[None]).sum(1)
            own += (earlier[:, :, None] * np.array([[(f, 0) == term for term in terms] for f, _ in terms])).sum(1)
        local = jnp.stack([own[:, i] * self.inverse_widths**power for i, (_, power) in enumerate(terms)], 1)
        loss = Rowwise(model, self.data).own_loss(_mean(beta, self.columns()))
        return Theta(self.origins, scale.moved(jnp, model, local, -self.left), beta[split:], loss)


def _mean(beta: Float[Array, " columns"], design: Columns) -> Float[Array, " rows"]:
    return jnp.matmul(beta, design.values, precision="highest")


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
        optimum = convex.minimise(rowwise, _Basis(model, data, partition).columns(), incumbent)
        return Settled(partition.shares, optimum.loss, optimum.eta, optimum.scores, jnp.zeros_like(partition.shares))
    gaps = data.x[breaks] - data.x[jnp.maximum(breaks - 1, 0)]
    lines = has_crossings(model)
    settled = float(jnp.finfo(gaps.dtype).eps) ** 0.4

    def with_moves(basis: _Basis, moves: Float[Array, "breaks rows"], free: Array, incumbent: Incumbent) -> Optimum:
        own = basis.columns()
        moves = jnp.where(free[:, None], moves, 0)
        values = jnp.concatenate(lax.optimization_barrier([own.values, moves]))
        both = Columns(values, np.pad(own.constant, (0, len(moves))), jnp.concatenate([own.live, free]), own.own)
        return convex.minimise(rowwise, both, incumbent)

    def to_crossings(now: _Turn, basis: _Basis) -> tuple[Optimum, Array, Array]:
        optimum = with_moves(basis, basis.reached[1:-1].astype(gaps.dtype), now.free, incumbent)
        bends = jnp.diff(basis.rises(optimum.beta)[:, 1] * basis.inverse_widths)
        jumps = optimum.beta[-len(breaks) :]
        return optimum, jnp.where(jumps == 0, 0, jnp.clip(-jumps / (bends * gaps), -2, 2)), bends

    def downhill(now: _Turn, basis: _Basis) -> tuple[Optimum, Array, Array]:
        slopes = jax.jvp(lambda x: basis.columns(x).values, (data.x,), (jnp.ones_like(data.x),))[1]
        along = basis.shares(data.x)
        moves = (along[1:] - along[:-1]) * jnp.matmul(now.beta, slopes, precision="highest")[None] * gaps[:, None]
        limit = jnp.where((now.number == 0) & now.free.any(), jnp.finfo(gaps.dtype).max, incumbent.loss)
        optimum = with_moves(basis, moves, now.free, incumbent._replace(loss=jnp.maximum(limit, incumbent.loss)))
        return optimum, model.total(optimum.beta[-len(breaks) :]) / model.responses, now.found.bends

    def turn(now: _Turn) -> _Turn:
        shares = now.found.shares
        basis = _Basis(model, data, Partition(breaks, shares))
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
    pulls = jnp.matmul(hinges, data.weights * fit.scores, precision="highest")
    return (fit.bends[None] * (pulls[1:] - pulls[:1]) > _NO_GAIN * fit.loss).any(0)


def differentiable(model: Model, data: Data, partition: Partition, optimal_knots: bool) -> tuple[Partition, Theta]:
    """θ, and knots that are optimal, with the derivatives that the implicit function theorem gives them."""
    still, fixed = lax.stop_gradient((data, partition))
    optimum = convex.minimise(Rowwise(model, still), _Basis(model, still, fixed).columns())
    optimum = optimum._replace(eta=optimum.eta - still.y)
    free = optimal_knots & (fixed.shares > 0) & (fixed.shares < 1)  # on a row, a knot is in a corner of the loss
    point = jnp.concatenate([optimum.beta, fixed.shares])
    point = _follow(model, point, (data, partition, free.astype(point.dtype), optimum))
    beta, moved = _unpacked(point, partition, free)
    return moved, _Basis(model, data, moved).theta(beta)


def _unpacked(point: Array, partition: Partition, free: Array) -> tuple[Float[Array, " columns"], Partition]:
    split = len(point) - len(free)
    return point[:split], partition._replace(shares=jnp.where(free, point[split:], partition.shares))


def _pull(model: Model, point: Array, given: tuple[Data, Partition, Array, Optimum]) -> Array:
    """The loss's slope in the coefficients and the free knots, which is 0 at an optimum."""
    data, partition, free, optimum = given

    def mean(point: Array) -> Array:
        beta, moved = _unpacked(point, partition, free)
        return jnp.where(data.weights > 0, _mean(beta, _Basis(model, data, moved).columns()), 0)

    eta, pull_back = jax.vjp(mean, point)
    if isinstance(model.family, Robust) and not model.family.bend:
        # Its corners have no curvature; the interior point's holds the fit on their rows.
        scores = optimum.scores + optimum.stiffness * (data.y - eta + optimum.eta)
    else:
        scores = model.family.scores(jnp, data.y, eta, data.tuning)
    return pull_back(data.weights * scores)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(model: Model, point: Array, given: Any) -> Array:
    return point


@_follow.defjvp
@usual_promotion()
def _follow_jvp(model: Model, primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    point = _follow(model, *primals)  # so that a second derivative sees the point move
    given = primals[1]
    curvature = jax.jacfwd(functools.partial(_pull, model))(point, given)
    unit = lax.stop_gradient(lstsq.ratio(jnp.ones_like(point), jnp.sqrt(abs(jnp.diagonal(curvature)))))
    solve = functools.partial(lstsq.solve, curvature * unit[:, None] * unit[None], weights=jnp.ones_like(point))
    inverse = jax.vmap(solve)(jnp.diag(unit))
    drift = jax.jvp(functools.partial(_pull, model, point), (given,), (tangents[1],))[1]
    return point, -unit * (inverse * drift[:, None]).sum(0)
