"""θ given Z: the masked least-squares solve, which serves every model and is the reference."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import cond
from vega_jax._regression import lstsq
from vega_jax._regression.costs import joins, splines
from vega_jax._regression.lstsq import Reduced
from vega_jax._regression.model import LONG, Data, Model, Partition, Theta, columns, edges, spans


class Separate(NamedTuple):
    """Each segment fitted on its own, to y and to every fixed covariate."""

    origins: Float[Array, " segments"]
    parts: Reduced  # batched over segments; the targets are y, then the fixed covariates
    residuals: Float[Array, "1+fixed rows"]


def separate(model: Model, data: Data, breaks: Int[Array, " breaks"]) -> Separate:
    """Fit each segment to all the rows, with a weight of 0 outside it."""
    bounds = edges(breaks, data.n)
    origins = lax.stop_gradient(data.x[bounds[:-1]])
    row = jnp.arange(len(data.x), dtype=np.int32)

    def fit_segment(targets: Array, segment: tuple[Array, ...]) -> tuple[Array, Reduced]:
        start, end, origin = segment
        inside = (start <= row) & (row < end)
        design = columns(model, jnp.where(inside, data.x - origin, 0), data.covariates)
        part, residuals = lstsq.eliminate(design, targets, jnp.where(inside, data.weights, 0))
        return jnp.where(inside[None], residuals, targets), part

    def unless_spare(targets: Array, segment: tuple[Array, ...]) -> tuple[Array, Reduced]:
        p = len(model.terms)
        zeros = functools.partial(jnp.zeros, dtype=targets.dtype)
        nothing = Reduced(zeros(p), jnp.eye(p, dtype=targets.dtype), zeros((len(targets), p)))
        return cond(segment[0] < segment[1], lambda: fit_segment(targets, segment), lambda: (targets, nothing))

    targets = jnp.concatenate([data.y[None], data.fixed])
    fit = unless_spare if len(row) > LONG else fit_segment  # skipping a spare segment pays only then
    residuals, parts = lax.scan(fit, targets, (bounds[:-1], bounds[1:], origins))
    return Separate(origins, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), parts), residuals)


def combine(model: Model, data: Data, partition: Partition, fits: Separate) -> Theta:
    """Tie the separate fits together, at their knots and through their fixed covariates."""
    residuals, weights = fits.residuals, data.weights
    if model.continuous:
        functions = splines.hats(model, *spans(data, partition, fits.origins))
        joined, misfits = joins.join(functions, fits.parts)
        residuals = jnp.concatenate([residuals, misfits], 1)
        weights = jnp.concatenate([weights, jnp.ones_like(misfits[0])])
    fixed = jnp.zeros(0, data.y.dtype)
    if model.fixed:
        sizes = lstsq.sizes(data.fixed, data.weights)
        shared, residuals = lstsq.eliminate(residuals[1:], residuals[:1], weights, sizes)
        fixed = lstsq.back_substitute(shared.design, shared.targets[0])

    def less_fixed(targets: Array) -> Array:
        return targets[0] - jnp.tensordot(fixed, targets[1:], 1, precision="highest") if model.fixed else targets[0]

    if model.continuous:
        free = lstsq.back_substitute(joined.design, less_fixed(joined.targets))
        coefficients = (free[:, None, None] * functions).sum(0).T
    else:
        coefficients = jax.vmap(lstsq.back_substitute, -1)(fits.parts.design, less_fixed(fits.parts.targets))
    return Theta(fits.origins, coefficients, fixed, lstsq.sizes(residuals[:1], weights)[0])


def solve(model: Model, data: Data, partition: Partition) -> Theta:
    """The least-squares θ of a partition."""
    return combine(model, data, partition, separate(model, data, partition.breaks))


def fitted(model: Model, data: Data, breaks: Int[Array, " breaks"], theta: Theta) -> Float[Array, " rows"]:
    """The mean at every row."""
    segment = (breaks[:, None] <= jnp.arange(len(data.x), dtype=np.int32)[None]).sum(0, dtype=np.int32)
    return mean_in(model, theta, segment, data.x, data.covariates, data.fixed)


def mean_in(
    model: Model,
    theta: Theta,
    segment: Int[Array, " n"],
    x: Float[Array, " n"],
    covariates: Float[Array, "covariates n"],
    fixed: Float[Array, "fixed n"],
) -> Float[Array, " n"]:
    """The mean at any points, each in its own segment."""
    design = columns(model, x - theta.origins[segment], covariates)
    return (design * theta.coefficients.T[:, segment]).sum(0) + (theta.fixed[:, None] * fixed).sum(0)
