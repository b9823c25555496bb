"""Scans through the best point, one gene at a time, at every scale from its neighbourhood to the walls."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import genes
from vega_jax._optimize.adaptive.genes import Point
from vega_jax._optimize.base import Landscape, State
from vega_jax._optimize.objectives.feasibility import is_infeasible
from vega_jax._optimize.operators import Losses, Points, lowest_at

_GOLDEN = np.uint32(0x9E3779B9)  # its multiples leave no wide gap, as random draws would
_SHORT = 1e-3  # of the cube: a shorter step may tie by rounding
_RECENT = 100  # steps


class Scan(NamedTuple):
    """Gains in different genes are merged into one point, which the next scan goes through."""

    merged: Point
    incumbent: Float[Array, ""]  # the best loss when they were merged
    taken: Int[Array, ""]
    seed: UInt32[Array, ""]
    ties: Float[Array, ""]  # the share of recent steps that left the loss just as it was


def first(points: Points, losses: Losses) -> Scan:
    """Nothing is merged yet."""
    seed = (points[-1, 0] * 2**24).astype(np.uint32)
    return Scan(points[0], jnp.full_like(losses[0], jnp.nan), jnp.zeros((), np.int32), seed, jnp.zeros((), np.float32))


def propose(scan: Scan, state: State, problem: Landscape, count: int) -> Points:
    """Points in the order of their use. The first is the merged point, if that has no loss yet."""
    base = _base(scan, state)
    movable = genes.free(problem)
    turn, place = jnp.divmod(scan.taken + np.arange(count, dtype=np.int32), jnp.maximum(movable.size, 1))
    gene = movable.order[place]
    word = turn.astype(np.uint32) * _GOLDEN + streams.scramble(gene.astype(np.uint32) + scan.seed)
    share = (word >> 8).astype(np.int32).astype(base.dtype) * 2.0**-24
    above, below = (jnp.exp(jnp.log(room) / 3)[gene] for room in (1 - base, base))  # far cheaper than `cbrt`
    step = (share * above - (1 - share) * below) ** 3
    if (grains := genes.grains(problem, base)) is not None:
        step += jnp.sign(step) * grains[gene] * (jnp.abs(step) < grains[gene])
    changed = gene[:, None] == np.arange(len(base), dtype=np.int32)[None]
    changed &= ((np.arange(count) > 0) | (base == state.best).all())[:, None]
    return jnp.where(changed, jnp.clip(base[None] + step[:, None], 0, 1), base[None])


def learn(scan: Scan, before: State, points: Points, losses: Losses, used: Bool[Array, " size"], best: Array) -> Scan:
    """Merge each gene's best gain. `best` is the best loss after this generation."""
    base = _base(scan, before)
    pending = (base != before.best).any()
    base_loss = jnp.where(pending, losses[0], before.best_loss)
    gained = (points != base[None]).T & (used & (losses < base_loss))[None]
    winners = lowest_at(jnp.where(gained, losses[None], jnp.inf))
    merged = jnp.where(gained.any(1), points[winners, np.arange(len(base))], base)
    leads = (base_loss <= before.best_loss) & (jnp.where(used, losses, jnp.inf).min() <= best)
    is_long = used & (abs(points - base).max(1) > _SHORT)
    taken = scan.taken + used.sum(dtype=np.int32)
    is_tie = (losses == base_loss) & ~is_infeasible(losses)
    ties = scan.ties + (is_long * (is_tie - scan.ties)).sum() / (jnp.minimum(taken, _RECENT) + 2 * len(losses))
    return Scan(merged, jnp.where(leads, best, jnp.nan), taken, scan.seed, ties)


def _base(scan: Scan, state: State) -> Point:
    return jnp.where(scan.incumbent == state.best_loss, scan.merged, state.best)
