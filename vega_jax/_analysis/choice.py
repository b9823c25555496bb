"""The choice of the number of segments."""

import math

import numpy as np

from vega_jax._analysis import noise
from vega_jax._analysis.autoregression import Timeline
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.noise import Noise
from vega_jax._analysis.task import Task


def criteria(task: Task, curves: dict[int, Curve]) -> dict[int, float]:
    """The criterion for each number of segments; the lowest wins."""

    def scores(noises: dict[int, Noise]) -> dict[int, float]:
        return {k: noises[k].deviance + _penalty(task, curves[k], noises[k].parameters) for k in curves}

    if task.options.errors == "iid" or any(curve.rss <= task.least_rss for curve in curves.values()):
        return scores({k: noise.plain(task, curve) for k, curve in curves.items()})
    # Size and tails come from one pilot fit and serve every K, so that K answers to the mean alone.
    times = Timeline(task.series.x)
    noises = {k: noise.estimate(task, curve, times) for k, curve in curves.items()}
    first = scores(noises)
    pilot = min(first, key=first.__getitem__)
    shape = noise.shape_of(task, curves[pilot], times, noises[pilot])
    if not shape.parameters:
        return first
    return scores({k: noise.estimate(task, curve, times, shape) for k, curve in curves.items()})


def noise_of(task: Task, curve: Curve) -> Noise:
    """The noise about one curve."""
    times = Timeline(task.series.x)
    first = noise.estimate(task, curve, times)
    shape = noise.shape_of(task, curve, times, first)
    return noise.estimate(task, curve, times, shape) if shape.parameters else first


def _penalty(task: Task, curve: Curve, noise_parameters: int) -> float:
    n, model, breaks = task.n, task.model, curve.segments - 1
    coefficients = model.free_coefficients(curve.segments)
    count = coefficients + breaks + 1 + noise_parameters
    if task.options.criterion == "aic":
        return 2.0 * count
    if task.options.criterion == "lwz":
        return n * math.log(n / max(n - count + 1, 1)) + (count - 1) * 0.299 * math.log(n) ** 2.1
    if task.options.criterion == "mdl":
        own = model.free_coefficients(2) - model.free_coefficients(1)
        shared = count - breaks - own * curve.segments
        lengths = np.diff([0, *curve.breaks, n])
        return 2 * math.log(curve.segments) + (2 * breaks + shared) * math.log(n) + own * float(np.log(lengths).sum())
    return count * math.log(n)
