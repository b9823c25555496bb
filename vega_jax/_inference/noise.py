"""What the residuals say about the noise, and a curve's likelihood under it.

The noise is an autoregression whose size may drift along x, with normal or Student-t innovations. Each part
stays only if it lowers BIC, so plain noise gives the plain likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from vega_jax._inference import autoregression
from vega_jax._inference.autoregression import Partials, Timeline
from vega_jax._inference.noise_shape import FEWEST, Shape, best_shape, student
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task


class _Form(NamedTuple):
    """How the rows' noises depend on each other."""

    order: int
    shared: bool


_INDEPENDENT = _Form(0, False)


class Noise(NamedTuple):
    """One curve's noise."""

    deviance: float  # -2 log likelihood
    parameters: int  # besides one variance
    partials: Partials
    shared: bool  # whether the rows of one x have noise in common
    shape: Shape

    @property
    def dependent(self) -> bool:
        return bool(len(self.partials)) or self.shared


def plain(task: Task, fitted: Curve) -> Noise:
    """Independent normal noise of one size."""
    deviance = task.n * (math.log(max(float(fitted.rss), task.least_rss) / task.n) + 1 + math.log(2 * math.pi))
    return Noise(deviance, 0, np.zeros(0), False, Shape(np.ones(task.n)))


def standardised(task: Task, fitted: Curve, shape: Shape) -> Vector:
    """Residuals that have one size."""
    return fitted.residuals(task.series) * np.sqrt(task.series.weights) / shape.sizes


def about(task: Task, fitted: Curve) -> Noise:
    """The noise about one curve."""
    times = Timeline(task.series.x)
    first = estimate(task, fitted, times)
    shape = shape_of(task, fitted, times, first)
    return estimate(task, fitted, times, shape) if shape.parameters else first


def estimate(task: Task, fitted: Curve, times: Timeline, shape: Shape | None = None) -> Noise:
    """The best autoregression for noise of this shape, with the coefficients refitted under it."""
    simplest = plain(task, fitted)
    if fitted.rss <= task.least_rss:
        return simplest
    shape = shape or simplest.shape
    residuals = standardised(task, fitted, shape)
    order = autoregression.best_order(_partials(fitted, times, residuals), len(times.firsts))
    may_share = times.ties >= FEWEST
    forms = {_Form(order, order > 0 and may_share), _Form(0, may_share), _INDEPENDENT}
    candidates = [
        _refit(task, fitted, residuals, times, shape, form) if shape.parameters or form != _INDEPENDENT else simplest
        for form in sorted(forms)
    ]
    return min(candidates, key=lambda noise: noise.deviance + noise.parameters * math.log(task.n))


def shape_of(task: Task, fitted: Curve, times: Timeline, noise: Noise) -> Shape:
    """The size and tails that best describe a curve's innovations."""
    level = Shape(np.ones(task.n))
    if fitted.rss <= task.least_rss or task.n < 2 * FEWEST:
        return level
    values = standardised(task, fitted, level)
    innovations = times.whiten(values, noise.partials)[0] if noise.dependent else values
    rows = times.firsts if noise.shared else np.arange(task.n)
    return best_shape(rows, innovations[rows], fitted.breaks, task.n)


def _partials(fitted: Curve, times: Timeline, residuals: Vector, order: int | None = None) -> Partials:
    """The residuals' partial autocorrelations, with the negative ones shrunk.

    Spare breaks leave residuals that alternate, and an autoregression that believed them would call for more.
    """
    partials = times.partials(times.between(residuals), times.highest_order if order is None else order)
    bias = 2 * (fitted.parameters - fitted.model.fixed) / len(times.firsts)
    return np.where(partials < 0, np.minimum(partials + bias * (1 + partials), 0), partials)


def _refit(task: Task, fitted: Curve, residuals: Vector, times: Timeline, shape: Shape, form: _Form) -> Noise:
    """Generalised least squares, reweighted for heavy tails. It corrects the residuals, so few digits are needed."""
    design = fitted.design(task.series) * (np.sqrt(task.series.weights) / shape.sizes)
    first = np.zeros(task.n, bool)
    first[times.firsts] = True
    classes = [first, ~first] if form.shared else [np.ones(task.n, bool)]  # each has a variance of its own

    def white(values: np.ndarray, partials: Partials) -> tuple[np.ndarray, float]:
        return (values, 0.0) if form == _INDEPENDENT else times.whiten(values, partials)

    def assess(residuals: Vector) -> tuple[float, Partials, Vector, Vector]:
        partials = _partials(fitted, times, residuals, form.order)
        innovations, log_determinant = white(residuals, partials)
        deviance, weights = 2 * np.log(shape.sizes).sum() - 2 * log_determinant, np.empty(task.n)
        for rows in classes:
            part, weights[rows] = student(innovations[rows], shape.tails, task.least_rss / task.n)
            deviance += part
        return float(deviance), partials, innovations, weights

    deviance, partials, innovations, weights = assess(residuals)
    for _ in range(2 if shape.heavy else 1):
        residuals = residuals - regress(white(design, partials)[0], innovations, weights) @ design
        deviance, partials, innovations, weights = assess(residuals)
    return Noise(deviance, form.order + int(form.shared) + shape.parameters, partials, form.shared, shape)


def regress(columns: np.ndarray, target: Vector, weights: Vector) -> Vector:
    """Weighted least-squares coefficients of well-scaled columns, to the few digits that a correction needs."""
    weighted = columns * weights
    gram = weighted @ columns.T
    unit = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return unit * np.linalg.lstsq(gram * unit * unit[:, None], unit * (weighted @ target), rcond=1e-12)[0]
