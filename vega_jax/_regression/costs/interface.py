"""What a search may ask of a cost. Partitions are allowed ones, with any batch axes last."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._regression.model import Data, Model, Partition, Theta

SOLVED_CELLS = 2**21  # candidates x rows that are held at once where each candidate is solved

Cache = Any  # of one series
Advance = Callable[[Any, Int[Array, ""]], tuple[Any, Float[Array, " places"]]]


@dataclasses.dataclass(frozen=True)
class Cost(abc.ABC):
    """A partition's least loss over θ. It is static: equal costs share a compiled program."""

    model: Model
    block: int = 1  # rows that it summarises together; no segment may be shorter

    @abc.abstractmethod
    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        """The best θ of one partition, with its loss. `eta`, the fit that it gives, can spare an iteration."""

    @abc.abstractmethod
    def precompute(self, data: Data) -> Cache:
        """The work that no partition changes."""

    @abc.abstractmethod
    def evaluate(self, cache: Cache, partitions: Partition) -> Float[Array, " batch"]:
        """The loss of each."""

    def solve_each(self, data: Data, partitions: Partition) -> Float[Array, " batch"]:
        """The same losses the slow way, from all the rows."""
        each = Partition(partitions.breaks.T, partitions.shares.T)
        batch = min(max(SOLVED_CELLS // len(data.x), 1), len(each.breaks))
        return lax.map(lambda partition: self.model.total(self.solve(data, partition).loss), each, batch_size=batch)


class Additive(Cost):
    """A sum over segments, which a dynamic program minimises. It gives `segment`, or else `running`."""

    def segment(self, cache: Cache, start: Int[Array, " *batch"], stop: Int[Array, " *batch"]) -> Array:
        """The loss of rows `start` to `stop` - 1. It may be anything where they are not an allowed segment."""
        raise NotImplementedError

    def running(self, cache: Cache, places: Int[Array, " places"]) -> tuple[Advance, Any]:
        """For `dynamic.bellman`: the losses from every place to each in turn, and the memory to start with."""
        return lambda _, end: (None, self.segment(cache, places, places[end].repeat(len(places)))), None
