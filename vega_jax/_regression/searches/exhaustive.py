"""The searches that try every partition, and so prove their answer."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Cost
from vega_jax._regression.costs.iterated import Iterated
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Partition, between_rows
from vega_jax._regression.searches import dynamic, single_knot, sweeps, tiled
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, static, value


@value
class Known(Search[Cost]):
    """The breaks that the user gave, or none for one segment."""

    description: str = static()
    cpu_batch: int = static()
    partition: Partition

    def prepare(self, cost: Cost, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return lambda segments: Answer(self.partition._replace(shares=self.partition.shares.astype(data.y.dtype)))


@value
class EveryPartition(Search[Cost]):
    """Under a sum over segments, on evenly spread places. With fewer than one for each row, it only makes a start."""

    description = "dynamic programming"
    places: int = static()
    block: int = static(default=0)  # of `tiled`, which pays for least-squares lines whose replicates share x; or 0
    band: tiled.Band = None
    cpu_batch: int = static(default=32)

    def prepare(self, cost: Cost, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        breaks = self.breaks(cost, capacity, data, cuts)
        return lambda segments: Answer(between_rows(breaks(segments), data.y.dtype))

    def breaks(self, cost: Cost, capacity: int, data: Data, cuts: Cuts, offset: ArrayLike = 0.5) -> dynamic.Breaks:
        """Places are shifted by `offset` of their spacing."""
        cost, data = cost.as_additive(data)
        rows = jnp.minimum(jnp.arange(len(data.x), dtype=np.int32), data.n)
        if self.places < len(rows):
            spacing = jnp.maximum(data.n / np.float32(self.places - 2), 1)
            inner = ((np.arange(self.places - 2, dtype=np.float32) + offset) * spacing).astype(np.int32)
            rows = jnp.concatenate([np.zeros(1, np.int32), cuts.up[jnp.minimum(inner, data.n)], data.n[None]])
        if self.block and isinstance(cost, Squares):
            return tiled.best_breaks(cost, data, rows, cuts, self.block, capacity, self.band)
        return dynamic.bellman(cuts, rows, capacity, *cost.running(data, rows), data.y.dtype)[0]


@value
class EveryLevel(Search[Iterated]):
    """Levels whose best is one of their values, as for a quantile. With fewer than all, it only makes a start."""

    description = "dynamic programming"
    cpu_batch = 1
    levels: int = static()  # the values of so many evenly spread rows

    def prepare(self, cost: Iterated, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        spread = (np.arange(self.levels, dtype=np.float32) + 0.5) / self.levels * data.n
        levels = data.y if self.levels == len(data.y) else data.y[spread.astype(np.int32)]
        breaks = dynamic.among_levels(cost.to_the_end(data, levels), cuts, capacity)
        return lambda segments: Answer(between_rows(breaks(segments), data.y.dtype))

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(levels=self.levels)


@value
class OneBreak(Search[Squares]):
    """At most two segments: with a jump, or as joined lines."""

    description = "every place of one break"

    def prepare(self, cost: Squares, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        squares = cost.precompute(data)
        if cost.model.continuous:
            best = single_knot.best(cost.model, squares, cuts)
        else:
            best = between_rows(sweeps.best_splits(cost.model, squares.own, cuts, data.n[None]), data.y.dtype)
        return lambda segments: Answer(best._replace(breaks=jnp.where(segments > 1, best.breaks, data.n)))
