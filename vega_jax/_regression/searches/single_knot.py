"""The exact search for two joined lines (Hudson, 1966)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from vega_jax._optimize.operators import lowest_at
from vega_jax._regression.costs import joins, moments, table
from vega_jax._regression.costs.moments import Line
from vega_jax._regression.costs.squares import Tables
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Model, Partition


def best(model: Model, tables: Tables, cuts: Cuts) -> Partition:
    """Try every gap between rows. The knot is where the separate lines cross, or else at an end of the gap."""
    data = tables.data
    block, blocks = table.shape(tables.own)
    first = np.arange(blocks, dtype=np.int32) * block
    ends = jnp.stack([0 * first, first + block]), jnp.stack([first, 0 * first + data.n])
    outer = table.summary(model, tables.own, *ends, rolled=True)
    prefixes = jax.tree.map(lambda leaf: leaf[:-1, 0], tables.own.within)
    suffixes = jax.tree.map(lambda leaf: leaf[:0:-1, 1], tables.own.within)
    left = moments.merge(model, table.take(outer, slice(0, 1), 1), prefixes)
    right = moments.merge(model, table.take(outer, slice(1, 2), 1), suffixes)
    assert isinstance(left, Line) and isinstance(right, Line)
    position = first[None] + np.arange(block, dtype=np.int32)[:, None]

    def apart(x: Float[Array, "block blocks"]) -> tuple[Array, Array]:
        """The distance between the lines at x, and what closing it there adds to the loss."""
        (one, one_variance), (other, other_variance) = (joins.line_at(line, x - line.origin) for line in (left, right))
        return one - other, ratio((one - other) ** 2, one_variance + other_variance)

    (gap_before, before), (gap_after, after) = apart(data.x[np.maximum(position - 1, 0)]), apart(data.x[position])
    crossing = gap_before * gap_after < 0
    shares = jnp.where(crossing, ratio(abs(gap_before), abs(gap_before) + abs(gap_after)), after <= before)
    allowed = (cuts.earliest[0] <= position) & (position <= cuts.room[1]) & (cuts.up[position] == position)
    losses = left.rss + right.rss + jnp.where(crossing, 0, jnp.minimum(before, after))
    winner = lowest_at(jnp.where(allowed, losses, jnp.inf).ravel())[None]
    return Partition(jnp.minimum(jnp.ravel(position)[winner], data.n), shares.ravel()[winner])
