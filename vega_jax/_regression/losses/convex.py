"""The coefficients of given columns that minimise a family's loss, by repeated least squares.

Each step corrects the errors of the last, so the normal equations are accurate enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._regression import lstsq
from vega_jax._regression.losses.families import FAMILIES, Robust, Smooth
from vega_jax._regression.model import Data, Model

Rows = Float[Array, " rows"]
# From weights, and each row's weight times its target, to least-squares coefficients and what they take from that loss.
Stepper = Callable[[Rows, Rows], tuple[Array, Array]]

_MOST_STEPS = 60
_OPTIMISM = 3  # times the gain that a Newton step promises
_TO_BOUNDARY = 0.995
_LEAST_CENTRING, _MOST_CENTRING = 0.02, 0.5


class Columns(NamedTuple):
    """A design. Every response has coefficients of its own for the first `own`, and they share the rest."""

    values: Float[Array, "columns rows"]
    constant: Float[np.ndarray, " columns"]  # the coefficients that give 1 at every row
    own: int


class Optimum(NamedTuple):
    beta: Float[Array, " columns"]
    eta: Rows
    loss: Float[Array, ""]  # of all the responses
    scores: Rows
    stiffness: Rows  # how fast the scores grow with the residuals


def minimise(model: Model, data: Data, columns: Columns, rival: ArrayLike = np.inf) -> Optimum:
    """The optimum; or, once it is clear that its loss is above the `rival`, any point."""
    family, step = FAMILIES[model.family], _stepper(model, columns, data.weights)
    if isinstance(family, Robust):
        return _interior_point(model, family, data, columns, step, rival)
    assert isinstance(family, Smooth)
    return _newton(model, family, data, columns, step, rival)


class _Newton(NamedTuple):
    best: Optimum
    trial: Float[Array, " columns"]
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def _newton(model: Model, family: Smooth, data: Data, columns: Columns, solve: Stepper, rival: ArrayLike) -> Optimum:
    """Steps are halved where they overshoot. Where no finite optimum exists, it stops once only rounding is left."""
    y, weights, tolerance = data.y, data.weights, max(1e-11, 16 * float(jnp.finfo(data.y.dtype).eps))
    each_alone = family.start(jnp, y, weights, data.tuning)

    def step(now: _Newton) -> _Newton:
        eta = _times(now.trial, columns.values)
        loss = _loss(model, data, eta)
        better = loss <= now.best.loss * (1 + tolerance)
        about = jnp.where(now.steps == 0, each_alone, jnp.where(weights > 0, eta, 0))
        stiffness, scores = family.variances(jnp, about), family.scores(jnp, y, about, data.tuning)
        change, promise = solve(weights * stiffness, weights * (scores + stiffness * (about - eta)))
        arrived = (promise <= tolerance * loss) & (now.steps > 0)
        here = Optimum(jnp.where(arrived, now.trial + change, now.trial), eta, loss, scores, stiffness)
        return _Newton(
            best=Optimum(*(jnp.where(better, new, old) for new, old in zip(here, now.best))),
            trial=jnp.where(better, now.trial + change, (now.trial + now.best.beta) / 2),
            steps=now.steps + 1,
            going=(~better | (~arrived & (loss - _OPTIMISM * promise < rival)) | (now.steps == 0))
            & (now.steps < _MOST_STEPS),
        )

    overall = family.start(jnp, (weights * y).sum() / weights.sum(), weights.sum(), data.tuning)
    beta = overall * columns.constant.astype(y.dtype)
    unknown = Optimum(beta, y, jnp.asarray(jnp.inf, y.dtype), y, y)
    first = varying_like(_Newton(unknown, beta, jnp.int32(0), jnp.asarray(True)), data, columns.values, rival)
    return lax.while_loop(lambda now: now.going, step, first).best


class _Path(NamedTuple):
    point: Optimum
    below: Rows  # the multipliers of the scores' two limits
    above: Rows
    centring: Float[Array, ""]
    steps: Int[Array, ""]


def _interior_point(
    model: Model, family: Robust, data: Data, columns: Columns, solve: Stepper, rival: ArrayLike
) -> Optimum:
    """The primal-dual method of Portnoy and Koenker (1997), with Huber's loss as one more term."""
    y, weights, (low, high) = data.y, data.weights, family.limits(data.tuning)
    tolerance, real = max(1e-9, 64 * float(jnp.finfo(y.dtype).eps)), weights > 0
    at_zero = _loss(model, data, jnp.zeros_like(y))

    def unfinished(path: _Path) -> Array:
        _, eta, loss, scores, _ = path.point
        bound = (weights * scores * (y - eta - family.bend * scores / 2)).sum()  # no loss is lower
        return (loss - bound > tolerance * (loss + 1e-4 * at_zero)) & (bound <= rival) & (path.steps < _MOST_STEPS)

    def step(path: _Path) -> _Path:
        (beta, eta, _, scores, _), below, above, centring, steps = path
        over, under = scores - low, high - scores
        target = centring * (weights * (below * over + above * under)).sum() / (2 * weights.sum())
        stiffness = 1 / (family.bend + below / over + above / under)
        wanted = y - eta - family.bend * scores + target / over - target / under
        change = solve(weights * stiffness, weights * (scores + stiffness * wanted))[0]
        rise = _times(change, columns.values)
        push = jnp.where(real, stiffness * (wanted - rise), 0)
        to_below, to_above = (target - below * push) / over - below, (target + above * push) / under - above
        shrinking = jnp.maximum(
            jnp.maximum(-push / over, push / under), -jnp.minimum(to_below / below, to_above / above)
        )
        length = _TO_BOUNDARY / jnp.maximum(shrinking.max(), _TO_BOUNDARY)
        eta = eta + length * rise
        point = Optimum(beta + length * change, eta, _loss(model, data, eta), scores + length * push, stiffness)
        centring = jnp.clip(jnp.square(1 - length), _LEAST_CENTRING, _MOST_CENTRING)
        onward = _Path(point, below + length * to_below, above + length * to_above, centring, steps + 1)
        # Rounding can put a score on its limit, and then nothing more is to be gained.
        return _unless_broken(jnp.isfinite(point.loss), onward, path._replace(steps=jnp.int32(_MOST_STEPS)))

    zeros, slack = jnp.zeros_like(y), (weights * abs(y)).sum() / weights.sum() + 1e-9
    origin = Optimum(jnp.zeros(len(columns.values), y.dtype), zeros, at_zero, zeros, zeros + 1)
    centring = jnp.asarray(_LEAST_CENTRING, y.dtype)
    first = _Path(origin, jnp.maximum(-y, 0) + slack, jnp.maximum(y, 0) + slack, centring, jnp.int32(0))
    return lax.while_loop(unfinished, step, varying_like(first, data, columns.values, rival)).point


def _unless_broken(sound: Array, onward: _Path, otherwise: _Path) -> _Path:
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), onward, otherwise)


def _loss(model: Model, data: Data, eta: Rows) -> Float[Array, ""]:
    return model.total(own_loss(model, data, eta))


def own_loss(model: Model, data: Data, eta: Rows) -> Float[Array, ""]:
    """Of this response alone."""
    eta = jnp.where(data.weights > 0, eta, 0)
    return (data.weights * FAMILIES[model.family].losses(jnp, data.y, eta, data.tuning)).sum()


def _stepper(model: Model, columns: Columns, real: Rows) -> Stepper:
    design, own = columns.values, columns.own
    live = ((design != 0) & (real > 0)[None]).any(1)  # those of spare segments are not
    order = jnp.argsort(~live).astype(np.int32)

    def step(weights: Rows, pulls: Rows) -> tuple[Float[Array, " columns"], Array]:
        products = _times(design, jnp.concatenate([design * weights[None], pulls[None]]).T)
        floors = max(1e-13, 8 * float(jnp.finfo(design.dtype).eps)) * jnp.diagonal(products)
        if model.responses == 1:
            change = lstsq.swept(products, floors, live.sum(dtype=np.int32), order)[:, -1]
        elif own == len(design):
            change = lstsq.swept(products, floors)[:, -1]
        else:
            apart = lstsq.swept(products, floors, own)
            shared = lstsq.swept(model.total(apart[own:, own:]), model.total(floors[own:]))[:, -1]
            change = jnp.concatenate([apart[:own, -1] - _times(apart[:own, own:-1], shared), shared])
        return change, model.total((change * products[:, -1]).sum())

    return step


def _times(one: Array, other: Array) -> Array:
    return jnp.matmul(one, other, precision="highest")
