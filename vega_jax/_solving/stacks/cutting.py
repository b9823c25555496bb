"""A stack's series in groups that share a program, and their columns cut to one padded length."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from vega_jax._inference.noise import cycles
from vega_jax._regression.searches import square
from vega_jax._series.columns import Vector
from vega_jax._series.many.stack import Flat, Stack
from vega_jax._series.season import cycle_time, months_per_step
from vega_jax._solving.stacks.job import Columns

Numbers = Int[np.ndarray, " some"]  # of series

_SHORTEST_SHARE = 1 / 3  # of the longest series that shares its program
_AT_ONCE = 4096  # series that are looked through for ties
_SAMPLE = 64  # series among which a typical one is sought


class Group(NamedTuple):
    numbers: Numbers
    longest: int
    has_ties: bool


class Clock(NamedTuple):
    """How the periods of a stack are counted."""

    time: Flat | None = None  # x in their units, if those are others
    months: int = 0  # in one of those
    calendar: tuple[float, ...] = ()  # the periods that its dates suggest

    @classmethod
    def of(cls, stack: Stack) -> "Clock":
        if not stack.axis.dated:
            return cls()
        distinct, which = np.unique(np.nan_to_num(stack.x.values), return_inverse=True)
        months = months_per_step(stack.axis, distinct) if len(distinct) > 1 else 0
        time = stack.x._replace(values=cycle_time(stack.axis, distinct, months)[which])
        return cls(time, months, tuple(cycles.calendar_of(months)))


def groups(stack: Stack, fewest: int) -> Iterator[Group]:
    """Each of at least the `fewest` series. A few with no ties join those that have some, but not the reverse."""
    for numbers in _by_length(stack.lengths, fewest):
        longest = int(stack.lengths[numbers].max())
        tied = _are_tied(stack, numbers, longest)
        tied = np.zeros_like(tied) if tied.sum() < min(fewest, len(tied) / 2) else tied | ((~tied).sum() < fewest)
        for has_ties in (False, True):
            if (tied == has_ties).sum() >= fewest:
                yield Group(numbers[tied == has_ties], longest, has_ties)


def _by_length(lengths: Int[np.ndarray, " series"], fewest: int) -> Iterator[Numbers]:
    """A few short series join the longer; a few long ones are left out."""
    rest = np.flatnonzero((lengths <= square.MOST_ROWS) & (lengths > 0))
    while len(rest) >= fewest:
        is_long = lengths[rest] > _SHORTEST_SHARE * lengths[rest].max()
        is_long |= (~is_long).sum() < fewest
        if is_long.sum() >= fewest:
            yield rest[is_long]
        rest = rest[~is_long]


def _are_tied(stack: Stack, numbers: Numbers, rows: int) -> Bool[np.ndarray, " some"]:
    def of(some: Numbers) -> np.ndarray:
        x = np.sort(_x_of(stack, some, stack.lengths[some], rows))
        return (x[:, 1:] == x[:, :-1]).any(1)

    if stack.x.starts is None:
        return np.repeat(of(numbers[[stack.lengths[numbers].argmax()]]), len(numbers))
    return np.concatenate([of(numbers[start : start + _AT_ONCE]) for start in range(0, len(numbers), _AT_ONCE)])


def _x_of(stack: Stack, numbers: Numbers, lengths: Numbers, rows: int) -> np.ndarray:
    row = np.arange(rows)[None]
    return np.where(row < lengths[:, None], stack.x.cut(numbers, row), np.nan)


class Cutter:
    """Batches of a stack, in the order of x. y is missing beyond each series' end."""

    def __init__(self, stack: Stack, clock: Clock, rows: int) -> None:
        self.stack, self.rows = stack, rows
        others = (tuple(own.values()) for own in (stack.covariates, stack.fixed))
        self.flats = Columns(stack.x, stack.y, stack.weights, stack.sizes, clock.time, *others)
        self.shares_x = stack.x.starts is None
        self.order = self._order(np.zeros(1, int), stack.lengths.max(keepdims=True))

    @property
    def shared(self) -> Columns:
        return self._each(lambda own: own.cut(np.zeros(1, int), self.order)[0] if self._is_shared(own) else None)

    def own(self, numbers: Numbers) -> Columns:
        lengths = self.stack.lengths[numbers]
        order = self.order if self.shares_x else self._order(numbers, lengths)
        inside = order < lengths[:, None]
        return self._each(
            lambda own: None if self._is_shared(own) else np.where(inside, own.cut(numbers, order), np.nan)
        )

    def typical_x(self, numbers: Numbers) -> Vector:
        """The usable x of a series that has many."""
        own = self.own(numbers[:: max(len(numbers) // _SAMPLE, 1)])
        x = np.where(np.isnan(own.y), np.nan, self.shared.x if own.x is None else own.x)
        fullest = x[np.isnan(x).sum(1).argmin()]
        return fullest[~np.isnan(fullest)]

    def _each(self, function: Callable[[Flat], Any]) -> Columns:
        return jax.tree.map(function, self.flats, is_leaf=lambda own: isinstance(own, Flat))

    def _is_shared(self, column: Flat) -> bool:
        return column.starts is None and self.shares_x

    def _order(self, numbers: Numbers, lengths: Numbers) -> Int[np.ndarray, "#some rows"]:
        x = _x_of(self.stack, numbers, lengths, self.rows)
        is_sorted = not (x[:, 1:] < np.fmax.accumulate(x, 1)[:, :-1]).any()
        return np.arange(self.rows)[None] if is_sorted else np.argsort(x, kind="stable")
