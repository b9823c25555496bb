"""Precomputed moments, from which any segment's summary is four look-ups and three merges.

Rows are cut into blocks no longer than `min_size`. A segment is then the tail of one block, a run of
whole blocks, and the head of another; and the run is two entries of a disjoint sparse table.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from vega_jax._regression import moments
from vega_jax._regression.model import Data, Model
from vega_jax._regression.moments import Moments

LARGEST_BLOCK = 32


class Table(NamedTuple):
    """Summaries whose last axes are [step, side, block]. Side 0 looks left, and side 1 looks right."""

    within: Moments  # from a position to its block's start or end; the step counts the rows, less 1 on side 1
    across: Moments  # from a block to the start or end of its group of 2 ** step blocks


def block_size(min_size: int) -> int:
    """The largest power of two that fits into a segment."""
    return min(1 << (min_size.bit_length() - 1), LARGEST_BLOCK)


def build(model: Model, data: Data, block: int) -> Table:
    """The table of data whose padded length is a multiple of `block`."""

    def both_ways(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], -1, block), -1, 0)
        return jnp.stack([leaf, leaf[::-1]], -2)

    def add_row(run: Moments, row: Moments) -> tuple[Moments, Moments]:
        return moments.merge(model, run, row), run

    rows = jax.tree.map(both_ways, moments.of_rows(model, data))
    whole, partial = lax.scan(add_row, jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), rows), rows)
    blocks = len(data.x) // block
    index, side = np.arange(blocks, dtype=np.int32)[None], np.arange(2, dtype=np.int32)[:, None]

    def double(run: Moments, level: Array) -> tuple[Moments, Moments]:
        # Within the doubled group, one half gains the whole of the other: that half's far end sums it up.
        gains = ((index >> level) & 1) != side
        start = (index >> level) << level
        other = jnp.where(side == 0, start - 1, start + (1 << level))
        gains &= other < blocks
        extra = jax.tree.map(lambda leaf: _pick(leaf, 2, side * blocks + other, gains), run)
        return moments.merge(model, run, extra), run

    _, levels = lax.scan(double, whole, np.arange(max((blocks - 1).bit_length(), 1), dtype=np.int32))
    within = jax.tree.map(lambda part, all_: jnp.concatenate([part, all_[None]]), partial, whole)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -3), Table(within, levels))


def shape(table: Table) -> tuple[int, int]:
    """The rows in a block, and the number of blocks."""
    steps, _, blocks = table.within.rss.shape[-3:]
    return steps - 1, blocks


def summary(model: Model, table: Table, start: Int[Array, "*batch"], end: Int[Array, "*batch"]) -> Moments:
    """The rows from `start` up to `end`, which must reach a block's boundary. Empty if `end <= start`."""
    block, blocks = shape(table)
    start, end = jnp.broadcast_arrays(start, end)
    shift = block.bit_length() - 1
    first, last = (start + (block - 1)) >> shift, (end >> shift) - 1  # the whole blocks
    level = jnp.maximum(31 - lax.clz(first ^ last), 0)
    tail = ((first << shift) - start) * 2 + 1, first - 1
    head = (end & (block - 1)) * 2, last + 1

    def look_up(part: Moments, index: list[Array], wanted: list[Array]) -> Moments:
        return jax.tree.map(lambda leaf: _pick(leaf, 3, jnp.stack(index), jnp.stack(wanted)), part)

    ends = look_up(table.within, [step * blocks + at for step, at in (tail, head)], [start < end] * 2)
    middle = [(2 * level + 1) * blocks + first, 2 * level * blocks + last]
    halves = moments.merge(model, ends, look_up(table.across, middle, [first <= last, first < last]))
    left, right = (take(halves, side, start.ndim) for side in range(2))
    return moments.merge(model, left, right)


def take(summaries: Any, index: Any, trailing: int) -> Any:
    """Index the batch axis that has `trailing` axes after it."""
    return jax.tree.map(lambda leaf: leaf[(..., index) + (slice(None),) * trailing], summaries)


def _pick(leaf: Array, axes: int, index: Int[Array, "*batch"], wanted: Array) -> Array:
    """Entries by flat index into the last `axes` axes, and 0 where not wanted."""
    flat = leaf.reshape(*leaf.shape[:-axes], -1)
    picked = jnp.take(flat, index, axis=-1, mode="clip")
    return jnp.where(jnp.broadcast_to(wanted, picked.shape), picked, 0)
