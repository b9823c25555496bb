"""A task as the padded, scaled arrays that a kernel takes, and a kernel's answer as a curve."""

from typing import Any

import numpy as np

from vega_jax._regression.cuts import Cuts, find_cuts
from vega_jax._regression.kernels import Found
from vega_jax._regression.losses.table import LARGEST_BLOCK
from vega_jax._regression.model import Columns, Data, padded
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series
from vega_jax._series.task import Task

_FEWEST_ROWS, _FEWEST_IN_REPLICATES = 128, 64  # one search waits for the compiler, and thousands for the rows


def rows_for(n: int, replicates: bool = False) -> int:
    """The padded length of n rows. There are four lengths an octave, so that nearby n share a compiled program."""
    step = max(LARGEST_BLOCK, 1 << max(n.bit_length() - 3, 0))
    fewest = _FEWEST_IN_REPLICATES if replicates and n < _FEWEST_IN_REPLICATES else _FEWEST_ROWS
    return max((n // step + 1) * step, fewest)


def data(series: Series, rows: int, dtype: Any, y: Vector | None = None) -> Data:
    """The scaled, padded columns, with another y if given."""
    scaled = series.scale.apply(np, series.columns if y is None else series.columns._replace(y=y))
    return padded(np, rows, Columns(*(column.astype(dtype) for column in scaled)))


def cuts(task: Task, rows: int, capacity: int) -> Cuts:
    """The allowed partitions into at most `capacity` segments."""
    x = np.pad(task.series.x, (0, rows - task.n), "edge")
    return find_cuts(np, x, task.n, min(task.min_size, task.n), task.model.degree, capacity)


def curve_of(task: Task, found: Found, segments: int) -> Curve:
    """A kernel's answer, without its spare segments."""
    x = task.series.x
    breaks = np.asarray(found.partition.breaks[..., : segments - 1], np.int64)
    places = x[breaks]
    if task.model.continuous:
        shares = np.asarray(found.partition.shares[..., : segments - 1], np.float64)
        places = np.where(shares == 1, places, np.minimum(x[breaks - 1] + shares * (places - x[breaks - 1]), places))
    origins = x[np.concatenate([np.zeros((*breaks.shape[:-1], 1), int), breaks], -1)]
    theta = found.theta
    local, fixed = task.series.scale.restore(
        np,
        task.model,
        np.asarray(theta.coefficients[..., :segments, :], np.float64),
        np.asarray(theta.fixed, np.float64),
    )
    rss = np.asarray(task.series.scale.restore_rss(np.asarray(theta.rss, np.float64)))
    return Curve(task.model, breaks, places, origins, local, fixed, rss)
