"""The searches that try every partition, and so prove their answer."""

import jax.numpy as jnp
import numpy as np

from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Additive, Cost
from vega_jax._regression.costs.iterative.cost import Iterated
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.cuts import Cuts, spare_unless_split
from vega_jax._regression.model import Data, Partition, between_rows
from vega_jax._regression.searches import dynamic, levels, single_knot, sweeps
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, Finder, Search, value


@value
class NoBreak(Search[Cost]):
    """One segment."""

    description = "none needed"

    def prepare(self, cost: Cost, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return lambda segments: Answer(between_rows(jnp.zeros(0, np.int32), data.y.dtype))


@value
class Known(Search[Cost]):
    """The breaks that the user gave."""

    description = "none: the breaks were given"
    cpu_batch = 4
    partition: Partition

    def prepare(self, cost: Cost, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return lambda segments: Answer(self.partition._replace(shares=self.partition.shares.astype(data.y.dtype)))


@value
class EverySegment(Search[Additive]):
    """Any number of segments, under any cost that is a sum over them."""

    description = "dynamic programming"
    cpu_batch = 1

    def prepare(self, cost: Additive, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        places = jnp.minimum(jnp.arange(len(data.x), dtype=np.int32), data.n)
        paths = dynamic.bellman(cuts, places, capacity, *cost.running(cost.precompute(data), places), data.y.dtype)
        return lambda segments: Answer(between_rows(paths.breaks(segments), data.y.dtype))


@value
class EveryLevel(Search[Iterated]):
    """Any number of levels, where the best of each is one of its values, as for a quantile."""

    description = "dynamic programming"
    cpu_batch = 1

    def prepare(self, cost: Iterated, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        breaks = levels.among(cost.to_the_end(cost.precompute(data), data.y), cuts, capacity)
        return lambda segments: Answer(between_rows(breaks(segments), data.y.dtype))


@value
class EveryPartition(Search[Squares]):
    """Any number of segments, where merging their moments gives the loss."""

    description = "dynamic programming"
    grid: Grid  # with a place for every row

    def prepare(self, cost: Squares, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        breaks = self.grid.prepare(cost.model, data, cuts, capacity)
        return lambda segments: Answer(between_rows(breaks(segments), data.y.dtype))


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
        return lambda segments: Answer(best._replace(breaks=spare_unless_split(best.breaks, segments, cuts)))
