"""A population that breeds by differences between its members, for objectives that slopes say little about.

This is differential evolution towards the best few (Zhang and Sanderson, 2009). Some children are instead mutants of
those few, with one gene drawn anew or two exchanged, which for random keys moves one item or swaps two.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from vega_jax._optimize import streams
from vega_jax._optimize.adaptive.genes import Subset
from vega_jax._optimize.operators import Losses, Points, ranks
from vega_jax._optimize.streams import Stream

_MEMBERS = 24  # at least
_BEST_SHARE = 0.2
_SCALES = (0.3, 1.0)  # of the differences
_FEW_GENES, _MOST_GENES, _SPARSE = 0.15, 0.95, 0.2  # what a child takes from its donor, and how many take few
_REDRAWN, _SWAPPED = 0.12, 0.2  # shares of the children
_PATIENCE = 300  # children without a new best member, for each gene


class Brood(NamedTuple):
    """The members, of which the first have the next children. One without a loss is drawn anew."""

    points: Points
    losses: Losses
    idle: Int[Array, ""]  # children since the best member was born


def first(points: Points, losses: Losses, count: int) -> Brood:
    """An empty population that has `count` children a generation."""
    members = count * -(-_MEMBERS // count)
    unknown = jnp.full(members, jnp.inf, losses.dtype)
    return Brood(jnp.zeros((members, points.shape[1]), points.dtype), unknown, jnp.zeros((), np.int32))


def propose(stream: Stream, brood: Brood, free: Subset, count: int) -> Points:
    """A child for each of the first members."""
    members, parents = len(brood.losses), brood.points[:count]
    genes = parents.shape[1]
    draws = streams.uniform(stream, (count, 8 + 2 * genes), parents.dtype)
    kind, scale, sparse, *picks = draws[:, :8, None].swapaxes(0, 1)
    crossing, anew = jnp.split(draws[:, 8:], 2, 1)
    leader, one, other = ((pick * members).astype(np.int32) for pick in (_BEST_SHARE * picks[0], *picks[1:3]))
    leaders = brood.points[(ranks(brood.losses) == leader).argmax(1)]
    first, second = (free.order[(pick * free.size).astype(np.int32)] == np.arange(genes) for pick in picks[3:])

    differences = leaders - parents + brood.points[one[:, 0]] - brood.points[other[:, 0]]
    donors = parents + (_SCALES[0] + (_SCALES[1] - _SCALES[0]) * scale) * differences
    donors = jnp.clip(donors, jnp.where(donors < 0, parents / 2, 0), jnp.where(donors > 1, (1 + parents) / 2, 1))
    bred = jnp.where(first | (crossing < jnp.where(sparse < _SPARSE, _FEW_GENES, _MOST_GENES)), donors, parents)

    values = [jnp.where(own, leaders, 0).sum(1, keepdims=True) for own in (first, second)]
    swapped = jnp.where(first, values[1], jnp.where(second, values[0], leaders))
    children = jnp.where(
        kind < _SWAPPED, swapped, jnp.where(kind > 1 - _REDRAWN, jnp.where(first, anew, leaders), bred)
    )
    return jnp.where((brood.losses[:count] == jnp.inf)[:, None], anew, children)


def learn(brood: Brood, children: Points, losses: Losses, free: Subset) -> Brood:
    """A child replaces its parent if it is no worse, and no other member has just its loss. Both go to the back."""
    count = len(losses)
    is_copy = ((losses[:, None] == brood.losses) & ~np.eye(count, len(brood.losses), dtype=bool)).any(1)
    wins = (losses <= brood.losses[:count]) & (~is_copy | (brood.losses[:count] == jnp.inf))
    points = jnp.concatenate([brood.points[count:], jnp.where(wins[:, None], children, brood.points[:count])])
    kept = jnp.concatenate([brood.losses[count:], jnp.where(wins, losses, brood.losses[:count])])
    idle = jnp.where(losses.min() < brood.losses.min(), 0, brood.idle + count)
    is_over = idle > _PATIENCE * free.size
    return Brood(points, jnp.where(is_over, jnp.inf, kept), jnp.where(is_over, 0, idle))
