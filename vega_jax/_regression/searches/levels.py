"""Dynamic programs for levels with jumps, under losses other than squares."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.losses import gram
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Data, Model
from vega_jax._regression.searches import dynamic

Breaks = Callable[[Array], Int[Array, " breaks"]]  # for a number of segments


def of_means(model: Model, data: Data, cuts: Cuts, capacity: int) -> Breaks:
    """A segment's best level is its mean, and it gains that mean's deviance from any other level."""
    family = model.family
    index = jnp.arange(len(data.x), dtype=np.int32)
    rows = jnp.stack([data.weights, data.weights * data.y])
    other = family.start(jnp, rows[1].sum() / rows[0].sum(), rows[0].sum(), data.tuning)

    def advance(sums: Float[Array, "2 rows"], end: Array) -> tuple[Array, Array]:
        sums = sums + jnp.where(index < end, rows[:, jnp.maximum(end - 1, 0), None], 0)
        return sums, -sums[0] * family.losses(jnp, ratio(sums[1], sums[0]), data.tuning)(other)

    paths = dynamic.bellman(cuts, jnp.minimum(index, data.n), capacity, advance, jnp.zeros_like(rows), rows.dtype)
    return lambda segments: dynamic.trace_back(paths, segments)


def among(levels: Float[Array, " levels"], model: Model, data: Data, cuts: Cuts, capacity: int) -> Breaks:
    """The best partitions whose segments each take one of these levels."""
    position = np.arange(len(data.x), dtype=np.int32)
    losses = model.family.losses(jnp, data.y[:, None], data.tuning)(levels[None])
    after = gram.to_the_end(data.weights[:, None] * losses)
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
        return lax.scan(back, varying_like(data.n, best), (counts, best), reverse=True)[1]

    return breaks


def _least_so_far(values: Float[Array, "rows levels"]) -> Float[Array, "rows levels"]:
    def in_turn(values: Array) -> Array:
        return lax.scan(lambda least, row: (jnp.minimum(least, row),) * 2, values[0], values)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=lax.cummin)
