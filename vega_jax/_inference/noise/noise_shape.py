"""The size of the noise along x, and the weight of its tails."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vega_jax._regression.model import LONG
from vega_jax._series.columns import Vector

FEWEST = 20  # rows from which to estimate a variance of their own
_FEWEST_FOR_SHAPE = 25

_DEGREES_OF_FREEDOM = (8.0, 4.0, 2.5)  # the degrees of freedom that are tried
_EQUAL_PARTS = (2, 3, 5, 8, 16)
_LEAST_SCALE = 1e-3  # of the variance; where most residuals are equal, Student's likelihood has no maximum
_LEAST_PART = 1e-4  # of the largest part's variance
_STEEPEST = 8  # change in the log of the size, from the first row to the last
_SCALE_STEPS, _PART_STEPS, _TREND_STEPS = 6, 5, 4
_TINY = 1e-300


class Shape(NamedTuple):
    """The noise's size at each row relative to the rest, and its degrees of freedom."""

    sizes: Vector
    degrees: float = math.inf  # of freedom
    parameters: int = 0
    drifts: bool = False  # whether the size changes within a segment

    @property
    def heavy(self) -> bool:
        return self.degrees < math.inf


def student(values: Vector, degrees: float, floor: float = _TINY) -> tuple[float, Vector]:
    """The deviance of values at their best scale, and their weights in a least-squares step."""
    squares = values**2
    n = len(values)
    variance = max(squares.mean(), floor)
    if degrees == math.inf:
        return n * (math.log(2 * math.pi * variance) + 1), np.full(n, 1 / variance)
    variance = _squared_scale(squares, degrees, floor)
    constant = math.log(math.pi * degrees * variance) + 2 * (math.lgamma(degrees / 2) - math.lgamma((degrees + 1) / 2))
    deviance = n * constant + (degrees + 1) * np.log1p(squares / (degrees * variance)).sum()
    return deviance, (degrees + 1) / (degrees * variance + squares)


def deviances_like(squares: Vector, degrees: float, floor: float) -> Callable[[Vector], Vector]:
    """From any squares to their deviances, less a constant, at the scale that is best for these."""
    if degrees == math.inf:
        return lambda own: own / max(squares.mean(), floor)
    variance = _squared_scale(squares, degrees, floor)
    return lambda own: (degrees + 1) * np.log1p(own / (degrees * variance))


def _squared_scale(squares: Vector, degrees: float, floor: float) -> float:
    variance = max(squares.mean(), floor)
    floor = max(floor, _LEAST_SCALE * variance)
    for _ in range(_SCALE_STEPS):
        weights = 1 / (degrees + squares / variance)
        variance = max((weights @ squares) / weights.sum(), floor)
    return variance


def best_shape(rows: np.ndarray, innovations: Vector, breaks: np.ndarray, n: int) -> Shape:
    """What best describes the innovations at some of n rows: level, trending, by segment, or in equal parts."""
    thinning = -(-len(rows) // LONG)  # so many rows are enough to see a shape
    rows, values = rows[::thinning], innovations[::thinning]
    if len(rows) < _FEWEST_FOR_SHAPE or not values.any():
        return Shape(np.ones(n))

    def bic(shape: Shape) -> float:
        sizes = shape.sizes[rows]
        deviance = student(values / sizes, shape.degrees)[0] + 2 * np.log(sizes).sum()
        return deviance + shape.parameters * math.log(len(rows))

    candidates = _shapes(rows, values, breaks, n, math.inf)
    normal_kurtosis = 3
    its_error = math.sqrt(24 / len(rows))
    if np.mean(values**4) > (normal_kurtosis + its_error) * np.mean(values**2) ** 2:
        degrees = min(_DEGREES_OF_FREEDOM, key=lambda degrees: student(values, degrees)[0])
        candidates += _shapes(rows, values, breaks, n, degrees)
    return min(candidates, key=bic)


def _shapes(rows: np.ndarray, values: Vector, breaks: np.ndarray, n: int, degrees: float) -> list[Shape]:
    """Each way that the size may vary, fitted to the innovations at `rows`."""
    for_degrees = 0 if degrees == math.inf else 1
    trend = np.exp(_trend(rows / n, values, degrees) * (np.arange(n) / n - 0.5))
    shapes = [Shape(np.ones(n), degrees, for_degrees), Shape(trend, degrees, for_degrees + 1, drifts=True)]
    for split in [breaks, *(np.arange(1, parts) * n // parts for parts in _EQUAL_PARTS)]:
        starts = np.append(0, np.searchsorted(rows, split))
        if len(split) and np.diff(starts, append=len(rows)).min() >= FEWEST:
            variances = _variances(values, starts, degrees)
            sizes = np.repeat(np.sqrt(variances / variances.mean()), np.diff([0, *split, n]))
            shapes.append(Shape(sizes, degrees, for_degrees + len(split), drifts=split is not breaks))
    return shapes


def _variances(values: Vector, starts: np.ndarray, degrees: float) -> Vector:
    """The squared scale of each part."""

    def weighted(weights: Vector) -> Vector:
        variances = np.add.reduceat(weights * values**2, starts) / np.add.reduceat(weights, starts)
        return np.maximum(variances, _LEAST_PART * variances.max())

    variances = weighted(np.ones(len(values)))
    counts = np.diff(starts, append=len(values))
    for _ in range(0 if degrees == math.inf else _PART_STEPS - 1):
        variances = weighted(1 / (degrees + values**2 / np.repeat(variances, counts)))
    return variances


def _trend(along: Vector, values: Vector, degrees: float) -> float:
    """The slope of the log of the noise's size, by Fisher scoring."""
    along = along - along.mean()
    slope = 0.0
    for _ in range(_TREND_STEPS):
        scaled = values * np.exp(-slope * along)
        score = along @ (student(scaled, degrees)[1] * scaled**2)
        slope = min(max(slope + float(score / (2 * along @ along) * (1 + 3 / degrees)), -_STEEPEST), _STEEPEST)
    return slope
