"""A family's best fit at given breaks, by iteratively reweighted least squares (IRLS) on the host.

The kernels would give it too, but each number of breaks would wait for the compiler.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from vega_jax._common.arrays import looped, until_done, when
from vega_jax._families._base import Robust, Smooth
from vega_jax._inference import working
from vega_jax._regression.model import LONG
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.designs.blocks import Design, any_design_at
from vega_jax._series.designs.dense import Dense
from vega_jax._series.task import Task

_SHAPE_TURNS = 3
_SAME_VARIANCE = 1e-4
_MOST_STEPS = 200
_TOLERANCE = 1e-6  # of the loss
_LENGTHS = (8.0, 2.0, 1.0, 0.3, 0.03, 1e-3)  # of a step: a robust one is too short, and Newton's may be too long
_LEAST_RESIDUAL = 1e-6  # of the mean residual


def best_mean(task: Task, design: Design | Dense, offset: Vector | float = 0.0, start: Vector | None = None) -> Vector:
    """η, of which this part stays. Its loss has about five digits."""
    series, family, xp = task.series, task.model.family, task.xp
    y, weights = series.y, series.weights
    losses = family.losses(xp, y, task.row_tuning)

    def descent(_: Any, now: tuple[Vector, Any]) -> tuple[tuple[Vector, Any], Any]:
        eta, loss = now
        roots = xp.sqrt(_curvatures(task, eta))
        wanted = xp.sqrt(weights) * family.scores(xp, y, eta, task.row_tuning) / roots
        step = wanted - design.weighted(roots).projected_out(wanted)
        step /= roots * xp.sqrt(xp.where(series.real, weights, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            trials = xp.stack([(weights * losses(eta + length * step)).sum() for length in _LENGTHS])
        trials = xp.nan_to_num(trials, nan=np.inf)
        gain, loss = loss - trials.min(), trials.min()
        eta = xp.where(gain > 0, eta + xp.asarray(_LENGTHS)[trials.argmin()] * step, eta)
        return (eta, loss), gain <= _TOLERANCE * loss + task.negligible_loss

    first = working.overall(task) + offset - np.mean(offset) if start is None else start
    return until_done(xp, descent, (first, (weights * losses(first)).sum()), _MOST_STEPS)[0]


def reshaped(task: Task, curve: Curve) -> Task | None:
    """The task with the shape that is best at this curve's breaks, unless that is as good as its own."""
    shape, differs = better_shape(task, curve.breaks, curve.places, curve.fitted(task.series))
    return dataclasses.replace(task, tuning=float(shape)) if differs else None


def better_shape(task: Task, breaks: Int[Any, " breaks"], places: Vector, eta: Vector) -> tuple[Any, Bool[Any, ""]]:
    """The best at these breaks, and whether it changes the variance. The task may be traced."""
    series, xp = task.series, task.xp
    assert series.sizes is not None
    rows = slice(None, None, -(-len(eta) // LONG))  # which are enough to show it
    y, sizes, weights = series.y[rows], series.sizes[rows], series.weights[rows]
    design = any_design_at(series, task.model, breaks, places)

    def turn(number: Any, last: tuple[Vector, Any]) -> tuple[Vector, Any]:
        eta = when(
            number > 0, lambda: best_mean(dataclasses.replace(task, tuning=last[1]), design, start=last[0]), last[0]
        )
        return eta, task.glm.best_shape(xp, y, sizes, weights, eta[rows])

    eta, shape = looped(xp, turn, (eta, task.tuning), _SHAPE_TURNS)
    old, new = (
        task.glm.information(xp, eta, own.row_tuning) for own in (task, dataclasses.replace(task, tuning=shape))
    )
    return shape, ~xp.isclose(old, new, rtol=_SAME_VARIANCE, atol=0).all()


def _curvatures(task: Task, eta: Vector) -> Vector:
    """Of each row's loss; or for a robust one, of a parabola that touches it from above (Hunter and Lange, 2000)."""
    family = task.model.family
    if isinstance(family, Smooth):
        return family.curvatures(task.xp, task.series.y, eta, task.row_tuning) + 1e8 * np.finfo(eta.dtype).tiny
    assert isinstance(family, Robust)
    low, high = family.limits(task.tuning)
    sizes = abs(task.series.y - eta)
    least = max(family.quadratic_within(task.tuning), _LEAST_RESIDUAL * sizes.mean(), 1e-300)
    return (high - low) / 2 / np.maximum(sizes, least)
