"""The first stage of a stack's kernel: a series' rows checked, packed and screened."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import when
from vega_jax._families._base import Robust
from vega_jax._inference.noise import outliers
from vega_jax._inference.noise.outliers import Suspects
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.fences import first_fences
from vega_jax._regression.model import among_ties
from vega_jax._series.axis import Axis, typical_step
from vega_jax._series.columns import LARGEST
from vega_jax._series.designs import dense
from vega_jax._series.designs.blocks import unbroken_design
from vega_jax._series.season import MONTHLY
from vega_jax._series.series import Series
from vega_jax._series.task import Task
from vega_jax._solving.stacks.job import Columns, Item, Job

_LIGHT = 1e-6  # of the largest weight: lighter rows are lost in sums


class Rows(NamedTuple):
    """Some of the rows, and then copies of the last with no weight. Counts are rates or shares."""

    columns: Columns
    n: Int[Any, ""]
    precision: Float[Array, ""]

    @property
    def real(self) -> Bool[Array, " rows"]:
        return jnp.arange(len(self.columns.x)) < self.n

    @property
    def distinct(self) -> Int[Array, ""]:
        """How many x there are."""
        return 1 + (jnp.diff(self.columns.x) > 0).sum()

    def only(self, kept: Bool[Array, " rows"]) -> "Rows":
        n, row = kept.sum(dtype=np.int32), np.arange(len(kept), dtype=np.int32)

        def gathered() -> Array:
            return jnp.zeros_like(row).at[jnp.where(kept, jnp.cumsum(kept) - 1, len(row))].set(row, mode="drop")

        return self._first_of(when(kept != (row < n), gathered, row), n)

    def with_ties_in_order(self) -> "Rows":
        """As `fit` puts them."""
        x, y, weights, _, _, covariates, fixed = self.columns
        order = among_ties(jnp, jnp.where(self.real, x, np.inf), [y, weights, *covariates, *fixed])
        return self._first_of(order, self.n)

    def _first_of(self, order: Int[Array, " rows"], n: Int[Array, ""]) -> "Rows":
        row = np.arange(len(order), dtype=np.int32)
        sources = order[jnp.clip(row, 0, n - 1)]
        columns = jax.tree.map(lambda column: column[sources], self.columns)
        return Rows(columns._replace(weights=jnp.where(row < n, columns.weights, 0)), n, self.precision)

    def task(self, job: Job, min_size: Any, tuning: Any = None) -> Task:
        x, y, weights, sizes, _, *others = self.columns
        axis = Axis.of_some_dates() if job.calendar else Axis()
        series = Series.traced(axis, x, y, weights, sizes, self.n, self.precision, job.model.family, *others)
        return Task(series, job.model, min_size, 1, job.capacity, tuning=tuning)


class Prepared(NamedTuple):
    is_faulty: Bool[Array, ""]
    n: Int[Array, ""]  # of usable rows; if they cannot be fitted, harmless ones stand in for them
    usable: Rows
    suspects: Suspects
    aside: Bool[Array, " rows"]
    kept: Rows
    min_size: Int[Array, ""]
    tuning: Float[Array, ""] | None

    @property
    def is_idle(self) -> Bool[Array, ""]:
        """Whether nothing comes of its fit."""
        return self.is_faulty | (self.n == 0)

    def task(self, job: Job) -> Task:
        return self.kept.task(job, self.min_size, self.tuning)


def prepare(job: Job, item: Item) -> Prepared:
    """Check the rows, drop the missing, and set outliers aside."""
    usable, has_fault = _usable(job, item)
    n, is_odd = usable.n, _is_odd(job, usable)
    is_faulty = has_fault | (is_odd & (n > 0))
    usable = usable.with_ties_in_order() if job.has_ties else usable
    usable = when(is_faulty | is_odd, lambda: _harmless(usable), usable)
    if job.seasons.each:
        fixed = *usable.columns.fixed, *job.seasons.columns(usable.columns.time)
        usable = usable._replace(columns=usable.columns._replace(fixed=fixed))
    min_size = jnp.where(job.min_size > 0, job.min_size, default_min_size(jnp, usable.n, job.model))
    task, zeros = usable.task(job, min_size), np.zeros(len(usable.columns.x))
    suspects = outliers.suspects(task) if job.model.family.least_squares else Suspects(zeros > 0, zeros, zeros)
    aside = jnp.where(item.progress.turns > 0, item.progress.aside, suspects.found) & job.sets_aside
    kept = when(aside, lambda: usable.only(usable.real & ~aside), usable)
    if job.has_ties:
        is_faulty |= aside.any() & (kept.distinct <= max(job.model.degree, 1))
    return Prepared(is_faulty, n, usable, suspects, aside, kept, min_size, _tuning(job, item, task))


def _usable(job: Job, item: Item) -> tuple[Rows, Bool[Array, ""]]:
    """With whether any row has a fault."""
    family = job.model.family
    given = jax.tree.map(
        lambda own, shared: shared if own is None else own, item.columns, job.columns, is_leaf=lambda own: own is None
    )
    x, y, weights, sizes, time, covariates, fixed = given
    weights = jnp.ones_like(y) if weights is None else weights
    faults = [weights < 0, jnp.broadcast_to(~(weights > 0).any(), y.shape)]
    faults += [abs(own) > LARGEST for own in (y, weights, sizes, *covariates, *fixed) if own is not None]
    if family.size_option:
        sizes = jnp.ones_like(y) if sizes is None else jnp.where((sizes == 0) & ~(y > 0), np.nan, sizes)
        faults.append(sizes <= 0)
    faults += [own.rows for own in [*family.faults(y, 1 if sizes is None else sizes), *family.likely_mistakes(jnp, y)]]
    if sizes is not None:
        y, weights = y / sizes, weights * sizes
    is_usable = ~jnp.isnan(sum((y, *covariates, *fixed), x)) & (weights > 0)
    columns = Columns(x, y, weights, sizes, x if time is None else time, covariates, fixed)
    return Rows(columns, len(x), item.precision).only(is_usable), jnp.stack(faults).any()


def _is_odd(job: Job, rows: Rows) -> Bool[Array, ""]:
    """Whether `fit` would refuse these rows, or treat them otherwise than the rest of the stack."""
    x, y, weights, _, time, covariates, fixed = rows.columns
    signs = [rows.distinct <= max(job.model.degree, 1), ((weights > 0) & (weights < _LIGHT * weights.max())).any()]
    if not job.has_ties:
        signs.append(rows.distinct < rows.n)
    if job.calendar:  # the others' dates gave its periods their unit
        signs.append((typical_step(x) >= MONTHLY) != (len(job.calendar) == 1))
    if job.seasons.each:
        signs.append(~job.seasons.suit(time))
    if covariates or fixed:  # as where it lacks a level of a category
        changes = jnp.stack([own - own[0] for own in (*covariates, *fixed)])
        sizes = abs(changes).max(1, keepdims=True)
        signs.append(~dense.are_independent(changes / jnp.where(sizes > 0, sizes, 1), rows.real).all())
    if isinstance(job.model.family, Robust):
        signs.append(first_fences(jnp, y, rows.real).beyond(y).any())
    return jnp.stack(signs).any()


def _harmless(rows: Rows) -> Rows:
    row = np.arange(len(rows.columns.x), dtype=np.float64)
    ones = jax.tree.map(jnp.ones_like, rows.columns)
    return Rows(ones._replace(x=row, weights=1.0 * (row < 2), time=row), np.int32(2), rows.precision)


def _tuning(job: Job, item: Item, task: Task) -> Float[Array, ""] | None:
    """The family's τ, δ or shape."""
    series, family = task.series, job.model.family
    if family.has_shape:
        first = task.glm.first_shape(jnp, series.y, series.sizes, series.weights)
        return jnp.where(item.progress.turns > 0, item.progress.shape, first)
    if job.tuning is not None or not isinstance(family, Robust):
        return job.tuning
    root, design = jnp.sqrt(series.weights), unbroken_design(series, dataclasses.replace(job.model, flat=()))
    left = design.projected_out((series.y - series.y[0]) * root) / jnp.where(series.real, root, 1)
    return family.default_tuning(jnp, left, series.real)
