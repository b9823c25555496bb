"""Isolated outliers: up to three rows far from their neighbours on both sides. No break needs to be known."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool

from vega_jax._families import gaussian
from vega_jax._series import rounding
from vega_jax._series.columns import Vector
from vega_jax._series.design import design_at, regress
from vega_jax._series.task import Task

Mask = Bool[np.ndarray, " n"]

_FEWEST_ROWS = 10
_LONG_SERIES = 450  # rows, from which a run of three is isolated too, unless it could be a segment
_SLOPE_WINDOW = 9
_SIZE_WINDOW = 25
_FALSE_ALARMS = 1e-3  # in a series of normal noise
_MOST_SHARE = 0.07  # more spikes than this, as in every December, are part of the series
_APART = 3  # how many times larger than the ordinary an outlier is
# In normal noise of size 1: its median size, its median step, and the root mean square of the smaller steps.
_MEDIAN_SIZE, _MEDIAN_STEP, _TRIMMED_STEP = 0.674, 0.954, 0.859
_PASSES = 2
_MOST_TOGETHER = 2
_SPIKE = 2  # times its neighbours, at least
_FEWEST_EVENTS = 5  # of a spike: a few among zeros are no surprise
_LEFT_IF_FITTED = 1 / 3  # of an outlier's size, once a short segment has bent towards it


class Suspects(NamedTuple):
    """Rows that are far from their neighbours."""

    found: Mask
    departures: Vector
    limits: Vector  # what each row's departure had to pass

    def confirmed(self, residuals: Vector, fitted: bool = False) -> Mask:
        """Those that a fit, with these weighted residuals, neither explains nor dwarfs by its own misfit."""
        misfit = np.median(np.abs(residuals)) / _MEDIAN_SIZE
        limits = _LEFT_IF_FITTED * self.limits if fitted else self.limits
        return self.found & (np.abs(residuals) > limits) & (self.departures > _APART * misfit)


def suspects(task: Task) -> Suspects:
    """Compare each row with its neighbours, after taking out the covariates and the season."""
    series = task.series
    found = np.zeros(task.n, bool)
    if task.n < _FEWEST_ROWS:
        return Suspects(found, np.zeros(task.n), np.zeros(task.n))
    root = np.sqrt(series.weights)
    design = design_at(series, task.model.of_the_mean, np.zeros(0, int), np.zeros(0)).dense()
    centred = (series.y - np.median(series.y)) * root
    least = max(np.sqrt(task.of_the_mean.negligible_loss / task.n), rounding.grain(series.y) * np.median(root) / 2)
    is_long = task.n >= _LONG_SERIES
    for _ in range(_PASSES):  # a spike leaks into other rows through the covariates, until it is left out
        values = centred - regress(design, centred, 1.0 - found) @ design
        departures, limits = _departures(values, least, run=3 if is_long and task.min_size > 3 else 2)
        before = found
        found = departures > limits
        if (before == found).all():
            break
    if task.model.has_scales:  # several close together are a burst of variance
        found &= np.convolve(found, np.ones(_SLOPE_WINDOW), "same") <= _MOST_TOGETHER
    return Suspects(found, departures, limits)


def spikes(task: Task) -> Mask:
    """Under a link, the isolated rows far above their neighbours, which a deviance would chase.

    They are sought among the cube roots, which are about normal for counts and for gamma amounts.
    """
    series = task.series
    if series.centred:
        return np.zeros(task.n, bool)
    roots = dataclasses.replace(series, y=np.cbrt(series.y), sizes=None, centred=True)
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    found = suspects(dataclasses.replace(task, series=roots, model=model)).found
    if series.sizes is not None:
        found &= series.y * series.sizes >= _FEWEST_EVENTS
    return found & (series.y > _SPIKE * scipy.ndimage.median_filter(series.y, _SLOPE_WINDOW, mode="mirror"))


def _departures(values: Vector, least: float, run: int) -> tuple[Vector, Vector]:
    """How far each row is from its neighbours, and how far an outlier must be.

    A running median follows a jump, and ignores up to `run` rows.
    """
    n = len(values)
    steps = np.diff(values)
    steps = steps - scipy.ndimage.median_filter(steps, _SLOPE_WINDOW, mode="mirror")
    level = np.append(0, np.cumsum(steps))
    departures = np.abs(level - scipy.ndimage.median_filter(level, 2 * run + 1, mode="mirror"))
    nearby = scipy.ndimage.median_filter(np.abs(steps), min(_SIZE_WINDOW, n - 1), mode="mirror")
    sizes = np.maximum(np.append(nearby, nearby[-1]), np.median(np.abs(steps))) / _MEDIAN_STEP
    sizes = np.maximum(sizes, max(_trimmed_size(steps), least))
    most = max(int(_MOST_SHARE * n), 2)
    ordinary = np.partition(departures, -most - 1)[-most - 1]
    quantile = -scipy.special.stdtrit(n / 2, _FALSE_ALARMS / (2 * n))
    limits = np.maximum(quantile * sizes, _APART * ordinary)
    for side, inwards in ((limits, np.diff(values)), (limits[::-1], np.diff(values)[::-1])):
        for row in range(run):  # at an end, a steepening curve leaves its neighbours behind too
            side[row] = max(side[row], _APART * np.abs(inwards[row + 1 : row + 1 + run]).max())
    return departures, limits


def _trimmed_size(steps: Vector) -> float:
    """The noise's size from the smaller three quarters of its steps, which is steadier than their median."""
    smaller = np.sort(np.abs(steps))[: max(3 * len(steps) // 4, 1)]
    return float(np.sqrt(np.mean(smaller**2)) / _TRIMMED_STEP)
