"""A task as the padded, scaled arrays that a kernel takes, and a kernel's answer as a curve."""

from typing import Any

import numpy as np

from vega_jax._regression.cuts import Cuts, find_cuts
from vega_jax._regression.kernels import Found
from vega_jax._regression.losses import tails
from vega_jax._regression.losses.table import LARGEST_BLOCK
from vega_jax._regression.model import Columns, Data, padded
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series
from vega_jax._series.task import Task

_FEWEST_ROWS, _FEWEST_IN_REPLICATES = 128, 64  # one search waits for the compiler, and thousands for the rows
_TYPICAL_RUN = 5  # rows; two that happen to be close matter only to a segment of their own


def rows_for(n: int, replicates: bool = False) -> int:
    """The padded length of n rows. There are four lengths an octave, so that nearby n share a compiled program."""
    step = max(LARGEST_BLOCK, 1 << max(n.bit_length() - 3, 0))
    fewest = _FEWEST_IN_REPLICATES if replicates and n < _FEWEST_IN_REPLICATES else _FEWEST_ROWS
    return max((n // step + 1) * step, fewest)


def data(series: Series, rows: int, dtype: Any, y: Vector | None = None) -> Data:
    """The scaled, padded columns, with another y if given."""
    scaled = series.scaled if y is None else series.scale.apply(np, series.columns._replace(y=y))
    return padded(np, rows, Columns(*(column.astype(dtype) for column in scaled)))


def cuts(task: Task, rows: int, capacity: int) -> Cuts:
    """The allowed partitions into at most `capacity` segments."""
    x = np.pad(task.series.x, (0, rows - task.n), "edge")
    return find_cuts(np, x, task.n, min(task.min_size, task.n), task.model.degree, capacity)


def sums_resolve(task: Task) -> bool:
    """Whether every run of a few distinct x is wide and heavy enough to be told from rounding in `tails`."""
    series, model = task.series, task.model
    firsts = np.flatnonzero(np.diff(series.x, prepend=-np.inf))
    ends = np.searchsorted(firsts, firsts + max(task.min_size, _TYPICAL_RUN))
    ends = np.maximum(ends, np.arange(len(firsts)) + model.degree + 1)
    starts, ends = firsts[ends <= len(firsts)], np.append(firsts, task.n)[ends[ends <= len(firsts)]]
    before = np.append(0, np.cumsum(series.weights)) / series.weights.sum()
    return tails.resolves(
        model, (series.x[ends - 1] - series.x[starts]) / np.ptp(series.x), before[ends] - before[starts]
    )


def curve_of(task: Task, found: Found) -> Curve:
    """A batch of a kernel's answers, in the user's units. Spare segments start at the last row."""
    x = task.series.x
    breaks = np.minimum(np.asarray(found.partition.breaks, np.int64), task.n - 1)
    places = x[breaks]
    if task.model.continuous:
        shares = np.asarray(found.partition.shares, np.float64)
        places = np.where(shares == 1, places, np.minimum(x[breaks - 1] + shares * (places - x[breaks - 1]), places))
    origins = x[np.concatenate([np.zeros((*breaks.shape[:-1], 1), int), breaks], -1)]
    theta = found.theta
    local, fixed = task.series.scale.restore(
        np, task.model, np.asarray(theta.coefficients, np.float64), np.asarray(theta.fixed, np.float64)
    )
    rss = np.asarray(task.series.scale.restore_rss(np.asarray(theta.rss, np.float64)))
    return Curve(task.model, breaks, places, origins, local, fixed, rss)


def each_count(task: Task, found: Found) -> dict[int, Curve]:
    """The curve for each number of segments asked, from answers whose leading axis counts them from 1."""
    model, breaks, places, origins, local, fixed, rss = curve_of(task, found)
    return {
        i + 1: Curve(model, breaks[i, :i], places[i, :i], origins[i, : i + 1], local[i, : i + 1], fixed[i], rss[i, ...])
        for i in range(task.fewest - 1, task.most)
    }
