"""`segment` and `fit_at`: segmented regression inside a JAX program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from vega_jax._api.pure.checks import check_positive, room_for
from vega_jax._common.checks import check_count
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
from vega_jax._regression.embedding import arguments
from vega_jax._regression.embedding.solution import Form, Solution, pieces_of, remembering
from vega_jax._regression.given import Given, padded_rows
from vega_jax._regression.model import FEW_SEGMENTS, Model, Unchecked
from vega_jax._regression.settings import Settings, flat_fault, sizes_for

_TRACED_TUNING = 0.25  # stands for a τ or δ whose value is unknown: it is allowed, and is no default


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
    covariates: Any = None,
    fixed_covariates: Any = None,
    season: Any = None,
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    tau: ArrayLike = 0.5,
    delta: ArrayLike | None = None,
    flat: Any = (),
    method: str = "vega",
    fitness: str = "auto",
    algorithm: Algorithm | None = None,
    max_generations: int | None = None,
    restarts: int = 3,
    refine: bool = True,
    where: ArrayLike | None = None,
) -> Solution:
    """The best fit with so many segments, as a pure JAX function for `jit`, `vmap` and `grad`.

    Derivatives are taken at the solution. All but the arrays, `penalty`, `tau`, `delta` and the algorithm's rates are
    static.

    Args:
        key: An integer or a JAX key, for searches that draw random numbers.
        x: Sorted numbers, of shape (n,).
        y: Of shape (n,); or (n, channels), for channels that share their breaks and add their losses.
        segments: How many. With "auto", `fit`'s default rule or else the `penalty` chooses.
        max_segments: With "auto", the most segments, and the length to which arrays are padded.
        penalty: With "auto", minimise the loss plus this for each break.
        min_size: The fewest rows in a segment. The default is that of `fit`.
        degree: Of each segment's polynomial in x, from 0 (level shifts) to 3.
        continuous: Join the segments at knots, which may lie between rows.
        covariates: Columns whose coefficients change at each break: an array, or a dict, taken in the sorted order of
            its keys.
        fixed_covariates: Columns whose coefficients do not.
        season: A period in the units of x, or several, as effects that do not break.
        weights: Inverse variances.
        family: The loss: "gaussian", "poisson", "negative_binomial", "binomial", "gamma", "quantile" or "huber".
        exposure: For "poisson" and "negative_binomial": what each count is a rate of.
        trials: For "binomial": each row's total. By default, 1.
        tau: For "quantile": which one.
        delta: For "huber": the residual from which the loss is linear. By default, 1.345 times the noise's size.
        flat: The segments with a slope of 0, counted from 0; -1 is the last.
        method: "vega", or "exact" for dynamic programming where the segments are not tied together.
        fitness: How the GA scores candidates: "moments" (the choice of "auto") or "masked".
        algorithm: The GA, such as `Vega()`.
        max_generations: The GA's budget.
        restarts: How many searches run, where none proves its answer.
        refine: Improve the GA's answer by exact moves. False is the bare GA.
        where: A mask of the rows that count. The others, and those of weight 0, may hold anything.

    Returns:
        A `Solution`. Bad values cannot raise under `jit`, so they set its `status`.

    Raises:
        ValueError: If a shape or a static option is wrong.

    Example:
        >>> data = vj.datasets.simulate(100, 2)
        >>> print(vj.segment(0, data.x, data.y, 2).break_indices, data.break_indices)
        [53] [53]
    """
    search = method, fitness, algorithm, max_generations, restarts, refine
    settings = Settings(degree, continuous, *search, family, _static("tau", tau), _static("delta", delta), flat)
    rows = Unchecked(x, y, weights, covariates, fixed_covariates, exposure, trials)
    given, model, form = _given(settings, rows, season, where, {"tau": tau, "delta": delta})
    n = len(given.real)
    min_size = None if min_size is None else check_count("min_size", min_size)
    room = room_for(model, n, min_size, weights, where)
    chooses = _chooses(segments, penalty, model)
    wanted = check_count(*(("max_segments", max_segments) if chooses else ("segments", segments)), 1, FEW_SEGMENTS)
    if not chooses:
        room.check(wanted)
    if fault := flat_fault(model, min(wanted, room.most)):
        raise ValueError(fault)
    plan = choose(Request(settings, model, min(wanted, room.most), padded_rows(n), room.shortest, EMBEDDED))
    restarts, stream = 1 if plan.search.proved else restarts, streams.as_stream(key)
    if not chooses:
        return _solved(functools.partial(traced.search_and_solve, min_size, restarts), form, given, plan, stream)
    from vega_jax._solving.compiled import embedded  # which loads pandas

    options = embedded.Options(wanted, min_size, restarts, waves.periods(season))
    penalty = None if penalty is None else jnp.asarray(penalty, given.columns.y.dtype)
    return _solved(functools.partial(embedded.choose_and_solve, options), form, given, plan, stream, penalty)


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
    if penalty is not None:
        check_positive("penalty", penalty)
    return True


@usual_promotion()
def fit_at(
    x: ArrayLike,
    y: ArrayLike,
    breakpoints: ArrayLike,
    continuous: bool = False,
    *,
    degree: int = 1,
    covariates: Any = None,
    fixed_covariates: Any = None,
    season: Any = None,
    weights: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    tau: ArrayLike = 0.5,
    delta: ArrayLike | None = None,
    flat: Any = (),
    where: ArrayLike | None = None,
) -> Solution:
    """The best fit at given breakpoints, as a pure JAX function for `jit`, `vmap` and `grad`.

    Args:
        x, y: As in `segment`.
        breakpoints: Increasing values of x. A row at one starts the new segment. Where the segments are joined, the fit
            is differentiable in them.
        continuous, degree, covariates, fixed_covariates, season, weights: As in `segment`.
        family, exposure, trials, tau, delta, flat, where: As in `segment`.

    Returns:
        A `Solution`. Its `status` is `INFEASIBLE` if a segment is empty or the breakpoints are out of order.

    Raises:
        ValueError: If a shape or a static option is wrong.

    Example:
        >>> x = jnp.arange(10.0)
        >>> print(vj.fit_at(x, abs(x - 4), [4.0], continuous=True).slopes.round(2))
        [-1.  1.]
    """
    settings = Settings(
        degree, continuous, family=family, tau=_static("tau", tau), delta=_static("delta", delta), flat=flat
    )
    rows = Unchecked(x, y, weights, covariates, fixed_covariates, exposure, trials)
    given, model, form = _given(settings, rows, season, where, {"tau": tau, "delta": delta})
    places = arguments.as_array(breakpoints).astype(given.columns.x.dtype)
    if places.ndim != 1:
        raise ValueError(f"breakpoints must have shape (segments - 1,), not {places.shape}; use jax.vmap for several")
    if fault := flat_fault(model, len(places) + 1):
        raise ValueError(fault)
    return _solved(functools.partial(traced.solve_at, model), form, given, places)


def _solved(solve: Callable[..., Solution], form: Form, given: Given, *others: Any) -> Solution:
    def of_all(given: Given, *others: Any) -> Solution:
        return traced.of_each_channel(lambda own: solve(own, *others), given)

    solution = with_auto_axes(of_all, given, *others)
    return remembering(solution, pieces_of(solution), form)


def _static(name: str, tuning: Any) -> Any:
    """τ or δ as a number that `Settings` can check. One that is traced is checked when it runs."""
    if not isinstance(tuning, jax.Array | np.ndarray):
        return tuning
    if tuning.ndim:
        raise ValueError(f"{name} must be one number, not of shape {tuning.shape}; use jax.vmap for several")
    return _TRACED_TUNING if is_traced(tuning) else tuning.item()


def _given(
    settings: Settings, rows: Unchecked, season: Any, where: Any, tunings: dict[str, Any]
) -> tuple[Given, Model, Form]:
    """The arrays, checked in all but their values, and what they are fitted by."""
    refuse_if_forked()
    sizes = sizes_for(settings.family, rows.exposure, rows.trials)
    columns = arguments.checked_columns(rows, max(settings.degree + 1, 2))
    x, real = columns.x, arguments.real_rows(columns, where)
    # The spacing of a traced x is unknown: a whole period is taken to count steps of 1.
    cycles = [
        wave for p in waves.periods(season) for wave in waves.waves(p, p if p >= 2 and p.is_integer() else np.inf)
    ]
    channels = len(columns.y) if columns.y.ndim > 1 else 1
    model = settings.model(len(columns.covariates), len(columns.fixed) + len(cycles), channels)
    if name := settings.family.size_option:
        sizes = arguments.as_array(1 if sizes is None else sizes).astype(x.dtype)
        if sizes.shape not in ((), x.shape):
            raise ValueError(f"{name} must be one number or have shape {x.shape}, not {sizes.shape}")
        sizes = jnp.broadcast_to(sizes, x.shape)
        real &= (sizes != 0) | (columns.y.reshape(x.shape) != 0)
    if cycles:
        time = jnp.where(jnp.isfinite(x), x - x[real.argmax()], 0)
        columns = columns._replace(fixed=jnp.concatenate([columns.fixed, *(w.at(jnp, time)[None] for w in cycles)]))
    tuning = tunings.get(settings.family.tuning_option or "")
    given = Given(columns, real, sizes, None if tuning is None else jnp.asarray(tuning, x.dtype))
    return (
        given,
        model,
        Form(model, tuple(cycles), (arguments.names_of(rows.covariates), arguments.names_of(rows.fixed))),
    )
