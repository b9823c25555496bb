"""One item of a batch: a restart on one series, or a bootstrap replicate. A kernel is its stages, in order."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression import lstsq
from vega_jax._regression.costs import masked
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import RESPONSES, Data, Model, Partition, Theta
from vega_jax._regression.plan import Plan
from vega_jax._regression.resampling import Scheme
from vega_jax._regression.searches.interface import Answer, Starts

T = TypeVar("T")
Ys = Float[Array, "*responses rows"]


class Found(NamedTuple):
    """A partition and its θ, in the kernel's units. With several responses, each array has a last axis for them."""

    partition: Partition
    theta: Theta


class Restart(NamedTuple):
    """One search of one series, for each number of segments from `fewest` to `most`."""

    data: Data
    cuts: Cuts
    fewest: Int[Any, ""]
    most: Int[Any, ""]
    number: Int[Any, ""]


class Population(NamedTuple):
    """What the replicates share. `data.y` is the mean that noise is added to."""

    plan: Plan
    stream: Stream
    data: Data
    cuts: Cuts
    scheme: Scheme
    attempt: Int[Any, ""] = np.int32(0)  # another gives the same replicates other random searches


class _Drawn(NamedTuple):
    y: Ys
    starts: Starts


def _start_each_count(shared: tuple[Plan, Stream], item: Restart) -> Starts:
    plan, stream = shared

    def start(data: Data) -> Starts:
        return _each_count(plan, item, plan.starter(_of_restart(stream, item), data, item.cuts))

    return _each_response(plan.model, start, item.data)


def _search_each_count(shared: tuple[Plan, Stream], item: Restart, starts: Starts | None = None) -> Answer:
    plan, stream = shared

    def search(data: Data, starts: Starts) -> Answer:
        find = plan.finder(_of_restart(stream, item), data, item.cuts)
        return _each_count(plan, item, lambda segments: find(segments, *_of_count(starts, segments)))

    return _each_response(plan.model, search, item.data, starts or [])


def _solve_each_count(shared: tuple[Plan, Stream], item: Restart, *earlier: Any) -> Found:
    plan, _ = shared

    def solve(data: Data, answers: Answer) -> Found:
        thetas = _each_count(plan, item, lambda segments: plan.cost.solve(data, *_of_count(answers, segments)))
        return Found(answers.partition, thetas)

    return _each_response(plan.model, solve, item.data, earlier[-1])


def _of_restart(stream: Stream, item: Restart) -> Stream:
    return lax.optimization_barrier(streams.fold(stream, item.number))


def _of_count(results: T, segments: Array) -> T:
    return jax.tree.map(lambda leaf: leaf[segments - 1], results)


def _each_count(plan: Plan, item: Restart, function: Callable[[Array], T]) -> T:
    """Results with a leading axis for 1 to `plan.capacity` segments; zeros for those not asked for."""
    traced_once = jax.jit(function)

    def add(segments: Array, results: T) -> T:
        return jax.tree.map(lambda all_, one: all_.at[segments - 1].set(one), results, traced_once(segments))

    shapes = traced_once.eval_shape(item.most)
    blank = jax.tree.map(lambda leaf: jnp.zeros((plan.capacity, *leaf.shape), leaf.dtype), shapes)
    return lax.fori_loop(item.fewest, item.most + 1, add, blank)


def _each_response(model: Model, function: Callable[..., T], data: Data, *others: Any) -> T:
    """Where there are several, y and the weights have a first axis for them, and the others and the result a last."""
    if model.responses == 1:
        return function(data, *others)

    def one(y: Array, weights: Array, others: Any) -> T:
        return function(data._replace(y=y, weights=weights), *others)

    return jax.vmap(one, (0, 0, -1), -1, axis_name=RESPONSES)(data.y, data.weights, others)


def _noise(shared: tuple[Stream, Scheme], number: Int[Array, ""]) -> Float[Array, " rows"]:
    """The noise of a replicate, which depends on the key and its number alone."""
    stream, scheme = shared
    return scheme.draw(streams.fold(streams.fold(stream, number), 0))


def _resample(shared: Population, number: Int[Array, ""]) -> Ys:
    def noise(scheme: Scheme) -> Float[Array, " rows"]:
        return _noise((shared.stream, scheme), number)

    return shared.data.y + (jax.vmap(noise) if shared.plan.model.responses > 1 else noise)(shared.scheme)


def _resample_and_start(shared: Population, number: Int[Array, ""]) -> _Drawn:
    plan = shared.plan
    y = _resample(shared, number)

    def start(data: Data) -> Starts:
        return plan.starter(_of_replicate(shared, number), data, shared.cuts)(jnp.int32(plan.capacity))

    return _Drawn(y, _each_response(plan.model, start, shared.data._replace(y=y)) if plan.search.has_starts else [])


def _search(shared: Population, number: Int[Array, ""], drawn: _Drawn) -> Answer:
    plan = shared.plan

    def search(data: Data, starts: Starts) -> Answer:
        return plan.finder(_of_replicate(shared, number), data, shared.cuts)(jnp.int32(plan.capacity), *starts)

    return _each_response(plan.model, search, shared.data._replace(y=drawn.y), drawn.starts)


def _solve(shared: Population, number: Int[Array, ""], drawn: _Drawn, answer: Answer) -> Found:
    def solve(data: Data, answer: Answer) -> Found:
        return Found(answer.partition, shared.plan.cost.solve(data, *answer))

    return _each_response(shared.plan.model, solve, shared.data._replace(y=drawn.y), answer)


def _search_both(shared: Population, number: Int[Array, ""], y: Ys) -> list[Answer]:
    """For one segment fewer than the capacity, and for all."""
    search = shared.plan.whole_search(_of_replicate(shared, number), shared.data._replace(y=y), shared.cuts)
    capacity = shared.plan.capacity
    if capacity == 2:
        return [Answer(Partition(jnp.zeros(0, np.int32), jnp.zeros(0, y.dtype))), search(jnp.int32(2))]
    both = lax.map(search, np.array([capacity - 1, capacity], np.int32))
    return [jax.tree.map(operator.itemgetter(index), both) for index in range(2)]


def _compare(shared: Population, number: Int[Array, ""], y: Ys, both: list[Answer]) -> Float[Array, " 3"]:
    """The two losses, and the lag-1 correlation of the second fit's residuals."""
    plan = shared.plan
    data = shared.data._replace(y=y)
    fewer, more = both
    theta = plan.cost.solve(data, *more)
    eta = jnp.where(data.weights > 0, masked.fitted(plan.model, data, more.partition.breaks, theta), 0)
    residuals = plan.model.family.standardised(jnp, data.y, data.weights, eta, data.tuning)
    correlation = lstsq.ratio((residuals[1:] * residuals[:-1]).sum(), jnp.square(residuals).sum())
    return jnp.stack([plan.cost.solve(data, *fewer).loss, theta.loss, correlation])


def _of_replicate(shared: Population, number: Int[Array, ""]) -> Stream:
    return lax.optimization_barrier(streams.fold(streams.fold(shared.stream, number), 1 + shared.attempt))


def restart(plan: Plan) -> tuple[Callable[..., Any], ...]:
    """The kernel of a `Restart`."""
    stages = _search_each_count, _solve_each_count
    return (_start_each_count, *stages) if plan.search.has_starts else stages


draw = (_noise,)
replicate = _resample_and_start, _search, _solve
comparison = _resample, _search_both, _compare
