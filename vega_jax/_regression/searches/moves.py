"""Refinement where segments are coupled, by knots or fixed covariates: try many moves, keep the best."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.operators import ordered
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.squares import Squares, Tables
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Partition

_MOST_PASSES = 40
_PATIENCE = 3  # whole passes that must gain nothing


def refine(
    cost: Squares, cache: Tables, cuts: Cuts, stream: Stream, start: Partition, segments: Array, tries: int
) -> Partition:
    """Move each break in turn, until that stops gaining. A kind of move has `tries` candidates."""
    count = jnp.maximum(segments - 1, 1)
    gain = 1 - max(8 * float(jnp.finfo(start.shares.dtype).eps), 1e-11)
    Carry = tuple[Partition, Array, Array, Array]

    def turn(carry: Carry) -> Carry:
        current, loss, idle, turns = carry
        which = turns % count
        wide = _proposals(cost, cache, cuts, streams.fold(stream, turns), current, which, count, tries)
        wide = wide._replace(breaks=nearest_allowed(cuts, ordered(wide.breaks.T).T, segments))
        by_kind = cost.evaluate(cache, wide).reshape(-1, tries)
        wide = jax.tree.map(lambda leaf: leaf[:, by_kind.argmin(1) + tries * np.arange(len(by_kind))], wide)
        near = _neighbours(cuts, current, which, segments)
        finalists = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, 1), near, wide)
        finalists, losses = cost.settle(cache, finalists, loss)
        winner = losses.argmin()
        best = jax.tree.map(lambda new, old: jnp.where(losses[winner] <= loss, new[:, winner], old), finalists, current)
        idle = jnp.where(losses[winner] < gain * loss, 0, idle + 1)
        return best, jnp.minimum(losses[winner], loss), idle, turns + 1

    def unfinished(carry: Carry) -> Array:
        *_, idle, turns = carry
        return (idle < _PATIENCE * count) & (turns < _MOST_PASSES * count) & (segments > 1)

    zero = jnp.zeros((), np.int32)
    first = start, jnp.asarray(jnp.inf, start.shares.dtype), zero, zero
    return lax.while_loop(unfinished, turn, varying_like(first, cuts))[0]


def _neighbours(cuts: Cuts, current: Partition, which: Array, segments: Array) -> Partition:
    """The partition itself, and those where this break and the next step over one x."""
    breaks, shares = current.breaks[:, None], current.shares[:, None]
    steps = np.array(list(itertools.product((0, -1, 1), repeat=min(len(breaks), 2))), np.int32)
    index = np.arange(len(breaks), dtype=np.int32)[:, None]
    step = jnp.where(index == which, steps[None, :, 0], jnp.where(index == which + 1, steps[None, :, -1], 0))
    moved = jnp.where(step < 0, cuts.down[jnp.maximum(breaks - 1, 0)], breaks + step)
    shares = jnp.where(step == 0, shares, (step < 0).astype(shares.dtype))
    return Partition(nearest_allowed(cuts, moved, segments), shares)


def _proposals(
    cost: Squares, cache: Tables, cuts: Cuts, stream: Stream, current: Partition, which: Array, count: Array, tries: int
) -> Partition:
    """Candidates of each kind in turn. The best of each kind goes on to have its knots settled."""
    n = cuts.room[0].astype(np.float32)
    breaks = current.breaks[:, None]
    index = np.arange(len(breaks), dtype=np.int32)[:, None]
    jitter, widths, partners = streams.split(stream, 3)
    even = (np.arange(tries, dtype=np.float32) + streams.uniform(jitter, (tries,)))[None] / tries

    def rows(share: Array) -> Int[Array, "1 tries"]:  # from 1 to n, as many of each size as of twice that
        return (n**share).astype(np.int32)

    anywhere = jnp.where(n <= tries, np.arange(tries, dtype=np.int32)[None], (even * n).astype(np.int32))
    offset = jnp.where(even < 0.5, -1, 1) * rows(jnp.abs(2 * even - 1))
    width = cuts.min_size - 1 + rows(streams.uniform(widths, (1, tries)))
    partner = (which + 1 + streams.integers(partners, (1, tries), jnp.maximum(count - 1, 1))) % count
    this, following = index == which, index == which + 1
    kinds = [jnp.where(this, anywhere, breaks), breaks + this * offset]
    if len(breaks) > 1:
        kinds += [
            breaks + (this | following) * offset,
            breaks + this * offset - following * offset,
            jnp.where(this, anywhere, jnp.where(index == partner, anywhere + width, breaks)),
            jnp.where(this, breaks[partner[0], 0][None] + jnp.sign(offset) * width, breaks),
        ]
    shares = [jnp.where(kind == breaks, current.shares[:, None], 0.5) for kind in kinds]
    if cost.model.continuous and len(breaks) > 1:
        together = cost.descend(cache, current, 2 * even[0] ** 2)
        kinds.append(together.breaks)
        shares.append(together.shares)
    return Partition(jnp.where(index >= count, cuts.room[0], jnp.concatenate(kinds, 1)), jnp.concatenate(shares, 1))
