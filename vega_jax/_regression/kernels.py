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
from vega_jax._regression.model import RESPONSES, Data, Partition, Theta
from vega_jax._regression.resampling import Scheme, Subjects
from vega_jax._regression.searches.interface import Answer, Plan, Starts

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


class Replicate(NamedTuple):
    """One search of a resampled series."""

    number: Int[Any, ""]
    attempt: Int[Any, ""]  # another gives the same series another random search


class _Job(NamedTuple):
    """One item's series, and its numbers of segments: from the fewest to the most, or else the plan's capacity."""

    plan: Plan
    stream: Stream
    data: Data
    cuts: Cuts
    counts: tuple[Array, Array] | None

    def each(self, stage: Callable[[Plan, Stream, Data, Cuts], Callable[..., T]], earlier: Any) -> T:
        """A stage's result for each response and number of segments, given an earlier stage's results."""
        plan, data = self.plan, self.data
        stream = lax.optimization_barrier(self.stream)

        def of_response(y: Array, weights: Array, earlier: Any) -> T:
            function = stage(plan, stream, data._replace(y=y, weights=weights), self.cuts)
            if self.counts is None:
                return function(jnp.int32(plan.capacity), *earlier)
            return _each_count(function, earlier, *self.counts, plan.capacity)

        if plan.model.responses > 1:  # y and the weights have a first axis for them, and results a last
            return jax.vmap(of_response, (0, 0, -1), -1, axis_name=RESPONSES)(data.y, data.weights, earlier)
        return of_response(data.y, data.weights, earlier)


class Restarts(NamedTuple):
    """What the restarts share."""

    plan: Plan
    stream: Stream

    def resample(self, item: Restart) -> Any:
        """A restart has its own y."""

    def job(self, item: Restart, y: Any) -> _Job:
        return _Job(self.plan, streams.fold(self.stream, item.number), item.data, item.cuts, (item.fewest, item.most))


class Population(NamedTuple):
    """What the replicates share. `data.y` is the mean that noise is added to; or y itself, if weights are drawn."""

    plan: Plan
    stream: Stream
    data: Data
    cuts: Cuts
    scheme: Scheme

    def resample(self, item: Replicate) -> Ys:
        def noise(scheme: Scheme) -> Float[Array, " rows"]:
            return _noise((self.stream, scheme), item.number)

        drawn = (jax.vmap(noise) if self.plan.model.responses > 1 else noise)(self.scheme)
        return self.data.weights * drawn if isinstance(self.scheme, Subjects) else self.data.y + drawn

    def job(self, item: Replicate, drawn: Ys) -> _Job:
        stream = streams.fold(streams.fold(self.stream, item.number), 1 + item.attempt)
        data = self.data._replace(weights=drawn) if isinstance(self.scheme, Subjects) else self.data._replace(y=drawn)
        return _Job(self.plan, stream, data, self.cuts, None)


def _each_count(function: Callable[..., T], earlier: Any, fewest: Array, most: Array, capacity: int) -> T:
    """Results with a leading axis for 1 to `capacity` segments, like the earlier ones; zeros where not asked for."""
    traced_once = jax.jit(lambda segments: function(segments, *jax.tree.map(lambda own: own[segments - 1], earlier)))

    def add(segments: Array, results: T) -> T:
        return jax.tree.map(lambda all_, one: all_.at[segments - 1].set(one), results, traced_once(segments))

    blank = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), traced_once.eval_shape(most))
    return lax.fori_loop(fewest, most + 1, add, blank)


def _noise(shared: tuple[Stream, Scheme], number: Int[Array, ""]) -> Float[Array, " rows"]:
    """The noise of a replicate, which depends on the key and its number alone."""
    stream, scheme = shared
    return scheme.draw(streams.fold(streams.fold(stream, number), 0))


def _start(shared: Restarts | Population, item: Any) -> tuple[Any, Starts]:
    y = shared.resample(item)
    return y, shared.job(item, y).each(Plan.starter, []) if shared.plan.search.has_starts else []


def _search(shared: Restarts | Population, item: Any, started: tuple[Any, Starts] = (None, [])) -> Answer:
    y, starts = started
    return shared.job(item, y).each(Plan.finder, starts)


def _solve(shared: Restarts | Population, item: Any, *earlier: Any) -> Found:
    *started, answer = earlier
    y: Any = started[0][0] if started else None
    return Found(answer.partition, shared.job(item, y).each(Plan.solver, answer))


def _search_both(shared: Population, item: Replicate, y: Ys) -> list[Answer]:
    """For one segment fewer than the capacity, and for all."""
    plan, stream, data, cuts, _ = shared.job(item, y)
    search = plan.whole_search(lax.optimization_barrier(stream), data, cuts)
    capacity = plan.capacity
    if capacity == 2:
        return [Answer(Partition(jnp.zeros(0, np.int32), jnp.zeros(0, y.dtype))), search(jnp.int32(2))]
    both = lax.map(search, np.array([capacity - 1, capacity], np.int32))
    return [jax.tree.map(operator.itemgetter(index), both) for index in range(2)]


def _compare(shared: Population, item: Replicate, y: Ys, both: list[Answer]) -> Float[Array, " 3"]:
    """The two losses, and the lag-1 correlation of the second fit's residuals."""
    plan = shared.plan
    data = shared.data._replace(y=y)
    fewer, more = both
    theta = plan.cost.solve(data, more.partition, more.eta)
    eta = jnp.where(data.weights > 0, masked.fitted(plan.model, data, more.partition.breaks, theta), 0)
    residuals = plan.model.family.standardised(jnp, data.y, data.weights, eta, data.tuning)
    correlation = lstsq.ratio((residuals[1:] * residuals[:-1]).sum(), jnp.square(residuals).sum())
    return jnp.stack([plan.cost.solve(data, fewer.partition, fewer.eta).loss, theta.loss, correlation])


def _search_once(stream: Stream, item: tuple[Plan, Data, Cuts]) -> tuple[Answer, Theta]:
    plan, data, cuts = item
    job = _Job(plan, stream, data, cuts, None)
    answer = job.each(Plan.finder, [])
    return answer, job.each(Plan.solver, answer)


def restart(plan: Plan) -> tuple[Callable[..., Any], ...]:
    """The kernel of a `Restart`."""
    return replicate if plan.search.has_starts else (_search, _solve)


draw = (_noise,)
once = (_search_once,)  # for a search that gives one partition. Each series has its own penalty, and so its own plan
replicate = _start, _search, _solve
comparison = Population.resample, _search_both, _compare
