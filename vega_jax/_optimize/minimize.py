"""`minimize`: its arguments, checked and sorted into what is static and what is traced."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from vega_jax._common import progress as bars
from vega_jax._common.checks import check_choice, check_count, check_flag, check_rate
from vega_jax._common.contexts import advice_on_closures, usual_promotion, with_auto_axes
from vega_jax._common.forks import refuse_if_forked
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive.algorithm import AdaptiveVega
from vega_jax._optimize.adaptive.noisy import NoisyDescent
from vega_jax._optimize.base import Algorithm, State, check_algorithm
from vega_jax._optimize.box import precision
from vega_jax._optimize.box.bounds import (
    Bounds,
    as_arrays,
    checked_bounds,
    checked_starts,
    is_for_each_leaf,
    is_traced,
    spread_over,
    warn_if_several_starts,
)
from vega_jax._optimize.box.space import Layout
from vega_jax._optimize.calls import budgets, eager, trees
from vega_jax._optimize.calls.job import Given, Job, run
from vega_jax._optimize.calls.result import Result as Result
from vega_jax._optimize.objectives import host
from vega_jax._optimize.objectives.host import HostObjective
from vega_jax._optimize.objectives.objective import Objective
from vega_jax._optimize.streams import Key

_DEFAULT_PATIENCE = 20
_NEEDS_VALUES = TypeError, IndexError  # what JAX raises where a tracer will not do


class _Unhashable(Job):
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
    equalities: Callable[..., Any] | None = None,
    equality_tol: float | None = None,
    noisy: bool = False,
    has_aux: bool = False,
) -> Result:
    """Minimise a function between bounds, with no need for derivatives. It works under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(z, *args)`, in JAX or wrapped by `host_objective`. +inf and NaN mark points where it fails.
        lower, upper: Arrays, or matching pytrees, which give z its shape. An entry with `lower == upper` is not
            searched. Two numbers apply to each entry of `x0`, if that is a pytree or an array that `fun` takes whole.
        key: An integer or a JAX key. The same key gives the same answer.
        args: A tuple of further arguments. Its arrays and floats are traced, so new values compile nothing.
        inner: `theta = inner(z, *args)` solves the easy block, and the objective is then `fun(z, theta, *args)`.
        algorithm: By default `AdaptiveVega()`. `Vega()` is the paper's.
        max_generations, max_evaluations: Budgets. With neither, the default algorithm takes about 1000 evaluations a
            dimension, and the paper's 100 generations.
        tol, patience: If either is given, stop after `patience` (20) generations in a row that each gain no more than
            the share `tol` (0).
        x0: One starting point, or several.
        state: `result.state` of an earlier call, to go on from. It is scored again if the problem has changed.
        restarts: Independent runs, which share the evaluations. The best wins.
        progress: Show a bar on standard error.
        constraints: z is feasible where all of `constraints(z, *args)` are at most 0.
        integer, log: True, or masks shaped like the bounds, for whole numbers and for log scales.
        gradient: With "envelope", `result.fun` has the derivative of `fun` with z held at the solution, in `args` and
            in closed-over values. That is wrong at a kink in z, or a wall of +inf, that moves with the inputs. With
            "implicit", `x` and `theta` move too, as a smooth optimum does, and the bounds are inputs as well.
        equalities: z is feasible where all of `equalities(z, *args)` are within `equality_tol` of 0.
        equality_tol: By default 1e-5, or 1e-7 in float64.
        noisy: `fun` and `inner` take a JAX key before the args, and the mean of `fun` is minimised.
        has_aux: `fun` returns `(loss, aux)`, and `result.aux` is the second at the solution.

    Returns:
        A `Result`. If no feasible point has a finite loss, its `status` says so.

    Raises:
        ValueError: If the bounds allow no point, `fun` does not return one number, or the options do not go together.

    References:
        Zou, Cai and Ma, "Voronoi-Elitism Genetic Algorithm: A Generic Derivative-Free Routine With Theory and
        Implementation for Statistical Optimization".

    Example:
        >>> result = vj.minimize(lambda z: jnp.abs(z - 1).sum(), [-5, -5], [5, 5])
        >>> print(result.x.round(2), result.success)
        [1. 1.] True
    """
    refuse_if_forked()
    algorithm = check_algorithm(algorithm) or AdaptiveVega()
    if not isinstance(args, tuple):
        raise ValueError(f"args must be a tuple, not {type(args).__name__}; for one argument write args=(value,)")
    check_flag("has_aux", has_aux)
    objective = Objective(fun, inner, constraints, equalities, args, bool(has_aux))
    check_choice("gradient", gradient, ("envelope", "implicit"))
    if gradient == "implicit" and objective.is_on_host:
        raise ValueError('gradient="implicit" differentiates fun and constraints; write them with jax.numpy')
    if x0 is not None and state is not None:
        raise ValueError("x0 starts a run and state continues one; give one of them")
    check_count("restarts", restarts)
    check_equality_tol(equality_tol)
    if tol is not None:
        check_rate("tol", tol, np.inf)
        patience = _DEFAULT_PATIENCE if patience is None else patience
    if patience is not None and not isinstance(patience, jax.Array):
        check_count("patience", patience)
    check_flag("noisy", noisy)
    if noisy:
        algorithm = _for_noise(algorithm, equalities, patience)
    bounds, x0, held = _box(objective, lower, upper, integer, log, x0, noisy)
    genes = bounds.count_free() or bounds.entries
    if state is not None:
        before = _genes_of(state, algorithm, bounds, restarts)
        if (bounds.count_free() or 0) > before:  # entries that were fixed are free now, so only the best carry over
            best = jnp.reshape(state.stamp.best, (-1, bounds.entries))[jnp.argmin(state.best_loss)]
            x0 = Layout(bounds).shaped(best)
            state = None
        else:
            genes = before
    draws = budgets.fresh_draws(max_evaluations, restarts) if noisy else 0
    kept_back = draws * budgets.estimates(restarts)
    budget = budgets.budget_of(algorithm, genes, max_generations, max_evaluations, restarts, state is None, kept_back)

    (functions, passed, fixed), arrays = _taken_apart(objective, held)
    job = Job(
        functions, passed, fixed, objective.has_aux, draws, gradient, genes, budget.recorded, restarts, bool(progress)
    )
    try:
        hash(job)
    except TypeError:
        job = _Unhashable(*job)
    given = Given(
        arrays=arrays,
        identity=_identity(job),
        stream=streams.as_stream(key),
        bounds=bounds,
        algorithm=algorithm,
        generations=budget.generations if is_traced(budget.generations) else None,
        ending=budget.ending if is_traced(budget.ending) else np.int32(budget.ending),
        tol=0.0 if tol is None else tol,
        patience=patience,
        equality_tol=equality_tol,
        x0=x0,
        state=state,
    )
    result = _solved(job, given, objective)
    result = result._replace(x=trees.combined(result.x, held))
    if objective.is_on_host and (is_traced(result) or result.success):
        middle = trees.combined(jax.tree.map(lambda low, high: (low + high) / 2, bounds.lower, bounds.upper), held)
        return _with_hosts_answers(result, objective, middle, [streams.as_key(given.stream)] if noisy else [])
    return result


def check_equality_tol(tol: Any) -> None:
    if tol is not None:
        check_rate("equality_tol", tol, np.inf)


def _for_noise(algorithm: Algorithm, equalities: Any, patience: Any) -> NoisyDescent:
    if not isinstance(algorithm, AdaptiveVega):
        raise ValueError(f"{type(algorithm).__name__} would keep its luckiest draws; with noisy=True, use the default")
    if patience is not None:
        raise ValueError("under noise a stall cannot be told from bad luck; drop tol and patience, and give a budget")
    if equalities is not None:
        raise ValueError("noisy=True takes steps too long to meet equalities; solve each of them for one entry")
    return NoisyDescent(population_size=algorithm.population_size, adapt_shape=algorithm.adapt_shape)


def _box(
    objective: Objective, lower: Any, upper: Any, integer: Any, log: Any, x0: Any, noisy: bool
) -> tuple[Bounds, PyTree, PyTree]:
    """The bounds, the starting points, and any parts of those that are held and not searched."""
    held = None
    if is_for_each_leaf(lower, upper, x0):
        x0, held = trees.searched_and_held(x0)
        x0 = as_arrays(x0)
        lower, upper = (jax.tree.map(functools.partial(_spread, own), x0) for own in (lower, upper))
    bounds = checked_bounds(lower, upper, integer, log)
    if objective.is_on_host:
        warn_if_several_starts(x0, bounds)
    elif (spread := spread_over(x0, bounds)) is not None and _takes(objective, spread, noisy):
        bounds = spread
    return bounds, checked_starts(x0, bounds), held


def _spread(bound: Any, like: Any) -> Any:
    """In the leaf's shape, and in its type if that is a float."""
    xp = jnp if is_traced(bound) else np
    return xp.full(like.shape, bound, like.dtype if jnp.issubdtype(like.dtype, jnp.floating) else None)


def _takes(objective: Objective, bounds: Bounds, noisy: bool) -> bool:
    """Whether the objective takes a point shaped like these bounds."""
    point = jax.tree.map(lambda low: jax.ShapeDtypeStruct(low.shape, jnp.result_type(low, float)), bounds.lower)
    try:
        jax.eval_shape(objective.value, point, jax.random.key(0) if noisy else None)
    except (TypeError, ValueError, IndexError):
        return False
    return True


def _genes_of(state: State, algorithm: Algorithm, bounds: Bounds, restarts: int) -> int:
    """The genes of an earlier run, or an error if this one cannot continue it."""
    shape = np.shape(getattr(state, "population", ()))
    genes = shape[-1] if len(shape) > 1 else 1
    entries = np.shape(state.stamp.best)[-1] if getattr(state, "stamp", ()) else genes
    if shape != (*[restarts] * (restarts > 1), algorithm._size(genes), genes) or entries != bounds.entries:
        raise ValueError("state must be the result.state of a run with the same algorithm, bounds and restarts")
    return genes


def _functions_of(objective: Objective) -> tuple[Any, ...]:
    return objective.fun, objective.inner, objective.constraints, objective.equalities


def _taken_apart(objective: Objective, held: PyTree) -> tuple[Any, Any]:
    """The skeletons of a `Job`, and their arrays."""
    as_argument = functools.partial(trees.as_argument, on_host=objective.is_on_host)
    as_part = (lambda leaf: None) if objective.is_on_host else trees.as_part
    parts = (_functions_of(objective), as_part), (objective.args, as_argument), (held, trees.as_part)
    skeletons, arrays = zip(*(trees.taken_apart(*own) for own in parts))
    return skeletons, arrays


def _identity(job: Job) -> np.ndarray:
    """Two functions may trace to the same text, and differ in the data of a function that they call."""
    number = hash(tuple(id(leaf) for leaf in job.functions.constants if callable(leaf)))
    return np.array(divmod(number % 2**64, 2**32), np.uint32)


def _solved(job: Job, given: Given, objective: Objective) -> Result:
    # A plain Python objective is in float64, and outside any trace the search can be too.
    eager_host = objective.is_on_host and not is_traced((given, jnp.add(0, 0)))
    widen = eager_host and not jax.config.read("jax_enable_x64")
    with (
        jax.enable_x64() if widen else contextlib.nullcontext(),
        host.watched() if eager_host else contextlib.nullcontext(0) as number,
        bars.bar(job.progress, job.recorded * job.restarts, "minimize", "generations") as bar,
        advice_on_closures(),
    ):
        given = given._replace(bounds=precision.representable(given.bounds), bar=bar, run=number)
        precision.check_arguments(given.arrays[1])
        try:
            result = _run(job, given)
        except _NEEDS_VALUES:
            if all(array is None for array in given.arrays[0]):
                raise
            # A callable pytree that uses its arrays in Python or NumPy can still be closed over.
            job = _Unhashable(*job._replace(functions=job.functions.closed_over(given.arrays[0])))
            result = _run(job, given._replace(arrays=([None] * len(given.arrays[0]), *given.arrays[1:])))
        if eager_host:
            jax.block_until_ready(result)
        if job.progress:
            jax.effects_barrier()
        return jax.tree.map(np.asarray, result) if widen else result


def _run(job: Job, given: Given) -> Result:
    if eager.is_possible(given):
        return eager.result_of(job, given)
    return with_auto_axes(functools.partial(run, job), given)


def _with_hosts_answers(result: Result, objective: Objective, middle: PyTree, key: list[Any]) -> Result:
    """θ and aux, from one more call of each Python function."""
    fun, inner, args = objective.fun, objective.inner, objective.args
    assert isinstance(fun, HostObjective)
    if inner and result.theta is None:
        on_host = inner if isinstance(inner, HostObjective) else HostObjective(inner)
        result = result._replace(theta=host.at_solution(on_host, (result.x, *key), middle, args))
    if objective.has_aux:
        point = result.x, *([result.theta] if inner else []), *key
        result = result._replace(aux=host.at_solution(fun, point, middle, args)[1])
    return result
