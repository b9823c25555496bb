"""A dynamic program for levels with jumps, each chosen among a list of them."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from vega_jax._regression.cuts import Cuts
from vega_jax._regression.searches import dynamic


def among(after: Float[Array, "rows levels"], cuts: Cuts, capacity: int) -> dynamic.Breaks:
    """The best partitions whose segments each take one of some levels, given the loss at each from each row on."""
    position = jnp.arange(len(after), dtype=np.int32)
    allowed = (cuts.up == position) & (cuts.latest >= 0)

    def extend(before: Float[Array, " rows"]) -> Float[Array, " rows"]:
        starts = _least_so_far(before[:, None] + after)[jnp.maximum(cuts.latest, 0)]
        return jnp.where(allowed, (starts - after).min(1), jnp.inf)

    def totals(before: Float[Array, " rows"], end: Array) -> Float[Array, " rows"]:
        return jnp.where(position <= cuts.latest[end], before + (after - after[end][None]).min(1), jnp.inf)

    alone = jnp.where(allowed, (after[:1] - after).min(1), jnp.inf)
    return dynamic.by_layers(alone, extend, totals, position, cuts.room[0], capacity)


def _least_so_far(values: Float[Array, "rows levels"]) -> Float[Array, "rows levels"]:
    def in_turn(values: Array) -> Array:
        return lax.scan(lambda least, row: (jnp.minimum(least, row),) * 2, values[0], values)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=lax.cummin)
