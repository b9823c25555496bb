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
from vega_jax._common.checks import check_count, check_rate
from vega_jax._optimize import loop, streams
from vega_jax._optimize.adaptive import AdaptiveVega
from vega_jax._optimize.base import Algorithm, State, check_algorithm
from vega_jax._optimize.host import HostObjective
from vega_jax._optimize.problem import Problem, as_arrays, checked_bounds, is_traced
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Key, Stream

_DEFAULT_PATIENCE = 20


class Result(NamedTuple):
    """What `minimize` found. `nit`, `nfev` and `history` are this call's, even where it continued a run."""

    x: PyTree  # shaped like the bounds; its gradient is 0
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
    structure: Any  # of args
    constants: tuple[Any, ...]  # the leaves of args that are neither arrays nor floats; None for the others
    generations: int
    ending: Status
    restarts: int
    progress: bool


class _Unhashable(_Job):
    """A job with a part that cannot be compared with an earlier call's, and so compiles every time."""

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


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
) -> Result:
    """Minimise `fun(z, *args)` between bounds, which are arrays or matching pytrees.

    With `inner`, `theta = inner(z, *args)` and the objective is `fun(z, theta, *args)`. +inf and NaN mark
    infeasible points. The run ends at `max_generations` or `max_evaluations`, or, if `tol` or `patience` is
    given, after `patience` (20) generations in a row that each gain no more than the share `tol` (0).
    `x0` holds starting points, `state` continues a run, and `restarts` independent runs share the
    evaluations. Works under `jit` and `vmap`; `result.fun` is differentiable in `args` and in closed-over values.
    """
    algorithm = check_algorithm(algorithm) or AdaptiveVega()
    if not callable(fun) or not (inner is None or callable(inner)):
        raise ValueError("fun, and inner if given, must be functions")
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
    lower, upper = checked_bounds(lower, upper)
    x0 = _checked_starts(x0, lower, upper)
    genes = sum(leaf.size for leaf in jax.tree.leaves(lower))
    population = algorithm._size(genes), genes
    shape = (restarts, *population) if restarts > 1 else population
    if state is not None and np.shape(getattr(state, "population", ())) != shape:
        raise ValueError("state must be the result.state of a run with the same algorithm, bounds and restarts")
    generations, ending = _budget(algorithm, genes, max_generations, max_evaluations, restarts, state is None)
    leaves, structure = jax.tree.flatten(args)
    arrays = [_as_array(leaf, isinstance(fun, HostObjective)) for leaf in leaves]
    constants = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays))
    job = _Job(fun, inner, structure, constants, generations, ending, restarts, bool(progress))
    try:
        hash(job)
    except TypeError:
        job = _Unhashable(*job)
    # A plain Python objective is in float64, and outside any trace the search can be too.
    widen = isinstance(fun, HostObjective) and not jax.config.read("jax_enable_x64")
    widen = widen and not is_traced((key, lower, upper, arrays, x0, state, algorithm, tol, jnp.add(0, 0)))
    with (
        jax.enable_x64() if widen else contextlib.nullcontext(),
        bars.bar(job.progress, generations * restarts, "minimize", "generations") as bar,
    ):
        stream = streams.as_stream(key)
        result = _run(
            job, stream, lower, upper, arrays, algorithm, 0.0 if tol is None else tol, patience, x0, state, bar
        )
        if progress:
            jax.effects_barrier()
        return jax.tree.map(np.asarray, result) if widen else result


def _as_array(leaf: Any, on_host: bool) -> Any:
    """An argument to trace, or None for one to pass as it is. A Python objective keeps its DataFrames."""
    if isinstance(leaf, jax.Array | float):
        return leaf
    array_like = type(leaf) is np.ndarray if on_host else hasattr(leaf, "__array__")
    return np.asarray(leaf) if array_like and np.asarray(leaf).dtype.kind in "biufc" else None


def _checked_starts(x0: Any, lower: PyTree, upper: PyTree) -> PyTree:
    if x0 is None:
        return None
    x0 = np.asarray(x0) if isinstance(lower, np.ndarray) and not is_traced(x0) else as_arrays(x0)
    if not is_traced((x0, lower, upper)):
        for start, low, high in zip(*map(jax.tree.leaves, (x0, lower, upper))):
            if low.shape in (start.shape, start.shape[1:]) and not np.all(
                (low <= np.asarray(start)) & (np.asarray(start) <= high)
            ):
                raise ValueError("x0 must lie between lower and upper; move it, or widen the bounds")
    return x0


def _budget(
    algorithm: Algorithm, genes: int, generations: int | None, evaluations: int | None, restarts: int, fresh: bool
) -> tuple[int, Status]:
    """The generations to run, and the status of a run that uses them all."""
    if generations is not None:
        check_count("max_generations", generations, 0)
    if evaluations is None:
        return algorithm._default_generations(genes) if generations is None else generations, Status.OK
    first = algorithm._size(genes) if fresh else 0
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
def _run(
    job: _Job,
    stream: Stream,
    lower: PyTree,
    upper: PyTree,
    arrays: list[Any],
    algorithm: Algorithm,
    tol: Any,
    patience: Any,
    x0: PyTree,
    state: State | None,
    bar: Any,
) -> Result:
    lower, upper, algorithm, x0, state = lax.stop_gradient((lower, upper, algorithm, x0, state))
    args = jax.tree.unflatten(job.structure, [c if a is None else a for a, c in zip(arrays, job.constants)])
    given = Problem(job.fun, lower, upper, args, job.inner)
    objective, inputs = jax.closure_convert(given._value, given.decode(jnp.zeros(given.genes, given.dtype)))
    frozen = Problem(objective, lower, upper, tuple(lax.stop_gradient(inputs)))

    def watch(state: State) -> None:
        if job.progress:
            jax.debug.callback(lambda bar, best: bars.advance(bar, best=best), bar, state.best_loss)

    def search(stream: Stream, before: State | None) -> tuple[Any, ...]:
        start = before or algorithm.init(stream, frozen, None if x0 is None else given._encode(x0))
        after, history, stalled = loop.evolve(algorithm, stream, frozen, start, job.generations, tol, patience, watch)
        nfev = after.evaluations - (before.evaluations if before else 0)
        return after, history, stalled, after.generation - start.generation, nfev

    if job.restarts == 1:
        state, history, stalled, nit, nfev = search(stream, state)
        best, loss = state.best, state.best_loss
    else:
        own = jax.vmap(streams.fold, (None, 0))(stream, np.arange(job.restarts))
        state, history, stalled, nit, nfev = jax.vmap(search)(own, state)
        best, loss, history = state.best[state.best_loss.argmin()], state.best_loss.min(), history.min(0)
        stalled, nit, nfev = stalled.all(), nit.max(), nfev.sum(dtype=np.int32)
    status = jnp.where(loss < jnp.inf, jnp.where(stalled, Status.STALLED, job.ending), Status.INFEASIBLE)
    status = jnp.where(given._is_box(), status, Status.BAD_BOUNDS).astype(np.int32)
    x = jax.tree.map(lambda leaf: jnp.where(status >= 0, leaf, jnp.nan), given.decode(best))
    value = jnp.where(status >= 0, _at_solution(objective, loss, x, inputs), jnp.nan)
    return Result(x, value, given._theta(x), nit, nfev, status, history, state)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_solution(objective: Callable[..., Array], loss: Array, x: PyTree, inputs: list[Array]) -> Array:
    """The loss already found, with the envelope theorem's derivative. Only a derivative calls `fun` again."""
    return loss


@_at_solution.defjvp
def _envelope(objective: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    loss, x, inputs = primals
    change = jax.jvp(lambda inputs: objective(x, *inputs), (inputs,), (tangents[2],))[1]
    return _at_solution(objective, loss, x, inputs), change
