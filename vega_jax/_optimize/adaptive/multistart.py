"""Newton's descents, one after another: from the best point when that is new, and else from a survey's best."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import newton, steps
from vega_jax._optimize.adaptive.basins import Basins
from vega_jax._optimize.adaptive.genes import Point, Subset, continuous, grains
from vega_jax._optimize.adaptive.newton import Newton
from vega_jax._optimize.base import Landscape, State
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.streams import Stream

_SURVEYED = 12  # points a generation, at most
_SURVEY = 2  # points in a survey, for each gene
_PARTIAL, _REDRAWN = 0.7, 0.4  # so many surveys draw only this share of an elite's genes
_SHIFT = 0.7  # the standard deviation of a change in an elite's whole numbers
_TIE = 1e-10  # of a loss


class Multistart(NamedTuple):
    """The present descent, or the survey that comes before it."""

    newton: Newton
    survey: Int[Array, ""]  # points that are still to be tried before it starts
    start: Point  # the best of those so far
    start_loss: Float[Array, ""]
    home: Point  # the genes that the survey does not draw
    drawn: Bool[Array, " genes"]
    polished: Float[Array, ""]  # the lowest loss that a descent has ended at
    polishing: Bool[Array, ""]  # whether this one began at the run's best point
    lowest: Float[Array, ""]  # that descents have reached by themselves
    defeats: Int[Array, ""]  # descents in a row that have left the Gaussian ones ahead


def first(points: Points, losses: Losses) -> Multistart:
    """A short survey, which the best of the first population joins."""
    best = points[losses.argmin()]
    unknown = jnp.full_like(losses[0], jnp.inf)
    idle = newton.start(best, losses.min(), jnp.arange(len(best)))
    zero = jnp.zeros((), np.int32)
    drawn = jnp.ones(len(best), bool)
    return Multistart(idle, zero + 1, best, losses.min(), best, drawn, unknown, jnp.asarray(False), losses.min(), zero)


def propose(
    stream: Stream, own: Multistart, basins: Basins, genes: Subset, free: Subset, count: int, steer: bool
) -> tuple[Points, Points, Array]:
    """Points, their offsets from the descent's centre unless they survey, and how many of them are wanted."""
    offsets, wanted = newton.propose(own.newton, genes, count)
    surveyed = min(count, _SURVEYED)
    draws = streams.uniform(stream, (2 if steer else 1, surveyed, len(own.home)), own.home.dtype)
    draws = jnp.where(own.drawn[None, None], draws, own.home[None, None])
    points = steps.into_cube(own.newton.centre[None] + offsets)
    points = points.at[:surveyed].set(jnp.where(own.survey > 0, basins.remotest(draws, free.mask), points[:surveyed]))
    return points, offsets, jnp.where(own.survey > 0, surveyed, wanted)


def learn(
    stream: Stream,
    own: Multistart,
    basins: Basins,
    problem: Landscape,
    state: State,
    incumbent: Float[Array, ""],
    steer: bool,
) -> tuple[Multistart, Basins]:
    """Take in the state's losses, of the proposed points. `incumbent` is the lowest of the Gaussian descents."""
    points, losses = state.population, state.losses
    genes = continuous(problem)
    choosing, mixing, sizing, shifting = streams.split(stream, 4)

    def surveyed() -> Multistart:
        seen = losses[:_SURVEYED]
        better = seen.min() <= own.start_loss
        start = jnp.where(better, points[seen.argmin()], own.start)
        loss = jnp.minimum(seen.min(), own.start_loss)
        return own._replace(survey=own.survey - len(seen), start=start, start_loss=loss)

    def descended() -> Multistart:
        moved = newton.learn(own.newton, genes, losses, state.best_loss)
        return own._replace(
            newton=moved, lowest=jnp.where(own.polishing, own.lowest, jnp.minimum(own.lowest, moved.loss))
        )

    after = cond(own.survey > 0, surveyed, descended)
    over = (own.survey <= 0) & newton.is_over(after.newton)

    def renewed() -> tuple[Multistart, Basins]:
        end = steps.into_cube(after.newton.centre)
        end_loss = jnp.where(over, after.newton.loss, jnp.inf)
        noted = basins.ended(end, end_loss, steer).began(after.start, ~over)
        polished = jnp.minimum(after.polished, end_loss)
        polish = over & ~own.polishing & (state.best_loss < polished)
        start, loss = jnp.where(polish, state.best, after.start), jnp.where(polish, state.best_loss, after.start_loss)
        following = Multistart(
            newton=newton.start(start, loss, genes.order),
            survey=jnp.where(over & ~polish, jnp.maximum(_SURVEY * genes.size, 1), 0),
            start=start,
            start_loss=jnp.full_like(loss, jnp.inf),
            home=_shifted(shifting, problem, noted.favourite(choosing, state.best)),
            drawn=_genes_to_draw(mixing, sizing, genes),
            polished=polished,
            polishing=jnp.where(over, polish, own.polishing),
            lowest=after.lowest,
            defeats=jnp.where(incumbent < after.lowest - _TIE * jnp.abs(after.lowest), own.defeats + over, 0),
        )
        return following, noted

    return cond(over | ((own.survey > 0) & (after.survey <= 0)), renewed, lambda: (after, basins))


def _genes_to_draw(mixing: Stream, sizing: Stream, genes: Subset) -> Bool[Array, " genes"]:
    """All of the cube's genes, or a few of these and at least one."""
    draws = streams.uniform(mixing, genes.mask.shape)
    few = genes.mask & (draws <= jnp.maximum(_REDRAWN, jnp.where(genes.mask, draws, 1).min()))
    return few | (streams.uniform(sizing, ()) >= _PARTIAL) | ~few.any()


def _shifted(stream: Stream, problem: Landscape, point: Point) -> Point:
    """The point with neighbouring whole numbers, which Newton's steps would never try."""
    if (grain := grains(problem, point)) is None:
        return point
    return jnp.clip(point + grain * jnp.round(_SHIFT * streams.normal(stream, point.shape, point.dtype)), 0, 1)
