"""A problem, as far as the choice of its search depends on it."""

from typing import NamedTuple

from vega_jax._regression.choice import thresholds
from vega_jax._regression.choice.thresholds import Effort
from vega_jax._regression.model import Model, Partition
from vega_jax._regression.settings import Settings


class Request(NamedTuple):
    """A search for up to `segments` segments in `rows` padded rows."""

    settings: Settings
    model: Model
    segments: int
    rows: int
    min_size: int
    effort: Effort
    spare: bool = False  # whether it may have room for more segments and rows, so that others share its program
    sums_resolve: bool = False  # whether float64 is at hand, and `gram.resolves` holds
    known: Partition | None = None  # breaks that count among the segments' own
    alone: bool = False  # whether no smaller number of segments is wanted too
    penalty: float | None = None  # in a kernel's units, where that chooses the number of segments
    prefixes_resolve: bool = False  # whether float64 is at hand, and `sums.resolves` holds
    on_cpu: bool = True  # for replicates, which a GPU can afford to solve exactly in more rows

    @property
    def capacity(self) -> int:
        """The segments that its program has room for."""
        if not self._shares_program or self.known is not None:
            return self.segments
        return -(-self.segments // thresholds.SHARED_CAPACITY) * thresholds.SHARED_CAPACITY

    @property
    def shared_rows(self) -> int:
        """The rows that it has room for."""
        sizes = thresholds.SHARED_ROWS if self._shares_program else ()
        return next((size for size in sizes if size >= self.rows), self.rows)

    @property
    def of_replicates(self) -> bool:
        return self.effort.band is not None

    @property
    def by_moments(self) -> bool:
        """Whether the moments of one y give the loss, and every break is searched for."""
        return self.model.plain and self.model.responses == 1 and self.known is None

    @property
    def places(self) -> int:
        """Of a dynamic program that may skip rows."""
        return self.effort.grid if self.model.straight else min(self.effort.grid, thresholds.CURVED_PLACES)

    @property
    def _shares_program(self) -> bool:
        return self.spare and self.settings.refine  # a bare GA's budget is stated for its own number of segments
