"""Each search, set up for a problem that a rule has given it."""

import dataclasses

import numpy as np

from vega_jax._families._base import Robust
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.paper import Vega
from vega_jax._regression.choice import thresholds
from vega_jax._regression.choice.request import Request
from vega_jax._regression.costs import table
from vega_jax._regression.costs.gram import Gram
from vega_jax._regression.costs.iterative.cost import Iterated, MeanLevels
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.model import Partition
from vega_jax._regression.plan import Plan
from vega_jax._regression.searches import sweeps, tiled
from vega_jax._regression.searches.any_loss.refitting import GeneticRefitting, Refitting
from vega_jax._regression.searches.exchange import Exchange
from vega_jax._regression.searches.exhaustive import EveryLevel, EveryPartition, EverySegment, Known, NoBreak, OneBreak
from vega_jax._regression.searches.genetic import BareGenetic, RefinedGenetic, SeededGenetic
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import C, Search


def plan_of(request: Request, cost: C, search: Search[C], capacity: int | None = None, rows: int | None = None) -> Plan:
    """At the sizes that problems share, unless it needs its own."""
    return Plan(search, cost, capacity or request.capacity, rows or request.shared_rows)


def no_break(request: Request) -> Plan:
    return plan_of(request, Iterated(request.model), NoBreak(), capacity=1)


def known(request: Request) -> Plan:
    assert request.known is not None
    return plan_of(request, Iterated(request.model), Known(request.known))


def every_level(request: Request) -> Plan:
    if request.model.family.best_level == "observed":
        return plan_of(request, Iterated(request.model), EveryLevel())
    return plan_of(request, MeanLevels(request.model), EverySegment())


def every_shared_partition(request: Request) -> Plan:
    return plan_of(request, Squares(request.model), EveryPartition(Grid(request.shared_rows, block=0, band=None)))


def every_partition(request: Request) -> Plan:
    rows = request.shared_rows if request.model.straight else request.rows
    grid = _grid(request, rows, rows, request.min_size)
    return plan_of(request, Squares(request.model, grid.block or 1), EveryPartition(grid), rows=rows)


def one_break(request: Request) -> Plan:
    small = request.effort.spare_rows and request.rows <= thresholds.SHORT_ROWS  # so every min_size shares the program
    block = table.block_size(min(request.min_size, 2) if small else request.min_size)
    return plan_of(request, Squares(request.model, block), OneBreak(), capacity=2)


def exchange(request: Request) -> Plan:
    """With jumps, a dynamic program gives it a start that its own coarse grid could miss."""
    model, effort = request.model, request.effort
    opening = None
    affordable = model.straight or not request.of_replicates  # in replicates, one for curves would be most of the work
    if affordable and not model.continuous:
        places = thresholds.REPLICATE_START_PLACES if request.of_replicates else request.places
        opening = _grid(request, places, request.shared_rows, request.min_size)
    descents = -(-effort.descents // model.added_coefficients**2)
    return plan_of(request, Gram(model), Exchange(np.int32(descents), np.int32(effort.patience), opening))


def genetic(request: Request) -> Plan:
    model, effort, rows, min_size = request.model, request.effort, request.rows, request.min_size
    solves_each = request.settings.fitness == "masked"
    if effort.spare_rows and not solves_each and rows <= thresholds.MOST_ROUNDED_ROWS:
        rows = max(1 << (rows - 1).bit_length(), thresholds.SHORT_ROWS if model.continuous else 0)
        min_size = min(min_size, 2 if rows <= thresholds.SHORT_ROWS else 16)
    cost = Squares(model, table.block_size(min_size))
    bare: BareGenetic[Squares] = BareGenetic(*_budget(request), solves_each=solves_each)
    if not request.settings.refine:
        return plan_of(request, cost, bare, rows=rows)
    grid = None if model.continuous else _grid(request, request.places, rows, min_size)
    refined = RefinedGenetic(**vars(bare), grid=grid, tries=effort.tries, rounds=np.int32(sweeps.MOST_ROUNDS))
    if grid is None or effort.band is None:
        return plan_of(request, cost, refined, rows=rows)
    banded = dataclasses.replace(refined, grid=dataclasses.replace(grid, band=np.int32(effort.band)))
    seeded = SeededGenetic(**vars(banded), expected=np.zeros(request.capacity - 1, np.int32))
    return plan_of(request, cost, seeded, rows=rows)


def refitting(request: Request) -> Plan:
    model, effort, rows = request.model, request.effort, request.shared_rows
    cost = Iterated(model)
    bare: BareGenetic[Iterated] = BareGenetic(*_budget(request), solves_each=True)
    if not request.settings.refine:
        return plan_of(request, cost, bare)
    ample = model.straight and not request.of_replicates
    places = min(thresholds.CURVED_PLACES if ample else thresholds.REPLICATE_START_PLACES, rows)
    among_levels = isinstance(model.family, Robust) and model.separable and len(model.terms) == 1
    levels = min(places, thresholds.MOST_LEVEL_CELLS // rows) if among_levels else 0
    quick = model.family.least_squares  # it needs no iteration, and so can afford more
    search = Refitting(
        descents=np.int32(effort.refits * (2 if quick else 1)),
        patience=np.int32(effort.patience),
        reach=np.int32(effort.reach * (8 if quick else 1)),
        known=request.known or Partition(np.zeros(0, np.int32), np.zeros(0)),
        expected=None,
        opening=None if model.continuous else Grid(places, block=0, band=None),
        levels=levels if levels >= thresholds.FEWEST_START_LEVELS else 0,
    )
    if request.settings.asks_for_ga:
        search = GeneticRefitting(**vars(search), genetic=bare)
    return plan_of(request, cost, search)


def _grid(request: Request, places: int, rows: int, min_size: int) -> Grid:
    """Tiles miss a segment within one block, so blocks must fit into any where the answer is to be exact."""
    block = min(table.block_size(min_size), tiled.LARGEST_BLOCK) if places >= rows else tiled.LARGEST_BLOCK
    tiles_pay = request.model.straight and request.of_replicates and min(places, rows) > thresholds.UNTILED_PLACES
    return Grid(min(places, rows), block if tiles_pay else 0, band=None)


def _budget(request: Request) -> tuple[Algorithm, int]:
    """The GA and its generations. With refinement to follow, far less than the paper's budget will do."""
    settings, capacity = request.settings, request.capacity
    if not settings.refine:
        default = Vega(population_size=50 * capacity)
        generations = 2 * capacity
    elif request.model.separable:
        default = Vega(population_size=8 * capacity, elite_ratio=0.125, cell_samples=1)
        generations = 3
    else:
        default = Vega(population_size=12 * capacity, elite_ratio=0.125, cell_samples=1)
        generations = capacity + 1
    if settings.max_generations is not None:
        generations = int(settings.max_generations)
    return settings.algorithm or default, generations
