"""`minimize`: budgets, restarts, and gradients at the solution."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from vega_jax._common import progress as bars
from vega_jax._common.checks import check_choice, check_count, check_rate
from vega_jax._common.contexts import advice_on_closures, usual_promotion, varying_like, with_auto_axes
from vega_jax._common.forks import refuse_if_forked
from vega_jax._optimize import loop, starts, streams
from vega_jax._optimize.adaptive.algorithm import AdaptiveVega
from vega_jax._optimize.base import Algorithm, State, check_algorithm
from vega_jax._optimize.box import precision
from vega_jax._optimize.box.bounds import (
    Bounds,
    checked_bounds,
    checked_starts,
    is_traced,
    spread_over,
    warn_if_several_starts,
)
from vega_jax._optimize.box.space import Layout, Place, Space
from vega_jax._optimize.objectives import closures, derivatives, feasibility, host
from vega_jax._optimize.objectives.host import HostObjective
from vega_jax._optimize.objectives.objective import Objective
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Key, Stream

_DEFAULT_PATIENCE = 20


class Result(NamedTuple):
    """What `minimize` found. `nit`, `nfev` and `history` are this call's, even where it continued a run."""

    x: PyTree  # shaped like the bounds; its gradient is 0 unless gradient="implicit"
    fun: Float[Array, ""]
    theta: Any  # `inner` at x, or None
    nit: Int[Array, ""]
    nfev: Int[Array, ""]
    status: Int[Array, ""]  # a `Status`
    history: Float[Array, " generations"]  # the best loss after each generation; constant after a stop
    state: State  # pass it as `state=` to go on

    @property
    def success(self) -> Array:
        """Whether a point with a finite loss was found."""
        return self.status >= 0


class _Job(NamedTuple):
    """Everything whose change compiles anew."""

    fun: Callable[..., Any]
    inner: Callable[..., Any] | None
    constraints: Callable[..., Any] | None
    gradient: str
    genes: int
    structure: Any  # of args
    constants: tuple[Any, ...]  # the leaves of args that are neither arrays nor floats; None for the others
    generations: int
    ending: Status
    restarts: int
    progress: bool


class _Traced(NamedTuple):
    """Everything else."""

    stream: Stream
    bounds: Bounds
    arrays: list[Any]  # the other leaves of args
    algorithm: Algorithm
    tol: Any
    patience: Any
    x0: PyTree
    state: State | None
    bar: Any  # the number of the progress bar
    run: Any  # and of the host's record


class _Unhashable(_Job):
    """A job with a part that cannot be compared with an earlier call's, and so compiles every time."""

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


@usual_promotion()
def minimize(
    fun: Callable[..., Any],
    lower: Any,
    upper: Any,
    key: Key = 0,
    args: tuple = (),
    inner: Callable[..., Any] | None = None,
    algorithm: Algorithm | None = None,
    max_generations: int | None = None,
    max_evaluations: int | None = None,
    tol: float | None = None,
    patience: int | None = None,
    *,
    x0: Any = None,
    state: State | None = None,
    restarts: int = 1,
    progress: bool = False,
    constraints: Callable[..., Any] | None = None,
    integer: Any = None,
    log: Any = None,
    gradient: str = "envelope",
) -> Result:
    """Minimise `fun(z, *args)` between bounds, which are arrays or matching pytrees.

    With `inner`, `theta = inner(z, *args)` and the objective is `fun(z, theta, *args)`. +inf and NaN mark
    infeasible points. The run ends at `max_generations` or `max_evaluations`, or, if `tol` or `patience` is
    given, after `patience` (20) generations in a row that each gain no more than the share `tol` (0).
    `x0` holds starting points. Scalar bounds apply to each of its entries, if `fun` takes all of it as one point.
    `restarts` independent runs share the evaluations. `state` continues a run, and is scored again if `fun`, `args`
    or the bounds have changed.

    z is feasible where all of `constraints(z, *args)` are at most 0. `integer` and `log`, each True or masks shaped
    like the bounds, mark whole numbers and log scales. Entries with `lower == upper` are not searched.

    Works under `jit` and `vmap`. `result.fun` has a first derivative in `args` and in closed-over values, by the
    envelope theorem: that of `fun` with z held at the solution. It is right where `fun` is smooth in z there, or z
    rests on a bound or a flat step. It is wrong at a kink in z, or at a wall of +inf, that moves with the inputs.
    With `gradient="implicit"`, `x` and `theta` move too, as a smooth optimum does, and the bounds are inputs as well.
    """
    refuse_if_forked()
    algorithm = check_algorithm(algorithm) or AdaptiveVega()
    Objective(fun, args, inner, constraints)  # which checks them
    check_choice("gradient", gradient, ("envelope", "implicit"))
    if gradient == "implicit" and any(isinstance(own, HostObjective) for own in (fun, constraints)):
        raise ValueError('gradient="implicit" differentiates fun and constraints; write them with jax.numpy')
    if not isinstance(args, tuple):
        raise ValueError(f"args must be a tuple, not {type(args).__name__}; for one argument write args=(value,)")
    if x0 is not None and state is not None:
        raise ValueError("x0 starts a run and state continues one; give one of them")
    check_count("restarts", restarts)
    if tol is not None:
        check_rate("tol", tol, np.inf)
        patience = _DEFAULT_PATIENCE if patience is None else patience
    if patience is not None and not isinstance(patience, jax.Array):
        check_count("patience", patience)
    bounds = checked_bounds(lower, upper, integer, log)
    if isinstance(fun, HostObjective):
        warn_if_several_starts(x0, bounds)
    elif (spread := spread_over(x0, bounds)) is not None and _is_scalar_on(Objective(fun, args, inner, None), spread):
        bounds = spread
    x0 = checked_starts(x0, bounds)
    genes = bounds.count_free() or bounds.entries
    if state is not None:
        before = _genes_of(state, algorithm, bounds, restarts)
        if (bounds.count_free() or 0) > before:  # entries that were fixed are free now, so only the best carry over
            best = jnp.reshape(state.stamp.best, (-1, bounds.entries))[jnp.argmin(state.best_loss)]
            x0 = Layout(bounds).shaped(best)
            state = None
        else:
            genes = before
    generations, ending = _budget(algorithm, genes, max_generations, max_evaluations, restarts, state is None)
    leaves, structure = jax.tree.flatten(args)
    arrays = [_as_array(leaf, isinstance(fun, HostObjective)) for leaf in leaves]
    constants = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays))
    job = _Job(
        fun, inner, constraints, gradient, genes, structure, constants, generations, ending, restarts, bool(progress)
    )
    try:
        hash(job)
    except TypeError:
        job = _Unhashable(*job)
    # A plain Python objective is in float64, and outside any trace the search can be too.
    eager_host = isinstance(fun, HostObjective)
    eager_host = eager_host and not is_traced((key, bounds, arrays, x0, state, algorithm, tol, jnp.add(0, 0)))
    widen = eager_host and not jax.config.read("jax_enable_x64")
    with (
        jax.enable_x64() if widen else contextlib.nullcontext(),
        host.watched() if eager_host else contextlib.nullcontext(0) as run,
        bars.bar(job.progress, generations * restarts, "minimize", "generations") as bar,
        advice_on_closures(),
    ):
        tol = 0.0 if tol is None else tol
        bounds = precision.representable(bounds)
        precision.check_arguments(arrays)
        given = _Traced(streams.as_stream(key), bounds, arrays, algorithm, tol, patience, x0, state, bar, run)
        result = with_auto_axes(functools.partial(_run, job), given)
        if eager_host:
            jax.block_until_ready(result)
        if progress:
            jax.effects_barrier()
        result = jax.tree.map(np.asarray, result) if widen else result
        if isinstance(fun, HostObjective) and inner and result.theta is None and (is_traced(result) or result.success):
            middle = jax.tree.map(_middle, bounds.lower, bounds.upper)
            result = result._replace(theta=host.theta(inner, result.x, middle, args))
        return result


def _is_scalar_on(objective: Objective, bounds: Bounds) -> bool:
    """Whether the objective takes a point shaped like these bounds."""
    point = jax.tree.map(lambda low: jax.ShapeDtypeStruct(low.shape, jnp.result_type(low, float)), bounds.lower)
    try:
        jax.eval_shape(objective.value, point)
    except (TypeError, ValueError, IndexError):
        return False
    return True


def _middle(low: Any, high: Any) -> Any:
    return (low + high) / 2


def _as_array(leaf: Any, on_host: bool) -> Any:
    """An argument to trace, or None for one to pass as it is. A Python objective keeps its DataFrames."""
    if isinstance(leaf, jax.Array | float):
        return leaf
    array_like = type(leaf) is np.ndarray if on_host else hasattr(leaf, "__array__")
    return np.asarray(leaf) if array_like and np.asarray(leaf).dtype.kind in "biufc" else None


def _genes_of(state: State, algorithm: Algorithm, bounds: Bounds, restarts: int) -> int:
    """The genes of an earlier run, or an error if this one cannot continue it."""
    shape = np.shape(getattr(state, "population", ()))
    genes = shape[-1] if len(shape) > 1 else 1
    entries = np.shape(state.stamp.best)[-1] if getattr(state, "stamp", ()) else genes
    if shape != (*[restarts] * (restarts > 1), algorithm._size(genes), genes) or entries != bounds.entries:
        raise ValueError("state must be the result.state of a run with the same algorithm, bounds and restarts")
    return genes


def _budget(
    algorithm: Algorithm, genes: int, generations: int | None, evaluations: int | None, restarts: int, fresh: bool
) -> tuple[int, Status]:
    """The generations to run, and the status of a run that uses them all."""
    if generations is not None:
        check_count("max_generations", generations, 0)
    if evaluations is None:
        return algorithm._default_generations(genes) if generations is None else generations, Status.OK
    first = algorithm._size(genes) if fresh else algorithm._size(genes) + 1  # a state may need scoring again
    if check_count("max_evaluations", evaluations, most=2**31 - 1) < first * restarts:
        raise ValueError(
            f"max_evaluations is {evaluations}, but the first population needs {first * restarts}; "
            "raise it, or pass an algorithm with a smaller population_size"
        )
    affordable = (evaluations // restarts - first) // algorithm._cost(genes)
    if generations is not None and generations <= affordable:
        return generations, Status.OK
    return affordable, Status.MAX_EVALUATIONS


@functools.partial(jax.jit, static_argnums=0)
def _run(job: _Job, given: _Traced) -> Result:
    algorithm, x0, state = lax.stop_gradient((given.algorithm, given.x0, given.state))
    args = jax.tree.unflatten(job.structure, [c if a is None else a for a, c in zip(given.arrays, job.constants)])
    objective = Objective(job.fun, args, job.inner, job.constraints, given.run)
    lower, upper, integer, log = lax.stop_gradient(given.bounds)
    problem = Problem(objective.loss, lower, upper, integer=integer, log=log)
    layout, space = problem._layout, problem._space
    anywhere = varying_like(jnp.zeros_like(space.low), given)
    loss_of, inputs, text = closures.opened(objective.loss, layout.shaped(anywhere))
    inputs = lax.stop_gradient(inputs)
    frozen = problem._with(problem._scorer_of(lambda z: loss_of(z, *inputs)), job.genes)
    stream, state = varying_like((given.stream, state), anywhere, inputs)
    names = f"{id(job.fun)} {id(job.inner)} {integer is None} {log is None} {text}"
    digest = starts.digest_of(names, [*jax.tree.leaves(space), *inputs])
    may_differ_unseen = "callback" in text  # the host's data are in no digest

    def as_losses(ranked: Array) -> Array:
        return ranked if job.constraints is None else feasibility.unranked(ranked)

    def watch(state: State) -> None:
        if job.progress:
            jax.debug.callback(lambda bar, best: bars.advance(bar, best=best), given.bar, as_losses(state.best_loss))

    def search(stream: Stream, before: State | None) -> tuple[Any, ...]:
        if before is None:
            first = None if x0 is None else space.allowed(layout.places_of(x0, "x0"))
            start, exact = starts.fresh(algorithm, stream, frozen, first)
        else:
            start, exact = starts.resumed(algorithm, frozen, before, None if may_differ_unseen else digest)
        after, history, stalled = loop.evolve(
            algorithm, stream, frozen, start, job.generations, given.tol, given.patience, watch
        )
        place = starts.best_place(algorithm, frozen, after, exact)
        if before is None or before.stamp:  # a state keeps its structure, so that a loop can carry it
            after = after._replace(stamp=starts.Stamp(digest, space, place))
        nfev = after.evaluations - (before.evaluations if before else 0)
        return after, place, history, stalled, after.generation - start.generation, nfev

    if job.restarts == 1:
        state, place, history, stalled, nit, nfev = search(stream, state)
        loss = state.best_loss
    else:
        own = jax.vmap(streams.fold, (None, 0))(stream, np.arange(job.restarts))
        state, places, history, stalled, nit, nfev = jax.vmap(search)(own, state)
        place = places[state.best_loss.argmin()]
        loss, history = state.best_loss.min(), history.min(0)
        stalled = stalled.all()
        nit = nit.max()
        nfev = nfev.sum(dtype=np.int32)
    loss, history = as_losses(loss), as_losses(history)
    status = jnp.where(loss < jnp.inf, jnp.where(stalled, Status.STALLED, job.ending), Status.INFEASIBLE)
    status = jnp.where(space.is_valid(job.genes), status, Status.BAD_BOUNDS).astype(np.int32)
    moving = layout.space(given.bounds) if job.gradient == "implicit" else space
    place, loss = _with_derivatives(job, objective, layout, moving, jnp.where(status >= 0, place, jnp.nan), loss)
    x = layout.shaped(place)
    return Result(x, jnp.where(status >= 0, loss, jnp.nan), objective.theta(x), nit, nfev, status, history, state)


def _with_derivatives(
    job: _Job, objective: Objective, layout: Layout, space: Space, place: Place, loss: Array
) -> tuple[Place, Array]:
    """The solution's place and loss, which now depend on all that the objective reads."""
    value = closures.opened(lambda place: objective.value(layout.shaped(place)), place)
    if isinstance(job.fun, HostObjective) or job.constraints is None:
        program = derivatives.Program(value.function, None)
        inputs = derivatives.Inputs(space, value.inputs, [])
    else:
        limits = closures.opened(lambda place: objective.limits(layout.shaped(place)), place)
        program = derivatives.Program(value.function, limits.function)
        inputs = derivatives.Inputs(space, value.inputs, limits.inputs)
    if job.gradient == "envelope":
        return place, derivatives.envelope_value(program, loss, place, inputs)
    place = derivatives.implicit_place(program, place, inputs)
    return place, derivatives.implicit_value(program, loss, place, inputs)
