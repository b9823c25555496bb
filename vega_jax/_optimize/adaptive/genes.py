"""What the searches may know of a landscape's genes: which can move, and how finely."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._optimize.base import Landscape
from vega_jax._optimize.problem import Problem

Point = Float[Array, " genes"]


class Subset(NamedTuple):
    """Some of the genes."""

    mask: Bool[Array, " genes"]
    order: Int[Array, " genes"]  # its members first
    size: Int[Array, ""]


def free(problem: Landscape) -> Subset:
    """The genes that are not fixed. With traced bounds, fixed ones cannot leave the cube."""
    if not isinstance(problem, Problem):
        return _subset(jnp.ones(problem.genes, bool))
    return _subset(problem._space.of_genes(problem._space.free, problem.genes))


def continuous(problem: Landscape) -> Subset:
    """The free genes that are not whole numbers."""
    if not isinstance(problem, Problem) or problem._space.integer is None:
        return free(problem)
    return _subset(problem._space.of_genes(problem._space.free & ~problem._space.integer, problem.genes))


def grains(problem: Landscape, point: Point) -> Point | None:
    """The step from one whole number to the next near a point, and 0 in other genes. None without whole numbers."""
    if not isinstance(problem, Problem) or problem._space.integer is None:
        return None
    space = problem._space
    return space.of_genes(jnp.where(problem._space.integer & space.free, 1 / space.slopes(point), 0), problem.genes)


def place_and_width(problem: Problem, point: Point) -> tuple[Point, Point]:
    """A point's genes in the user's units, and how many of those make one of the cube's."""
    space = problem._space
    return space.of_genes(space.place(point[None])[0], len(point)), space.of_genes(space.slopes(point), len(point))


def constraints(problem: Landscape) -> tuple[int, int]:
    """How many inequalities and equalities there are."""
    return problem._rules.counts if isinstance(problem, Problem) else (0, 0)


def _subset(mask: Bool[Array, " genes"]) -> Subset:
    return Subset(mask, jnp.argsort(~mask, stable=True).astype(np.int32), mask.sum(dtype=np.int32))
