"""The error in numbers that were typed to a few decimals."""

from typing import Any

import numpy as np

from vega_jax._common.arrays import in_order, median, module_of, when
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.series import Series

_MOST_DIGITS = 10  # significant ones, beyond which a number counts as exact
_SLACK = 1e-4  # of a grain, for binary rounding
_SAMPLE = 2000
_FEW_VALUES = 10
_ON_A_LATTICE = 1e-3  # of its step
_FINE_X = 20  # grains in a step of x, from which its last digit looks rounded and not chosen


def grain(values: Vector) -> Any:
    """The place of the last digit that any value uses, at most 1; 0 if they have all their digits."""
    xp = module_of(values)
    values = values[:: len(values) // _SAMPLE + 1]
    largest = abs(values).max()
    first = xp.minimum(xp.ceil(xp.log10(xp.where(largest > 0, largest, 1))), 0)
    places = 10.0 ** (first - np.arange(_MOST_DIGITS + 1))
    counts = values / places[:, None]
    whole = (abs(counts - xp.round(counts)) <= _SLACK * xp.minimum(abs(counts), 1)).all(1)
    return xp.where(whole & (places > largest * 10.0**-_MOST_DIGITS) & (largest > 0), places, 0).max()


def resolution(series: Series) -> Any:
    """What y was rounded to; 0 if it was not."""
    xp, gaps = series.xp, _gaps(series)
    least = xp.where(gaps > 0, gaps, np.inf).min(initial=np.inf)
    steps = gaps / least
    on_a_lattice = (gaps > 0).any() & (abs(steps - xp.round(steps)) < _ON_A_LATTICE).all()
    return xp.where(on_a_lattice, least, grain(series.y))[()]


def rounding_rss(series: Series) -> Any:
    """The loss that rounding could leave about a sloping curve: twice its mean, for a margin.

    A y with a few values, such as a flag or a setting, was not rounded: its steps are real.
    """
    xp, in_y = series.xp, grain(series.y)
    in_x = 0.0 if series.axis.dated else grain(series.x)
    in_x = in_x * (in_x * _FINE_X <= typical_step(series.x))

    def slope() -> Any:
        runs, rises = xp.diff(series.x), xp.diff(series.y)
        return median(xp, abs(rises / xp.where(runs > 0, runs, 1)), runs > 0)

    def unless_few() -> Any:
        distinct = 1 + (_gaps(series) > 0).sum()
        squares = in_y**2 + (when(in_x > 0, slope, 0.0) * in_x) ** 2
        return series.weights.sum() * squares / 6 * ((distinct > _FEW_VALUES) | (2 * distinct >= series.n))

    return when(in_x + in_y > 0, unless_few, 0.0)


def _gaps(series: Series) -> Vector:
    """Between the values of y in order."""
    xp = series.xp
    return abs(xp.diff(in_order(xp, series.y, np.True_)))
