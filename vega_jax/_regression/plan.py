"""The one place where a loss and a search are chosen for a problem."""

from typing import NamedTuple

from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.paper import Vega
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.losses import table
from vega_jax._regression.losses.interface import Loss
from vega_jax._regression.losses.squares import Squares
from vega_jax._regression.model import Data, Model
from vega_jax._regression.searches.exhaustive import EveryPartition, NoBreak, OneBreak
from vega_jax._regression.searches.genetic import BareGenetic, RefinedGenetic
from vega_jax._regression.searches.interface import Finder, Search, static, value
from vega_jax._regression.settings import Settings

_ALWAYS_EXHAUSTIVE = 128  # padded rows at which dynamic programming costs less than a GA
_GENERAL_GRID = 512  # the most places in a grid where segments have curves or covariates
_SHARED_CAPACITY = 10  # spare segments round their number up to a multiple of this
_MOST_ROUNDED_ROWS = 16_384
_SHORT_ROWS = 1024


class Effort(NamedTuple):
    """How hard refinement works."""

    grid: int  # places in its opening dynamic program
    tries: int  # candidates of each kind of move, where segments are coupled
    spare_rows: bool = False  # whether to pad further, so that series of other lengths share a GA's program


THOROUGH = Effort(grid=2048, tries=128, spare_rows=True)  # one answer that people will quote
EMBEDDED = Effort(grid=256, tries=64)  # a layer of a model
BATCHED = Effort(grid=0, tries=64)  # one replicate of thousands


@value
class Plan:
    """A loss, a search, and the sizes that they are compiled for."""

    search: Search
    loss: Loss = static()
    capacity: int = static()  # the most segments
    rows: int = static()  # with the padding

    @property
    def model(self) -> Model:
        return self.loss.model

    def finder(self, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        """The search of one series, as a function of the number of segments."""
        return self.search.prepare(self.loss, self.capacity, stream, data, cuts)


def choose(
    settings: Settings, model: Model, segments: int, rows: int, min_size: int, effort: Effort, spare: bool = False
) -> Plan:
    """The plan for up to `segments` segments in `rows` padded rows.

    With `spare`, it may have room for more segments, so that other numbers share its program.
    """
    loss, capacity = Squares(model), segments
    if spare and settings.refine:  # a bare GA's budget is stated for its own number
        capacity = -(-segments // _SHARED_CAPACITY) * _SHARED_CAPACITY
    grid = effort.grid if model.straight else min(effort.grid, _GENERAL_GRID)
    if segments == 1:
        return Plan(NoBreak(), loss, 1, rows)
    if settings.method == "exact":
        return Plan(EveryPartition(), loss, capacity, rows)
    if not settings.asks_for_ga:  # where refinement tries every partition, no GA could change its answer
        if model.separable and rows <= max(grid, _ALWAYS_EXHAUSTIVE):
            return Plan(EveryPartition(), loss, capacity, rows)
        if segments == 2 and (model.separable or (model.straight and not model.fixed)):
            small = effort.spare_rows and rows <= _SHORT_ROWS  # so that every min_size shares the program
            return Plan(OneBreak(table.block_size(min(min_size, 2) if small else min_size)), loss, 2, rows)

    solves_each = settings.fitness == "masked"
    if effort.spare_rows and not solves_each and rows <= _MOST_ROUNDED_ROWS:
        # A GA on moments takes long to compile, and spare rows or small blocks cost it little.
        rows = max(1 << (rows - 1).bit_length(), _SHORT_ROWS if model.continuous else 0)
        min_size = min(min_size, 2 if rows <= _SHORT_ROWS else 16)
    algorithm, generations = _budget(settings, model, capacity)
    block = table.block_size(min_size)
    if not settings.refine:
        return Plan(BareGenetic(algorithm, generations, block, solves_each), loss, capacity, rows)
    refined = RefinedGenetic(algorithm, generations, block, solves_each, min(grid, rows), effort.tries)
    return Plan(refined, loss, capacity, rows)


def _budget(settings: Settings, model: Model, capacity: int) -> tuple[Algorithm, int]:
    """The GA and its generations. With refinement to follow, far less than the paper's budget will do."""
    if not settings.refine:
        default, generations = Vega(population_size=50 * capacity), 2 * capacity
    elif model.separable:
        default, generations = Vega(population_size=8 * capacity, elite_ratio=0.125, cell_samples=1), 3
    else:
        default, generations = Vega(population_size=12 * capacity, elite_ratio=0.125, cell_samples=1), capacity + 1
    if settings.max_generations is not None:
        generations = int(settings.max_generations)
    return settings.algorithm or default, generations
