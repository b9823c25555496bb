"""Refinement of a loss that is a sum over segments: exact sweeps, and the best mix of what they find."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at, ranks
from vega_jax._regression.costs import moments, table
from vega_jax._regression.costs.squares import Squares, Tables
from vega_jax._regression.costs.table import Table
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Model, edges
from vega_jax._regression.searches import dynamic

MOST_ROUNDS = 50


def refine(
    cost: Squares, cache: Tables, cuts: Cuts, breaks: Int[Array, " breaks"], segments: Array, rounds: ArrayLike
) -> Array:
    """Improve a partition until no break can move, to anywhere at all, and lower the loss; or for so many `rounds`."""
    model, source, n = cost.model, cache.own, cuts.room[0]
    if len(breaks) == 1:  # one sweep tries every partition
        return jnp.where(segments > 1, best_splits(model, source, cuts, breaks), n)

    def improve(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        breaks, loss, _, done = carry
        places = jnp.concatenate([edges(breaks, n), best_splits(model, source, cuts, breaks)])
        places = jnp.where(ranks(places)[:, None] == np.arange(len(places), dtype=np.int32)[None], places[:, None], 0)
        best, losses = dynamic.over_shortlist(cost, cache, cuts, places.sum(0, dtype=np.int32), len(breaks) + 1)
        new = best(segments)
        new_loss = losses[segments - 1]
        better = new_loss < loss
        return jnp.where(better, new, breaks), new_loss, better & (new != breaks).any(), done + 1

    start = breaks, jnp.asarray(jnp.inf, source.within.rss.dtype), jnp.asarray(True), jnp.zeros((), np.int32)
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < rounds), improve, varying_like(start, source))[0]


def best_splits(model: Model, source: Table, cuts: Cuts, breaks: Int[Array, " breaks"]) -> Int[Array, " places"]:
    """Three places in each segment: the best for its left break, for its right break, and for a new one.

    Every row is tried. All the rows of a block share their outer breaks, so each costs two merges on
    contiguous memory and no look-up.
    """
    block, blocks = table.shape(source)
    bounds = edges(breaks, cuts.room[0])
    first = np.arange(blocks, dtype=np.int32) * block
    segment = (breaks[:, None] <= first[None]).sum(0, dtype=np.int32)
    if len(breaks) == 1:
        segment, starts, ends = (0 * segment, bounds[:1, None] + 0 * first[None], bounds[2:, None] + 0 * first[None])
    else:
        starts = bounds[jnp.maximum(segment[None] - np.array([[1], [0], [0]], np.int32), 0)]
        ends = bounds[jnp.minimum(segment[None] + np.array([[1], [2], [1]], np.int32), len(breaks) + 1)]
    near = jnp.broadcast_to(first[None], starts.shape)
    outer = table.summary(model, source, jnp.stack([starts, near + block]), jnp.stack([near, ends]), rolled=True)
    before, after = table.take(outer, 0, 2), table.take(outer, 1, 2)
    soonest, latest = cuts.earliest[starts], cuts.latest[ends]

    outside = before.rss + after.rss
    word = np.dtype(f"int{8 * before.rss.dtype.itemsize}")
    before, after = (side._replace(rss=jnp.zeros_like(outside)) for side in (before, after))

    def try_row(row: Array, best: Array) -> Array:
        prefix = jax.tree.map(lambda leaf: leaf[..., row, 0, :][..., None, :], source.within)
        suffix = jax.tree.map(lambda leaf: leaf[..., block - row, 1, :][..., None, :], source.within)
        position = (first + row)[None]
        added = moments.merge(model, before, prefix).rss + moments.merge(model, after, suffix).rss
        allowed = (soonest <= position) & (position <= latest) & (cuts.up[position] == position)
        added = jnp.where(allowed, added, jnp.inf)
        # Positive floats order as their bits do. With the row in the last bits, one minimum finds both.
        return jnp.minimum(best, (lax.bitcast_convert_type(added, word) & -block) | row.astype(word))

    worst = lax.bitcast_convert_type(jnp.full_like(outside, jnp.inf), word)
    best = lax.fori_loop(np.int32(0), np.int32(block), try_row, worst)
    lowest = outside + lax.bitcast_convert_type(best & -block, outside.dtype)
    where = jnp.minimum(first[None] + (best & (block - 1)).astype(np.int32), bounds[-1])
    owned = segment[None] == np.arange(len(breaks) + 1 if len(breaks) > 1 else 1, dtype=np.int32)[:, None]
    best_block = lowest_at(jnp.where(owned[None], lowest[:, None], jnp.inf))
    found = jnp.take_along_axis(where, best_block, 1, mode="clip")
    return found[0] if len(breaks) == 1 else jnp.concatenate([found[0, 1:], found[1, :-1], found[2]])
