"""The searches that try every partition, and so prove their answer."""

import jax.numpy as jnp
import numpy as np

from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts, spare_unless_split
from vega_jax._regression.losses.interface import Loss
from vega_jax._regression.losses.squares import Squares
from vega_jax._regression.model import Data, Partition, between_rows
from vega_jax._regression.searches import levels, single_knot, sweeps
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, static, value


@value
class NoBreak(Search):
    """One segment."""

    description = "none needed"

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return lambda segments: Answer(between_rows(jnp.zeros(0, np.int32), data.y.dtype))


@value
class Known(Search):
    """The breaks that the user gave."""

    description = "none: the breaks were given"
    cpu_batch = 4
    partition: Partition

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return lambda segments: Answer(self.partition._replace(shares=self.partition.shares.astype(data.y.dtype)))


@value
class EveryLevel(Search):
    """Any number of levels, of a generalised linear model or of a quantile."""

    description = "dynamic programming"
    cpu_batch = 1

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        if loss.model.family.best_level == "observed":
            breaks = levels.among(data.y, loss.model, data, cuts, capacity)
        else:
            breaks = levels.of_means(loss.model, data, cuts, capacity)
        return lambda segments: Answer(between_rows(breaks(segments), data.y.dtype))


@value
class EveryPartition(Search):
    """Any number of segments, where the loss is a sum of squares over them."""

    description = "dynamic programming"
    grid: Grid  # with a place for every row

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        breaks = self.grid.prepare(loss.model, data, cuts, capacity)
        return lambda segments: Answer(between_rows(breaks(segments), data.y.dtype))

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(self.grid.block or 1)


@value
class OneBreak(Search):
    """At most two segments: with a jump, or as joined lines."""

    description = "every place of one break"
    block: int = static()

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        squares = Squares(loss.model).prepare(data, self.block).squares
        if loss.model.continuous:
            best = single_knot.best(loss.model, squares, cuts)
        else:
            best = between_rows(sweeps.best_splits(loss.model, squares.own, cuts, data.n[None]), data.y.dtype)
        return lambda segments: Answer(best._replace(breaks=spare_unless_split(best.breaks, segments, cuts)))

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(self.block)
