"""The traced program of `minimize`: restarts, fresh draws of a noisy objective, and gradients at the solution."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, UInt32

from vega_jax._common import progress as bars
from vega_jax._common.contexts import varying_like
from vega_jax._optimize import loop, starts, streams
from vega_jax._optimize.base import Algorithm, State
from vega_jax._optimize.box.bounds import Bounds
from vega_jax._optimize.box.space import Layout, Place, Space
from vega_jax._optimize.calls import budgets, trees
from vega_jax._optimize.calls.result import Result
from vega_jax._optimize.calls.trees import Skeleton
from vega_jax._optimize.objectives import closures, derivatives, feasibility
from vega_jax._optimize.objectives.objective import Objective
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Stream

_SCORING_AGAIN, _CHOOSING, _ESTIMATING = -2, -3, -4  # the numbers of streams that no generation has


class Job(NamedTuple):
    """Everything whose change compiles anew."""

    functions: Skeleton  # of fun, inner, constraints and equalities
    args: Skeleton
    held: Skeleton  # of the parts of x0 that are not searched
    has_aux: bool
    draws: int  # for each estimate of a noisy objective; 0 for any other
    gradient: str
    genes: int
    recorded: int  # the length of the history
    restarts: int
    progress: bool


class Given(NamedTuple):
    """Everything else."""

    arrays: tuple[list[Any], ...]  # of the three skeletons
    identity: UInt32[Any, " 2"]  # of the functions
    stream: Stream
    bounds: Bounds
    algorithm: Algorithm
    generations: Any  # None for as many as the history has
    ending: Any
    tol: Any
    patience: Any
    equality_tol: Any
    x0: PyTree
    state: State | None
    bar: Any = 0  # the number of the progress bar
    run: Any = 0  # and of the host's record


def objective_of(job: Job, given: Given) -> Objective:
    functions, args, held = (own.filled(arrays) for own, arrays in zip(job[:3], given.arrays))  # type: ignore[attr-defined]
    whole = functools.partial(trees.combined, held=held)
    return Objective(*functions, args=args, has_aux=job.has_aux, whole=whole, run=given.run)  # type: ignore[misc]


@functools.partial(jax.jit, static_argnums=0)
def run(job: Job, given: Given) -> Result:
    algorithm, x0, earlier = lax.stop_gradient((given.algorithm, given.x0, given.state))
    objective = objective_of(job, given)
    problem, digest, inputs = _frozen(job, given, objective)
    layout, space = problem._layout, problem._space
    stream, earlier = varying_like((given.stream, earlier), inputs)

    def as_losses(ranked: Array) -> Array:
        return feasibility.unranked(ranked) if any(problem._rules.counts) else ranked

    def watch(state: State) -> None:
        if job.progress:
            jax.debug.callback(lambda bar, best: bars.advance(bar, best=best), given.bar, as_losses(state.best_loss))

    def search(stream: Stream, before: State | None) -> tuple[Any, ...]:
        own = problem._drawing(streams.fold(stream, _SCORING_AGAIN)) if job.draws else problem
        if before is None:
            first = None if x0 is None else space.allowed(layout.places_of(x0, "x0"))
            start, exact = starts.fresh(algorithm, stream, own, first)
        else:
            start, exact = starts.resumed(algorithm, own, before, digest if digest.size else None)
        after, history, stalled = loop.evolve(
            algorithm, stream, own, start, job.recorded, given.tol, given.patience, watch, given.generations
        )
        place = starts.best_place(algorithm, own, after, exact)
        if before is None or before.stamp:  # a state keeps its structure, so that a loop can carry it
            after = after._replace(stamp=starts.Stamp(digest if digest.size else given.identity, space, place))
        nfev = after.evaluations - (before.evaluations if before else 0)
        return after, place, history, stalled, after.generation - start.generation, nfev

    def draws_at(place: Place, purpose: int, generation: Array) -> Float[Array, " draws"]:
        """No search has seen their keys, and a run that goes on gets others."""
        own = streams.fold(streams.fold(stream, purpose), generation.max())
        keys = jax.vmap(lambda number: streams.as_key(streams.fold(own, number)))(np.arange(job.draws))
        return lax.map(functools.partial(objective.value, layout.shaped(place)), keys, batch_size=min(job.draws, 10))

    if job.restarts == 1:
        state, place, history, stalled, nit, nfev = search(stream, earlier)
        loss = state.best_loss
    else:
        own = jax.vmap(streams.fold, (None, 0))(stream, np.arange(job.restarts))
        state, places, history, stalled, nit, nfev = jax.vmap(search)(own, earlier)
        losses = state.best_loss
        if job.draws:
            means = lax.stop_gradient(
                jax.vmap(lambda place: _mean_and_error(draws_at(place, _CHOOSING, state.generation))[0])(places)
            )
            losses = jnp.where(as_losses(losses) < jnp.inf, jnp.where(jnp.isnan(means), jnp.inf, means), jnp.inf)
        place, loss, history = places[losses.argmin()], losses.min(), history.min(0)
        stalled, nit, nfev = stalled.all(), nit.max(), nfev.sum(dtype=np.int32)
    loss, history, standard_error = as_losses(loss), as_losses(history), None
    if job.draws:
        mean, standard_error = _mean_and_error(lax.stop_gradient(draws_at(place, _ESTIMATING, state.generation)))
        loss = jnp.where((loss < jnp.inf) & ~jnp.isnan(mean), mean, jnp.inf)
        nfev += job.draws * budgets.estimates(job.restarts)
    status = jnp.where(loss < jnp.inf, jnp.where(stalled, Status.STALLED, given.ending), Status.INFEASIBLE)
    status = jnp.where(space.is_valid(job.genes), status, Status.BAD_BOUNDS).astype(np.int32)

    def value_at(place: Place) -> Array:
        if job.draws:
            return _mean_and_error(draws_at(place, _ESTIMATING, state.generation))[0]
        return objective.value(layout.shaped(place))

    moving = layout.space(given.bounds) if job.gradient == "implicit" else space
    place = jnp.where(status >= 0, place, jnp.nan)
    place, loss = _with_derivatives(job, objective, value_at, layout, moving, place, loss)
    x, key = layout.shaped(place), streams.as_key(stream) if job.draws else None
    result = Result(
        x, jnp.where(status >= 0, loss, jnp.nan), objective.theta(x, key), nit, nfev, status, history, state
    )
    return result._replace(aux=objective.aux(x, key), standard_error=standard_error)


def _mean_and_error(draws: Float[Array, " draws"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The mean of the draws that did not fail, and its standard error."""
    counts = draws < jnp.inf
    mean = draws.mean(where=counts)
    scale = jnp.maximum(abs(draws - mean).max(where=counts, initial=0), jnp.finfo(draws.dtype).tiny)
    return mean, scale * ((draws - mean) / scale).std(ddof=1, where=counts) / counts.sum(dtype=draws.dtype) ** 0.5


def _frozen(job: Job, given: Given, objective: Objective) -> tuple[Problem, UInt32[Array, " words"], list[Any]]:
    """The problem without derivatives; its digest, empty where none can be trusted; and all that it reads."""
    lower, upper, integer, log = lax.stop_gradient(given.bounds)
    problem = Problem(jnp.sum, lower, upper, integer=integer, log=log)
    anywhere = varying_like(jnp.zeros_like(problem._space.low), given)
    point = problem._layout.shaped(anywhere), streams.as_key(given.stream) if job.draws else None
    rules = objective.rules(point[0], lax.stop_gradient(given.equality_tol))
    measure, inputs, text = closures.opened(lambda point: objective.measure(point[0], point[1], rules.tol), point)
    inputs = lax.stop_gradient(inputs)
    frozen = problem._with(problem._measurer_of(lambda *point: measure(point, *inputs)), job.genes, rules)
    box = jax.tree.leaves(problem._space)
    if "callback" in text and job.draws:  # scoring again could not show a change, so the args must
        digest = starts.digest_of("", [given.identity, *box, *jax.tree.leaves(lax.stop_gradient(given.arrays[1]))])
    elif "callback" in text:  # the host's data are in no digest
        digest = given.identity[:0]
    else:
        steps = re.sub(r" at 0x\w+", "", text)  # so that another process traces the same program
        digest = starts.digest_of(
            f"{integer is None} {log is None} {steps}", [given.identity, rules.tol, *box, *inputs]
        )
    return frozen, digest, [anywhere, *inputs]


def _with_derivatives(
    job: Job,
    objective: Objective,
    value_at: Callable[[Place], Array],
    layout: Layout,
    space: Space,
    place: Place,
    loss: Array,
) -> tuple[Place, Array]:
    """The solution's place and loss, which now depend on all that the objective reads."""
    value = closures.opened(value_at, place)
    if objective.is_on_host or not (objective.constraints or objective.equalities):
        program = derivatives.Program(value.function, None)
        inputs = derivatives.Inputs(space, value.inputs, [])
    else:
        rows = closures.opened(lambda place: jnp.concatenate(objective.rows(layout.shaped(place))[::-1]), place)
        program = derivatives.Program(value.function, rows.function, objective.rules(layout.shaped(place)).counts[1])
        inputs = derivatives.Inputs(space, value.inputs, rows.inputs)
    if job.gradient == "envelope":
        return place, derivatives.envelope_value(program, loss, place, inputs)
    place = derivatives.implicit_place(program, place, inputs)
    return place, derivatives.implicit_value(program, loss, place, inputs)
