"""A cost and a search, as a kernel takes them. `choice` makes them."""

from collections.abc import Callable

from jaxtyping import Array, Int

from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs.interface import Cost
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Model
from vega_jax._regression.searches.interface import Answer, Finder, Search, Starter, static, value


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
        return self.search.prepare(self.cost, self.capacity, stream, data, cuts)

    def whole_search(self, stream: Stream, data: Data, cuts: Cuts) -> Callable[[Int[Array, ""]], Answer]:
        """The search of one series, as a function of the number of segments."""
        starts = self.starter(stream, data, cuts)
        find = self.finder(stream, data, cuts)
        return lambda segments: find(segments, *starts(segments))
