"""The best partition on evenly spread places. With a place for every row, it is the exact search."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from vega_jax._regression.costs import moments, table
from vega_jax._regression.costs.moments import Line, Moments
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Model
from vega_jax._regression.searches import dynamic, tiled
from vega_jax._regression.searches.interface import static, value


@value
class Grid:
    """A dynamic program, and how it runs."""

    places: int = static()
    block: int = static()  # of `tiled`, which pays where replicates share x; 0 to go place by place
    band: Int[ArrayLike, ""] | None  # of `tiled`; None to try every pair of places

    def prepare(self, model: Model, data: Data, cuts: Cuts, capacity: int, offset: ArrayLike = 0.5) -> dynamic.Breaks:
        """The breaks for a number of segments. Places are shifted by `offset` of their spacing."""
        pieces = moments.of_rows(model, data)
        every_row = self.places >= len(data.x)
        if every_row:
            rows = jnp.minimum(jnp.arange(len(data.x), dtype=np.int32), data.n)
        else:
            spacing = jnp.maximum(data.n / np.float32(self.places - 2), 1)
            inner = ((np.arange(self.places - 2, dtype=np.float32) + offset) * spacing).astype(np.int32)
            rows = jnp.concatenate([np.zeros(1, np.int32), cuts.up[jnp.minimum(inner, data.n)], data.n[None]])
            pieces = _between(model, pieces, rows)
        if self.block and isinstance(pieces, Line):
            return tiled.best_breaks(model, pieces, rows, cuts, self.block, capacity, self.band)
        return dynamic.over_pieces(model, pieces, rows, cuts, capacity, every_row).breaks


def _between(model: Model, rows: Moments, places: Int[Array, " places"]) -> Moments:
    """The summary of the rows from each place to the next."""
    lengths = jnp.diff(places, append=places[-1:])

    def add_row(step: Array, runs: Moments) -> Moments:
        return moments.merge(model, runs, moments.only(step < lengths, table.take(rows, places + step, 0)))

    return lax.fori_loop(0, lengths.max(), add_row, jax.tree.map(jnp.zeros_like, table.take(rows, places, 0)))
