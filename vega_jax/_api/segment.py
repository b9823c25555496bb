"""`segment` and `fit_at`: segmented regression inside a JAX program."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from vega_jax._common.checks import check_count, unwrapped
from vega_jax._common.contexts import usual_promotion, with_auto_axes
from vega_jax._common.forks import refuse_if_forked
from vega_jax._optimize import streams
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.box.bounds import is_traced
from vega_jax._optimize.streams import Key
from vega_jax._regression import traced, waves
from vega_jax._regression.choice.request import Request
from vega_jax._regression.choice.rules import choose
from vega_jax._regression.choice.thresholds import EMBEDDED
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.given import Given, padded_rows
from vega_jax._regression.model import FEW_SEGMENTS, Columns, Model, Unchecked
from vega_jax._regression.settings import Settings, flat_fault, sizes_for
from vega_jax._regression.traced import Solution


@usual_promotion()
def segment(
    key: Key,
    x: ArrayLike,
    y: ArrayLike,
    segments: int | str,
    *,
    max_segments: int = 10,
    penalty: ArrayLike | None = None,
    min_size: int | None = None,
    degree: int = 1,
    continuous: bool = False,
    covariates: ArrayLike | None = None,
    fixed_covariates: ArrayLike | None = None,
    season: Any = None,
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    tau: float = 0.5,
    delta: float | None = None,
    flat: Any = (),
    method: str = "vega",
    fitness: str = "auto",
    algorithm: Algorithm | None = None,
    max_generations: int | None = None,
    restarts: int = 3,
    refine: bool = True,
    where: ArrayLike | None = None,
) -> Solution:
    """The best fit with `segments` segments to sorted x. Pure, and differentiable at the solution.

    The options are those of `fit`; all but the arrays, `penalty` and the algorithm's rates are static. Rows outside
    the mask `where`, or of weight 0, may hold anything: the fit is that of the others alone.

    With `segments="auto"`, `fit`'s default rule or else the `penalty` chooses `Solution.n_segments`, and the arrays
    are padded to `max_segments`.
    """
    settings = Settings(
        degree, continuous, method, fitness, algorithm, max_generations, restarts, refine, family, tau, delta, flat
    )
    rows = Unchecked(x, y, weights, covariates, fixed_covariates, exposure, trials)
    given = _given(settings, rows, season, where)
    model = settings.model(len(given.columns.covariates), len(given.columns.fixed))
    n = len(given.real)
    min_size = None if min_size is None else check_count("min_size", min_size)
    shortest = min_size or int(default_min_size(np, np.arange(_fewest_real(n, weights, where), n + 1), model).min())
    most = max(n // max(shortest, 1 if model.flat else degree + 1), 1)
    chooses = _chooses(segments, penalty, model)
    wanted = check_count(*(("max_segments", max_segments) if chooses else ("segments", segments)), 1, FEW_SEGMENTS)
    if wanted > most and not chooses:
        raise ValueError(
            f"{n} rows hold at most {most} segments of min_size={shortest}, not {segments}; lower one of them"
        )
    if fault := flat_fault(model, min(wanted, most)):
        raise ValueError(fault)
    plan = choose(Request(settings, model, min(wanted, most), padded_rows(n), shortest, EMBEDDED))
    restarts = 1 if plan.search.proved else restarts
    if not chooses:
        solve = functools.partial(traced.search_and_solve, min_size, restarts)
        return with_auto_axes(solve, plan, streams.as_stream(key), given)
    from vega_jax._solving.compiled import embedded  # which loads pandas

    options = embedded.Options(wanted, min_size, restarts, waves.periods(season))
    penalty = None if penalty is None else jnp.asarray(penalty, given.columns.y.dtype)
    solve = functools.partial(embedded.choose_and_solve, options)
    return with_auto_axes(solve, plan, streams.as_stream(key), given, penalty)


def _chooses(segments: int | str, penalty: Any, model: Model) -> bool:
    """Whether the number of segments is to be chosen; or an error, if these options clash."""
    if not isinstance(segments, str):
        if penalty is not None:
            raise ValueError('penalty chooses the number of segments; drop it, or give segments="auto"')
        return False
    if segments != "auto":
        raise ValueError(f'segments must be a whole number or "auto", not {segments!r}')
    if penalty is None and model.flat:
        raise ValueError('flat takes no segments="auto" here without a penalty; give one, or a number, or use fit')
    if penalty is not None and (np.shape(penalty) or not (is_traced(penalty) or _is_positive(penalty))):
        raise ValueError(f"penalty must be one positive number, in the units of the loss, not {penalty!r}")
    return True


def _is_positive(number: Any) -> bool:
    return np.asarray(number).dtype.kind in "iuf" and bool(0 < number < np.inf)


@usual_promotion()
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
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    tau: float = 0.5,
    delta: float | None = None,
    flat: Any = (),
    where: ArrayLike | None = None,
) -> Solution:
    """The best fit to sorted x with given, increasing breakpoints. A row at one starts the new segment.

    Rows outside the mask `where`, or of weight 0, may hold anything.
    """
    settings = Settings(degree, continuous, family=family, tau=tau, delta=delta, flat=flat)
    given = _given(settings, Unchecked(x, y, weights, covariates, fixed_covariates, exposure, trials), season, where)
    places = _as_array(breakpoints).astype(given.columns.x.dtype)
    if places.ndim != 1:
        raise ValueError(f"breakpoints must have shape (segments - 1,), not {places.shape}; use jax.vmap for several")
    model = settings.model(len(given.columns.covariates), len(given.columns.fixed))
    if fault := flat_fault(model, len(places) + 1):
        raise ValueError(fault)
    solve = functools.partial(traced.solve_at, model)
    return with_auto_axes(solve, given, places)


def _given(settings: Settings, rows: Unchecked, season: Any, where: Any) -> Given:
    """The arrays, checked in all but their values."""
    refuse_if_forked()
    sizes = sizes_for(settings.family, rows.exposure, rows.trials)
    columns = _columns(rows, max(settings.degree + 1, 2))
    x = columns.x
    real = columns.weights != 0
    if where is not None:
        where = jnp.asarray(where)
        if where.shape != x.shape or where.dtype != bool:
            raise ValueError(f"where must be booleans of shape {x.shape}, not {where.dtype} of shape {where.shape}")
        real &= where
    if name := settings.family.size_option:
        sizes = _as_array(1 if sizes is None else sizes).astype(x.dtype)
        if sizes.shape not in ((), x.shape):
            raise ValueError(f"{name} must be one number or have shape {x.shape}, not {sizes.shape}")
        sizes = jnp.broadcast_to(sizes, x.shape)
        real &= (sizes != 0) | (columns.y != 0)
    # The spacing of a traced x is unknown: a whole period is taken to count steps of 1.
    cycles = [
        wave for p in waves.periods(season) for wave in waves.waves(p, p if p >= 2 and p.is_integer() else np.inf)
    ]
    if cycles:
        time = jnp.where(jnp.isfinite(x), x - x[real.argmax()], 0)
        columns = columns._replace(fixed=jnp.concatenate([columns.fixed, *(w.at(jnp, time)[None] for w in cycles)]))
    return Given(columns, real, sizes, settings.tuning)


def _columns(rows: Unchecked, fewest: int) -> Columns:
    x, y = _as_array(rows.x), _as_array(rows.y)
    if x.ndim != 1 or x.shape != y.shape or len(x) < fewest:
        raise ValueError(
            f"x and y must have one shape (n,) with n of at least {fewest}, "
            f"not {x.shape} and {y.shape}; use jax.vmap for several series"
        )
    weights = jnp.ones(x.shape, bool) if rows.weights is None else _as_array(rows.weights)
    if weights.shape != x.shape:
        raise ValueError(f"weights must have shape {x.shape}, not {weights.shape}")

    def matrix(name: str, values: Any) -> Array:
        values = jnp.zeros((len(x), 0), bool) if values is None else _as_array(values)
        if values.ndim not in (1, 2) or len(values) != len(x):
            raise ValueError(f"{name} must have shape ({len(x)},) or ({len(x)}, columns), not {values.shape}")
        return values[None] if values.ndim == 1 else values.T

    given = x, y, weights, matrix("covariates", rows.covariates), matrix("fixed_covariates", rows.fixed)
    dtype = jnp.promote_types(jnp.result_type(*given, float), np.float32)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"the data must be real numbers, not {dtype}")
    return Columns(*(values.astype(dtype) for values in given))


def _as_array(values: Any) -> Array:
    return jnp.asarray(values if is_traced(values) else unwrapped(values))


def _fewest_real(n: int, *masks: Any) -> int:
    """The real rows that there are sure to be. A mask that is traced may leave none."""
    if is_traced(masks):
        return 0
    return int(np.all([np.ones(n), *(mask for mask in masks if mask is not None)], 0).sum())
