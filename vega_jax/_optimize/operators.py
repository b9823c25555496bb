"""Selection, crossover and mutation of points in the unit cube."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream

Points = Float[Array, "size genes"]
Losses = Float[Array, " size"]

_PAIRWISE_LIMIT = 256  # up to this size, comparing every pair beats XLA's sort


def fittest(losses: Losses, count: int) -> Int[Array, " count"]:
    """Indices of the `count` lowest losses, best first."""
    if losses.dtype != np.float32:
        # top_k is fast in float32 alone. Distances from the best keep their order through the cast.
        losses = jnp.nan_to_num(losses)
        losses = (losses - losses.min()).astype(np.float32)
    return lax.top_k(-losses, count)[1]


def lowest_at(values: Float[Array, "*batch size"]) -> Int[Array, "*batch"]:
    """`argmin` of the last axis, as two plain reductions: those vectorise on a CPU, and `argmin` does not."""
    index = lax.broadcasted_iota(np.int32, values.shape, values.ndim - 1)
    return jnp.where(values == values.min(-1, keepdims=True), index, values.shape[-1] - 1).min(-1)


def ranks(values: Array) -> Int[Array, "*batch size"]:
    """Each value's place in a stable sort of the last axis."""
    size = values.shape[-1]
    if size > _PAIRWISE_LIMIT:
        return jnp.argsort(jnp.argsort(values)).astype(np.int32)
    own, other = values[..., None, :], values[..., :, None]
    earlier = jnp.broadcast_to(np.tri(size, k=-1, dtype=bool).T, (*values.shape, size))
    return jnp.where(earlier, other <= own, other < own).sum(-2, dtype=np.int32)


def ordered(values: Array) -> Array:
    """`jnp.sort` of the last axis. Where that is short, a CPU is much faster with a network of min and max."""
    size = values.shape[-1]
    if not 1 < size <= 12:
        return jnp.sort(values) if size > 1 else values

    def exchange(_: Array, values: Array) -> Array:
        items = list(jnp.unstack(values, axis=-1))
        for i in (*range(0, size - 1, 2), *range(1, size - 1, 2)):
            items[i : i + 2] = jnp.minimum(*items[i : i + 2]), jnp.maximum(*items[i : i + 2])
        return jnp.stack(items, -1)

    def network(values: Array) -> Array:
        return lax.fori_loop(0, (size + 1) // 2, exchange, values)

    return lax.platform_dependent(values, cpu=network, default=jnp.sort)


def selection_weights(losses: Losses, selection: str) -> Float[Array, " size"]:
    """Relative chances of being a parent. Reciprocal fitness falls back on ranks at a loss of 0 or below."""
    if selection == "uniform":
        return jnp.ones_like(losses)
    weights = 1 / (1 + ranks(losses).astype(losses.dtype))
    best = losses.min()
    if selection == "reciprocal":
        weights = jnp.where(best > 0, best / losses, weights)
    return jnp.where(best == jnp.inf, 1, jnp.where(losses == jnp.inf, 0, weights))


def draw_parents(stream: Stream, weights: Float[Array, " size"], count: int) -> Int[Array, "2 count"]:
    """`count` pairs of indices, drawn in proportion to the weights."""
    total = jnp.cumsum(weights)
    darts = streams.uniform(stream, (2, count), weights.dtype) * total[-1]
    method = "compare_all" if len(weights) <= 48 else "scan_unrolled"
    return jnp.searchsorted(total[:-1], darts, method=method) if len(weights) > 1 else darts.astype(np.int32) * 0


def cross(stream: Stream, mothers: Points, fathers: Points, crossover: str) -> Points:
    """One child of each pair. With a single gene there is no crossover point, and the child has the mother's."""
    size, genes = mothers.shape
    if crossover == "arithmetic":
        return (mothers + fathers) / 2
    if crossover == "uniform":
        return jnp.where(streams.uniform(stream, (size, genes)) < 0.5, mothers, fathers)
    point = 1 + streams.integers(stream, (size, 1), max(genes - 1, 1))
    return jnp.where(np.arange(genes, dtype=np.int32)[None] < point, mothers, fathers)


def mutate(stream: Stream, points: Points, rate: ArrayLike, step: Float[Array, "..."]) -> Points:
    """Add Gaussian noise of size `step` to each gene with probability `rate`, and clip to the cube."""
    choosing, moving = streams.split(stream, 2)
    chosen = streams.uniform(choosing, points.shape) < rate
    noise = step.astype(points.dtype) * streams.normal(moving, points.shape, points.dtype)
    return jnp.clip(jnp.where(chosen, points + noise, points), 0, 1)


def resample(stream: Stream, points: Points, rate: ArrayLike) -> Points:
    """Replace each point by a uniform one with probability `rate`."""
    choosing, placing = streams.split(stream, 2)
    chosen = streams.uniform(choosing, (len(points), 1)) < rate
    return jnp.where(chosen, streams.uniform(placing, points.shape, points.dtype), points)
