"""A family's least loss at given breaks, by iteratively reweighted least squares (IRLS) on the host.

The kernels would give it too, but each number of breaks would wait for the compiler.
"""

import numpy as np

from vega_jax._families._base import Robust, Smooth
from vega_jax._series.columns import Vector
from vega_jax._series.design import Design
from vega_jax._series.task import Task

_MOST_STEPS = 200
_TOLERANCE = 1e-6  # of the loss
_LENGTHS = (8.0, 2.0, 1.0, 0.3, 0.03, 1e-3)  # of a step: a robust one is too short, and Newton's may be too long
_LEAST_RESIDUAL = 1e-6  # of the mean residual


def least_losses(task: Task, design: Design, offset: Vector | float = 0.0) -> Vector:
    """Each row's, beside this part of η. Their sum has about five digits, and lacks the task's `excess`."""
    series, family = task.series, task.model.family
    y, weights = series.y, series.weights
    losses = family.losses(np, y, task.tuning)
    overall = family.start(np, np.average(y, weights=weights), weights.sum(), 1.0)
    eta = np.full(task.n, overall) + offset - np.mean(offset)
    loss = weights @ losses(eta)
    for _ in range(_MOST_STEPS):
        roots = np.sqrt(_curvatures(task, eta))
        wanted = np.sqrt(weights) * family.scores(np, y, eta, task.tuning) / roots
        step = (wanted - design.weighted(roots).projected_out(wanted)) / (roots * np.sqrt(weights))
        with np.errstate(over="ignore", invalid="ignore"):
            trials = np.nan_to_num([weights @ losses(eta + length * step) for length in _LENGTHS], nan=np.inf)
        gain, loss = loss - trials.min(), trials.min()
        eta = eta + _LENGTHS[trials.argmin()] * step if gain > 0 else eta
        if gain <= _TOLERANCE * loss + task.negligible_loss:
            break
    return weights * losses(eta)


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
