"""Dynamic programming over a list of places, in memory linear in their number."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._regression import lstsq
from vega_jax._regression.costs import moments, table
from vega_jax._regression.costs.interface import Additive, Advance, Cache
from vega_jax._regression.costs.moments import Line, Moments
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Model


class Paths(NamedTuple):
    """For each place and number of segments, where the last segment of the best partition up to it starts."""

    places: Int[Array, " places"]  # sorted, from 0 to n
    previous: Int[Array, "places capacity"]
    losses: Float[Array, " capacity"]  # of all the rows, in 1, 2, ... segments


def bellman(cuts: Cuts, places: Array, capacity: int, advance: Advance, first: Any, dtype: Any) -> Paths:
    """Bellman's recursion. `advance(memory, j)` gives the loss of a segment from every place to place j.

    A first segment has one start and a last has one end, so only those between cost a minimum at every place.
    """
    earliest = cuts.earliest[places]

    def extend(carry: tuple[Array, Array, Any], end: Array) -> tuple[tuple[Array, Array, Any], Array]:
        best, _, memory = carry
        memory, costs = advance(memory, end)
        costs = jnp.where(earliest <= places[end], costs, jnp.inf)
        totals = best[:-1] + costs[None]
        column = jnp.concatenate([costs[:1], totals.min(1)])
        return (lax.dynamic_update_index_in_dim(best, column, end, 1), costs, memory), lowest_at(totals)

    best = jnp.full((capacity - 1, len(places)), jnp.inf, dtype)  # in 1, 2, ... segments
    start = varying_like((best, best[0], first), cuts)
    (best, costs, _), previous = lax.scan(extend, start, jnp.arange(len(places), dtype=np.int32))
    totals = best + costs[None]
    previous = jnp.pad(previous, [(0, 0), (1, 1)]).at[-1, 1:].set(lowest_at(totals))
    return Paths(places, previous, jnp.concatenate([costs[:1], totals.min(1)]))


def trace_back(paths: Paths, segments: Int[ArrayLike, ""]) -> Int[Array, " breaks"]:
    """The breaks of the best partition into `segments`."""

    def back(end: Array, count: Array) -> tuple[Array, Array]:
        start = jnp.where(count < segments, paths.previous[end, count], end)
        return start, paths.places[start]

    counts = jnp.arange(1, paths.previous.shape[1], dtype=np.int32)
    return lax.scan(back, varying_like(jnp.int32(len(paths.places) - 1), paths), counts, reverse=True)[1]


def over_shortlist(cost: Additive, cache: Cache, cuts: Cuts, places: Int[Array, " places"], capacity: int) -> Paths:
    """The best partitions whose breaks are among a few sorted places."""
    ends, starts, pairs = lstsq.triangle(len(places), diagonal=False)  # one with its end first is never allowed
    costs = cost.segment(cache, places[starts], places[ends])[pairs]
    return bellman(cuts, places, capacity, lambda _, end: (None, costs[end]), None, costs.dtype)


def over_pieces(
    model: Model, between: Moments, places: Int[Array, " places"], cuts: Cuts, capacity: int, every_row: bool
) -> Paths:
    """The best partitions on sorted places, given the summary of the rows from each to the next."""
    index = jnp.arange(len(places), dtype=np.int32)

    def advance(runs: Moments, end: Array) -> tuple[Moments, Array]:
        piece = table.take(between, jnp.maximum(end - 1, 0)[None], 0)
        if every_row and isinstance(runs, Line) and isinstance(piece, Line):  # a row without weight changes nothing
            runs = moments.with_row(runs, piece._replace(weight=jnp.where(index < end, piece.weight, 0)))
        else:
            runs = moments.only(index < end, moments.merge(model, runs, piece))
        return runs, model.total(runs.rss)

    return bellman(cuts, places, capacity, advance, jax.tree.map(jnp.zeros_like, between), between.rss.dtype)
