"""The arrays of a traced fit: masked rows put last, faults found, and the rest in a kernel's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._families._base import GLM, Robust
from vega_jax._optimize.status import Status
from vega_jax._regression import lstsq, scale
from vega_jax._regression.costs import masked, table
from vega_jax._regression.fences import Fences
from vega_jax._regression.model import Columns, Data, Model, among_ties, padded
from vega_jax._regression.scale import Scale


class Given(NamedTuple):
    """The user's arrays."""

    columns: Columns
    real: Bool[Array, " n"]  # the rows that count; the others may hold anything
    sizes: Float[Array, " n"] | None  # the exposures or trials of counts
    tuning: Float[Array, ""] | None  # τ or δ


class Packed(NamedTuple):
    """The real rows first, in their order. The others are padding: they have the last real x, and no weight."""

    status: Int[Array, ""]
    columns: Columns  # counts are rates or shares here
    n: Int[Array, ""]  # of real rows
    rows: Int[Array, " n"]  # where each was among the user's
    tuning: Any  # τ, δ or a shape
    sizes: Float[Array, " n"] | None

    @property
    def real(self) -> Bool[Array, " n"]:
        return jnp.arange(len(self.rows), dtype=np.int32) < self.n

    @property
    def raw(self) -> Data:
        """Padded for a kernel, but in the user's units."""
        return padded(jnp, padded_rows(len(self.rows)), self.columns)._replace(n=self.n)

    def failing(self, fault: Bool[Array, ""], status: Status) -> "Packed":
        """With this status, if there is a fault and none came before it."""
        return self._replace(status=jnp.where((self.status == 0) & fault, status, self.status).astype(np.int32))


def padded_rows(n: int) -> int:
    """The rows that a kernel holds for n given."""
    return (n // table.LARGEST_BLOCK + 1) * table.LARGEST_BLOCK


def packed(model: Model, given: Given) -> Packed:
    """Bad data give way to harmless ones, to keep gradients finite."""
    rows = jnp.argsort(~given.real, stable=True).astype(np.int32)
    n = given.real.sum(dtype=np.int32)
    position = np.arange(len(rows), dtype=np.int32)
    sources = rows[jnp.clip(position, 0, n - 1)]  # padding copies the last real row
    columns, sizes = jax.tree.map(lambda values: values[..., sources], (given.columns, given.sizes))

    status = -model.largest(-_status(model, columns, sizes, n))
    tuning = given.tuning
    if tuning is not None:
        is_valid = (tuning > 0) & (tuning < model.family.most_tuning)
        status = jnp.where((status == 0) & ~is_valid, Status.NOT_FINITE, status)
        tuning = jnp.where(is_valid, tuning, 0.5)
    harmless: Any = position.astype(columns.x.dtype), 0, 1, 0, 0
    columns = Columns(*(jnp.where(status == 0, values, other) for values, other in zip(columns, harmless)))
    if sizes is not None:
        sizes = jnp.where(status == 0, sizes, 1)
        columns = columns._replace(y=columns.y / sizes, weights=columns.weights * sizes)
    n = jnp.where(status == 0, n, len(rows))
    columns = columns._replace(weights=jnp.where(position < n, columns.weights, 0))
    if isinstance(model.family, GLM) and model.family.has_shape:
        tuning = lax.stop_gradient(model.family.first_shape(jnp, columns.y, sizes, columns.weights))
    return Packed(status, columns, n, rows, tuning, sizes)


def scaled(model: Model, rows: Packed, fences: Fences | None) -> tuple[Scale, Data]:
    """The data in a kernel's units, with y inside any fences."""
    columns = rows.columns if fences is None else rows.columns._replace(y=fences.clip(jnp, rows.columns.y))
    units = scale.find_scale(jnp, lax.stop_gradient(columns), model.family.centred)
    if model.responses > 1:  # in one unit, so that their losses add
        unit = scale.power_of_two(jnp, model.largest(jnp.ptp(columns.y)))
        units = units._replace(units=units.units.at[0].set(unit))
    data = padded(jnp, padded_rows(len(columns.x)), units.apply(jnp, columns))._replace(n=rows.n)
    if fences is not None and rows.tuning is None:
        return units, data._replace(tuning=_default_tuning(model, data, rows.real & ~fences.beyond(rows.columns.y)))
    sizes = 1.0 if rows.sizes is None else jnp.pad(rows.sizes, (0, len(data.x) - len(rows.sizes)), constant_values=1)
    tuning = units.tuning(model.family, model.family.row_tuning(rows.tuning, sizes))
    return units, data._replace(tuning=jax.tree.map(lambda leaf: jnp.asarray(leaf, data.y.dtype), tuning))


def _status(model: Model, columns: Columns, sizes: Float[Array, " n"] | None, n: Int[Array, ""]) -> Int[Array, ""]:
    finite = jnp.stack([jnp.isfinite(values).all() for values in jax.tree.leaves((columns, sizes))]).all()
    faults = {
        Status.NOT_FINITE: ~finite & (n > 0),
        Status.UNSORTED: (jnp.diff(columns.x) < 0).any(),
        Status.BAD_WEIGHTS: (columns.weights < 0).any() | (n == 0),
    }
    sizes = jnp.ones_like(columns.y) if sizes is None else sizes
    impossible = [sizes <= 0, *(fault.rows for fault in model.family.faults(columns.y, sizes))]
    faults[Status.BAD_COUNTS] = jnp.stack(impossible).any()
    return jnp.select(list(faults.values()), list(faults), Status.OK).astype(np.int32)


def _default_tuning(model: Model, data: Data, ordinary: Bool[Array, " n"]) -> Float[Array, ""]:
    ordinary = jnp.pad(ordinary, (0, len(data.x) - len(ordinary)))
    data = data._replace(weights=jnp.where(ordinary, data.weights, 0))
    unbroken = masked.separate(model, data, jnp.zeros(0, np.int32)).residuals
    left = lstsq.eliminate(unbroken[1:], unbroken[:1], data.weights)[1][0] if model.fixed else unbroken[0]
    assert isinstance(model.family, Robust)
    order = among_ties(jnp, jnp.where(jnp.arange(len(left)) < data.n, data.x, jnp.inf), [data.y])
    return model.family.default_tuning(jnp, left[order], ordinary[order])
