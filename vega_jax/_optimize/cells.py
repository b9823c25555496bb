"""Voronoi cells of the elites in the unit cube: the paper's rectangles, and exact cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from vega_jax._common.contexts import varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.operators import Points
from vega_jax._optimize.streams import Stream

Samples = Float[Array, "elites samples genes"]

_MARGIN = 0.999  # keeps rounding from carrying a point through a wall


def boxes(elites: Points) -> tuple[Points, Points]:
    """Corners of each elite's rectangle: midpoints to its neighbours, gene by gene.

    Elites that tie on a gene share that interval, so no box has width 0.
    """
    own, other = elites[None], elites[:, None]
    middle = (own + other) / 2
    return jnp.where(other < own, middle, 0).max(0), jnp.where(other > own, middle, 1).min(0)


def sample_boxes(stream: Stream, elites: Points, count: int) -> Samples:
    """`count` uniform points in each elite's rectangle."""
    low, high = boxes(elites)
    share = streams.uniform(stream, (len(elites), count, elites.shape[1]), elites.dtype)
    return low[:, None] + share * (high - low)[:, None]


def widened(elites: Points, samples: Samples, factor: ArrayLike) -> Samples:
    """The samples of cells that have grown by `factor` about their elites."""
    return jnp.clip(elites[:, None] + (factor * (samples - elites[:, None])).astype(elites.dtype), 0, 1)


class Walls(NamedTuple):
    """Convex cells. A step from elite i stays in its cell while `normals[i] @ step <= slack[i]`."""

    normals: Float[Array, "elites walls genes"]
    slack: Float[Array, "elites walls"]


def walls(elites: Points, sites: Points) -> Walls:
    """The cell that holds each elite in the Voronoi diagram of `sites`."""
    distances = jnp.square(elites[:, None] - sites[None]).sum(-1)
    owners = sites[distances.argmin(1)]
    return Walls(2 * (sites[None] - owners[:, None]), _MARGIN * (distances - distances.min(1, keepdims=True)))


def intersect(first: Walls, second: Walls) -> Walls:
    """The points that lie in both of an elite's cells."""
    return Walls(*(jnp.concatenate(pair, 1) for pair in zip(first, second)))


def sample_cells(stream: Stream, elites: Points, cells: Walls, count: int) -> Samples:
    """`count` points in each exact cell, by a Gibbs walk from its elite, whose limit is uniform on the cell."""
    genes = elites.shape[1]

    def walk(turn: Array, carry: tuple[Samples, Array]) -> tuple[Samples, Array]:
        points, slack = carry
        gene = turn % genes
        normals, value = cells.normals[:, None, :, gene], points[..., gene]
        reach = jnp.maximum(slack, 0) / jnp.where(normals == 0, 1, normals)
        up = jnp.minimum(jnp.where(normals > 0, reach, 1).min(-1), 1 - value)
        down = jnp.maximum(jnp.where(normals < 0, reach, -1).max(-1), -value)
        moved = value + down + (up - down) * streams.uniform(streams.fold(stream, turn), up.shape, up.dtype)
        moved = jnp.clip(moved, 0, 1)
        return points.at[..., gene].set(moved), slack - normals * (moved - value)[..., None]

    start = jnp.repeat(elites[:, None], count, 1), jnp.repeat(cells.slack[:, None], count, 1)
    return lax.fori_loop(0, max(2 * genes, 24), walk, varying_like(start, stream))[0]


def pull_inside(elites: Points, cells: Walls, points: Samples) -> Samples:
    """Move each point towards its elite until it is in that elite's cell."""
    steps = points - elites[:, None]
    pressure = jnp.einsum("esg,ewg->esw", steps, cells.normals, precision="highest")
    slack = cells.slack[:, None]
    share = jnp.where(pressure > slack, slack / jnp.where(pressure > 0, pressure, 1), 1).min(-1, keepdims=True)
    return elites[:, None] + share * steps
