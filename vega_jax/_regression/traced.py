"""`segment` and `fit_at`: segmented regression inside a JAX program."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.base import Algorithm, check_count
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Key, Stream
from vega_jax._regression import knots, masked, scale, table, waves
from vega_jax._regression.cuts import default_min_size, find_cuts
from vega_jax._regression.model import Data, Model, Partition, edges, padded
from vega_jax._regression.plan import EMBEDDED, MOST_SEGMENTS, Plan, Settings
from vega_jax._regression.scale import Scale
from vega_jax._regression.search import searcher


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


class _Columns(NamedTuple):
    x: Float[Array, " n"]
    y: Float[Array, " n"]
    weights: Float[Array, " n"]
    covariates: Float[Array, "covariates n"]
    fixed: Float[Array, "fixed n"]


def segment(
    key: Key,
    x: ArrayLike,
    y: ArrayLike,
    segments: int,
    *,
    min_size: int | None = None,
    degree: int = 1,
    continuous: bool = False,
    covariates: ArrayLike | None = None,
    fixed_covariates: ArrayLike | None = None,
    season: Any = None,
    weights: ArrayLike | None = None,
    method: str = "vega",
    fitness: str = "auto",
    algorithm: Algorithm | None = None,
    max_generations: int | None = None,
    restarts: int = 3,
    refine: bool = True,
) -> Solution:
    """The best fit with `segments` segments to sorted x. Pure, and differentiable at the solution.

    The options are those of `fit`; all but the arrays and the algorithm's rates are static.
    """
    settings = Settings(degree, continuous, method, fitness, algorithm, max_generations, restarts, refine)
    given = _columns(x, y, weights, covariates, fixed_covariates, season, degree)
    model, n = settings.model(len(given.covariates), len(given.fixed)), len(given.x)
    segments = check_count("segments", segments, 1, MOST_SEGMENTS)
    min_size = default_min_size(n, len(model.terms)) if min_size is None else check_count("min_size", min_size)
    if segments > (most := max(n // max(min_size, degree + 1), 1)):
        raise ValueError(
            f"{n} rows hold at most {most} segments of min_size={min_size}, not {segments}; lower one of them"
        )
    plan, algorithm = settings.plan(model, segments, _rows(n), min_size, EMBEDDED)
    return _segment(plan, min_size, restarts if algorithm else 1, algorithm, streams.as_stream(key), given)


def fit_at(
    x: ArrayLike,
    y: ArrayLike,
    breakpoints: ArrayLike,
    continuous: bool = False,
    *,
    degree: int = 1,
    covariates: ArrayLike | None = None,
    fixed_covariates: ArrayLike | None = None,
    season: Any = None,
    weights: ArrayLike | None = None,
) -> Solution:
    """The least-squares fit to sorted x with given, increasing breakpoints. A row at one starts the new segment."""
    settings = Settings(degree, continuous)
    given = _columns(x, y, weights, covariates, fixed_covariates, season, degree)
    places = jnp.asarray(breakpoints, given.x.dtype)
    if places.ndim != 1:
        raise ValueError(f"breakpoints must have shape (segments - 1,), not {places.shape}; use jax.vmap for several")
    return _fit_at(settings.model(len(given.covariates), len(given.fixed)), given, places)


def _columns(x: Any, y: Any, weights: Any, covariates: Any, fixed: Any, season: Any, degree: int) -> _Columns:
    x, y = jnp.asarray(x), jnp.asarray(y)
    if x.ndim != 1 or x.shape != y.shape or len(x) < max(degree + 1, 2):
        raise ValueError(
            f"x and y must have one shape (n,) with n of at least {max(degree + 1, 2)}, "
            f"not {x.shape} and {y.shape}; use jax.vmap for several series"
        )
    weights = jnp.ones(x.shape, bool) if weights is None else jnp.asarray(weights)
    if weights.shape != x.shape:
        raise ValueError(f"weights must have shape {x.shape}, not {weights.shape}")

    def matrix(name: str, values: Any) -> Array:
        values = jnp.zeros((len(x), 0), bool) if values is None else jnp.asarray(values)
        if values.ndim not in (1, 2) or len(values) != len(x):
            raise ValueError(f"{name} must have shape ({len(x)},) or ({len(x)}, columns), not {values.shape}")
        return values[None] if values.ndim == 1 else values.T

    given = x, y, weights, matrix("covariates", covariates), matrix("fixed_covariates", fixed)
    dtype = jnp.promote_types(jnp.result_type(*given, float), np.float32)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"the data must be real numbers, not {dtype}")
    columns = _Columns(*(values.astype(dtype) for values in given))
    # The spacing of a traced x is unknown: a whole period is taken to count steps of 1.
    cycles = [
        wave for p in waves.periods(season) for wave in waves.waves(p, p if p >= 2 and p.is_integer() else np.inf)
    ]
    seasonal = [wave.at(jnp, columns.x - columns.x[0])[None] for wave in cycles]
    return columns._replace(fixed=jnp.concatenate([columns.fixed, *seasonal]))


def _rows(n: int) -> int:
    return (n // table.LARGEST_BLOCK + 1) * table.LARGEST_BLOCK


def _prepare(given: _Columns) -> tuple[Int[Array, ""], Data, Scale, Data]:
    """The status, and the data as given and as scaled. Bad data give way to harmless ones, to keep gradients finite."""
    finite = jnp.stack([jnp.isfinite(values).all() for values in given]).all()
    faults = [~finite, (jnp.diff(given.x) < 0).any(), (given.weights < 0).any() | (given.weights == 0).all()]
    status = jnp.select(faults, [Status.NOT_FINITE, Status.UNSORTED, Status.BAD_WEIGHTS], Status.OK).astype(np.int32)
    harmless: Any = jnp.arange(len(given.x), dtype=given.x.dtype), 0, 1, 0, 0
    given = _Columns(*(jnp.where(status == 0, values, other) for values, other in zip(given, harmless)))
    units, rows = scale.find_scale(jnp, *lax.stop_gradient(given)), _rows(len(given.x))
    return status, padded(jnp, rows, *given), units, padded(jnp, rows, *units.apply(jnp, *given))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _segment(
    plan: Plan, min_size: int, restarts: int, algorithm: Algorithm | None, stream: Stream, given: _Columns
) -> Solution:
    status, raw, units, data = _prepare(given)
    model, still, algorithm = plan.model, lax.stop_gradient(data), lax.stop_gradient(algorithm)
    cuts = find_cuts(
        jnp, lax.stop_gradient(raw.x), data.n, min_size if plan.capacity > 1 else 1, model.degree, plan.capacity
    )

    def search(restart: Array) -> tuple[Partition, Array]:
        found = searcher(plan, algorithm, streams.fold(stream, restart), still, cuts)(jnp.int32(plan.capacity))
        return found, masked.solve(model, still, found).rss

    found, losses = jax.vmap(search)(jnp.arange(restarts))
    best = jax.tree.map(lambda leaf: leaf[losses.argmin() if restarts > 1 else 0], found)
    fits = masked.separate(model, data, best.breaks)
    if model.continuous and plan.capacity > 1:
        best = best._replace(shares=knots.follow(model, data, best, fits))
    status = jnp.where((status == 0) & (cuts.room[-1] < 0), Status.INFEASIBLE, status)
    places = knots.places(raw.x, best) if model.continuous else raw.x[best.breaks]
    return _solution(model, status, raw, units, data, best, fits, places, len(given.x))


@functools.partial(jax.jit, static_argnums=0)
def _fit_at(model: Model, given: _Columns, places: Float[Array, " breaks"]) -> Solution:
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
    fitted = masked.fitted(model, data, partition.breaks, theta)[:n] * units.units[0] + units.centres[0]
    status = jnp.where((status == 0) & ~jnp.isfinite(units.restore_rss(theta.rss)), Status.NOT_FINITE, status)
    floats = (
        places,
        scale.slopes(model, coefficients),
        coefficients[:, 0],
        fitted,
        units.restore_rss(theta.rss),
        coefficients,
        fixed,
    )
    *leading, coefficients, fixed = (jnp.where(status == 0, values, jnp.nan) for values in floats)
    places, slopes, intercepts, fitted, rss = leading
    indices = jnp.where(status == 0, partition.breaks, -1)
    return Solution(indices, places, slopes, intercepts, fitted, rss, status.astype(np.int32), coefficients, fixed)
