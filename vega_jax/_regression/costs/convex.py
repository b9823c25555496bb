"""The coefficients of given columns that minimise a family's loss, by repeated least squares.

Each step corrects the errors of the last, so the normal equations are accurate enough.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.buffers import out_of_place
from vega_jax._common.contexts import varying_like
from vega_jax._families._base import Robust, Smooth
from vega_jax._regression import lstsq
from vega_jax._regression.costs.splines import Columns
from vega_jax._regression.lstsq import dot
from vega_jax._regression.model import Data, Model

Rows = Float[Array, " rows"]
# From weights, and each row's weight times its target, to least-squares coefficients and what they take from that loss.
Stepper = Callable[[Rows, Rows], tuple[Array, Array]]

_MOST_STEPS = 60
_FEW_COLUMNS = 40  # up to which a CPU is quicker at their products one live column at a time
_FEW_PRODUCTS = 2**15  # of two columns at a row, up to which it is quicker still to keep them all
_TO_BOUNDARY = 0.999
_FIRST_CENTRING, _LEAST_CENTRING, _MOST_CENTRING = 0.1, 0.01, 0.5
_NEAR_SLACK = 0.2  # of the mean residual of a fit nearby


class Rowwise:
    """A family's loss on one series, with what depends on the series alone worked out once, outside any loop.

    η is the mean at every row, on the link's scale. It may be anything at the padding.
    """

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data, self.family = model, data, model.family
        self.start = self.family.start(jnp, data.y, data.weights, data.tuning)
        self._losses = self.family.losses(jnp, data.y, data.tuning)
        self._range = self.family.safe_range(jnp, data.y, data.weights, data.tuning)

    def at_real_rows(self, eta: Rows) -> Rows:
        return jnp.where(self.data.weights > 0, eta, 0)

    def inside(self, eta: Rows) -> Rows:
        """Moved to where no row's variance vanishes."""
        return jnp.clip(self.at_real_rows(eta), *self._range)

    def at_each_row(self, eta: Rows) -> Rows:
        """The weighted losses."""
        return self.data.weights * self._losses(self.at_real_rows(eta))

    def own_loss(self, eta: Rows) -> Float[Array, ""]:
        """Of this response alone."""
        return self.at_each_row(eta).sum()

    def loss(self, eta: Rows) -> Float[Array, ""]:
        """Of all the responses."""
        return self.model.total(self.own_loss(eta))

    def working_response(self, eta: Rows) -> Data:
        """The data of a step of IRLS about η."""
        data = self.data
        y, weights = self.family.working_response(jnp, data.y, data.weights, self.inside(eta), data.tuning)
        return data._replace(y=y, weights=weights)


class Optimum(NamedTuple):
    beta: Float[Array, " columns"]
    eta: Any  # at every row; None until the last step is taken
    loss: Float[Array, ""]  # of all the responses
    scores: Rows
    stiffness: Rows  # how fast the scores grow with the residuals


class Incumbent(NamedTuple):
    """A fit to beat, which is probably near. An infinite loss says that there is none."""

    loss: Float[Array, ""] | float
    eta: Rows
    leeway: Float[Array, ""] | float = 0.0  # the share of its loss by which a robust fit may stop short of its optimum


class Linear(NamedTuple):
    """A design, however it is stored."""

    eta: Callable[[Float[Array, " columns"]], Rows]
    step: Stepper
    constant: Float[Any, " columns"]  # the coefficients that give 1 at every row


def minimise(rowwise: Rowwise, columns: Columns, incumbent: Incumbent | None = None) -> Optimum:
    """`minimise_over` columns that are held at every row."""
    constant = varying_like(jnp.asarray(columns.constant, columns.values.dtype), columns.values)
    linear = Linear(lambda beta: dot(beta, columns.values), _stepper(rowwise.model, columns), constant)
    return minimise_over(rowwise, linear, incumbent)


def minimise_over(rowwise: Rowwise, linear: Linear, incumbent: Incumbent | None = None) -> Optimum:
    """The optimum; or, once it is clear that its loss is above the `incumbent`'s, any point."""
    family = rowwise.family
    incumbent = incumbent or Incumbent(np.inf, rowwise.start)
    if isinstance(family, Robust):
        return _interior_point(rowwise, family, linear, incumbent)
    assert isinstance(family, Smooth)
    return _newton(rowwise, family, linear, incumbent)


class _Newton(NamedTuple):
    best: Optimum
    trial: Float[Array, " columns"]
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def _newton(rowwise: Rowwise, family: Smooth, linear: Linear, incumbent: Incumbent) -> Optimum:
    """Steps are halved where they overshoot. Where no finite optimum exists, it stops once only rounding is left.

    A step that moves no η by more than 1 leads to means that are feasible in the dual, so the optimum gains at most
    twice what that step promises. A longer one, as under a run of zeros, says nothing of what is still to come.
    """
    data = rowwise.data
    y, weights = data.y, data.weights
    tolerance = max(1e-11, 16 * float(jnp.finfo(data.y.dtype).eps))
    near = rowwise.inside(jnp.where(incumbent.loss < jnp.inf, incumbent.eta, rowwise.start))

    def step(now: _Newton) -> _Newton:
        eta = linear.eta(now.trial)
        loss = rowwise.loss(eta)
        better = loss <= now.best.loss * (1 + tolerance)
        about = jnp.where(now.steps == 0, near, rowwise.at_real_rows(eta))
        stiffness = family.curvatures(jnp, y, about, data.tuning)
        scores = family.scores(jnp, y, about, data.tuning)
        change, promise = linear.step(weights * stiffness, weights * (scores + stiffness * (about - eta)))
        arrived = (promise <= tolerance * loss) & (now.steps > 0)
        far_rows = rowwise.model.total((abs(rowwise.at_real_rows(linear.eta(change))) > 1).sum())
        hopeful = (far_rows > 0) | (loss - 2 * promise < incumbent.loss)
        here = Optimum(jnp.where(arrived, now.trial + change, now.trial), None, loss, scores, stiffness)
        return _Newton(
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), here, now.best),
            trial=jnp.where(better, now.trial + change, (now.trial + now.best.beta) / 2),
            steps=now.steps + 1,
            going=(~better | (~arrived & hopeful) | (now.steps == 0)) & (now.steps < _MOST_STEPS),
        )

    overall = family.start(jnp, (weights * y).sum() / weights.sum(), weights.sum(), data.tuning)
    beta = overall * linear.constant
    unknown = Optimum(beta, None, jnp.asarray(jnp.inf, y.dtype), y, y)
    first = varying_like(_Newton(unknown, beta, jnp.int32(0), jnp.asarray(True)), data, linear.constant, incumbent)
    best = lax.while_loop(lambda now: now.going, step, first).best
    return best._replace(eta=linear.eta(best.beta))  # the last step is long where a mean tends to 0


class _Path(NamedTuple):
    point: Optimum
    over: Rows  # how far the scores are from their two limits, which a difference would round to 0
    under: Rows
    below: Rows  # the multipliers of those limits
    above: Rows
    target: Float[Array, ""]  # for the product of each distance and its multiplier
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def _interior_point(rowwise: Rowwise, family: Robust, linear: Linear, incumbent: Incumbent) -> Optimum:
    """The primal-dual method of Portnoy and Koenker (1997), with Huber's loss as one more term."""
    data = rowwise.data
    y, weights = data.y, data.weights
    low, high = family.limits(data.tuning)
    tolerance = max(1e-9, 64 * float(jnp.finfo(y.dtype).eps)) + incumbent.leeway
    real = weights > 0
    zeros = jnp.zeros_like(y)
    at_zero = rowwise.loss(zeros)
    mass = weights.sum()

    def step(path: _Path) -> _Path:
        (beta, eta, _, scores, _), over, under, below, above, target, steps, _ = path
        per_over, per_under = 1 / over, 1 / under
        stiffness = 1 / (family.bend + below * per_over + above * per_under)
        wanted = y - eta - family.bend * scores + target * (per_over - per_under)
        change = linear.step(weights * stiffness, weights * (scores + stiffness * wanted))[0]
        rise = linear.eta(change)
        push = out_of_place(jnp.where(real, stiffness * (wanted - rise), 0))
        to_below = out_of_place((target - below * push) * per_over - below)
        to_above = out_of_place((target + above * push) * per_under - above)
        dual = jnp.maximum(-push * per_over, push * per_under).max()
        primal = -jnp.minimum(to_below / below, to_above / above).min()
        shrinking = jnp.maximum(dual, primal)[None].repeat(2) if family.bend else jnp.stack([dual, primal])
        lengths = _TO_BOUNDARY / jnp.maximum(shrinking, _TO_BOUNDARY)
        eta, push = eta + rise, lengths[0] * push  # no limit holds the coefficients back
        scores, over, under = scores + push, over + push, under - push
        below, above = below + lengths[1] * to_below, above + lengths[1] * to_above

        loss = rowwise.loss(eta)
        gap = (weights * (below * over + above * under)).sum()
        bound = (weights * scores * (y - eta - family.bend * scores / 2)).sum()  # no loss is lower
        centring = jnp.clip(jnp.square(1 - lengths.min()), _LEAST_CENTRING, _MOST_CENTRING)
        unsure = jnp.minimum(loss - bound, 100 * gap) > tolerance * (loss + 1e-4 * at_zero)  # or only rounding is left
        going = unsure & (bound <= incumbent.loss) & (steps < _MOST_STEPS)
        point = Optimum(beta + change, eta, loss, scores, stiffness)
        return _Path(point, over, under, below, above, centring * gap / (2 * mass), steps + 1, going)

    known = incumbent.loss < jnp.inf
    residuals = jnp.where(known & real, y - incumbent.eta, y)
    slack = jnp.where(known, _NEAR_SLACK, 1) * (weights * abs(residuals)).sum() / mass + 1e-9
    first = _Path(
        point=Optimum(0 * linear.constant, zeros, at_zero, zeros, zeros + 1),
        over=zeros - low,
        under=zeros + high,
        below=jnp.maximum(-residuals, 0) + slack,
        above=jnp.maximum(residuals, 0) + slack,
        target=_FIRST_CENTRING * slack * (high - low) / 2,
        steps=jnp.int32(1),
        going=jnp.asarray(True),
    )
    return lax.while_loop(lambda path: path.going, step, varying_like(first, data, linear.constant, incumbent)).point


def _stepper(model: Model, columns: Columns) -> Stepper:
    design, own = columns.values, columns.own
    order = jnp.argsort(~columns.live).astype(np.int32)
    used = columns.live.sum(dtype=np.int32)

    def at_once(weights: Rows) -> Float[Array, "columns columns"]:
        return dot(design, (design * weights[None]).T)

    def live_ones(weights: Rows) -> Float[Array, "columns columns"]:
        def add(index: Array, products: Array) -> Array:
            at = lstsq.at(order, index)
            column = lstsq.at(design, at)
            return jnp.where(np.arange(len(design))[:, None] == at, dot(design, column * weights)[None], products)

        blank = jnp.zeros((len(design),) * 2, design.dtype)
        return lax.fori_loop(np.int32(0), used, add, varying_like(blank, design, weights, used))

    on_cpu: Callable[[Rows], Array] = live_ones if len(design) <= _FEW_COLUMNS else at_once
    if len(design) * design.size <= _FEW_PRODUCTS:
        on_cpu = _from_kept_products(design)

    def step(weights: Rows, pulls: Rows) -> tuple[Float[Array, " columns"], Array]:
        products = lax.platform_dependent(weights, cpu=on_cpu, default=at_once)
        products = jnp.concatenate([products, dot(design, pulls)[:, None]], 1)
        floors = max(1e-13, 8 * float(jnp.finfo(design.dtype).eps)) * jnp.diagonal(products)
        if model.responses == 1:
            change = lstsq.swept(products, floors, used, order)[:, -1]
        elif own == len(design):
            change = lstsq.swept(products, floors)[:, -1]
        else:
            apart = lstsq.swept(products, floors, own)
            shared = lstsq.swept(model.total(apart[own:, own:]), model.total(floors[own:]))[:, -1]
            change = jnp.concatenate([apart[:own, -1] - dot(apart[:own, own:-1], shared), shared])
        return change, model.total((change * products[:, -1]).sum())

    return step


def _from_kept_products(design: Float[Array, "columns rows"]) -> Callable[[Rows], Float[Array, "columns columns"]]:
    rows, columns, place = lstsq.triangle(len(design))
    kept = design[rows] * design[columns]
    return lambda weights: dot(kept, weights)[place]
