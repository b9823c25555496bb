"""What the residuals say about the noise, and a curve's likelihood under it.

The noise is an autoregression whose size may drift along x, with normal or Student-t innovations. Each part
stays only if it lowers BIC, so plain noise gives the plain likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from vega_jax._analysis import autoregression, curve
from vega_jax._analysis.autoregression import Partials, Timeline
from vega_jax._analysis.axis import Vector
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.task import Task

_FEWEST = 20  # rows from which to estimate a variance of their own
_TAILS = (math.inf, 8.0, 4.0, 2.5)


class Shape(NamedTuple):
    """The noise's size at each row relative to the rest, and its degrees of freedom."""

    sizes: Vector
    tails: float = math.inf
    parameters: int = 0
    drifts: bool = False  # whether the size changes within a segment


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
    return curve.residuals(task, fitted) * np.sqrt(task.series.weights) / shape.sizes


def estimate(task: Task, fitted: Curve, times: Timeline, shape: Shape | None = None) -> Noise:
    """The best autoregression for noise of this shape, with the coefficients refitted under it."""
    best = plain(task, fitted)
    if fitted.rss <= task.least_rss:
        return best
    shape = shape or best.shape
    residuals = standardised(task, fitted, shape)
    order = autoregression.best_order(times.partials(times.between(residuals)), len(times.firsts))
    forms = {(order, order > 0 and times.ties >= _FEWEST), (0, times.ties >= _FEWEST), (0, False)}
    forms -= {(0, False)} if not shape.parameters else set()
    design = curve.design(task, fitted) * (np.sqrt(task.series.weights) / shape.sizes) if forms else np.zeros(0)
    candidates = [_refit(task, residuals, design, times, shape, *form) for form in sorted(forms)]
    return min(
        candidates + [best] * (not shape.parameters),
        key=lambda noise: noise.deviance + noise.parameters * math.log(task.n),
    )


def _refit(
    task: Task, residuals: Vector, design: np.ndarray, times: Timeline, shape: Shape, order: int, shared: bool
) -> Noise:
    """Generalised least squares, reweighted for heavy tails. It corrects the residuals, so few digits are needed."""
    first = np.zeros(task.n, bool)
    first[times.firsts] = True
    classes = [first, ~first] if shared else [np.ones(task.n, bool)]
    current, partials, floor = residuals, np.zeros(0), task.least_rss / task.n

    def white(values: np.ndarray) -> tuple[np.ndarray, float]:
        return times.whiten(values, partials) if order or shared else (values, 0.0)

    for remaining in range(2 if shape.tails == math.inf else 4, -1, -1):
        partials = times.partials(times.between(current))[:order] if order else partials
        innovations, log_determinant = white(current)
        deviance, weights = 2 * np.log(shape.sizes).sum() - 2 * log_determinant, np.empty(task.n)
        for rows in classes:
            part, weights[rows] = _student(innovations[rows], shape.tails, floor)
            deviance += part
        if remaining:
            columns = white(design)[0]
            weighted = columns * weights
            gram = weighted @ columns.T
            unit = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
            step = np.linalg.lstsq(gram * unit * unit[:, None], unit * (weighted @ innovations), rcond=1e-12)[0]
            current = current - (unit * step) @ design
    return Noise(float(deviance), order + shared + shape.parameters, partials, shared, shape)


def _student(values: Vector, tails: float, floor: float) -> tuple[float, Vector]:
    """The deviance of values at their best scale, and their weights in a least-squares step."""
    squares, n = values**2, len(values)
    variance = max(squares.mean(), floor)
    if tails == math.inf:
        return n * (math.log(2 * math.pi * variance) + 1), np.full(n, 1 / variance)
    floor = max(floor, 1e-3 * variance)  # where most residuals are equal, the likelihood has no maximum
    for _ in range(6):
        weights = 1 / (tails + squares / variance)
        variance = max((weights @ squares) / weights.sum(), floor)
    constant = math.log(math.pi * tails * variance) + 2 * (math.lgamma(tails / 2) - math.lgamma((tails + 1) / 2))
    return n * constant + (tails + 1) * np.log1p(squares / (tails * variance)).sum(), (tails + 1) / (
        tails * variance + squares
    )


def shape_of(task: Task, fitted: Curve, times: Timeline, noise: Noise) -> Shape:
    """The size and tails that best describe a curve's innovations: level, trending, by segment, or in equal parts."""
    n, best = task.n, plain(task, fitted).shape
    if fitted.rss <= task.least_rss or n < 2 * _FEWEST:
        return best
    values = standardised(task, fitted, best)
    rows = times.firsts if noise.shared else np.arange(n)
    values = (times.whiten(values, noise.partials)[0] if noise.dependent else values)[rows]
    thinning = -(-len(rows) // 50_000)  # enough to see a shape
    rows, values = rows[::thinning], values[::thinning]
    floor, lowest = 1e-4 * np.mean(values**2) + 1e-300, math.inf
    splits = [np.zeros(0, int), fitted.breaks, *(np.arange(1, parts) * n // parts for parts in (2, 3, 4, 6, 8, 12, 16))]
    for tails in _TAILS:
        options = [(np.exp(_trend(rows / n, values, tails) * (np.arange(n) / n - 0.5)), 1, True)]
        for split in splits:
            parts = np.split(values, np.searchsorted(rows, split))
            if min(map(len, parts)) >= _FEWEST:
                sizes = np.array([_student(part, tails, floor)[1].mean() ** -0.5 for part in parts])
                drifts = len(split) > 0 and split is not fitted.breaks
                options.append((np.repeat(sizes / sizes[0], np.diff([0, *split, n])), len(split), drifts))
        for sizes, parameters, drifts in options:
            parameters += tails < math.inf
            score = _student(values / sizes[rows], tails, 1e-300)[0] + 2 * np.log(sizes[rows]).sum()
            if (score := score + parameters * math.log(len(rows))) < lowest:
                best, lowest = Shape(sizes / np.exp(np.log(sizes).mean()), tails, parameters, drifts), score
    return best if lowest < math.inf and len(rows) >= 2 * _FEWEST else plain(task, fitted).shape


def _trend(along: Vector, values: Vector, tails: float) -> float:
    """The slope of the log of the noise's size, by Fisher scoring."""
    along, slope = along - along.mean(), 0.0
    for _ in range(6):
        scaled = values * np.exp(-slope * along)
        score = along @ (_student(scaled, tails, 1e-300)[1] * scaled**2)
        slope = float(np.clip(slope + score / (2 * along @ along) * (1 + 3 / tails), -8, 8))
    return slope
