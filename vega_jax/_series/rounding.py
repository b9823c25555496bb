"""The error in numbers that were typed to a few decimals."""

import numpy as np

from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.series import Series

_MOST_DIGITS = 10  # significant ones, beyond which a number counts as exact
_SLACK = 1e-4  # of a grain, for binary rounding
_SAMPLE = 2000
_FEW_VALUES = 10
_FINE_X = 20  # grains in a step of x, from which its last digit looks rounded and not chosen


def grain(values: Vector) -> float:
    """The place of the last digit that any value uses, at most 1; 0 if they have all their digits."""
    values = values[:: len(values) // _SAMPLE + 1]
    largest = np.abs(values).max()
    place = 1.0
    while largest and place > largest * 10.0**-_MOST_DIGITS:
        counts = values / place
        if (np.abs(counts - np.round(counts)) <= _SLACK * np.minimum(np.abs(counts), 1)).all():
            return place
        place /= 10
    return 0.0


def rounding_rss(series: Series) -> float:
    """The loss that rounding could leave about a sloping curve: twice its mean, for a margin.

    A y with a few values, such as a flag or a setting, was not rounded: its steps are real.
    """
    distinct = len(np.unique(series.y))
    if distinct <= _FEW_VALUES and 2 * distinct < series.n:
        return 0.0
    in_x = 0.0 if series.axis.dated else grain(series.x)
    if in_x * _FINE_X > typical_step(series.x):
        in_x = 0.0
    runs, rises = np.diff(series.x), np.diff(series.y)
    slope = np.median(np.abs(rises[runs > 0] / runs[runs > 0]))
    return float(series.weights.sum() * (grain(series.y) ** 2 + (slope * in_x) ** 2) / 6)
