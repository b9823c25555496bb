"""Dynamic programming for levels and lines, in tiles of pairs of places, for replicates that share x.

Places are cut into blocks no longer than a segment. A segment is then a suffix of one block and a run from that
block's end, and its loss follows from those two summaries in a few products, whose factors depend on x alone.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._common.contexts import on_cpu
from vega_jax._optimize.operators import lowest_at
from vega_jax._regression import lstsq
from vega_jax._regression.costs import moments, table
from vega_jax._regression.costs.moments import Line
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.costs.table import Table
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Model
from vega_jax._regression.searches.dynamic import Breaks, by_layers

LARGEST_BLOCK = 16  # starts of a tile, which are unrolled
_ENDS = 64  # of a tile

Losses = Float[Array, "blocks block"]  # of the best partitions that end at each place
Band = Int[ArrayLike, ""] | None


class _Blocks(NamedTuple):
    """Places are counted from 0, and stand at rows."""

    model: Model
    source: Table
    prefixes: Line  # [blocks, block]: from its block's start to each place
    suffixes: Line  # [blocks, block]: from each place to its block's end
    rows: Int[Array, "blocks block"]
    earliest: Int[Array, "blocks block"]  # the first row at which a segment from each place may end

    @property
    def firsts(self) -> Int[np.ndarray, " blocks"]:
        return np.arange(0, self.rows.size, self.rows.shape[1], dtype=np.int32)

    def between(self, start: Any, end: Any) -> Any:
        """The summaries from some places to others, with a last axis of 1 to meet a block's places."""
        return jax.tree.map(lambda leaf: leaf[..., None], table.summary(self.model, self.source, start, end, True))


def best_breaks(cost: Squares, data: Data, rows: Array, cuts: Cuts, block: int, capacity: int, band: Band) -> Breaks:
    """The best partition whose breaks are at these rows.

    With a `band`, only the shortest segments are all tried, up to that many places over `min_size`. A longer one
    starts where it would for either end of the block in which it ends, which is seldom wrong.
    """
    blocks = _in_blocks(cost, data, rows, cuts, block)
    alone = _joined_loss(blocks.between(0 * blocks.firsts, blocks.firsts), blocks.prefixes)
    alone = jnp.where(cuts.earliest[0] <= blocks.rows, alone, jnp.inf)

    def extend(before: Losses) -> Losses:
        near = _from_near(blocks, cuts, before, band)
        return near if band is None else jnp.minimum(near, _from_far(blocks, before, band))

    def totals(before: Losses, end: Array) -> Losses:
        last = _joined_loss(blocks.suffixes, blocks.between(blocks.firsts + block, end))
        allowed = (blocks.earliest <= blocks.rows.ravel()[end]) & (blocks.firsts[:, None] + block <= end)
        return jnp.where(allowed, before + last, jnp.inf)

    return by_layers(alone, extend, totals, blocks.rows.ravel(), len(rows) - 1, capacity)


def _in_blocks(cost: Squares, data: Data, rows: Array, cuts: Cuts, block: int) -> _Blocks:
    spare = -len(rows) % _ENDS
    source = cost.table_between(data, rows, spare, block)
    rows = jnp.pad(rows, (0, spare), "edge").reshape(-1, block)
    prefixes = jax.tree.map(lambda leaf: leaf[:-1, 0].T, source.within)
    suffixes = jax.tree.map(lambda leaf: leaf[:0:-1, 1].T, source.within)
    return _Blocks(cost.model, source, prefixes, suffixes, rows, cuts.earliest[rows])


def _joined_loss(a: Line, b: Line) -> Array:
    return a.rss + b.rss + moments.misfit(a, b, moments.factors(a, b))


def _from_near(blocks: _Blocks, cuts: Cuts, before: Losses, band: Band) -> Losses:
    """The losses with one more segment, which starts within the band."""
    block = blocks.rows.shape[1]
    rows = blocks.rows.ravel()
    if band is None and not on_cpu():  # one tile for all ends, since a GPU would ask the host for the length of each
        prefixes, own = jax.tree.map(jnp.ravel, blocks.prefixes), np.arange(len(rows), dtype=np.int32) // block
        return _best_blocks(blocks, before, prefixes, rows, own, np.int32(0))[0].reshape(before.shape)
    places = np.arange(len(rows), dtype=np.int32).reshape(-1, _ENDS)
    lowest: Any = np.zeros(len(places), np.int32)
    if band is not None:
        furthest = cuts.latest[rows[jnp.maximum(places[:, 0] - band, 0)]]
        lowest = (rows[None] < furthest[:, None]).sum(1, dtype=np.int32) // block

    def for_tile(given: tuple[Any, ...]) -> Array:
        prefixes, ends, own, lowest = given
        return _best_blocks(blocks, before, prefixes, ends, own, lowest)[0]

    prefixes, ends = jax.tree.map(lambda leaf: leaf.reshape(-1, _ENDS), (blocks.prefixes, rows))
    return lax.map(for_tile, (prefixes, ends, places // block, lowest)).reshape(before.shape)


def _from_far(blocks: _Blocks, before: Losses, band: Int[ArrayLike, ""]) -> Losses:
    """The losses with one more segment, which starts at the best place beyond the band for an end of its block."""
    firsts = blocks.firsts
    block = blocks.rows.shape[1]
    limits = blocks.rows.ravel()[jnp.maximum(firsts - band, 0)]
    nothing = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:, 0]), blocks.prefixes)
    lowest = jnp.where(jnp.asarray(band) < blocks.rows.size, 0, len(firsts)).astype(np.int32)
    _, chosen = _best_blocks(blocks, before, nothing, limits, firsts // block, lowest)

    suffixes, earliest, so_far = jax.tree.map(lambda leaf: leaf[chosen], (blocks.suffixes, blocks.earliest, before))
    totals = so_far + _joined_loss(suffixes, blocks.between((chosen + 1) * block, firsts))
    best = chosen * block + lowest_at(jnp.where(earliest <= limits[:, None], totals, jnp.inf))
    starts = jnp.stack([best, jnp.append(best[1:], best[-1])])
    totals = before.ravel()[starts][..., None] + _joined_loss(blocks.between(starts, firsts), blocks.prefixes)
    allowed = (starts < firsts)[..., None] & (blocks.earliest.ravel()[starts][..., None] <= blocks.rows)
    return jnp.where(allowed, totals, jnp.inf).min(0)


def _best_blocks(
    blocks: _Blocks, before: Losses, prefixes: Line, ends: Int[Array, " ends"], own: Int[Any, " ends"], lowest: Any
) -> tuple[Float[Array, " ends"], Int[Array, " ends"]]:
    """For ends with these `prefixes` in their `own` blocks: the least loss, and the block of its last break.

    Blocks are tried from the right, down to the `lowest`.
    """
    starts = blocks.suffixes, blocks.earliest, before + blocks.suffixes.rss

    def keep_better(index: Array, latest: Array, best: Array, chosen: Array) -> tuple[Array, Array]:
        return jnp.where(latest < best, latest, best), jnp.where(latest < best, index, chosen)

    def try_block(step: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        runs, latest, *kept = carry  # a tile is compared one step late, or XLA would work it out for each use
        index = own[-1] - step
        suffixes, earliest, so_far = jax.tree.map(lambda leaf: lstsq.at(leaf, index), starts)
        limits = jnp.where(index < own, ends, -1)
        whole = jax.tree.map(lambda leaf: jnp.where(index < own, leaf[0], 0), suffixes)
        longer = moments.merge(blocks.model, runs, whole)
        return longer, _tile(suffixes, earliest, so_far, runs, limits), *keep_better(index + 1, latest, *kept)

    none = jnp.full_like(prefixes.rss, jnp.inf)
    first = prefixes, none, none, jnp.zeros(len(ends), np.int32)
    _, latest, *kept = lax.fori_loop(np.int32(1), own[-1] - lowest + 1, try_block, first)
    return keep_better(jnp.minimum(lowest, own[-1]), latest, *kept)


def _tile(
    suffixes: Line,
    earliest: Int[Array, " block"],
    so_far: Float[Array, " block"],
    runs: Line,
    ends: Int[Array, " ends"],
) -> Float[Array, " ends"]:
    """The least loss to each end from one block. Unrolled, and with `where` for a minimum, it is a single pass."""
    factors = moments.factors(jax.tree.map(lambda leaf: leaf[:, None], suffixes), runs)
    least = jnp.full_like(runs.rss, jnp.inf)
    for start in range(len(so_far)):
        total = so_far[start] + moments.misfit(table.take(suffixes, start, 0), runs, table.take(factors, start, 1))
        total = jnp.where(earliest[start] <= ends, total, jnp.inf)
        least = jnp.where(total < least, total, least)
    return least + runs.rss
