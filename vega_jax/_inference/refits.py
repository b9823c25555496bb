"""A family's best fit at given breaks, by iteratively reweighted least squares (IRLS) on the host.

The kernels would give it too, but each number of breaks would wait for the compiler.
"""

import dataclasses
from typing import Any

import numpy as np

from vega_jax._common.arrays import until_done
from vega_jax._families._base import Robust, Smooth
from vega_jax._inference import working
from vega_jax._regression.model import LONG
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.dense import Dense
from vega_jax._series.design import Design, design_at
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
    series, eta, better = task.series, curve.fitted(task.series), task
    assert series.sizes is not None
    rows = slice(None, None, -(-task.n // LONG))  # which are enough to show it
    design = design_at(series, task.model, curve.breaks, curve.places)
    for turn in range(_SHAPE_TURNS):
        eta = best_mean(better, design, start=eta) if turn else eta
        shape = task.glm.best_shape(np, series.y[rows], series.sizes[rows], series.weights[rows], eta[rows])
        better = dataclasses.replace(task, tuning=float(shape))
    old, new = (task.glm.information(np, eta, own.row_tuning) for own in (task, better))
    return None if np.allclose(old, new, rtol=_SAME_VARIANCE, atol=0) else better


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
