"""Precomputed moments, from which any segment's summary is four look-ups and three merges.

Rows are cut into blocks no longer than `min_size`. A segment is then a suffix of one block, a run of
whole blocks, and a prefix of another; and the run is two entries of a disjoint sparse table.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._regression.costs import moments
from vega_jax._regression.costs.moments import Moments
from vega_jax._regression.model import Model

LARGEST_BLOCK = 32
_OF_X: dict[type, int] = {moments.Line: 4, moments.General: 1}  # arrays before the first that depends on y


class Table(NamedTuple):
    """Summaries whose last axes are [step, side, block]. Side 0 looks left, and side 1 looks right."""

    within: Moments  # from a position to its block's start or end; the step counts the rows, less 1 on side 1
    packed: list[Float[Array, "entries numbers"]]  # those; from each block to the ends of its group of 2 ** step; zeros


def block_size(min_size: int) -> int:
    """The largest power of two that fits into a segment."""
    return min(1 << (min_size.bit_length() - 1), LARGEST_BLOCK)


def build(model: Model, pieces: Moments, block: int) -> Table:
    """The table in which each of these summaries stands for a row. Their number is a multiple of `block`."""

    def both_ways(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, block), -1, 0)
        return jnp.stack([leaf, leaf[::-1]], -2)

    def add_row(run: Moments, row: Moments) -> tuple[Moments, Moments]:
        return moments.merge(model, run, row), run

    rows = jax.tree.map(both_ways, pieces)
    whole, partial = lax.scan(add_row, jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), rows), rows)
    blocks = len(pieces.rss) // block
    index, side = np.arange(blocks, dtype=np.int32)[None], np.arange(2, dtype=np.int32)[:, None]

    def double(run: Moments, level: Array) -> tuple[Moments, list[Array]]:
        # Within the doubled group, one half gains the whole of the other: that half's far end sums it up.
        start = (index >> level) << level
        other = jnp.where(side == 0, start - 1, start + (1 << level))
        gains = (((index >> level) & 1) != side) & (other < blocks)
        packs = _pack(run)
        extra = [jnp.take(pack.reshape(len(pack), -1), side * blocks + other, 1, mode="clip") for pack in packs]
        return moments.merge(model, run, moments.only(gains, _unpack(extra, run))), packs

    def entries(near: Array, far: Array) -> Array:
        return jnp.concatenate([near, far.swapaxes(0, 1), jnp.zeros_like(far[0])[:, None]], 1).reshape(len(near), -1).T

    _, across = lax.scan(double, whole, jnp.arange(max((blocks - 1).bit_length(), 1), dtype=np.int32))
    within = jax.tree.map(lambda part, all_: jnp.moveaxis(jnp.concatenate([part, all_[None]]), 0, -3), partial, whole)
    return Table(within, list(map(entries, _pack(within), across)))


def shape(table: Table) -> tuple[int, int]:
    """The rows in a block, and the number of blocks."""
    steps, _, blocks = table.within.rss.shape[-3:]
    return steps - 1, blocks


def summary(
    model: Model, table: Table, start: Int[Array, "*batch"], end: Int[Array, "*batch"], rolled: bool = False
) -> Moments:
    """The rows from `start` up to `end`, which must reach a block's boundary. Empty if `end <= start`.

    `rolled` merges in a loop, which keeps XLA from redoing the merges inside everything that uses the result.
    """
    block, blocks = shape(table)
    start, end = jnp.broadcast_arrays(start, end)
    shift = block.bit_length() - 1
    first, last = (start + (block - 1)) >> shift, (end >> shift) - 1  # the whole blocks
    level = jnp.maximum(31 - lax.clz(first ^ last), 0)
    across, empty = 2 * (block + 1 + level) * blocks, len(table.packed[0]) - 1
    entries = [
        jnp.where(start < end, (((first << shift) - start) * 2 + 1) * blocks + first - 1, empty),
        jnp.where(start < end, (end & (block - 1)) * 2 * blocks + last + 1, empty),
        jnp.where(first <= last, across + blocks + first, empty),
        jnp.where(first < last, across + last, empty),
    ]

    def look_up(entry: Array) -> Moments:
        found = [pack.at[entry].get(mode="clip", wrap_negative_indices=False) for pack in table.packed]
        return _unpack([jnp.moveaxis(pack, -1, 0) for pack in found], table.within)

    if rolled:
        nothing = jax.tree.map(jnp.zeros_like, look_up(start))
        return lax.scan(
            lambda run, entry: (moments.merge(model, run, look_up(entry)), None), nothing, jnp.stack(entries)
        )[0]
    found = look_up(jnp.stack(entries))
    halves = moments.merge(model, take(found, slice(2), start.ndim), take(found, slice(2, 4), start.ndim))
    return moments.merge(model, take(halves, 0, start.ndim), take(halves, 1, start.ndim))


def take(summaries: Any, index: Any, trailing: int) -> Any:
    """Index the batch axis that has `trailing` axes after it."""
    return jax.tree.map(lambda leaf: leaf[(..., index) + (slice(None),) * trailing], summaries)


def _pack(summaries: Moments) -> list[Float[Array, "numbers *batch"]]:
    """Each summary's numbers side by side, for one gather: those of x, which replicates share, and those of y."""
    leaves = [leaf.reshape(-1, *summaries.rss.shape) for leaf in jax.tree.leaves(summaries)]
    split = _OF_X[type(summaries)]
    return [jnp.concatenate(leaves[:split]), jnp.concatenate(leaves[split:])]


def _unpack(packs: list[Float[Array, "numbers *batch"]], like: Moments) -> Moments:
    leaves, structure = jax.tree.flatten(like)
    shapes = [leaf.shape[: leaf.ndim - like.rss.ndim] for leaf in leaves]
    parts = []
    for pack, own in zip(packs, (shapes[: _OF_X[type(like)]], shapes[_OF_X[type(like)] :])):
        parts += jnp.split(pack, np.cumsum([math.prod(shape) for shape in own])[:-1])
    return jax.tree.unflatten(structure, [part.reshape(own + part.shape[1:]) for part, own in zip(parts, shapes)])
