"""Gaussian steps whose centre, size and shape follow the elites.

This is matrix adaptation (Beyer and Sendhoff, 2017) with negative weights for the worst steps. It needs no
factorisation, and so no solver library.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._optimize.operators import Points

_MARGIN = 0.05
FOLD_CURVATURE = 1 / (4 * _MARGIN)  # of `into_cube`, near a face


class Steps(NamedTuple):
    """A Gaussian on the whole of space, which `into_cube` folds."""

    centre: Float[Array, " genes"]
    size: Float[Array, ""]
    shape: Float[Array, "genes genes"]
    path: Float[Array, " genes"]  # the recent moves of the centre, in standard units


def into_cube(points: Array) -> Array:
    """Mirror at the faces, rounding the fold so that an optimum on a bound is smooth."""
    half, shifted = 1 + 2 * _MARGIN, points + _MARGIN
    inside = jnp.abs(shifted - 2 * half * jnp.floor(shifted / (2 * half) + 0.5))  # `%` does not vectorise on a CPU
    low, high = inside**2 / (4 * _MARGIN), 1 - (half - inside) ** 2 / (4 * _MARGIN)
    return jnp.clip(jnp.where(inside < 2 * _MARGIN, low, jnp.where(inside > 1, high, inside - _MARGIN)), 0, 1)


def out_of_cube(points: Array) -> Array:
    """An inverse of `into_cube`."""
    low, high = 2 * jnp.sqrt(_MARGIN * points) - _MARGIN, 1 + _MARGIN - 2 * jnp.sqrt(_MARGIN * (1 - points))
    return jnp.where(points < _MARGIN, low, jnp.where(points > 1 - _MARGIN, high, points))


def around(point: Float[Array, " genes"], size: Array | float) -> Steps:
    """Round steps about a point of the cube."""
    eye = jnp.eye(len(point), dtype=point.dtype)
    return Steps(out_of_cube(point), jnp.asarray(size, point.dtype), eye, jnp.zeros_like(point))


def offsets(steps: Steps, noise: Points) -> Points:
    """How far from the centre standard normal noise leads."""
    return steps.size * _product(noise, steps.shape.T)


def lengths(steps: Steps) -> Float[Array, " genes"]:
    """The standard deviation of each gene's step."""
    return steps.size * jnp.sqrt(jnp.square(steps.shape).sum(1))


def at_least(steps: Steps, least: Float[Array, " genes"]) -> Steps:
    """Steps that are at least so long in each gene."""
    stretch = jnp.where(least > 0, jnp.maximum(least / lengths(steps), 1), 1)
    return steps._replace(shape=steps.shape * stretch[:, None])


class Weights(NamedTuple):
    """Of a pool's draws."""

    good: Float[Array, " size"]  # the shape grows along these; they sum to 1
    bad: Float[Array, " size"]  # and shrinks along these; so do they
    moving: Float[Array, " size"]  # the centre moves by this sum


def by_rank(ranks: Int[Array, " size"], count: Array, dtype: Any) -> Weights:
    """For the first `count` draws."""
    used = np.arange(len(ranks), dtype=np.int32) < count
    weights = jnp.where(used, jnp.log((count.astype(dtype) + 1) / 2) - jnp.log(ranks.astype(dtype) + 1), 0)
    good, bad = jnp.maximum(weights, 0), jnp.maximum(-weights, 0)
    return Weights(good / good.sum(), bad / bad.sum(), good / good.sum())


def adapt(
    steps: Steps, noise: Points, weights: Weights, free: Bool[Array, " genes"], reshape: bool
) -> tuple[Steps, Array]:
    """Learn from weighted draws, at the rates of Hansen's CMA-ES tutorial.

    Also returns the centre's shift, which may be too fine for the centre to show.
    """
    good, bad, moving = weights
    genes = jnp.maximum(free.sum(dtype=noise.dtype), 1)
    mass = 1 / jnp.square(moving).sum()
    forget = (mass + 2) / (genes + mass + 5)
    move = (moving[:, None] * noise).sum(0)
    path = (1 - forget) * steps.path + jnp.sqrt(mass * forget * (2 - forget)) * move
    expected = genes**0.5 * (1 - 1 / (4 * genes) + 1 / (21 * genes**2))
    damping = 1 + forget + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (genes + 1)) - 1, 0)
    size = steps.size * jnp.exp(jnp.minimum(forget / damping * (jnp.sqrt(jnp.square(path).sum()) / expected - 1), 1))
    shift = steps.size * (steps.shape * move[None]).sum(1)
    centre = steps.centre + shift
    if not reshape:
        return Steps(centre, size, steps.shape, path), shift
    path_rate = 2 / ((genes + 1.3) ** 2 + mass)
    rate = jnp.minimum(1 - path_rate, 3 * (mass - 1.75 + 1 / mass) / ((genes + 2) ** 2 + mass))
    shrink = jnp.minimum(1 + path_rate / rate, (1 - path_rate - rate) / (genes * rate))
    lengths = jnp.maximum(jnp.square(noise).sum(1), 1e-12)
    rates = jnp.append(rate * (good - shrink * bad * genes / lengths), path_rate) / 2
    directions = jnp.concatenate([noise, path[None]])
    change = _product(_product(steps.shape, directions.T), rates[:, None] * directions)
    shape = (1 - (path_rate + rate * (1 - shrink)) / 2) * steps.shape * free[:, None] + change
    scale = jnp.sqrt(jnp.square(shape).sum() / genes)
    return Steps(centre, size * scale, shape / scale, path), shift


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
