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
from vega_jax._regression import lstsq, scale
from vega_jax._regression.cuts import find_cuts
from vega_jax._regression.losses import families, knots, masked, table
from vega_jax._regression.losses.families import FAMILIES
from vega_jax._regression.losses.iterative import iterated
from vega_jax._regression.model import Columns, Data, Model, Partition, Theta, edges, padded
from vega_jax._regression.plan import Plan
from vega_jax._regression.scale import Scale


class Solution(NamedTuple):
    """A segmented fit. Unless `status` is 0, the floats are NaN and `break_indices` are -1."""

    break_indices: Int[Array, " breaks"]
    breakpoints: Float[Array, " breaks"]
    slopes: Float[Array, " segments"]
    intercepts: Float[Array, " segments"]
    fitted: Float[Array, " n"]
    rss: Float[Array, ""]  # the same as `loss`
    status: Int[Array, ""]  # a `Status`
    coefficients: Float[Array, "segments p"]  # of 1, x, ..., then the covariates
    fixed_coefficients: Float[Array, " fixed"]  # of the fixed covariates, then the seasons' waves

    @property
    def loss(self) -> Float[Array, ""]:
        """What was minimised."""
        return self.rss


class Given(NamedTuple):
    """The user's arrays."""

    columns: Columns
    sizes: Float[Array, " n"] | None  # the exposures or trials of counts
    tuning: float | None  # τ or δ


class _Prepared(NamedTuple):
    status: Int[Array, ""]
    raw: Data
    units: Scale
    data: Data  # in those units
    sizes: Float[Array, " n"]  # what a mean is multiplied by to be on y's scale


def padded_rows(n: int) -> int:
    """The rows that a kernel holds for n given."""
    return (n // table.LARGEST_BLOCK + 1) * table.LARGEST_BLOCK


def _prepare(model: Model, arrays: Given) -> _Prepared:
    """Bad data give way to harmless ones, to keep gradients finite."""
    given, sizes, tuning = arrays
    finite = jnp.stack([jnp.isfinite(values).all() for values in jax.tree.leaves((given, sizes))]).all()
    faults = {
        Status.NOT_FINITE: ~finite,
        Status.UNSORTED: (jnp.diff(given.x) < 0).any(),
        Status.BAD_WEIGHTS: (given.weights < 0).any() | (given.weights == 0).all(),
    }
    if sizes is not None:
        faults[Status.BAD_COUNTS] = (
            (given.y < 0) | (sizes <= 0) | ((given.y > sizes) & (model.family == "binomial"))
        ).any()
    status = jnp.select(list(faults.values()), list(faults), Status.OK).astype(np.int32)
    harmless: Any = jnp.arange(len(given.x), dtype=given.x.dtype), 0, 1, 0, 0
    given = Columns(*(jnp.where(status == 0, values, other) for values, other in zip(given, harmless)))
    counts, sizes = sizes is not None, jnp.ones_like(given.y) if sizes is None else jnp.where(status == 0, sizes, 1)
    if counts:
        given = given._replace(y=given.y / sizes, weights=given.weights * sizes)
    units, rows = scale.find_scale(jnp, lax.stop_gradient(given), counts), padded_rows(len(given.x))
    data = padded(jnp, rows, units.apply(jnp, given))
    if model.family == "huber" and tuning is None:
        unbroken = masked.separate(model, data, jnp.zeros(0, np.int32)).residuals
        left = lstsq.eliminate(unbroken[1:], unbroken[:1], data.weights)[1][0] if model.fixed else unbroken[0]
        data = data._replace(tuning=families.default_delta(jnp, left[: len(sizes)]))
    elif model.family != "gaussian":
        data = data._replace(tuning=jnp.asarray(units.tuning(model.family, tuning), data.y.dtype))
    return _Prepared(status, padded(jnp, rows, given), units, data, sizes)


@functools.partial(jax.jit, static_argnums=(0, 1))
def search_and_solve(min_size: int, restarts: int, plan: Plan, stream: Stream, given: Given) -> Solution:
    """The best fit with `plan.capacity` segments."""
    plan, stream, given = varying_like((plan, stream, given))
    model, prepared = plan.model, _prepare(plan.model, given)
    status, raw, _, data, _ = prepared
    still, plan = lax.stop_gradient(data), lax.stop_gradient(plan)
    cuts = find_cuts(
        jnp, lax.stop_gradient(raw.x), data.n, min_size if plan.capacity > 1 else 1, model.degree, plan.capacity
    )

    def search(restart: Array) -> tuple[Partition, Array]:
        found = plan.whole_search(streams.fold(stream, restart), still, cuts)(jnp.int32(plan.capacity))
        return found.partition, plan.loss.solve(still, *found).rss

    restart_all = jax.vmap(search) if model.plain else functools.partial(lax.map, search)  # descents differ in length
    found, losses = restart_all(jnp.arange(restarts))
    best = jax.tree.map(lambda leaf: leaf[losses.argmin() if restarts > 1 else 0], found)
    best, theta = _differentiable(model, data, best, optimal_knots=model.continuous and plan.capacity > 1)
    status = jnp.where((status == 0) & (cuts.room[-1] < 0), Status.INFEASIBLE, status)
    places = knots.places(raw.x, best) if model.continuous else raw.x[best.breaks]
    return _solution(model, prepared._replace(status=status), best, theta, places)


@functools.partial(jax.jit, static_argnums=0)
def solve_at(model: Model, given: Given, places: Float[Array, " breaks"]) -> Solution:
    """The best fit with these breakpoints."""
    given, places = varying_like((given, places))
    prepared = _prepare(model, given)
    status, raw, _, data, _ = prepared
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
    partition, theta = _differentiable(model, data, partition, optimal_knots=False)
    return _solution(model, prepared._replace(status=status), partition, theta, places)


def _differentiable(model: Model, data: Data, partition: Partition, optimal_knots: bool) -> tuple[Partition, Theta]:
    """θ, and the partition with knots that move as their optimum does."""
    if not model.plain:
        return iterated.differentiable(model, data, partition, optimal_knots)
    fits = masked.separate(model, data, partition.breaks)
    if optimal_knots:
        partition = partition._replace(shares=knots.follow(model, data, partition, fits))
    return partition, masked.combine(model, data, partition, fits)


def _solution(model: Model, prepared: _Prepared, partition: Partition, theta: Theta, places: Array) -> Solution:
    (status, raw, units, data, sizes), family = prepared, FAMILIES[model.family]
    local, fixed = units.restore(jnp, model, theta.coefficients, theta.fixed)
    coefficients = scale.moved(jnp, model, local, -lax.stop_gradient(raw.x[edges(partition.breaks, raw.n)[:-1]]))
    eta = masked.fitted(model, data, partition.breaks, theta)[: len(sizes)] * units.y_unit + units.centres[0]
    fitted, rss = family.mean(jnp, eta) * sizes, units.restore_rss(theta.rss, family.power)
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
