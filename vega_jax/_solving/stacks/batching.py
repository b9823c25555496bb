"""A stack of series, cut into batches for its kernel."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from vega_jax._common.contexts import on_cpu
from vega_jax._inference.noise import cycles
from vega_jax._inference.selection.criteria import USUAL_MOST, Selection
from vega_jax._regression.model import FEW_SEGMENTS, Model
from vega_jax._regression.searches import square
from vega_jax._regression.settings import Settings
from vega_jax._runtime import batches
from vega_jax._series.many.stack import Fitted, Flat, Stack
from vega_jax._series.season import cycle_time, months_per_step
from vega_jax._solving.stacks import kernel
from vega_jax._solving.stacks.preparing import Columns, Item, Job, Outcome

Numbers = Int[np.ndarray, " some"]  # of series

FEWEST_SERIES = 500  # for fewer, the program would take longer to compile than it saves

_MOST_SEGMENTS = 32  # that it compares; its work grows with their square
_FEWEST_WITH_MORE = 200  # series that need so many, and repay a second program
_SHORTEST_SHARE = 1 / 3  # of the longest series that shares its program
_DEVICE_BATCH = 1280  # series, whose fits keep a GPU's kernels busy for longer than they take to start
_BYTES_A_CELL = 24  # of the table of segments
_BYTES_A_ROW = 12_000  # for the rule, with cycles


class Settled(NamedTuple):
    """The series that need nothing more, and their fits."""

    numbers: Numbers
    fitted: Fitted


def serves(settings: Settings, selection: Selection, model: Model) -> bool:
    """Whether the compiled fit takes these options."""
    has_table = model.closed_form and model.straight and not (model.has_scales or model.flat or settings.asks_for_ga)
    has_rule = not selection.automatic or selection.iid or selection.rule in ("auto", "penalty")
    return has_table and has_rule and _capacity(selection) <= _MOST_SEGMENTS


def solve(
    stack: Stack, model: Model, selection: Selection, min_size: int | None, fewest: int, progress: bool
) -> Iterator[Settled]:
    """Those of each padded length, if there are at least the `fewest` of them."""
    time, calendar = _clock(stack)
    static = dataclasses.replace(selection, penalty=selection.penalty and 1.0)
    for numbers in _by_length(stack.lengths, fewest):
        cut = _Cutter(stack, time, _rows_for(int(stack.lengths[numbers].max())))
        given = np.int32(min_size or 0), np.float64(selection.penalty or 0)
        for capacity in (_capacity(selection), _MOST_SEGMENTS):
            job = Job(cut.shared, *given, model, static, capacity, calendar)
            fitted = _settled(job, cut, numbers, progress)
            done = fitted.outcome == Outcome.SETTLED
            yield Settled(numbers[done], Fitted._make(own[done] for own in fitted))
            if len(numbers := numbers[fitted.outcome == Outcome.MORE]) < _FEWEST_WITH_MORE:
                break


def _capacity(selection: Selection) -> int:
    """The most segments that are tried at first."""
    if not selection.automatic:
        return int(selection.segments)
    return selection.most if selection.most <= FEW_SEGMENTS else USUAL_MOST


def _settled(job: Job, cut: "_Cutter", numbers: Numbers, progress: bool) -> Fitted:
    """A GPU's batch takes every branch that any series does. So there, those that need the dear ones go together."""
    fitted = _run(job, cut, numbers, None, not on_cpu(), progress)
    for outcome in (Outcome.UNCLEAR, Outcome.CYCLIC, Outcome.AGAIN):
        if (some := np.flatnonzero(fitted.outcome == outcome)).size:
            aside = fitted.outliers[some] if outcome == Outcome.AGAIN else None
            for whole, part in zip(fitted, _run(job, cut, numbers[some], aside, False, progress and aside is None)):
                whole[some] = part
    return fitted


def _run(
    job: Job, cut: "_Cutter", numbers: Numbers, aside: np.ndarray | None, may_wait: bool, progress: bool
) -> Fitted:
    def items(some: np.ndarray) -> Item:
        outliers = np.zeros((len(some), cut.rows), bool) if aside is None else aside[some]
        flags = np.full(len(some), aside is not None), np.full(len(some), may_wait)
        return Item(cut.own(numbers[some]), cut.stack.precisions[numbers[some]], outliers, *flags)

    return batches.run(
        kernel.stages(job.selection),
        job,
        items,
        len(numbers),
        cut.rows * (_BYTES_A_CELL * cut.rows + _BYTES_A_ROW),
        wide=True,
        cpu_batch=1,  # so that each series skips the branches that it does not need
        device_batch=_DEVICE_BATCH,
        brief=True,
        progress=("fit", "series") if progress else None,
    )


def _clock(stack: Stack) -> tuple[Flat | None, tuple[float, ...]]:
    """x in the units of a period, if those are others; and the periods that its dates suggest."""
    if not stack.axis.dated:
        return None, ()
    distinct, which = np.unique(np.nan_to_num(stack.x.values), return_inverse=True)
    months = months_per_step(stack.axis, distinct) if len(distinct) > 1 else 0
    return stack.x._replace(values=cycle_time(stack.axis, distinct, months)[which]), tuple(cycles.calendar_of(months))


def _by_length(lengths: Int[np.ndarray, " series"], fewest: int) -> Iterator[Numbers]:
    """Series that share a program. A few short ones join the longer; a few long ones are left out."""
    rest = np.flatnonzero((lengths <= square.MOST_ROWS) & (lengths > 0))
    while len(rest) >= fewest:
        is_long = lengths[rest] > _SHORTEST_SHARE * lengths[rest].max()
        is_long |= (~is_long).sum() < fewest
        if is_long.sum() >= fewest:
            yield rest[is_long]
        rest = rest[~is_long]


def _rows_for(n: int) -> int:
    """There are up to eight lengths an octave."""
    step = max(square.BLOCK, 1 << max(n.bit_length() - 4, 0))
    return max((n // step + 1) * step, 2 * square.BLOCK)


class _Cutter:
    """Batches of a stack, in the order of x. y is missing beyond each series' end."""

    def __init__(self, stack: Stack, time: Flat | None, rows: int) -> None:
        self.stack, self.rows = stack, rows
        self.flats = stack.x, stack.y, stack.weights, stack.sizes, time
        self.shares_x = stack.x.starts is None
        self.order = self._order(np.zeros(1, int), stack.lengths.max(keepdims=True))

    @property
    def shared(self) -> Columns:
        first = np.zeros(1, int)
        return Columns(*(own.cut(first, self.order)[0] if own and self._is_shared(own) else None for own in self.flats))

    def own(self, numbers: Numbers) -> Columns:
        lengths = self.stack.lengths[numbers]
        order = self.order if self.shares_x else self._order(numbers, lengths)
        each = [None if own is None or self._is_shared(own) else own.cut(numbers, order) for own in self.flats]
        inside = order < lengths[:, None]
        return Columns(*(None if own is None else np.where(inside, own, np.nan) for own in each))

    def _is_shared(self, column: Flat) -> bool:
        return column.starts is None and self.shares_x

    def _order(self, numbers: Numbers, lengths: Numbers) -> Int[np.ndarray, "#some rows"]:
        rows = np.arange(self.rows)[None]
        x = np.where(rows < lengths[:, None], self.stack.x.cut(numbers, rows), np.nan)
        return np.argsort(x, kind="stable") if (x[:, 1:] < x[:, :-1]).any() else rows
