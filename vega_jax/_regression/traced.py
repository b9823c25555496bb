"""A whole fit as one traced function: statuses in place of errors, and gradients at the solution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_axes, varying_like
from vega_jax._families._base import GLM, Robust
from vega_jax._optimize import streams
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Stream
from vega_jax._regression import implicit, scale
from vega_jax._regression.costs import knots, masked
from vega_jax._regression.costs.iterated import Iterated
from vega_jax._regression.cuts import Cuts, default_min_size, find_cuts
from vega_jax._regression.embedding.solution import Form, Pieces, Solution, pieces_of, remembering
from vega_jax._regression.fences import Fences, first_fences
from vega_jax._regression.given import Given, Packed, packed, scaled
from vega_jax._regression.model import RESPONSES, Data, Model, Partition, Theta, edges
from vega_jax._regression.scale import Scale
from vega_jax._regression.searches.interface import Plan

_SHAPE_TURNS = 3


def of_each_channel(solve: Callable[[Given], Solution], given: Given) -> Solution:
    """Channels take the same steps side by side, and `Model.total` adds their losses wherever a step needs them."""
    if given.columns.y.ndim == 1:
        return solve(given)
    if varying_axes(given):  # there JAX takes every named axis for one of the mesh
        raise ValueError("with channels, segment and fit_at need check_vma=False in the shard_map around them")

    def of_channel(y: Array) -> Solution:
        return solve(given._replace(columns=given.columns._replace(y=y)))

    each = jax.vmap(of_channel, out_axes=-1, axis_name=RESPONSES)(given.columns.y)
    shared = {name: getattr(each, name)[..., 0] for name in ("break_indices", "breakpoints", "status")}
    local, first = pieces_of(each)
    return remembering(each._replace(rss=each.rss.sum(), **shared), Pieces(local, first[0]), Form())


@functools.partial(jax.jit, static_argnums=(0, 1))
def search_and_solve(min_size: int | None, restarts: int, given: Given, plan: Plan, stream: Stream) -> Solution:
    """The best fit with `plan.capacity` segments. The default `min_size` follows the number of real rows."""
    plan, stream, given = varying_like((plan, stream, given))
    model = plan.model
    rows = packed(plan.model, given)
    plan = lax.stop_gradient(plan)
    fewest_rows = 1 if plan.capacity == 1 else min_size or default_min_size(jnp, rows.n, model)
    cuts = find_cuts(jnp, lax.stop_gradient(rows.raw.x), rows.n, fewest_rows, model, plan.capacity)

    def best(_: Scale, data: Data) -> tuple[Partition, Theta]:
        return best_of_restarts(plan, stream, cuts, restarts, jnp.int32(plan.capacity), data)

    partition, _, _, fences = within_fences(model, rows, best)
    return solution(model, given, rows.failing(cuts.room[-1] < 0, Status.INFEASIBLE), fences, partition, None)


def best_of_restarts(
    plan: Plan, stream: Stream, cuts: Cuts, restarts: int, segments: Int[Array, "*counts"], data: Data
) -> tuple[Partition, Theta]:
    """For one number of segments, or for each of several."""

    def search(restart: Array) -> tuple[Partition, Theta]:
        find = plan.whole_search(streams.fold(stream, restart), data, cuts)

        def solved(count: Array) -> tuple[Partition, Theta]:
            found = find(count)
            return found.partition, plan.cost.solve(data, found.partition, found.eta)

        return lax.map(solved, segments) if segments.ndim else solved(segments)

    each = jax.vmap(search) if plan.model.plain else functools.partial(lax.map, search)  # descents differ in length
    found, thetas = each(jnp.arange(restarts))
    best = (plan.model.total(thetas.loss).argmin(0), *np.indices(segments.shape)) if restarts > 1 else 0
    return jax.tree.map(lambda leaf: leaf[best], (found, thetas))


@functools.partial(jax.jit, static_argnums=0)
def solve_at(model: Model, given: Given, places: Float[Array, " breaks"]) -> Solution:
    """The best fit with these breakpoints."""
    given, places = varying_like((given, places))
    rows = packed(model, given).failing(~jnp.isfinite(places).all(), Status.NOT_FINITE)
    raw = rows.raw
    places = jnp.where(rows.status == 0, places, 0)
    partition = knots.locate(raw, places)
    if model.continuous:
        allowed = (jnp.diff(jnp.concatenate([raw.x[:1], places, raw.x[-1:]])) > 0).all()
    else:
        distinct_before = jnp.cumsum(jnp.pad(jnp.diff(raw.x) > 0, (1, 0)), dtype=np.int32)
        bounds = edges(partition.breaks, raw.n)
        distinct = jnp.diff(distinct_before[bounds] + (bounds == raw.n))
        allowed = (distinct >= model.fewest_x(len(distinct))).all()
    still = lax.stop_gradient(partition)
    fences = None
    if isinstance(model.family, Robust):
        fences = within_fences(model, rows, lambda _, data: (still, Iterated(model).solve(data, still)))[-1]
    return solution(model, given, rows.failing(~allowed, Status.INFEASIBLE), fences, partition, places)


def opening_fences(model: Model, rows: Packed) -> Fences | None:
    """Those that a robust loss starts with."""
    return first_fences(jnp, rows.columns.y, rows.real) if isinstance(model.family, Robust) else None


def within_fences(
    model: Model, rows: Packed, fit: Callable[[Scale, Data], tuple[Partition, Theta]]
) -> tuple[Partition, Theta, Scale, Fences | None]:
    """What `fit` gives, its units, and for a robust loss the first fences that it stays clear of."""
    family = model.family
    rows = lax.stop_gradient(rows)
    if not isinstance(family, Robust):
        units, data = scaled(model, rows, None)
        return *fit(units, data), units, None
    y = rows.columns.y

    @jax.jit  # so that it is traced once
    def attempt(fences: Fences) -> tuple[Any, Fences, Array]:
        units, data = scaled(model, rows, fences)
        partition, theta = fit(units, data)
        fitted = masked.fitted(model, data, partition.breaks, theta)[: len(y)] * units.y_unit + units.centres[0]
        tuning = units.restore_tuning(model.family, data.tuning)
        wider = fences.widened(jnp, y, fences.followed(jnp, family, y, fitted, tuning))
        return (partition, theta, units), wider, wider.reach > fences.reach

    first = opening_fences(model, rows)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), attempt.eval_shape(first)[0])
    start = varying_like((blank, first, jnp.asarray(True)), y)
    (partition, theta, units), fences, _ = lax.while_loop(lambda last: last[2], lambda last: attempt(last[1]), start)
    return partition, theta, units, fences


def solution(
    model: Model, given: Given, rows: Packed, fences: Fences | None, partition: Partition, places: Array | None
) -> Solution:
    """θ at the partition, in the user's units. Without `places`, the breaks were searched for. Some may be spare."""
    family, raw = model.family, rows.raw
    if family.has_shape:
        rows = rows._replace(tuning=best_shape(model, *lax.stop_gradient((rows, partition))))
    units, data = scaled(model, rows, fences)
    optimal_knots = places is None and model.continuous and len(partition.breaks) > 0
    partition, theta = implicit.differentiable(model, data, partition, optimal_knots)
    if places is None:
        places = knots.places(raw.x, partition) if model.continuous else raw.x[partition.breaks]
    local, fixed = units.restore(jnp, model, theta.coefficients, theta.fixed)
    origins = lax.stop_gradient(raw.x[edges(partition.breaks, raw.n)[:-1]])
    coefficients = scale.moved(jnp, model, local, -origins)
    loss = units.restore_loss(theta.loss, family.power)
    if isinstance(family, Robust) and fences is not None:
        tuning = units.restore_tuning(model.family, data.tuning)
        loss += fences.excess(jnp, family, rows.columns.y, rows.columns.weights, tuning)
    status = rows.failing(~jnp.isfinite(model.total(loss)), Status.NOT_FINITE).status

    has_rows = jnp.append(True, partition.breaks < raw.n)  # each segment
    coefficients = jnp.where(has_rows[:, None], coefficients, jnp.nan)

    def if_solved(values: Array, otherwise: float = jnp.nan) -> Array:
        return jnp.where(status == 0, values, otherwise)

    fields = Solution(
        break_indices=if_solved(jnp.where(has_rows[1:], rows.rows[partition.breaks], len(rows.rows)), -1),
        breakpoints=if_solved(jnp.where(has_rows[1:], places, jnp.nan)),
        slopes=if_solved(scale.slopes(model, coefficients)),
        intercepts=if_solved(coefficients[:, 0]),
        fitted=if_solved(_fitted(model, given, units, theta, jnp.where(has_rows[1:], places, jnp.inf))),
        rss=if_solved(loss),
        status=status,
        coefficients=if_solved(coefficients),
        fixed_coefficients=if_solved(fixed),
    )
    from_starts = scale.moved(jnp, model, local, jnp.append(raw.x[0], places) - origins)
    return remembering(fields, Pieces(if_solved(from_starts), if_solved(raw.x[0])), Form())


def best_shape(model: Model, rows: Packed, partition: Partition) -> Float[Array, ""]:
    """The coefficients and the shape are fitted in turn. Each hardly depends on the other."""
    family, (_, y, weights, _, _) = model.family, rows.columns
    assert isinstance(family, GLM)

    def turn(_: Array, shape: Array) -> Array:
        data = scaled(model, rows._replace(tuning=shape), None)[1]
        eta = masked.fitted(model, data, partition.breaks, Iterated(model).solve(data, partition))
        return family.best_shape(jnp, y, rows.sizes, weights, eta[: len(y)]).astype(y.dtype)

    return lax.fori_loop(0, _SHAPE_TURNS, turn, varying_like(rows.tuning.astype(y.dtype), y, partition))


def _fitted(model: Model, given: Given, units: Scale, theta: Theta, places: Array) -> Float[Array, " n"]:
    """The mean at each of the user's rows, masked ones too. Where it is not finite it is NaN, and has no gradient."""
    segment = (places[:, None] <= given.columns.x[None]).sum(0, dtype=np.int32)
    sizes = jnp.ones_like(given.columns.x) if given.sizes is None else given.sizes

    def mean(columns: Any, sizes: Array, theta: Theta, kept: Any) -> Array:
        x, _, _, covariates, fixed = jax.tree.map(lambda own: jnp.where(kept, own, 0), units.apply(jnp, columns))
        eta = masked.mean_in(model, theta, segment, x, covariates, fixed) * units.y_unit + units.centres[0]
        return model.family.mean(jnp, jnp.where(kept, eta, 0)) * jnp.where(kept, sizes, 0)

    finite = jnp.isfinite(mean(*lax.stop_gradient((given.columns, sizes, theta)), True))
    return jnp.where(finite, mean(given.columns, sizes, theta, finite), jnp.nan)
