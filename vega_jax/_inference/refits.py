"""A family's least loss at given breaks, by iteratively reweighted least squares (IRLS) on the host.

The kernels would give it too, but each number of breaks would wait for the compiler.
"""

import numpy as np

from vega_jax._families._base import Robust, Smooth
from vega_jax._series.columns import Vector
from vega_jax._series.design import Design, regress
from vega_jax._series.task import Task

_MOST_STEPS = 200
_TOLERANCE = 1e-6  # of the loss
_LENGTHS = (8.0, 2.0, 1.0, 0.3, 0.03, 1e-3)  # of a step: a robust one is too short, and Newton's may be too long
_LEAST_RESIDUAL = 1e-6  # of the mean residual


def least_loss(task: Task, design: Design) -> float:
    """To about five digits, and less the task's `excess`."""
    series, family = task.series, task.model.family
    y, weights = series.y, series.weights
    columns = design.dense() / np.sqrt(series.weights)
    losses = family.losses(np, y, task.tuning)
    overall = family.start(np, np.average(y, weights=weights), weights.sum(), 1.0)
    eta = np.full(task.n, overall)
    loss = weights @ losses(eta)
    for _ in range(_MOST_STEPS):
        curvatures = _curvatures(task, eta)
        step = regress(columns, family.scores(np, y, eta, task.tuning) / curvatures, weights * curvatures) @ columns
        with np.errstate(over="ignore", invalid="ignore"):
            trials = np.nan_to_num([weights @ losses(eta + length * step) for length in _LENGTHS], nan=np.inf)
        before = loss
        loss = min(loss, trials.min())
        if before - loss <= _TOLERANCE * loss + task.negligible_loss:
            break
        eta = eta + _LENGTHS[trials.argmin()] * step
    return float(loss)


def _curvatures(task: Task, eta: Vector) -> Vector:
    """Of each row's loss; or for a robust one, of a parabola that touches it from above (Hunter and Lange, 2000)."""
    family = task.model.family
    if isinstance(family, Smooth):
        return family.curvatures(np, task.series.y, eta) + 1e-300
    assert isinstance(family, Robust)
    low, high = family.limits(task.tuning)
    sizes = abs(task.series.y - eta)
    least = max(family.quadratic_within(task.tuning), _LEAST_RESIDUAL * sizes.mean(), 1e-300)
    return (high - low) / 2 / np.maximum(sizes, least)
