"""Steps too fine for the unit cube, taken in the user's units.

In float32 a cube over ±1e9 has a point every 100, though the numbers near 1 lie 1e-7 apart. So once a gene's step
nears the cube's resolution, that gene goes on from an anchor in the user's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from vega_jax._optimize.adaptive import genes, steps
from vega_jax._optimize.adaptive.steps import Steps
from vega_jax._optimize.objectives.feasibility import Measured
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.problem import Problem

Genes = Float[Array, " genes"]

_FINE = 64  # of the cube's resolution: a step below this is rounded noticeably
_FIRST_STEP = 4  # of that resolution, in a descent that takes over where the cube has no finer point
_LONGEST_STEP = 0.1  # of the cube
_ENOUGH_DIGITS = 1e-5  # of a gene's size, or of 1: a cube that resolves less is coarse


class Anchor(NamedTuple):
    """The centre of one descent."""

    place: Genes  # in the user's units
    scale: Genes  # the user's units in one of the steps'; 0 for a gene that is still in the cube

    @classmethod
    def unset(cls, point: Genes) -> "Anchor":
        return cls(jnp.zeros_like(point), jnp.zeros_like(point))

    def moved(self, shift: Genes) -> "Anchor":
        """After a step that may be too fine for a point of the cube to show."""
        return self._replace(place=self.place + self.scale * shift)

    def resolution(self) -> Genes:
        """The shortest step that changes each gene. A gene below 1 counts as 1."""
        sizes = jnp.maximum(jnp.abs(self.place), 1)
        return jnp.finfo(sizes.dtype).eps * sizes / jnp.maximum(jnp.abs(self.scale), sizes)


class Zoom(NamedTuple):
    """The Gaussian descent's anchor, and the best point of the whole run."""

    anchor: Anchor
    best: Genes  # in the user's units too
    best_loss: Float[Array, ""]


def unused(points: Points, losses: Losses) -> Zoom:
    """No gene is anchored, and nothing has been seen."""
    return Zoom(Anchor.unset(points[0]), jnp.zeros_like(points[0]), jnp.full_like(losses[0], jnp.inf))


def engaged(anchor: Anchor, problem: Problem, centre: Genes, lengths: Genes, only_coarse: bool = False) -> Anchor:
    """Anchor the genes whose steps, of these lengths about an unfolded centre, have become fine."""
    point, slope = jax.jvp(steps.into_cube, (centre,), (jnp.ones_like(lengths),))
    least = jnp.minimum(steps.FOLD_CURVATURE * lengths, 1)
    slope = jnp.where(jnp.abs(slope) >= least, slope, least)  # the fold is flat at a bound
    place, width = genes.place_and_width(problem, point)
    if only_coarse:
        wanted = _is_coarse(place, slope * width) & (lengths < jnp.finfo(lengths.dtype).eps ** 0.5)
    else:
        wanted = lengths * jnp.abs(slope) < _FINE * jnp.finfo(lengths.dtype).eps
    fresh = (anchor.scale == 0) & wanted
    return Anchor(jnp.where(fresh, place, anchor.place), jnp.where(fresh, slope * width, anchor.scale))


def closer_steps(problem: Problem, best: Genes) -> tuple[Steps, Bool[Array, ""]]:
    """Fine steps about the best point that are round in the user's units, and whether the cube is coarse there."""
    place, width = genes.place_and_width(problem, best)
    coarse = _is_coarse(place, width)
    size = _FIRST_STEP * jnp.finfo(best.dtype).eps
    ratios = jnp.where(coarse, width, 0).max() / jnp.where(width > 0, width, jnp.inf)
    closer = steps.around(best, size)
    return closer._replace(shape=closer.shape * jnp.clip(ratios, 1, _LONGEST_STEP / size)[:, None]), coarse.any()


def evaluate(
    zoom: Zoom, problem: Problem, points: Points, anchor: Anchor, offsets: Points, stepping: Bool[Array, " size"]
) -> tuple[Zoom, Points, Losses, Measured]:
    """Score the points. Those that are `stepping` lie at these offsets, which anchored genes take from the anchor."""
    space = problem._space
    anchored = stepping[:, None] & (anchor.scale != 0)[None]
    moved = space.of_entries(anchor.place[None] + anchor.scale[None] * offsets)
    edge = space.allowed(moved)
    fine = space.allowed(edge - (moved - edge))  # mirrored at a bound, since a plateau beyond it would trap the steps
    places = jnp.where(space.of_entries(anchored), fine, space.place(points))
    points = jnp.where(anchored, problem._encode(fine), points)
    measured, losses = problem._measure(places)
    best = jnp.where(losses.min() < zoom.best_loss, space.of_genes(places[losses.argmin()], len(zoom.best)), zoom.best)
    return zoom._replace(best=best, best_loss=jnp.minimum(losses.min(), zoom.best_loss)), points, losses, measured


def is_resolved(anchor: Anchor, current: Steps) -> Bool[Array, ""]:
    """Whether no step can change a gene any more. Near 0, where one always could, there is a floor."""
    eps = jnp.finfo(anchor.place.dtype).eps
    lengths = steps.lengths(current)
    still = (anchor.scale != 0) & (lengths * jnp.abs(anchor.scale) < eps / 4 * jnp.abs(anchor.place))
    return (still | (lengths < eps ** (3 if eps > 1e-10 else 2))).all()


def _is_coarse(place: Genes, width: Genes) -> Bool[Array, " genes"]:
    return jnp.finfo(place.dtype).eps * jnp.abs(width) > _ENOUGH_DIGITS * jnp.maximum(jnp.abs(place), 1)
