"""The one place where a loss and a search are chosen for a problem."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from vega_jax._families._base import Robust
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.paper import Vega
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.losses import table
from vega_jax._regression.losses.interface import Loss
from vega_jax._regression.losses.iterative.iterated import Iterated
from vega_jax._regression.losses.squares import Squares
from vega_jax._regression.model import Data, Model, Partition
from vega_jax._regression.searches import sweeps, tiled
from vega_jax._regression.searches.any_loss.refitting import GeneticRefitting, Refitting
from vega_jax._regression.searches.exchange import Exchange
from vega_jax._regression.searches.exhaustive import EveryLevel, EveryPartition, Known, NoBreak, OneBreak
from vega_jax._regression.searches.genetic import BareGenetic, RefinedGenetic, SeededGenetic
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, Finder, Search, Starter, static, value
from vega_jax._regression.settings import Settings, has_exact_levels

_ALWAYS_EXHAUSTIVE = 128  # padded rows at which dynamic programming costs less than any other search
_GENERAL_GRID = 512  # the most places in a grid where segments have curves or covariates
_SHARED_CAPACITY = 10  # spare segments round their number up to a multiple of this
_SHARED_ROWS = (128, 512)  # and spare rows theirs up to one of these
_MOST_ROUNDED_ROWS = 16_384
_SHORT_ROWS = 1024
_UNTILED = 512  # places up to which tiles take longer to compile than they save a thousand replicates

# What the exchange takes on. Its program grows with the cube of a break's columns, and its moves with that of all.
_MOST_ADDED, _MOST_COLUMNS, _MOST_SUMS = 6, 64, 2**24
_REPLICATES_OPENING = 128  # places
_FEWEST_LEVELS, _MOST_LEVEL_CELLS = 32, 2**23  # of an opening among levels; and those times the rows


class Effort(NamedTuple):
    """How hard a search works."""

    grid: int  # places in an opening dynamic program
    tries: int  # candidates of each kind of move, where segments are coupled
    exhaustive: int  # padded rows up to which levels or lines with jumps try every partition
    descents: int = 0  # of the exchange, where a break adds one column; with more, each takes longer
    patience: int = 0
    spare_rows: bool = False  # whether to pad further, so that series of other lengths share a program
    refits: int = 0  # further descents for each break, where every move is judged by a fit to all the rows
    reach: int = 0  # of their last nudges
    band: int | None = None  # for replicates alone: that of the GA's grid, or 0 to go without


# One answer, and a layer of a model.
THOROUGH = Effort(grid=2048, tries=128, exhaustive=8192, descents=24, patience=10, spare_rows=True, refits=6, reach=24)
EMBEDDED = Effort(grid=256, tries=64, exhaustive=256, patience=6, refits=2, reach=8)
# One replicate of thousands. These differ only in what is traced, and so share a program.
CLEAR = Effort(grid=8192, tries=64, exhaustive=1024, descents=4, patience=4, band=0)
FAINT = CLEAR._replace(descents=18, patience=6, refits=2, reach=2, band=64)
BESIDE_ZEROS = FAINT._replace(reach=THOROUGH.reach)  # where least squares are a poor guide to counts
AUDIT = THOROUGH._replace(
    grid=CLEAR.grid, tries=CLEAR.tries, exhaustive=CLEAR.exhaustive, spare_rows=False, band=CLEAR.grid
)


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

    def starter(self, stream: Stream, data: Data, cuts: Cuts) -> Starter:
        return self.search.starter(self.loss, self.capacity, stream, data, cuts)

    def finder(self, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return self.search.prepare(self.loss, self.capacity, stream, data, cuts)

    def whole_search(self, stream: Stream, data: Data, cuts: Cuts) -> Callable[[Int[Array, ""]], Answer]:
        """The search of one series, as a function of the number of segments."""
        starts, find = self.starter(stream, data, cuts), self.finder(stream, data, cuts)
        return lambda segments: find(segments, *starts(segments))


def choose(
    settings: Settings,
    model: Model,
    segments: int,
    rows: int,
    min_size: int,
    effort: Effort,
    spare: bool = False,
    sums_resolve: bool = False,
    known: Partition | None = None,
) -> Plan:
    """The plan for up to `segments` segments in `rows` padded rows.

    With `spare`, it may have room for more segments and rows, so that others share its program. `sums_resolve` says
    that float64 is at hand, and that `tails.resolves` holds. `known` breaks count among the segments' own.
    """
    loss: Loss = Squares(model) if model.plain else Iterated(model)
    capacity, shared_rows = segments, rows
    if spare and settings.refine:  # a bare GA's budget is stated for its own number
        capacity = -(-segments // _SHARED_CAPACITY) * _SHARED_CAPACITY
        shared_rows = next((size for size in _SHARED_ROWS if size >= rows), rows)
    if segments == 1:
        return Plan(NoBreak(), loss, 1, shared_rows)
    if known is not None and segments == len(known.breaks) + 1:
        return Plan(Known(known), loss, segments, shared_rows)
    if known is not None or not model.plain or model.responses > 1:
        capacity = capacity if known is None else segments
        return Plan(_for_any_loss(settings, model, capacity, shared_rows, effort, known), loss, capacity, shared_rows)
    exact_rows = shared_rows if model.straight else rows
    exact = Plan(EveryPartition(_grid(model, exact_rows, exact_rows, min_size, effort)), loss, capacity, exact_rows)
    if settings.method == "exact":
        return exact
    places = effort.grid if model.straight else min(effort.grid, _GENERAL_GRID)
    if not settings.asks_for_ga:
        one_break = segments == 2 and (model.separable or (model.straight and not model.fixed))
        if model.separable and rows <= max(places if effort.band is None else 0, _ALWAYS_EXHAUSTIVE):
            return exact
        if one_break:
            small = effort.spare_rows and rows <= _SHORT_ROWS  # so that every min_size shares the program
            return Plan(OneBreak(table.block_size(min(min_size, 2) if small else min_size)), loss, 2, shared_rows)
        if model.separable and model.straight and rows <= effort.exhaustive:
            return exact
        if sums_resolve and _suits_exchange(model, capacity, rows):
            return Plan(_exchange(model, places, shared_rows, min_size, effort), loss, capacity, shared_rows)

    solves_each = settings.fitness == "masked"
    if effort.spare_rows and not solves_each and rows <= _MOST_ROUNDED_ROWS:
        # A GA on moments takes long to compile, and spare rows or small blocks cost it little.
        rows = max(1 << (rows - 1).bit_length(), _SHORT_ROWS if model.continuous else 0)
        min_size = min(min_size, 2 if rows <= _SHORT_ROWS else 16)
    algorithm, generations = _budget(settings, model, capacity)
    block = table.block_size(min_size)
    if not settings.refine:
        return Plan(BareGenetic(algorithm, generations, block, solves_each), loss, capacity, rows)
    grid = None if model.continuous else _grid(model, places, rows, min_size, effort)
    fields = algorithm, generations, block, solves_each, grid, effort.tries, np.int32(sweeps.MOST_ROUNDS)
    if grid is None or effort.band is None:
        return Plan(RefinedGenetic(*fields), loss, capacity, rows)
    banded = dataclasses.replace(grid, band=np.int32(effort.band))
    seeded = SeededGenetic(*fields, expected=np.zeros(capacity - 1, np.int32))
    return Plan(dataclasses.replace(seeded, grid=banded), loss, capacity, rows)


def _for_any_loss(
    settings: Settings, model: Model, capacity: int, rows: int, effort: Effort, known: Partition | None
) -> Search:
    """The search where the moments of one y do not give the loss, or some breaks are known."""
    if known is None and not settings.asks_for_ga:
        exact_rows = effort.exhaustive
        if model.family.best_level == "observed":  # every row is a level to try
            exact_rows = max(exact_rows // 4, _GENERAL_GRID)
        affordable = settings.method == "exact" or rows <= (exact_rows if model.straight else _ALWAYS_EXHAUSTIVE)
        if affordable and has_exact_levels(model):
            return EveryLevel()
        if affordable and model.plain and model.separable:
            return EveryPartition(Grid(rows, 0, None))
    genetic = BareGenetic(*_budget(settings, model, capacity), block=1, solves_each=True)
    if not settings.refine:
        return genetic
    places = min(_GENERAL_GRID if effort.band is None and model.straight else _REPLICATES_OPENING, rows)
    among_levels = isinstance(model.family, Robust) and model.separable and len(model.terms) == 1
    levels = min(places, _MOST_LEVEL_CELLS // rows) if among_levels else 0
    quick = model.family.least_squares  # it needs no iteration, and so can afford more
    search = Refitting(
        descents=np.int32(effort.refits * (2 if quick else 1)),
        patience=np.int32(effort.patience),
        reach=np.int32(effort.reach * (8 if quick else 1)),
        known=known or Partition(np.zeros(0, np.int32), np.zeros(0)),
        expected=None,
        opening=None if model.continuous else Grid(places, 0, None),
        levels=levels if levels >= _FEWEST_LEVELS else 0,
    )
    return GeneticRefitting(**vars(search), genetic=genetic) if settings.asks_for_ga else search


def _grid(model: Model, places: int, rows: int, min_size: int, effort: Effort) -> Grid:
    """Tiles miss a segment within one block, so blocks must fit into any where the answer is to be exact."""
    block = min(table.block_size(min_size), tiled.LARGEST_BLOCK) if places >= rows else tiled.LARGEST_BLOCK
    tiles_pay = model.straight and effort.band is not None and min(places, rows) > _UNTILED
    return Grid(min(places, rows), block if tiles_pay else 0, None)


def _suits_exchange(model: Model, capacity: int, rows: int) -> bool:
    """A jump's loss is rough from row to row, so in a long series it needs the GA's sweeps of every row."""
    terms, added = len(model.terms), model.added_coefficients
    if not model.continuous and (rows > _SHORT_ROWS or (model.separable and model.straight)):
        return False
    sums = rows * terms * (2 * terms + model.fixed)
    return added <= _MOST_ADDED and added * (capacity - 1) <= _MOST_COLUMNS and sums <= _MOST_SUMS


def _exchange(model: Model, places: int, rows: int, min_size: int, effort: Effort) -> Exchange:
    """With jumps, a dynamic program gives it a start that its own coarse grid could miss."""
    affordable = model.straight or effort.band is None  # in replicates, one for curves would be most of the work
    places = places if effort.band is None else _REPLICATES_OPENING
    opening = _grid(model, places, rows, min_size, effort) if affordable and not model.continuous else None
    descents = -(-effort.descents // model.added_coefficients**2)
    return Exchange(np.int32(descents), np.int32(effort.patience), opening)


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
