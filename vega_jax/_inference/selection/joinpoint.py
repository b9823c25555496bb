"""The formulas of the National Cancer Institute's Joinpoint program: weighted BIC, and annual percent changes."""

import math

import numpy as np
import scipy
from jaxtyping import Float

from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.season import YEAR
from vega_jax._series.series import Series
from vega_jax._series.task import Task

MIN_SIZE = 3  # a knot's own row, and the two that lie between it and the next
MOST_SEGMENTS = 8


def most_segments(n: int) -> int:
    """A knot for every five rows after the first two."""
    return min(1 + max(n - 2, 0) // 5, MOST_SEGMENTS)


def degrees_of_freedom(n: int, segments: int) -> int:
    """Left by separate lines on the rows that are not knots."""
    return n - (segments - 1) - 2 * segments


def wbic(task: Task, curve: Curve) -> float:
    """Kim et al. (2023): a knot costs from 2 to 3 parameters, as the sharpest explains less or more around it."""
    series = task.series
    bounds = [-np.inf, *curve.places, np.inf]
    weight = 0.0
    for before, knot, after in zip(bounds, bounds[1:], bounds[2:]):
        rows = (before < series.x) & (series.x <= after)
        straight, bent = _rss(series, rows), _rss(series, rows, np.maximum(series.x - knot, 0))
        weight = max(weight, 1 - bent / straight if straight > task.negligible_loss else 0)
    parameters = (2 + weight) * (curve.segments - 1) + 2
    return math.log(max(float(curve.loss), task.negligible_loss) / task.n) + parameters * math.log(task.n) / task.n


def percent_changes(series: Series, curve: Curve, upper: float) -> Float[np.ndarray, "segments+1 3"]:
    """Each segment's annual percent change and last their average, with the ends of an interval up to this quantile.

    Standard errors come from separate lines without the rows on knots, and the average's from Clegg et al. (2009).
    """
    bounds = [-np.inf, *curve.places, np.inf]
    spreads, rss = [], 0.0
    for start, end in zip(bounds, bounds[1:]):
        rows = (start < series.x) & (series.x < end)
        x, weights = series.x[rows], series.weights[rows]
        spreads.append(weights @ (x - np.average(x, weights=weights)) ** 2)
        rss += _rss(series, rows)
    free = degrees_of_freedom(series.n, curve.segments)
    errors = np.sqrt(rss / free / np.array(spreads))
    student = scipy.special.stdtrit(free, upper)
    shares = np.diff([series.x[0], *curve.places, series.x[-1]]) / np.ptp(series.x)
    of_average = (scipy.special.ndtri(upper) if curve.segments > 1 else student) * np.linalg.norm(shares * errors)
    slopes, halves = np.append(curve.slopes, shares @ curve.slopes), np.append(student * errors, of_average)
    year = YEAR if series.axis.dated else 1
    return 100 * np.expm1(year * (slopes[:, None] + halves[:, None] * [0, -1, 1]))


def _rss(series: Series, rows: np.ndarray, *more: Vector) -> float:
    """Of a weighted line through these rows, with any further columns."""
    x = series.x[rows]
    root = np.sqrt(series.weights[rows])
    design = np.column_stack([root, root * (x - x.mean()), *(root * column[rows] for column in more)])
    target = root * (series.y[rows] - series.y[rows].mean())
    return float(np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2))
