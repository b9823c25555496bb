"""A dynamic program for levels with jumps, each chosen among a list of them."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._regression.cuts import Cuts

Breaks = Callable[[Array], Int[Array, " breaks"]]  # for a number of segments


def among(after: Float[Array, "rows levels"], n: Int[Array, ""], cuts: Cuts, capacity: int) -> Breaks:
    """The best partitions whose segments each take one of some levels, given the loss at each from each row on."""
    position = np.arange(len(after), dtype=np.int32)
    allowed = (cuts.up == position) & (cuts.latest >= 0)

    def add_segment(before: Float[Array, " rows"], _: None) -> tuple[Array, Array]:
        starts = _least_so_far(before[:, None] + after)[jnp.maximum(cuts.latest, 0)]
        return (jnp.where(allowed, (starts - after).min(1), jnp.inf),) * 2

    alone = jnp.where(allowed, (after[:1] - after).min(1), jnp.inf)
    best = jnp.concatenate([alone[None], lax.scan(add_segment, alone, length=capacity - 2)[1]])

    def breaks(segments: Array) -> Array:
        def back(end: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
            count, before = level
            totals = jnp.where(position <= cuts.latest[end], before + (after - after[end][None]).min(1), jnp.inf)
            return (jnp.where(count < segments, lowest_at(totals), end),) * 2

        counts = jnp.arange(1, capacity, dtype=np.int32)
        return lax.scan(back, varying_like(n, best), (counts, best), reverse=True)[1]

    return breaks


def _least_so_far(values: Float[Array, "rows levels"]) -> Float[Array, "rows levels"]:
    def in_turn(values: Array) -> Array:
        return lax.scan(lambda least, row: (jnp.minimum(least, row),) * 2, values[0], values)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=lax.cummin)
