"""What the kernel of a stack is given, and its first stage: a series' rows checked, packed and screened."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import when
from vega_jax._inference.noise import outliers
from vega_jax._inference.noise.outliers import Suspects
from vega_jax._inference.selection.criteria import Selection
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.model import Model
from vega_jax._regression.searches.interface import static, value
from vega_jax._series.axis import Axis, typical_step
from vega_jax._series.columns import LARGEST
from vega_jax._series.season import MONTHLY
from vega_jax._series.series import Series
from vega_jax._series.task import Task

Column = Float[Any, " rows"]  # which a `Job` holds if the series share it, and else an `Item`

_CLOSE = 1e-6  # of x's range: segments so narrow lose their slopes in prefix sums
_LIGHT = 1e-6  # of the largest weight: so do rows that are lighter


class Outcome(enum.IntEnum):
    SETTLED = 0
    AGAIN = 1  # with the outliers that its fit confirms
    MORE = 2  # segments should be tried
    ALONE = 3  # `fit` must take it, if only to say what is wrong
    UNCLEAR = 4  # it needs the whole rule, and may wait for that
    CYCLIC = 5  # the same, with cycles


class Columns(NamedTuple):
    """As given, in the order of x, and padded with at least one missing y. Those that the other side holds are None."""

    x: Column = None
    y: Column = None
    weights: Column = None
    sizes: Column = None
    time: Column = None  # in the units of a period, where those are not x's


@value
class Job:
    """What the series share."""

    columns: Columns
    min_size: Int[Any, ""]  # 0 for the default
    penalty: Float[Any, ""]
    model: Model = static()
    selection: Selection = static()  # with a penalty of 1, if it has any
    capacity: int = static()  # the most segments that are tried
    calendar: tuple[float, ...] = static()  # empty unless x holds dates

    @property
    def is_capped(self) -> bool:
        """Whether more segments could be chosen than are tried."""
        return self.selection.automatic and self.capacity < self.selection.most

    @property
    def sets_aside(self) -> bool:
        return self.selection.rule == "auto" and self.model.family.least_squares


class Item(NamedTuple):
    columns: Columns
    precision: Float[Any, ""]
    aside: Bool[Any, " rows"]  # the outliers, among the usable rows, if `is_told`
    is_told: Bool[Any, ""]
    may_wait: Bool[Any, ""]  # for a batch of its own kind, if a glance does not settle it


class Rows(NamedTuple):
    """Some of the rows, and then copies of the last with no weight. Counts are rates or shares."""

    columns: Columns
    n: Int[Any, ""]
    precision: Float[Array, ""]

    def only(self, kept: Bool[Array, " rows"]) -> "Rows":
        n, row = kept.sum(dtype=np.int32), np.arange(len(kept), dtype=np.int32)

        def gathered() -> Array:
            return jnp.zeros_like(row).at[jnp.where(kept, jnp.cumsum(kept) - 1, len(row))].set(row, mode="drop")

        sources = when(kept != (row < n), gathered, row)[jnp.clip(row, 0, n - 1)]
        columns = jax.tree.map(lambda column: column[sources], self.columns)
        return Rows(columns._replace(weights=jnp.where(row < n, columns.weights, 0)), n, self.precision)

    def task(self, job: Job, min_size: Any) -> Task:
        x, y, weights, sizes, _ = self.columns
        axis = Axis.of_some_dates() if job.calendar else Axis()
        series = Series.traced(axis, x, y, weights, sizes, self.n, self.precision, job.model.family)
        return Task(series, job.model, min_size, 1, job.capacity)


class Prepared(NamedTuple):
    is_faulty: Bool[Array, ""]
    n: Int[Array, ""]  # of usable rows; if they cannot be fitted, harmless ones stand in for them
    usable: Rows
    suspects: Suspects
    aside: Bool[Array, " rows"]
    kept: Rows
    min_size: Int[Array, ""]

    def task(self, job: Job) -> Task:
        return self.kept.task(job, self.min_size)


def prepare(job: Job, item: Item) -> Prepared:
    """Check the rows, drop the missing, and set outliers aside."""
    model, family = job.model, job.model.family
    x, y, weights, sizes, time = (own if own is not None else shared for own, shared in zip(item.columns, job.columns))
    weights = jnp.ones_like(y) if weights is None else weights
    faults = [weights < 0, jnp.broadcast_to(~(weights > 0).any(), y.shape)]
    faults += [abs(own) > LARGEST for own in (y, weights, sizes) if own is not None]
    if family.size_option:
        sizes = jnp.ones_like(y) if sizes is None else jnp.where((sizes == 0) & ~(y > 0), np.nan, sizes)
        faults.append(sizes <= 0)
    faults += [own.rows for own in [*family.faults(y, 1 if sizes is None else sizes), *family.likely_mistakes(jnp, y)]]
    if sizes is not None:
        y, weights = y / sizes, weights * sizes
    is_usable = ~jnp.isnan(x + y) & (weights > 0)
    usable = Rows(Columns(x, y, weights, sizes, x if time is None else time), len(x), item.precision).only(is_usable)
    x, n = usable.columns.x, usable.n
    gaps = jnp.where(np.arange(1, len(x)) < n, jnp.diff(x), np.inf)
    is_odd = (n < 2) | ~(gaps > model.degree * _CLOSE * (x[-1] - x[0])).all()
    is_odd |= ((usable.columns.weights > 0) & (usable.columns.weights < _LIGHT * usable.columns.weights.max())).any()
    if job.calendar:  # the others' dates gave its periods their unit
        is_odd |= (typical_step(x) >= MONTHLY) != (len(job.calendar) == 1)
    is_faulty = jnp.stack(faults).any() | (is_odd & (n > 0))
    row = np.arange(len(x), dtype=np.float64)
    harmless = Columns(row, 0 * row + 1, 1.0 * (row < 2), None if sizes is None else 0 * row + 1, row)
    usable = when(is_faulty | is_odd, lambda: usable._replace(columns=harmless, n=np.int32(2)), usable)
    min_size = jnp.where(job.min_size > 0, job.min_size, default_min_size(jnp, usable.n, model))
    task = usable.task(job, min_size)
    none = Suspects(row < 0, 0 * row, 0 * row)
    suspects = outliers.suspects(task) if family.least_squares else none
    aside = jnp.where(item.is_told, item.aside, suspects.found) & job.sets_aside
    kept = when(aside, lambda: usable.only(task.series.real & ~aside), usable)
    return Prepared(is_faulty, n, usable, suspects, aside, kept, min_size)
