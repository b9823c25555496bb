"""Dynamic programming over a list of places, in memory linear in their number (Bellman, 1961)."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._regression import lstsq
from vega_jax._regression.costs.interface import Additive, Advance, Cache
from vega_jax._regression.cuts import Cuts

Breaks = Callable[[Array], Int[Array, " breaks"]]  # of a number of segments
Best = tuple[Breaks, Float[Array, " capacity"]]  # with their losses, in 1, 2, ... segments


def bellman(cuts: Cuts, places: Array, capacity: int, advance: Advance, first: Any, dtype: Any) -> Best:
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
    breaks = _trace_back(lambda end, count: previous[end, count], places, len(places) - 1, best)
    return breaks, jnp.concatenate([costs[:1], totals.min(1)])


def by_layers(alone: Array, extend: Callable, totals: Callable, places: Array, last: Any, capacity: int) -> Breaks:
    """The same recursion, one number of segments at a time, for losses whose minimum has a shortcut.

    A layer has the least loss up to each place. The first is `alone`, and `extend` gives the next. No choice is stored:
    `totals(layer, end)` gives the loss up to `end` with a last break at each place, for the few ends that matter.
    """
    layers = alone[None]
    if capacity > 2:
        more = lax.scan(lambda layer, _: (extend(layer),) * 2, alone, length=capacity - 2)[1]
        layers = jnp.concatenate([layers, more])
    return _trace_back(lambda end, count: lowest_at(totals(layers[count - 1], end).ravel()), places, last, layers)


def _trace_back(last_break: Callable[[Array, Array], Array], places: Array, last: Any, layers: Array) -> Breaks:
    """`last_break(end, count)` is the last of the best `count` breaks before `end`. Both are indices into `places`."""

    def back(segments: Array, end: Array, count: Array) -> tuple[Array, Array]:
        start = jnp.where(count < segments, last_break(end, count), end)
        return start, places[start]

    counts = jnp.arange(1, len(layers) + 1, dtype=np.int32)
    last = varying_like(jnp.int32(last), layers)
    return lambda segments: lax.scan(functools.partial(back, segments), last, counts, reverse=True)[1]


def over_shortlist(cost: Additive, cache: Cache, cuts: Cuts, places: Int[Array, " places"], capacity: int) -> Best:
    """The best partitions whose breaks are among a few sorted places."""
    ends, starts, pairs = lstsq.triangle(len(places), diagonal=False)  # one with its end first is never allowed
    costs = cost.segment(cache, places[starts], places[ends])[pairs]
    return bellman(cuts, places, capacity, lambda _, end: (None, costs[end]), None, costs.dtype)


def among_levels(after: Float[Array, "rows levels"], cuts: Cuts, capacity: int) -> Breaks:
    """The best partitions whose segments each take one of some levels, given the loss at each from each row on."""
    position = jnp.arange(len(after), dtype=np.int32)
    allowed = (cuts.up == position) & (cuts.latest >= 0)

    def extend(before: Float[Array, " rows"]) -> Float[Array, " rows"]:
        starts = lstsq.running(jnp.minimum, lax.cummin, np.inf, before[:, None] + after)[jnp.maximum(cuts.latest, 0)]
        return jnp.where(allowed, (starts - after).min(1), jnp.inf)

    def totals(before: Float[Array, " rows"], end: Array) -> Float[Array, " rows"]:
        return jnp.where(position <= cuts.latest[end], before + (after - after[end][None]).min(1), jnp.inf)

    alone = jnp.where(allowed, (after[:1] - after).min(1), jnp.inf)
    return by_layers(alone, extend, totals, position, cuts.room[0], capacity)


def prepared_if(needed: Any, prepare: Callable[[], Breaks], expected: Int[Any, " breaks"] | None) -> Breaks:
    """A start. A replicate works it out only if that is needed, and else takes `expected`."""
    if expected is None:
        return prepare()
    return lambda segments: cond(needed, lambda: prepare()(segments), lambda: expected)
