"""Isolated outliers: up to three rows far from their neighbours on both sides. No break needs to be known."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from vega_jax._common.arrays import either, in_order, median, until_done, when
from vega_jax._families import gaussian
from vega_jax._inference.noise.windows import running_median
from vega_jax._series import rounding
from vega_jax._series.columns import Vector
from vega_jax._series.designs.blocks import unbroken_design
from vega_jax._series.task import Task

Mask = Bool[Any, " n"]

_FEWEST_ROWS = 10
_LONG_SERIES = 450  # rows, from which a run of three is isolated too, unless it could be a segment
_SLOPE_WINDOW = 9
_SIZE_WINDOW = 25
_FALSE_ALARMS = 1e-3  # in a series of normal noise
_MOST_SHARE = 0.07  # more spikes than this, as in every December, are part of the series
_APART = 3  # how many times larger than the ordinary an outlier is
# In normal noise of size 1: its median size, its median step, and the root mean square of the smaller steps.
_MEDIAN_SIZE, _MEDIAN_STEP, _TRIMMED_STEP = 0.674, 0.954, 0.859
_THIRD_QUARTILE = 1.44  # of the sizes of normal values, over their mean
_PASSES = 2
_MOST_TOGETHER = 2
_SPIKE = 2  # times its neighbours, at least
_FEWEST_EVENTS = 5  # of a spike: a few among zeros are no surprise
_LEFT_IF_FITTED = 1 / 3  # of an outlier's size, once a short segment has bent towards it


class Suspects(NamedTuple):
    """Rows that are far from their neighbours."""

    found: Mask
    departures: Vector
    limits: Vector  # what each row's departure had to pass; if none came near, a bound below that

    def confirmed(self, task: Task, residuals: Vector, fitted: bool = False) -> Mask:
        """Those that a fit, with these weighted residuals, neither explains nor dwarfs by its own misfit."""

        def far_enough() -> Mask:
            misfit = median(task.xp, abs(residuals), task.series.real) / _MEDIAN_SIZE
            limits = _LEFT_IF_FITTED * self.limits if fitted else self.limits
            return self.found & (abs(residuals) > limits) & (self.departures > _APART * misfit)

        return when(self.found, far_enough, self.found)


def suspects(task: Task) -> Suspects:
    """Compare each row with its neighbours, after taking out the covariates and the season. It may be traced."""
    series, xp, rows = task.series, task.xp, len(task.series.x)
    if task.groups:
        order = np.argsort(np.concatenate([np.flatnonzero(own) for own in series.members]))
        return Suspects(*(np.concatenate(own)[order] for own in zip(*map(suspects, task.groups))))
    none = Suspects(xp.zeros(rows, bool), xp.zeros(rows), xp.zeros(rows))
    root, exact = xp.sqrt(series.weights), xp.sqrt(task.of_the_mean.negligible_loss / task.n)
    centred = (series.y - (np.median(series.y) if xp is np else series.y[0])) * root
    takes_three = rows >= _LONG_SERIES and (task.n >= _LONG_SERIES) & (task.min_size > 3)

    def least() -> Any:
        return xp.maximum(exact, rounding.grain(series.y) * median(xp, root, series.real) / 2)

    def one_pass(_: Any, before: Suspects) -> tuple[Suspects, Any]:
        """A spike leaks into other rows through the covariates, until it is left out."""
        values = unbroken_design(series, task.model.of_the_mean).less_fit_to(centred, ~before.found)
        if subjects := series.structure.subjects:  # one that lies far from the others is no outlier
            values = values - _levels(values, subjects.codes)
        own = either(takes_three, lambda: _among(task, values, least, 3), lambda: _among(task, values, least, 2))
        return own, (own.found == before.found).all()

    own = when(task.n >= _FEWEST_ROWS, lambda: until_done(xp, one_pass, none, _PASSES), none)
    if task.model.has_scales:  # several close together are a burst of variance
        return own._replace(found=own.found & (_neighbours(own.found) <= _MOST_TOGETHER))
    return own


def _levels(values: Vector, codes: Int[np.ndarray, " n"]) -> Vector:
    """The median of each row's subject."""
    present, which = np.unique(codes, return_inverse=True)
    return np.asarray(scipy.ndimage.median(values, codes, present))[which]


def _neighbours(found: Mask) -> Vector:
    return scipy.ndimage.convolve1d(1.0 * found, np.ones(_SLOPE_WINDOW), mode="constant")


def placed(
    xp: Any, x: Vector, misfits: Float[Any, "segments n"], between: Bool[Any, "breaks n"], firsts: Int[Any, " breaks"]
) -> Int[Any, " breaks"]:
    """The first row after each jump, once the outliers `between` two segments go to the one that is nearer to them."""
    costs = xp.cumsum(xp.where(between, misfits[1:] - misfits[:-1], 0)[:, ::-1], 1)[:, ::-1]  # of starting at each
    costs = xp.where(between & (xp.diff(x, prepend=-np.inf) != 0), costs, np.inf)
    return xp.where(costs.min(1) < 0, costs.argmin(1), firsts)


def spikes(task: Task) -> Mask:
    """Under a link, the isolated rows far above their neighbours, which a deviance would chase.

    They are sought among the cube roots, which are about normal for counts and for gamma amounts.
    """
    series = task.series
    if series.centred or task.groups or series.structure.subjects:  # whose neighbours are of another kind
        return np.zeros(task.n, bool)
    roots = dataclasses.replace(series, y=np.cbrt(series.y), sizes=None, centred=True)
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    found = suspects(dataclasses.replace(task, series=roots, model=model)).found
    if series.sizes is not None:
        found &= series.y * series.sizes >= _FEWEST_EVENTS
    return found & (series.y > _SPIKE * scipy.ndimage.median_filter(series.y, _SLOPE_WINDOW, mode="mirror"))


def _among(task: Task, values: Vector, least: Callable[[], Any], run: int) -> Suspects:
    """How far each row is from its neighbours, and how far an outlier must be. The noise's size has a `least`.

    A running median follows a jump, and ignores up to `run` rows.
    """
    xp, n, real = task.xp, task.n, task.series.real
    rises = xp.diff(values)
    steps = (rises - running_median(rises, n - 1, _SLOPE_WINDOW)) * real[1:]
    level = xp.append(0, xp.cumsum(steps))
    departures = abs(level - running_median(level, n, 2 * run + 1)) * real
    lengths = n if xp is np else np.arange(1, len(values) + 1)
    quantile = -scipy.special.stdtrit(lengths / 2, _FALSE_ALARMS / (2 * lengths))
    quantile = quantile if xp is np else xp.asarray(quantile)[n - 1]
    smaller = xp.maximum(3 * (n - 1) // 4, 1)

    def in_full() -> Vector:
        nearby = running_median(abs(steps), n - 1, _SIZE_WINDOW)
        sizes = xp.maximum(xp.append(nearby, nearby[-1]), median(xp, abs(steps), real[1:])) / _MEDIAN_STEP
        sizes = xp.where(row < n - 1, sizes, sizes[n - 2])
        # The smaller three quarters of the steps give a steadier size than their median does.
        squares = xp.where(row[:-1] < smaller, in_order(xp, steps**2, real[1:]), 0).sum()
        sizes = xp.maximum(sizes, xp.maximum(xp.sqrt(squares / smaller) / _TRIMMED_STEP, least()))
        ordinary = in_order(xp, departures, real)[n - 1 - xp.maximum(xp.floor(_MOST_SHARE * n).astype(int), 2)]
        limits = xp.maximum(quantile * sizes, _APART * ordinary)
        for end in range(run):  # at an end, a steepening curve leaves its neighbours behind too
            inwards = end + 1 + np.arange(run)
            for own, others in ((end, inwards), (n - 1 - end, n - 2 - inwards)):
                limits = xp.where(row == own, xp.maximum(limits, _APART * abs(rises[others]).max()), limits)
        return limits

    # Whatever the cap, the smaller steps' squares are at least this. Usually no row comes near the limit that gives.
    row, cap = xp.arange(len(values)), (_THIRD_QUARTILE * abs(steps).sum() / (n - 1)) ** 2
    bound = xp.minimum(steps**2, cap).sum() - (n - 1 - smaller) * cap
    low = xp.full(len(values), quantile * xp.sqrt(xp.maximum(bound, 0) / smaller) / _TRIMMED_STEP)
    limits = when(departures > low, in_full, low)
    return Suspects(departures > limits, departures, limits)
