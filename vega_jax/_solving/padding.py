"""A task as the padded, scaled arrays that a kernel takes, and a kernel's answer as a curve."""

import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from vega_jax._regression.costs import gram
from vega_jax._regression.costs.many import sums
from vega_jax._regression.costs.table import LARGEST_BLOCK
from vega_jax._regression.kernels import Found
from vega_jax._regression.model import Columns, Data, Partition, padded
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
    return padded(np, rows, Columns(*(column.astype(dtype, copy=False) for column in scaled)))


def all_data(task: Task, rows: int, dtype: Any, means: list[Vector] | None = None) -> Data:
    """A task's columns, with these means for y if given. Several responses are weighted so that their losses add."""
    series = task.series
    each = [data(part.series, rows, dtype, means[i] if means else None) for i, part in enumerate(task.parts)]
    if task.others:
        both: Any = {
            "y": np.stack([own.y for own in each]),
            "weights": np.outer(_factors(task), each[0].weights).astype(dtype),
        }
        return each[0]._replace(**both)
    family = task.model.family
    sizes = 1.0 if series.sizes is None else np.pad(series.sizes, (0, rows - task.n), constant_values=1)
    tuning = series.scale.tuning(family, family.row_tuning(task.tuning, sizes))
    if task.model.has_scales:
        tuning = task.least_variance / series.scale.restore_loss(1.0)
    return each[0]._replace(tuning=jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tuning))


def _factors(task: Task) -> Vector:
    return task.importances * [part.series.scale.y_unit**2 for part in task.parts]


def known(task: Task) -> Partition | None:
    """The breaks that were given."""
    if not task.known:
        return None
    rows, x = task.known_rows, task.series.x
    return Partition(rows.astype(np.int32), (task.known - x[rows - 1]) / (x[rows] - x[rows - 1]))


def sums_resolve(task: Task) -> Bool[Any, ""]:
    """Whether every run of a few distinct x is wide and heavy enough to be told from rounding in `gram`.

    The task may be traced.
    """
    (x, _, weights, _, _), model, xp, n = task.series.columns, task.model, task.xp, task.n
    row, is_first = xp.arange(len(x)), xp.diff(x, prepend=-np.inf) > 0
    firsts, distinct = xp.sort(xp.where(is_first, row, n)), is_first.sum()
    after = xp.minimum(xp.searchsorted(firsts, firsts + xp.maximum(task.min_size, _TYPICAL_RUN)), distinct)
    after = xp.maximum(after, row + model.degree + 1)
    starts, ends = xp.minimum(firsts, n - 1), xp.append(firsts, n)[xp.minimum(after, distinct)]
    before = xp.append(0, xp.cumsum(weights)) / weights.sum()
    clear = gram.resolves(model, (x[ends - 1] - x[starts]) / xp.ptp(x), before[ends] - before[starts])
    return (clear | (after > distinct)).all()


def prefixes_resolve(task: Task) -> bool:
    """Whether prefix sums tell the task's penalty from rounding; or, where it has none, its noise."""
    series, model = task.series, task.model
    if model.has_scales:  # its cost sees to that
        return True
    run = min(max(task.min_size, model.degree + 1), task.n) - 1
    narrowest = 1.0
    if model.degree:
        x = np.unique(series.x) if (series.x[1:] == series.x[:-1]).any() else series.x
        run = min(run, len(x) - 1) if len(x) == task.n else model.degree
        narrowest = (x[run:] - x[:-run]).min() / (x[-1] - x[0])

    def resolves(part: Task, factor: float) -> bool:
        _, y, weights, _, _ = part.series.scaled
        gain = penalty(task) or factor * _typical(weights[1:] * np.diff(y) ** 2)
        return sums.resolves(model, y, weights, narrowest, gain / factor)

    return all(map(resolves, task.parts, _factors(task) if task.others else [1.0]))


def _typical(squares: Vector) -> float:
    """Of those that are not 0."""
    return float(np.median(squares[squares > 0])) if squares.any() else 1.0


def penalty(task: Task) -> float | None:
    """In a kernel's units."""
    if task.penalty is None:
        return None
    return float(task.penalty / (task.series.scale.weight_unit if task.others else restored_loss(task, 1.0)))


def restored_loss(task: Task, loss: Any) -> Any:
    """A kernel's loss of one response, in the user's units. A likelihood's has none."""
    return loss if task.model.has_scales else task.series.scale.restore_loss(loss, task.model.family.power)


def curve_of(task: Task, found: Found) -> Curve:
    """A batch of a kernel's answers, in the user's units. Spare segments start at the last row."""
    if task.others:
        first, *others = (
            curve_of(part, jax.tree.map(operator.itemgetter((..., i)), found)) for i, part in enumerate(task.parts)
        )
        first, *others = (
            own._replace(places=first.places, loss=np.asarray(own.loss / f))
            for own, f in zip([first, *others], _factors(task))
        )
        return first._replace(model=task.model, others=tuple(others))
    x = task.series.x
    breaks = np.minimum(np.asarray(found.partition.breaks, np.int64), task.n - 1)
    places = x[breaks]
    if task.model.continuous:
        shares = np.asarray(found.partition.shares, np.float64)
        places = np.where(shares == 1, places, np.minimum(x[breaks - 1] + shares * (places - x[breaks - 1]), places))
    for row, place in zip(task.known_rows, task.known):  # to the last digit
        places = np.where(breaks == row, place, places)
    origins = x[np.concatenate([np.zeros((*breaks.shape[:-1], 1), int), breaks], -1)]
    theta = found.theta
    local, fixed = task.series.scale.restore(
        np, task.model, np.asarray(theta.coefficients, np.float64), np.asarray(theta.fixed, np.float64)
    )
    loss = np.asarray(restored_loss(task, np.asarray(theta.loss, np.float64)))
    scales = None
    if theta.scales is not None:
        scales = np.asarray(theta.scales) * np.sqrt(task.series.scale.restore_loss(1.0))
        scales = np.where(scales**2 > task.of_the_mean.negligible_loss / task.n, scales, 0)
    return Curve(task.model, breaks, places, origins, local, fixed, loss, scales=scales).with_outliers_placed(
        task.series
    )


def each_count(task: Task, found: Found) -> dict[int, Curve]:
    """The curve for each number of segments asked, from answers whose leading axis counts them from 1."""

    def one(curves: Curve, i: int) -> Curve:
        model, breaks, places, origins, local, fixed, rss, others, scales = curves
        own = breaks[i, :i], places[i, :i], origins[i, : i + 1], local[i, : i + 1], fixed[i], rss[i, ...]
        return Curve(
            model, *own, tuple(one(other, i) for other in others), None if scales is None else scales[i, : i + 1]
        )

    curves = curve_of(task, found)
    return {i + 1: one(curves, i) for i in range(task.fewest - 1, task.most)}
