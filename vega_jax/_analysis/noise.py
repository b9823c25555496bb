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
_TAILS = (8.0, 4.0, 2.5)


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
    # Spare breaks leave residuals that alternate, and an autoregression that believed them would call for more.
    bias = (
        2 * (task.model.free_coefficients(fitted.segments) - task.model.fixed + fitted.segments - 1) / len(times.firsts)
    )
    order = autoregression.best_order(_less_negative(times.partials(times.between(residuals)), bias), len(times.firsts))
    forms = {(order, order > 0 and times.ties >= _FEWEST), (0, times.ties >= _FEWEST), (0, False)}
    forms -= {(0, False)} if not shape.parameters else set()
    design = curve.design(task, fitted) * (np.sqrt(task.series.weights) / shape.sizes) if forms else np.zeros(0)
    candidates = [_refit(task, residuals, design, times, shape, bias, *form) for form in sorted(forms)]
    return min(
        candidates + [best] * (not shape.parameters),
        key=lambda noise: noise.deviance + noise.parameters * math.log(task.n),
    )


def _less_negative(partials: Partials, bias: float) -> Partials:
    return np.where(partials < 0, np.minimum(partials + bias * (1 + partials), 0), partials)


def _refit(
    task: Task,
    residuals: Vector,
    design: np.ndarray,
    times: Timeline,
    shape: Shape,
    bias: float,
    order: int,
    shared: bool,
) -> Noise:
    """Generalised least squares, reweighted for heavy tails. It corrects the residuals, so few digits are needed."""
    first = np.zeros(task.n, bool)
    first[times.firsts] = True
    classes = [first, ~first] if shared else [np.ones(task.n, bool)]
    current, partials, floor = residuals, np.zeros(0), task.least_rss / task.n

    def white(values: np.ndarray) -> tuple[np.ndarray, float]:
        return times.whiten(values, partials) if order or shared else (values, 0.0)

    for remaining in range(1 if shape.tails == math.inf else 2, -1, -1):
        partials = _less_negative(times.partials(times.between(current), order), bias) if order else partials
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
    if len(rows) < 2 * _FEWEST or not values.any():
        return best

    def score(shape: Shape) -> float:
        sizes = shape.sizes[rows]
        deviance = _student(values / sizes, shape.tails, 1e-300)[0] + 2 * np.log(sizes).sum()
        return deviance + shape.parameters * math.log(len(rows))

    candidates = _shapes(rows, values, fitted.breaks, n, math.inf)
    if np.mean(values**4) > (3 + math.sqrt(24 / len(rows))) * np.mean(values**2) ** 2:  # the tails may be heavy
        tails = min(_TAILS, key=lambda tails: _student(values, tails, 1e-300)[0])
        candidates += _shapes(rows, values, fitted.breaks, n, tails)
    return min(candidates, key=score)


def _shapes(rows: np.ndarray, values: Vector, breaks: np.ndarray, n: int, tails: float) -> list[Shape]:
    """Each way that the size may vary, fitted to the innovations at `rows`."""
    heavy = int(tails < math.inf)
    trend = np.exp(_trend(rows / n, values, tails) * (np.arange(n) / n - 0.5))
    shapes = [Shape(np.ones(n), tails, heavy), Shape(trend, tails, heavy + 1, True)]
    for split in [breaks, *(np.arange(1, parts) * n // parts for parts in (2, 3, 5, 8, 16))]:
        starts = np.append(0, np.searchsorted(rows, split))
        counts = np.diff(starts, append=len(rows))
        if len(split) and counts.min() >= _FEWEST:
            weights = np.ones(len(rows))
            for _ in range(5 if heavy else 1):
                variances = np.add.reduceat(weights * values**2, starts) / np.add.reduceat(weights, starts)
                variances = np.maximum(variances, 1e-4 * variances.max())
                weights = 1 / (tails + values**2 / np.repeat(variances, counts)) if heavy else weights
            sizes = np.repeat(np.sqrt(variances / variances.mean()), np.diff([0, *split, n]))
            shapes.append(Shape(sizes, tails, heavy + len(split), split is not breaks))
    return shapes


def _trend(along: Vector, values: Vector, tails: float) -> float:
    """The slope of the log of the noise's size, by Fisher scoring."""
    along, slope = along - along.mean(), 0.0
    for _ in range(4):
        scaled = values * np.exp(-slope * along)
        score = along @ (_student(scaled, tails, 1e-300)[1] * scaled**2)
        slope = float(np.clip(slope + score / (2 * along @ along) * (1 + 3 / tails), -8, 8))
    return slope
