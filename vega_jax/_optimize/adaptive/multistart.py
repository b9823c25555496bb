"""Newton's descents, one after another: from the best point when that is new, and else from a survey's best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import newton, steps
from vega_jax._optimize.adaptive.basins import Basins
from vega_jax._optimize.adaptive.constrained import sqp
from vega_jax._optimize.adaptive.constrained.sqp import Sqp
from vega_jax._optimize.adaptive.genes import Point, Subset, constraints, continuous, free, grains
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

    newton: Newton | Sqp  # the second where there are constraints
    survey: Int[Array, ""]  # points that are still to be tried before it starts
    start: Point  # the best of those so far
    start_loss: Float[Array, ""]
    home: Point  # the genes that the survey does not draw
    drawn: Bool[Array, " genes"]
    polished: Float[Array, ""]  # the lowest loss that a descent has ended at
    polishing: Bool[Array, ""]  # whether this one began at the run's best point
    lowest: Float[Array, ""]  # that descents have reached by themselves
    defeats: Int[Array, ""]  # descents in a row that have left another search ahead


def first(points: Points, losses: Losses, problem: Landscape) -> Multistart:
    """A short survey, which the best of the first population joins."""
    best = points[losses.argmin()]
    unknown = jnp.full_like(losses[0], jnp.inf)
    idle = _started(best, losses.min(), problem, len(points))
    zero = jnp.zeros((), np.int32)
    drawn = jnp.ones(len(best), bool)
    return Multistart(idle, zero + 1, best, losses.min(), best, drawn, unknown, jnp.asarray(False), losses.min(), zero)


def propose(
    stream: Stream, own: Multistart, basins: Basins, problem: Any, count: int, steer: bool
) -> tuple[Points, Points, Array]:
    """Points, their offsets from the descent's centre unless they survey, and how many of them are wanted."""
    if isinstance(own.newton, Sqp):
        points, wanted = sqp.propose(own.newton, problem, count)
        offsets = points - own.newton.centre.point
    else:
        offsets, wanted = newton.propose(own.newton, continuous(problem), count)
        points = steps.into_cube(own.newton.centre[None] + offsets)
    surveyed = min(count, _SURVEYED)
    draws = streams.uniform(stream, (2 if steer else 1, surveyed, len(own.home)), own.home.dtype)
    draws = jnp.where(own.drawn[None, None], draws, own.home[None, None])
    remote = basins.remotest(draws, free(problem).mask)
    points = points.at[:surveyed].set(jnp.where(own.survey > 0, remote, points[:surveyed]))
    return points, offsets, jnp.where(own.survey > 0, surveyed, wanted)


def learn(
    stream: Stream,
    own: Multistart,
    basins: Basins,
    problem: Any,
    state: State,
    measured: Any,
    incumbent: Float[Array, ""],
    steer: bool,
) -> tuple[Multistart, Basins]:
    """Take in the state's losses, of the proposed points. `incumbent` is the lowest of the other searches."""
    points, losses = state.population, state.losses
    genes = continuous(problem)
    choosing, mixing, sizing, shifting, trying = streams.split(stream, 5)

    def surveyed() -> Multistart:
        seen = losses[:_SURVEYED]
        better = seen.min() <= own.start_loss
        start = jnp.where(better, points[seen.argmin()], own.start)
        loss = jnp.minimum(seen.min(), own.start_loss)
        return own._replace(survey=own.survey - len(seen), start=start, start_loss=loss)

    def descended() -> Multistart:
        moved: Newton | Sqp
        if isinstance(own.newton, Sqp):
            moved = sqp.learn(trying, own.newton, problem, measured, losses, state.best_loss)
        else:
            moved = newton.learn(own.newton, genes, losses, state.best_loss)
        return own._replace(
            newton=moved, lowest=jnp.where(own.polishing, own.lowest, jnp.minimum(own.lowest, moved.loss))
        )

    after = cond(own.survey > 0, surveyed, descended)
    over = (own.survey <= 0) & after.newton.is_over

    def renewed() -> tuple[Multistart, Basins]:
        end_loss = jnp.where(over, after.newton.loss, jnp.inf)
        noted = basins.ended(after.newton.point, end_loss, steer).began(after.start, ~over)
        polished = jnp.minimum(after.polished, end_loss)
        polish = over & ~own.polishing & (state.best_loss < polished)
        start, loss = jnp.where(polish, state.best, after.start), jnp.where(polish, state.best_loss, after.start_loss)
        is_beaten = incumbent < after.lowest - _TIE * jnp.abs(after.lowest)
        if isinstance(after.newton, Sqp):  # it gets ahead of the others at a kink, and stays there
            is_beaten |= after.newton.is_at_kink | ~over
        following = Multistart(
            newton=_started(start, loss, problem, len(points)),
            survey=jnp.where(over & ~polish, jnp.maximum(_SURVEY * genes.size, 1), 0),
            start=start,
            start_loss=jnp.full_like(loss, jnp.inf),
            home=_shifted(shifting, problem, noted.favourite(choosing, state.best)),
            drawn=_genes_to_draw(mixing, sizing, genes),
            polished=polished,
            polishing=jnp.where(over, polish, own.polishing),
            lowest=after.lowest,
            defeats=jnp.where(is_beaten, own.defeats + over, 0),
        )
        return following, noted

    return cond(over | ((own.survey > 0) & (after.survey <= 0)), renewed, lambda: (after, basins))


def _started(point: Point, loss: Float[Array, ""], problem: Any, count: int) -> Newton | Sqp:
    if any(constraints(problem)):
        return sqp.start(point, loss, problem, count)
    return newton.start(point, loss, continuous(problem).order)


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
