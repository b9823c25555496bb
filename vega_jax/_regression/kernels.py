"""One item of a batch: a restart on one series, or a bootstrap replicate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.streams import Stream
from vega_jax._regression import lstsq, masked
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Partition
from vega_jax._regression.plan import Plan
from vega_jax._regression.resample import Scheme
from vega_jax._regression.search import searcher


class Found(NamedTuple):
    """A partition and its θ, in the kernel's units."""

    partition: Partition
    theta: masked.Theta


class Restart(NamedTuple):
    """One search of one series, for each number of segments from `fewest` to `most`."""

    data: Data
    cuts: Cuts
    fewest: Int[Array, ""]
    most: Int[Array, ""]
    number: Int[Array, ""]


class Population(NamedTuple):
    """What the replicates share. `data.y` is the mean that noise is added to."""

    algorithm: Algorithm | None
    stream: Stream
    data: Data
    cuts: Cuts
    scheme: Scheme


def restart(plan: Plan, shared: tuple[Algorithm | None, Stream], item: Restart) -> Found:
    """Results with a leading axis for 1 to `plan.capacity` segments; zeros for those not asked for."""
    algorithm, stream = shared
    search = searcher(plan, algorithm, streams.fold(stream, item.number), item.data, item.cuts)

    @jax.jit
    def solve(segments: Array) -> Found:
        partition = search(segments)
        return Found(partition, masked.solve(plan.model, item.data, partition))

    def add(segments: Array, results: Found) -> Found:
        return jax.tree.map(lambda all_, one: all_.at[segments - 1].set(one), results, solve(segments))

    blank = jax.tree.map(lambda leaf: jnp.zeros((plan.capacity, *leaf.shape), leaf.dtype), solve.eval_shape(item.most))
    return lax.fori_loop(item.fewest, item.most + 1, add, blank)


def noise(stream: Stream, scheme: Scheme, number: Int[Array, ""]) -> Float[Array, " rows"]:
    """The noise of a replicate, which depends on the key and its number alone."""
    return scheme.draw(streams.fold(streams.fold(stream, number), 0))


def replicate(plan: Plan, shared: Population, number: Int[Array, ""]) -> Found:
    """Resample, and search afresh."""
    data, partitions = _searches(plan, shared, number, plan.capacity)
    return Found(partitions[0], masked.solve(plan.model, data, partitions[0]))


def comparison(plan: Plan, shared: Population, number: Int[Array, ""]) -> Float[Array, " 3"]:
    """A replicate's loss with one segment fewer than the capacity, with all, and its residuals' lag-1 correlation."""
    data, (fewer, more) = _searches(plan, shared, number, plan.capacity - 1)
    theta = masked.solve(plan.model, data, more)
    residuals = jnp.sqrt(data.weights) * (data.y - masked.fitted(plan.model, data, more.breaks, theta))
    correlation = lstsq.ratio((residuals[1:] * residuals[:-1]).sum(), theta.rss)
    return jnp.stack([masked.solve(plan.model, data, fewer).rss, theta.rss, correlation])


def _searches(plan: Plan, shared: Population, number: Array, fewest: int) -> tuple[Data, list[Partition]]:
    data = shared.data._replace(y=shared.data.y + noise(shared.stream, shared.scheme, number))
    unbroken = [Partition(jnp.zeros(0, np.int32), jnp.zeros(0, data.y.dtype))] if fewest == 1 else []
    search = searcher(plan, shared.algorithm, streams.fold(streams.fold(shared.stream, number), 1), data, shared.cuts)
    counts = np.arange(max(fewest, 2), plan.capacity + 1, dtype=np.int32)
    if len(counts) < 2:
        return data, unbroken + [search(jnp.asarray(count)) for count in counts]
    return data, [Partition(*pair) for pair in zip(*lax.map(search, counts))]


def item_bytes(plan: Plan, rows: int, itemsize: int, population: int) -> int:
    """A bound on an item's working memory, from which batch sizes follow."""
    model, p = plan.model, len(plan.model.terms)
    numbers = (7 if model.straight else 3 * (p * p + 2 * p + 2)) * (1 + model.fixed)
    looked_up = plan.capacity * (population + 8 * plan.tries * (not model.separable)) * (1 + model.fixed // 2)
    joins = plan.capacity * model.free_coefficients(plan.capacity) * p * (model.continuous and not model.straight)
    cells = (
        rows * (8 + 48 // plan.block) * numbers + 12 * looked_up * numbers + 4 * joins * (population + 8 * plan.tries)
    )
    return itemsize * (cells + rows * 4 * plan.capacity + plan.masked * min(rows * population, 2**21) * 4 * (p + 2))
