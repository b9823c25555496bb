"""Judging a change of variance as a change of level: in the normal scores of the residuals' sizes.

The normal likelihood places the breaks, but it would take every heavy tail for one. Ranks have no tails.
"""

import dataclasses

import numpy as np
import scipy
from jaxtyping import Bool, Int

from vega_jax._inference import weighted_residuals
from vega_jax._inference.noise import host
from vega_jax._inference.selection import rule
from vega_jax._regression.costs.scales import deviance
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

_BY_CHANCE = 1e-3

Squares = tuple[Task, Curve]  # a fit by least squares


def scales_at_rows(task: Task, curve: Curve) -> Vector:
    """The standard deviation at each row, for a weight of 1, as the likelihood has it."""
    assert curve.scales is not None
    return np.repeat(np.maximum(curve.scales, np.sqrt(task.least_variance)), np.diff(curve.bounds(task.series)))


def of_the_mean(task: Task, curve: Curve) -> Squares:
    """The curve's mean alone."""
    own = task.of_the_mean
    loss = np.asarray(task.series.weights @ curve.residuals(task.series) ** 2)
    curve = curve._replace(model=own.model, loss=loss, scales=None)
    if task.model.mean_changes:
        return own, curve
    unbroken = curve._replace(
        breaks=curve.breaks[:0], places=curve.places[:0], origins=curve.origins[:1], local=curve.local[:1]
    )
    return dataclasses.replace(own, fewest=1, most=1, known=()), unbroken


def standardised(task: Task, curve: Curve) -> Squares:
    """The same, weighted so that its noise has one size."""
    own, mean = of_the_mean(task, curve)
    series = dataclasses.replace(task.series, weights=task.series.weights / scales_at_rows(task, curve) ** 2)
    loss = np.asarray(series.weights @ mean.residuals(series) ** 2)
    return dataclasses.replace(own, series=series), mean._replace(loss=loss)


def scores(task: Task, curve: Curve) -> Vector:
    """The normal scores of the sizes of a curve's innovations.

    Tied y must not be ranked by the drift of a fitted mean. So they are spread over their resolution, and a mean
    counts only if it earns its coefficients.
    """
    series, (own, mean) = task.series, standardised(task, curve)
    centred = series.y - np.average(series.y, weights=series.weights)
    residuals = curve.residuals(series)
    if series.weights @ centred**2 < series.weights @ residuals**2 * task.n ** ((mean.parameters - 1) / task.n):
        residuals = centred
    spread = max(task.resolution, np.sqrt(task.least_variance / np.median(series.weights)))
    residuals = residuals + spread * np.random.default_rng(0).uniform(-0.5, 0.5, task.n)
    found = host.about(own, weighted_residuals.of_curve(own.series, mean))
    innovations = residuals * np.sqrt(series.weights)
    if found.dependent:
        innovations = host.timeline(series).whiten(np, innovations, found.partials)[0]
    return scipy.special.ndtri((np.argsort(np.argsort(abs(innovations))) + 0.5) / task.n)


def _levels(values: Vector, bounds: Int[np.ndarray, " segments+1"]) -> tuple[Vector, float]:
    """Each segment's mean, and the variance about those."""
    means = np.add.reduceat(values, bounds[:-1]) / np.diff(bounds)
    return means, float(np.var(values - np.repeat(means, np.diff(bounds))))


def scores_of_each(task: Task, curves: dict[int, Curve]) -> dict[int, float]:
    """The default rule's for the sizes, whose scores are taken as independent: their runs are what is sought."""
    values = scores(task, curves[max(curves)])
    deviances = {k: task.n * np.log(_levels(values, own.bounds(task.series))[1]) for k, own in curves.items()}
    return {k: float(deviances[k] - deviances[min(curves)] + _penalty(task, k - 1)) for k in curves}


def stand_out(task: Task, curve: Curve) -> Bool[np.ndarray, " breaks"]:
    """Whether the sizes on the two sides of each break differ by more than its penalty."""
    bounds = curve.bounds(task.series)
    means, variance = _levels(scores(task, curve), bounds)
    rows = np.diff(bounds)
    return np.diff(means) ** 2 / (1 / rows[:-1] + 1 / rows[1:]) > variance * _penalty(task)


def still_vary(task: Task, curve: Curve) -> bool:
    """Whether, within the segments, runs of rows differ in size more than chance would have them."""
    values, bounds = scores(task, curve), curve.bounds(task.series)
    means, variance = _levels(values, bounds)
    sums = np.append(0, np.cumsum(values - np.repeat(means, np.diff(bounds))))
    for width in 2 ** np.arange(2, int(task.n).bit_length() - 2):
        squares = (sums[width:] - sums[:-width]) ** 2 / (width * variance)
        apart = squares[::width]
        if (
            squares.max() > 2 * np.log(task.n / _BY_CHANCE)
            or scipy.special.chdtrc(len(apart), apart.sum()) < _BY_CHANCE
        ):
            return True
    return False


def _penalty(task: Task, breaks: int = 1) -> float:
    return float(rule.penalties(np, breaks, 2 * breaks + 1, 1, task.n))


def explained(task: Task, curve: Curve, rises: Vector | float) -> Vector:
    """What each break explains, given what the sum of squares would rise by without it."""
    assert curve.scales is not None
    rows = np.diff(curve.bounds(task.series))
    squares = rows * curve.scales**2
    apart = deviance(np, squares, rows, task.least_variance)
    merged = deviance(np, squares[:-1] + squares[1:] + rises, rows[:-1] + rows[1:], task.least_variance)
    return np.maximum(task.explained(apart[:-1] + apart[1:], merged), 0)
