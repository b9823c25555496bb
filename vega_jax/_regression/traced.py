"""A whole fit as one traced function: statuses in place of errors, and gradients at the solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Stream
from vega_jax._regression import scale
from vega_jax._regression.cuts import find_cuts
from vega_jax._regression.losses import knots, masked, table
from vega_jax._regression.model import Columns, Data, Model, Partition, edges, padded
from vega_jax._regression.plan import Plan
from vega_jax._regression.scale import Scale


class Solution(NamedTuple):
    """A segmented fit. Unless `status` is 0, the floats are NaN and `break_indices` are -1."""

    break_indices: Int[Array, " breaks"]
    breakpoints: Float[Array, " breaks"]
    slopes: Float[Array, " segments"]
    intercepts: Float[Array, " segments"]
    fitted: Float[Array, " n"]
    rss: Float[Array, ""]
    status: Int[Array, ""]  # a `Status`
    coefficients: Float[Array, "segments p"]  # of 1, x, ..., then the covariates
    fixed_coefficients: Float[Array, " fixed"]  # of the fixed covariates, then the seasons' waves


def padded_rows(n: int) -> int:
    """The rows that a kernel holds for n given."""
    return (n // table.LARGEST_BLOCK + 1) * table.LARGEST_BLOCK


def _prepare(given: Columns) -> tuple[Int[Array, ""], Data, Scale, Data]:
    """The status, and the data as given and as scaled. Bad data give way to harmless ones, to keep gradients finite."""
    finite = jnp.stack([jnp.isfinite(values).all() for values in given]).all()
    faults = [~finite, (jnp.diff(given.x) < 0).any(), (given.weights < 0).any() | (given.weights == 0).all()]
    status = jnp.select(faults, [Status.NOT_FINITE, Status.UNSORTED, Status.BAD_WEIGHTS], Status.OK).astype(np.int32)
    harmless: Any = jnp.arange(len(given.x), dtype=given.x.dtype), 0, 1, 0, 0
    given = Columns(*(jnp.where(status == 0, values, other) for values, other in zip(given, harmless)))
    units, rows = scale.find_scale(jnp, lax.stop_gradient(given)), padded_rows(len(given.x))
    return status, padded(jnp, rows, given), units, padded(jnp, rows, units.apply(jnp, given))


@functools.partial(jax.jit, static_argnums=(0, 1))
def search_and_solve(min_size: int, restarts: int, plan: Plan, stream: Stream, given: Columns) -> Solution:
    """The best fit with `plan.capacity` segments."""
    plan, stream, given = varying_like((plan, stream, given))
    status, raw, units, data = _prepare(given)
    model, still, plan = plan.model, lax.stop_gradient(data), lax.stop_gradient(plan)
    cuts = find_cuts(
        jnp, lax.stop_gradient(raw.x), data.n, min_size if plan.capacity > 1 else 1, model.degree, plan.capacity
    )

    def search(restart: Array) -> tuple[Partition, Array]:
        found = plan.finder(streams.fold(stream, restart), still, cuts)(jnp.int32(plan.capacity))
        return found, plan.loss.solve(still, found).rss

    found, losses = jax.vmap(search)(jnp.arange(restarts))
    best = jax.tree.map(lambda leaf: leaf[losses.argmin() if restarts > 1 else 0], found)
    fits = masked.separate(model, data, best.breaks)
    if model.continuous and plan.capacity > 1:
        best = best._replace(shares=knots.follow(model, data, best, fits))
    status = jnp.where((status == 0) & (cuts.room[-1] < 0), Status.INFEASIBLE, status)
    places = knots.places(raw.x, best) if model.continuous else raw.x[best.breaks]
    return _solution(model, status, raw, units, data, best, fits, places, len(given.x))


@functools.partial(jax.jit, static_argnums=0)
def solve_at(model: Model, given: Columns, places: Float[Array, " breaks"]) -> Solution:
    """The best fit with these breakpoints."""
    given, places = varying_like((given, places))
    status, raw, units, data = _prepare(given)
    status = jnp.where((status == 0) & ~jnp.isfinite(places).all(), Status.NOT_FINITE, status)
    places = jnp.where(status == 0, places, 0)
    partition = knots.locate(raw, places)
    if model.continuous:
        allowed = (jnp.diff(jnp.concatenate([raw.x[:1], places, raw.x[-1:]])) > 0).all()
    else:
        bounds = edges(partition.breaks, raw.n)
        allowed = (
            find_cuts(jnp, lax.stop_gradient(raw.x), raw.n, 1, model.degree, 0).earliest[bounds[:-1]] <= bounds[1:]
        ).all()
    status = jnp.where((status == 0) & ~allowed, Status.INFEASIBLE, status)
    fits = masked.separate(model, data, partition.breaks)
    return _solution(model, status, raw, units, data, partition, fits, places, len(given.x))


def _solution(
    model: Model,
    status: Array,
    raw: Data,
    units: Scale,
    data: Data,
    partition: Partition,
    fits: masked.Separate,
    places: Array,
    n: int,
) -> Solution:
    theta = masked.combine(model, data, partition, fits)
    local, fixed = units.restore(jnp, model, theta.coefficients, theta.fixed)
    coefficients = scale.moved(jnp, model, local, -lax.stop_gradient(raw.x[edges(partition.breaks, raw.n)[:-1]]))
    fitted = masked.fitted(model, data, partition.breaks, theta)[:n] * units.y_unit + units.centres[0]
    rss = units.restore_rss(theta.rss)
    status = jnp.where((status == 0) & ~jnp.isfinite(rss), Status.NOT_FINITE, status)

    def if_solved(values: Array, otherwise: float = jnp.nan) -> Array:
        return jnp.where(status == 0, values, otherwise)

    return Solution(
        break_indices=if_solved(partition.breaks, -1),
        breakpoints=if_solved(places),
        slopes=if_solved(scale.slopes(model, coefficients)),
        intercepts=if_solved(coefficients[:, 0]),
        fitted=if_solved(fitted),
        rss=if_solved(rss),
        status=status.astype(np.int32),
        coefficients=if_solved(coefficients),
        fixed_coefficients=if_solved(fixed),
    )
