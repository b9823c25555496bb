"""What the kernel of a stack is given: what its series share, and what each has for itself."""

import enum
from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int

from vega_jax._inference.selection.criteria import Selection
from vega_jax._regression.kernels import Restarts
from vega_jax._regression.model import Model, Partition, Theta
from vega_jax._regression.searches.interface import static, value
from vega_jax._solving.best_curves import Quorum
from vega_jax._solving.stacks.seasons import Seasons

Column = Float[Any, " rows"]  # which a `Job` holds if the series share it, and else an `Item`


class Outcome(enum.IntEnum):
    SETTLED = 0
    AGAIN = 1  # for another restart, or with the outliers or the shape that its fit shows
    MORE = 2  # segments should be tried
    ALONE = 3  # `fit` must take it, if only to say what is wrong
    UNCLEAR = 4  # it needs the whole rule, and may wait for that
    CYCLIC = 5  # the same, with cycles


class Columns(NamedTuple):
    """As given, in the order of x, and padded with at least one missing y. Those that the other side holds are None."""

    x: Column
    y: Column
    weights: Column
    sizes: Column
    time: Column  # in the units of a period, where those are not x's
    covariates: tuple[Column, ...]
    fixed: tuple[Column, ...]


@value
class Job:
    """What the series share."""

    columns: Columns
    min_size: Int[Any, ""]  # 0 for the default
    penalty: Float[Any, ""]
    tuning: Float[Any, ""] | None  # τ or δ, if that is given
    restarts: Restarts | None  # None where a table of all the segments gives the optimum
    quorum: Quorum | None
    model: Model = static()
    selection: Selection = static()  # with a penalty of 1, if it has any
    capacity: int = static()  # the most segments that are tried
    calendar: tuple[float, ...] = static()  # empty unless x holds dates
    seasons: Seasons = static()
    has_ties: bool = static()  # whether rows may share an x

    @property
    def is_capped(self) -> bool:
        """Whether more segments could be chosen than are tried."""
        return self.selection.automatic and self.capacity < self.selection.most

    @property
    def sets_aside(self) -> bool:
        return self.selection.rule == "auto" and self.model.family.least_squares


class Tally(NamedTuple):
    """The best fit so far with each number of segments, which a first axis counts from 1."""

    restarts: Int[Any, ""]  # that have run; before the first, the rest means nothing
    partitions: Partition
    thetas: Theta  # in the user's units
    agreement: Int[Any, " capacity"]  # how many restarts have reached each
    best: Int[Any, ""]  # which of them was chosen


class Progress(NamedTuple):
    """What one pass of a series through the kernel hands to the next. All is 0 at first."""

    turns: Int[Any, ""]  # whole fits that it has had
    aside: Bool[Any, " rows"]  # the outliers that the last one showed, among the usable rows
    shape: Any  # that it showed, if the family has one
    tally: Tally | None


class Item(NamedTuple):
    columns: Columns
    precision: Float[Any, ""]
    progress: Progress
    may_wait: Bool[Any, ""]  # for a batch of its own kind, if a glance does not settle it
