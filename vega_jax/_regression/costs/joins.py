"""Continuity: what it costs to make separately fitted segments meet at their knots."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from vega_jax._regression import lstsq
from vega_jax._regression.costs.moments import Line
from vega_jax._regression.costs.splines import Ends
from vega_jax._regression.lstsq import Reduced, ratio


def join(functions: Float[Array, "free p segments *batch"], parts: Reduced) -> tuple[Reduced, Array]:
    """Fit the basis to the segments' reduced problems. The squares of the misfits add to their separate losses."""
    batch = parts.weights.shape[2:]
    # As one `sum`, this can have eight axes under `vmap`, on which jaxlib 0.10 crashes.
    design = sum(functions[:, term, None] * own[None] for term, own in enumerate(parts.design))
    design = jnp.reshape(design, (len(functions), -1, *batch))
    weights = parts.weights.reshape(-1, *batch)
    joined, residuals = lstsq.eliminate(design, parts.targets.reshape(len(parts.targets), -1, *batch), weights)
    return joined, residuals * root(weights)[None]


def line_at(lines: Line, x: Float[Array, "*batch"]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """Each separate line at x from its origin, and that value's variance for noise of size 1."""
    one = jnp.ones_like(x)
    x = x - lines.mean_x
    return lines.mean_y + lines.slope * x, ratio(one, lines.weight) + ratio(one, lines.spread) * x * x


def line_misfits(lines: Line, left: Ends, right: Ends) -> Float[Array, "knots *batch"]:
    """`join`'s misfits for plain lines, whose equations are tridiagonal: one sweep from left to right."""
    level, tilt = ratio(jnp.ones_like(left), lines.weight), ratio(jnp.ones_like(left), lines.spread)
    at_left, at_right = line_at(lines, left), line_at(lines, right)
    left, right = left - lines.mean_x, right - lines.mean_x
    shared, determinant = level + tilt * left * right, level * tilt * (right - left) ** 2

    def meet(carry: tuple[Array, Array], segment: list[Array]) -> tuple[tuple[Array, Array], Array]:
        value, variance = carry
        start, start_variance, end, end_variance, shared, determinant = segment
        weight = jnp.where(start_variance > 0, ratio(jnp.ones_like(value), variance + start_variance), 0)
        gap = value - start
        return (end + shared * weight * gap, (determinant + end_variance * variance) * weight), gap * root(weight)

    rest = [part[1:] for part in (*at_left, *at_right, shared, determinant)]
    return lax.scan(meet, (at_right[0][0], at_right[1][0]), rest)[1]


def root(weights: Array) -> Array:
    """A square root whose gradient is finite at 0."""
    return jnp.where(weights > 0, jnp.sqrt(jnp.where(weights > 0, weights, 1)), 0)
