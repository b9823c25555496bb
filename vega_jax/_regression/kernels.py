"""One item of a batch: a restart on one series, or a bootstrap replicate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression import lstsq
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.losses import masked
from vega_jax._regression.losses.families import FAMILIES
from vega_jax._regression.model import RESPONSES, Data, Model, Partition, Theta
from vega_jax._regression.plan import Plan
from vega_jax._regression.resampling import Scheme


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


def restart(shared: tuple[Plan, Stream], item: Restart) -> Found:
    """Results with a leading axis for 1 to `plan.capacity` segments; zeros for those not asked for."""
    return _each_response(shared[0].model, lambda data, _: _restart(shared, item._replace(data=data)), item.data, None)


def _each_response(model: Model, kernel: Callable[[Data, Any], Found], data: Data, scheme: Scheme | None) -> Found:
    """Where there are several, y, the weights and the scheme have a first axis for them."""
    if model.responses == 1:
        return kernel(data, scheme)

    def one(y: Array, weights: Array, scheme: Scheme | None) -> Found:
        return kernel(data._replace(y=y, weights=weights), scheme)

    return jax.vmap(one, out_axes=-1, axis_name=RESPONSES)(data.y, data.weights, scheme)


def _restart(shared: tuple[Plan, Stream], item: Restart) -> Found:
    plan, stream = shared
    search = plan.finder(streams.fold(stream, item.number), item.data, item.cuts)

    @jax.jit
    def solve(segments: Array) -> Found:
        partition = search(segments)
        return Found(partition, plan.loss.solve(item.data, partition))

    def add(segments: Array, results: Found) -> Found:
        return jax.tree.map(lambda all_, one: all_.at[segments - 1].set(one), results, solve(segments))

    blank = jax.tree.map(lambda leaf: jnp.zeros((plan.capacity, *leaf.shape), leaf.dtype), solve.eval_shape(item.most))
    return lax.fori_loop(item.fewest, item.most + 1, add, blank)


def noise(stream: Stream, scheme: Scheme, number: Int[Array, ""]) -> Float[Array, " rows"]:
    """The noise of a replicate, which depends on the key and its number alone."""
    return scheme.draw(streams.fold(streams.fold(stream, number), 0))


def replicate(shared: Population, number: Int[Array, ""]) -> Found:
    """Resample, and search afresh."""
    plan = shared.plan

    def search(data: Data, scheme: Scheme) -> Found:
        data, partitions = _searches(shared._replace(data=data, scheme=scheme), number, plan.capacity)
        return Found(partitions[0], plan.loss.solve(data, partitions[0]))

    return _each_response(plan.model, search, shared.data, shared.scheme)


def comparison(shared: Population, number: Int[Array, ""]) -> Float[Array, " 3"]:
    """A replicate's loss with one segment fewer than the capacity, with all, and its residuals' lag-1 correlation."""
    plan = shared.plan
    data, (fewer, more) = _searches(shared, number, plan.capacity - 1)
    theta = plan.loss.solve(data, more)
    eta = jnp.where(data.weights > 0, masked.fitted(plan.model, data, more.breaks, theta), 0)
    residuals = FAMILIES[plan.model.family].standardised(jnp, data.y, data.weights, eta, data.tuning)
    correlation = lstsq.ratio((residuals[1:] * residuals[:-1]).sum(), jnp.square(residuals).sum())
    return jnp.stack([plan.loss.solve(data, fewer).rss, theta.rss, correlation])


def _searches(shared: Population, number: Array, fewest: int) -> tuple[Data, list[Partition]]:
    plan = shared.plan
    data = shared.data._replace(y=shared.data.y + noise(shared.stream, shared.scheme, number))
    unbroken = [Partition(jnp.zeros(0, np.int32), jnp.zeros(0, data.y.dtype))] if fewest == 1 else []
    search = plan.finder(streams.fold(streams.fold(shared.stream, number), 1 + shared.attempt), data, shared.cuts)
    counts = np.arange(max(fewest, 2), plan.capacity + 1, dtype=np.int32)
    if len(counts) < 2:
        return data, unbroken + [search(jnp.asarray(count)) for count in counts]
    return data, [Partition(*pair) for pair in zip(*lax.map(search, counts))]
