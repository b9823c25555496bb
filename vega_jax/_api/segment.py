"""`segment` and `fit_at`: segmented regression inside a JAX program."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from vega_jax._common.checks import check_count
from vega_jax._common.contexts import usual_promotion, with_auto_axes
from vega_jax._common.forks import refuse_if_forked
from vega_jax._optimize import streams
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.streams import Key
from vega_jax._regression import traced, waves
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.losses.families import FAMILIES
from vega_jax._regression.model import Columns
from vega_jax._regression.plan import EMBEDDED, choose
from vega_jax._regression.settings import MOST_SEGMENTS, Settings, check_sizes, flat_fault
from vega_jax._regression.traced import Given, Solution


@usual_promotion()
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
) -> Solution:
    """The best fit with `segments` segments to sorted x. Pure, and differentiable at the solution.

    The options are those of `fit`; all but the arrays and the algorithm's rates are static.
    """
    settings = Settings(
        degree, continuous, method, fitness, algorithm, max_generations, restarts, refine, family, tau, delta, flat
    )
    given = _columns(x, y, weights, covariates, fixed_covariates, season, degree)
    model, n = settings.model(len(given.covariates), len(given.fixed)), len(given.x)
    segments = check_count("segments", segments, 1, MOST_SEGMENTS)
    min_size = default_min_size(n, model) if min_size is None else check_count("min_size", min_size)
    if segments > (most := max(n // max(min_size, degree + 1), 1)):
        raise ValueError(
            f"{n} rows hold at most {most} segments of min_size={min_size}, not {segments}; lower one of them"
        )
    if fault := flat_fault(model, segments):
        raise ValueError(fault)
    plan = choose(settings, model, segments, traced.padded_rows(n), min_size, EMBEDDED)
    restarts = 1 if plan.search.proved else restarts
    solve = functools.partial(traced.search_and_solve, min_size, restarts)
    return with_auto_axes(solve, plan, streams.as_stream(key), _with_family(settings, given, exposure, trials))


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
) -> Solution:
    """The best fit to sorted x with given, increasing breakpoints. A row at one starts the new segment."""
    settings = Settings(degree, continuous, family=family, tau=tau, delta=delta, flat=flat)
    given = _columns(x, y, weights, covariates, fixed_covariates, season, degree)
    places = jnp.asarray(breakpoints, given.x.dtype)
    if places.ndim != 1:
        raise ValueError(f"breakpoints must have shape (segments - 1,), not {places.shape}; use jax.vmap for several")
    model = settings.model(len(given.covariates), len(given.fixed))
    if fault := flat_fault(model, len(places) + 1):
        raise ValueError(fault)
    solve = functools.partial(traced.solve_at, model)
    return with_auto_axes(solve, _with_family(settings, given, exposure, trials), places)


def _with_family(settings: Settings, columns: Columns, exposure: Any, trials: Any) -> Given:
    check_sizes(settings.family, exposure, trials)
    if not FAMILIES[settings.family].counts:
        return Given(columns, None, settings.tau if settings.family == "quantile" else settings.delta)
    name, sizes = ("trials", trials) if exposure is None else ("exposure", exposure)
    sizes = jnp.asarray(1 if sizes is None else sizes, columns.x.dtype)
    if sizes.shape not in ((), columns.x.shape):
        raise ValueError(f"{name} must be one number or have shape {columns.x.shape}, not {sizes.shape}")
    return Given(columns, jnp.broadcast_to(sizes, columns.x.shape), None)


def _columns(x: Any, y: Any, weights: Any, covariates: Any, fixed: Any, season: Any, degree: int) -> Columns:
    refuse_if_forked()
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
    columns = Columns(*(values.astype(dtype) for values in given))
    # The spacing of a traced x is unknown: a whole period is taken to count steps of 1.
    cycles = [
        wave for p in waves.periods(season) for wave in waves.waves(p, p if p >= 2 and p.is_integer() else np.inf)
    ]
    seasonal = [wave.at(jnp, columns.x - columns.x[0])[None] for wave in cycles]
    return columns._replace(fixed=jnp.concatenate([columns.fixed, *seasonal]))
