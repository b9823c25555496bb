"""Derivatives of a fit by the implicit function theorem: at its optimum, and not through the loops that found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from vega_jax._common.contexts import usual_promotion
from vega_jax._families._base import Robust
from vega_jax._regression import lstsq
from vega_jax._regression.costs import convex, iterated, masked
from vega_jax._regression.costs.splines import Basis
from vega_jax._regression.model import Data, Model, Partition, Theta

Point = Float[Array, " unknowns"]  # any coefficients that were found by iteration, and then the knots' shares
Slope = Callable[[Model, Point, Any], Point]  # of the loss


def differentiable(model: Model, data: Data, partition: Partition, optimal_knots: bool) -> tuple[Partition, Theta]:
    """θ, and the partition with knots that move as their optimum does. One on a row moves with that row's x alone."""
    still, held = lax.stop_gradient((data, partition))
    free = (optimal_knots & (held.shares > 0) & (held.shares < 1) & (held.breaks < data.n)).astype(data.x.dtype)
    if model.plain and not (optimal_knots and model.straight):
        fits = masked.separate(model, data, partition.breaks)
        if optimal_knots:
            point = _root(model, _slope_of_squares, held.shares, (data, partition, free, fits))
            _, partition = _unpacked(point, partition, free)
        return partition, masked.combine(model, data, partition, fits)
    # The columns of joined lines are far from collinear, and this way compiles in half the time.
    columns, optimum = Basis(model, still, held).columns(), None
    if model.plain:
        beta = lstsq.solve(columns.values, still.y, still.weights)
    else:
        optimum = convex.minimise(convex.Rowwise(model, still), columns)
        beta, optimum = optimum.beta, optimum._replace(eta=optimum.eta - still.y)
    point = _root(model, _slope_of_any_loss, jnp.concatenate([beta, held.shares]), (data, partition, free, optimum))
    beta, partition = _unpacked(point, partition, free)
    basis = Basis(model, data, partition)
    return partition, iterated.theta(convex.Rowwise(model, data), basis, basis.columns(), beta * basis.stretches())


def _unpacked(point: Point, partition: Partition, free: Array) -> tuple[Float[Array, " columns"], Partition]:
    split = len(point) - len(free)
    return point[:split], partition._replace(shares=jnp.where(free, point[split:], partition.shares))


def _slope_of_squares(model: Model, point: Point, given: tuple[Data, Partition, Array, masked.Separate]) -> Point:
    data, partition, free, fits = given
    return jax.grad(lambda point: masked.combine(model, data, _unpacked(point, partition, free)[1], fits).loss)(point)


def _slope_of_any_loss(model: Model, point: Point, given: tuple[Data, Partition, Array, Any]) -> Point:
    data, partition, free, optimum = given

    def mean(point: Array) -> Array:
        beta, moved = _unpacked(point, partition, free)
        basis = Basis(model, data, moved)  # with rises held still, a steep trend would drown what a knot does
        return jnp.where(data.weights > 0, lstsq.dot(beta * basis.stretches(), basis.columns().values), 0)

    eta, pull_back = jax.vjp(mean, point)
    if isinstance(model.family, Robust) and not model.family.bend:
        # Its corners have no curvature; the interior point's holds the fit on their rows.
        scores = optimum.scores + optimum.stiffness * (data.y - eta + optimum.eta)
    else:
        scores = model.family.scores(jnp, data.y, eta, data.tuning)
    return pull_back(data.weights * scores)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(model: Model, slope: Slope, point: Point, given: Any) -> Point:
    """The point, at which the slope is 0. It moves with what is given so that the slope stays 0."""
    return point


@_root.defjvp
@usual_promotion()
def _root_jvp(
    model: Model, slope: Slope, primals: tuple[Point, Any], tangents: tuple[Point, Any]
) -> tuple[Point, Point]:
    point = _root(model, slope, *primals)  # so that a second derivative sees the point move
    given = primals[1]
    curvature = jax.jacfwd(slope, 1)(model, point, given)
    drift = jax.jvp(functools.partial(slope, model, point), (given,), (tangents[1],))[1]
    if model.responses == 1:
        return point, -lstsq.dot(_inverse(curvature), drift)
    # Each response has its own coefficients. With those eliminated, the knots answer to the sum over all.
    own, shared = np.s_[: len(point) - len(given[2])], np.s_[len(point) - len(given[2]) :]
    inverse = _inverse(curvature[own, own])
    follows, alone = lstsq.dot(inverse, curvature[own, shared]), lstsq.dot(inverse, drift[own])
    stiffness = model.total(curvature[shared, shared] - lstsq.dot(curvature[shared, own], follows))
    knots = -lstsq.dot(_inverse(stiffness), model.total(drift[shared] - lstsq.dot(curvature[shared, own], alone)))
    return point, jnp.concatenate([-alone - lstsq.dot(follows, knots), knots])


def _inverse(curvature: Float[Array, "unknowns unknowns"]) -> Float[Array, "unknowns unknowns"]:
    """0 for the unknowns that make no difference."""
    if not curvature.size:
        return curvature
    ones = jnp.ones_like(curvature[0])
    unit = lax.stop_gradient(lstsq.ratio(ones, jnp.sqrt(abs(jnp.diagonal(curvature)))))
    solve = functools.partial(lstsq.solve, curvature * unit[:, None] * unit[None], weights=ones)
    return unit[:, None] * jax.vmap(solve, out_axes=1)(jnp.diag(unit))
