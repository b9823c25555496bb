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
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.problem import Problem

Genes = Float[Array, " genes"]

_COARSE = 64  # of the cube's resolution: a step below this is rounded noticeably


class Zoom(NamedTuple):
    """One descent's anchor, and the best point of the whole run."""

    anchor: Genes
    scale: Genes  # the user's units in one of the steps'; 0 for a gene that is still in the cube
    best: Genes  # in the user's units too
    best_loss: Float[Array, ""]

    def released(self) -> "Zoom":
        """For a new descent."""
        return self._replace(scale=jnp.zeros_like(self.scale))


def unused(points: Points, losses: Losses) -> Zoom:
    """No gene is anchored, and nothing has been seen."""
    nothing = jnp.zeros_like(points[0])
    return Zoom(nothing, nothing, nothing, jnp.full_like(losses[0], jnp.inf))


def engaged(zoom: Zoom, problem: Problem, current: Steps) -> Zoom:
    """Anchor the genes whose steps have become fine."""
    lengths = steps.lengths(current)
    point, slope = jax.jvp(steps.into_cube, (current.centre,), (jnp.ones_like(lengths),))
    least = jnp.minimum(steps.FOLD_CURVATURE * lengths, 1)
    slope = jnp.where(jnp.abs(slope) >= least, slope, least)  # the fold is flat at a bound
    fresh = (zoom.scale == 0) & (lengths * jnp.abs(slope) < _COARSE * jnp.finfo(lengths.dtype).eps)
    fresh &= genes.continuous(problem).mask
    space = problem._space
    place, width = (space.of_genes(each, len(point)) for each in (space.place(point[None])[0], space.slopes(point)))
    return zoom._replace(anchor=jnp.where(fresh, place, zoom.anchor), scale=jnp.where(fresh, slope * width, zoom.scale))


def evaluate(
    zoom: Zoom, problem: Problem, points: Points, offsets: Points, stepping: Bool[Array, ""]
) -> tuple[Zoom, Points, Losses]:
    """Score the points. If `stepping`, the first are these offsets, which anchored genes take from their anchors."""
    space, count, anchored = problem._space, len(offsets), (stepping & (zoom.scale != 0))[None]
    places, moved = space.place(points), space.of_entries(zoom.anchor[None] + zoom.scale[None] * offsets)
    edge = space.allowed(moved)
    fine = space.allowed(edge - (moved - edge))  # mirrored at a bound, since a plateau beyond it would trap the steps
    places = places.at[:count].set(jnp.where(space.of_entries(anchored), fine, places[:count]))
    points = points.at[:count].set(jnp.where(anchored, problem._encode(fine), points[:count]))
    losses = problem._score(places)
    best = jnp.where(losses.min() < zoom.best_loss, space.of_genes(places[losses.argmin()], len(zoom.best)), zoom.best)
    return zoom._replace(best=best, best_loss=jnp.minimum(losses.min(), zoom.best_loss)), points, losses


def is_resolved(zoom: Zoom, current: Steps) -> Bool[Array, ""]:
    """Whether no step can change a gene any more. Near 0, where one always could, there is a floor."""
    eps, lengths = jnp.finfo(zoom.anchor.dtype).eps, steps.lengths(current)
    still = (zoom.scale != 0) & (lengths * jnp.abs(zoom.scale) < eps / 4 * jnp.abs(zoom.anchor))
    return (still | (lengths < eps ** (3 if eps > 1e-10 else 2))).all()
