"""What every search for the breaks offers, and the plan that pairs one with a cost."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar, dataclass_transform

import jax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Cost
from vega_jax._regression.cuts import Cuts, knots_on_first_rows
from vega_jax._regression.model import Data, Model, Partition, Theta

T = TypeVar("T")
C = TypeVar("C", bound=Cost)


class Answer(NamedTuple):
    """The best partition that a search found."""

    partition: Partition
    eta: Float[Array, " rows"] | None = None  # its best fit on the link's scale, if the search had to work that out
    segments: Int[Array, ""] | None = None  # how many, if the search chose that
    proved: Bool[Array, ""] | None = None  # if that depends on the data


Starts = list[Int[Array, " breaks"]]
Starter = Callable[[Int[Array, ""]], Starts]  # of a number of segments
Finder = Callable[..., Answer]  # of that number, and then each of its starts


class Footprint(NamedTuple):
    """What sets a search's memory."""

    population: int = 0
    tries: int = 0  # candidates of each kind of move
    solves_each: bool = False  # whether every candidate is scored on all the rows
    places: int = 0  # among which every pair is scored
    levels: int = 0  # that are each scored on all the rows
    linear: bool = False  # whether it holds only a few numbers for each row, whatever the capacity


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that fixes shapes or code, so that a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def value(cls: type[T]) -> type[T]:
    """Make a class an immutable pytree. Equal structures on equal shapes share one compiled program."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


class Search(abc.ABC, Generic[C]):
    """A way to find the breaks, under any cost of the kind `C`."""

    description: str
    proved: ClassVar[bool] = True  # whether the answer is certain to be the best, so that restarts add nothing
    refined: ClassVar[bool] = True  # whether it ends at a local optimum, so that restarts can agree
    cpu_batch: int = 32  # the most replicates that a CPU gains by running in step
    wide: ClassVar[bool] = False  # whether it needs float64
    has_starts: ClassVar[bool] = False
    random: ClassVar[bool] = True  # whether another key may give another answer
    every_count: ClassVar[bool] = True  # whether it answers for each number of segments up to its capacity
    local: ClassVar[bool] = False  # whether a break stays between its neighbours
    # Breaks are clear if replicates move them by at most this share of the segments beside them.
    clear_within: ClassVar[float] = 1.0

    @abc.abstractmethod
    def prepare(self, cost: C, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        """Do the work that every number of segments up to `capacity` shares."""

    def starter(self, cost: C, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Starter:
        """Where it starts. Apart from the rest, that can be compiled on another core."""
        return lambda segments: []

    def screening(self) -> "Search":
        """A screening pass: the same program with less effort, for numbers of segments that may not matter."""
        return self

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "Search":
        """The search of a replicate, whose breaks may well be near these."""
        return self

    def work(self, segments: int) -> float:
        """Roughly how long it takes, beside the same program with another effort."""
        return 1.0

    def is_exact(self, model: Model, rows: int) -> bool:
        """Whether it tries every partition with this effort, even if it does not with all."""
        return self.proved

    def footprint(self, capacity: int) -> Footprint:
        return Footprint()


@value
class Plan:
    """A cost, a search, and the sizes that they are compiled for."""

    search: Search
    cost: Cost = static()
    capacity: int = static()  # the most segments
    rows: int = static()  # with the padding

    @property
    def model(self) -> Model:
        return self.cost.model

    def starter(self, stream: Stream, data: Data, cuts: Cuts) -> Starter:
        return self.search.starter(self.cost, self.capacity, stream, data, cuts)

    def finder(self, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        find = self.search.prepare(self.cost, self.capacity, stream, data, cuts)

        def find_knots(segments: Int[Array, ""], *starts: Array) -> Answer:
            found = find(segments, *starts)
            return found._replace(partition=knots_on_first_rows(cuts, data, found.partition, segments))

        return find_knots if self.model.continuous else find

    def solver(self, stream: Stream, data: Data, cuts: Cuts) -> Callable[..., Theta]:
        return lambda segments, partition, eta, *_: self.cost.solve(data, partition, eta)

    def whole_search(self, stream: Stream, data: Data, cuts: Cuts) -> Callable[[Int[Array, ""]], Answer]:
        """The search of one series, as a function of the number of segments."""
        starts = self.starter(stream, data, cuts)
        find = self.finder(stream, data, cuts)
        return lambda segments: find(segments, *starts(segments))
