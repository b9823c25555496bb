"""Each search, set up for a problem that a rule has given it."""

import dataclasses

import numpy as np

from vega_jax._families import gaussian
from vega_jax._families._base import Robust
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.paper import Vega
from vega_jax._partition.problem import MOST_SEGMENTS
from vega_jax._partition.search import MOST_TURNS
from vega_jax._regression.choice import thresholds
from vega_jax._regression.choice.request import Request
from vega_jax._regression.costs import table
from vega_jax._regression.costs.gram import Gram
from vega_jax._regression.costs.interface import Cost
from vega_jax._regression.costs.iterated import Iterated, MeanLevels
from vega_jax._regression.costs.many.banded import Banded
from vega_jax._regression.costs.many.joined import JoinedLines
from vega_jax._regression.costs.many.sums import Sums, Tabled
from vega_jax._regression.costs.ramps import Ramps
from vega_jax._regression.costs.scales import Scales
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.model import Partition
from vega_jax._regression.searches import sweeps, tiled
from vega_jax._regression.searches.alternating import Alternating
from vega_jax._regression.searches.exhaustive import EveryLevel, EveryPartition, Known, OneBreak
from vega_jax._regression.searches.genetic import BareGenetic, RefinedGenetic
from vega_jax._regression.searches.interface import C, Plan, Search
from vega_jax._regression.searches.local.descent import Neighbourhoods
from vega_jax._regression.searches.local.search import Budget, LocalSearch
from vega_jax._regression.searches.many import BetweenNeighbours, ByPenalty, ForMany, Penalised, Shortlisted

_NO_BREAKS = Partition(np.zeros(0, np.int32), np.zeros(0, np.float32))  # JAX remembers how it narrowed a float64


def plan_of(request: Request, cost: C, search: Search[C], capacity: int | None = None, rows: int | None = None) -> Plan:
    """At the sizes that problems share, unless it needs its own."""
    return Plan(search, cost, capacity or request.capacity, rows or request.shared_rows)


def no_break(request: Request) -> Plan:
    search = Known(description="none needed", cpu_batch=32, partition=_NO_BREAKS)
    return plan_of(request, _solved(request), search, capacity=1)


def known(request: Request) -> Plan:
    assert request.known is not None
    search = Known(description="none: the breaks were given", cpu_batch=4, partition=request.known)
    return plan_of(request, _solved(request), search)


def _solved(request: Request) -> Cost:
    """A cost that needs only to give θ."""
    return Scales(request.model) if request.model.has_scales else Iterated(request.model)


def scales(request: Request) -> Plan:
    model, rows = request.model, request.shared_rows
    cost = Scales(model, table.block_size(request.min_size) if model.mean_changes else 1)
    quick = model.straight or not model.mean_changes
    most = request.effort.exhaustive if quick else thresholds.CURVED_PLACES
    if rows <= most or request.settings.method == "exact":
        return plan_of(request, Scales(model), EveryPartition(rows, cpu_batch=1))
    return plan_of(request, cost, Shortlisted(min(request.effort.shortlist, most)))


def penalised(request: Request) -> Plan:
    turns = 1 if request.effort.rough else MOST_TURNS
    search = Penalised(np.float64(request.penalty), np.int32(turns), _affordable(request))
    shortest = 1 if request.model.closed_form else min(table.block_size(request.min_size), 4)  # spare ones cost time
    return _for_many(request, search, min(request.shared_rows // shortest, MOST_SEGMENTS))


def many(request: Request) -> Plan:
    if request.of_replicates:
        return _for_many(request, BetweenNeighbours(further=not request.effort.local), request.segments)
    search = ByPenalty(np.int32(request.segments), _affordable(request))
    spare = 1 if request.model.closed_form else 3  # times as many, which proposals may have
    return _for_many(request, search, min(1 << (spare * request.segments).bit_length(), request.shared_rows))


def _for_many(request: Request, search: ForMany, capacity: int) -> Plan:
    """The search itself, where sums give the loss; or else in turn with refits."""
    model, block = request.model, table.block_size(request.min_size)
    if model.has_scales:
        return plan_of(request, Scales(model, block if model.mean_changes else 1), search, capacity)
    by_sums = model.closed_form or (model.plain and not model.fixed)
    own = model if by_sums else dataclasses.replace(model, family=gaussian.FAMILY, fixed=0)
    cost = JoinedLines(own) if model.continuous else Sums(own) if request.prefixes_resolve else Tabled(own, block)
    if by_sums:
        return plan_of(request, cost, search, capacity)
    return plan_of(request, Banded(model, surrogate=cost), Alternating(search), capacity)


def _affordable(request: Request) -> float:
    """How many losses a proof may take."""
    model = request.model
    if request.settings.method == "exact":
        return np.inf
    if not model.mean_changes:
        return thresholds.PROOF_UNDER_A_LINK
    losses = thresholds.PROOF_BY_TABLE
    if request.prefixes_resolve and not model.has_scales:
        losses = thresholds.PROOF_BY_SUMS if model.plain and not model.fixed else thresholds.PROOF_UNDER_A_LINK
    return losses / len(model.terms) ** 2 / model.responses


def every_level(request: Request) -> Plan:
    if request.model.family.best_level == "observed":
        return plan_of(request, Iterated(request.model), EveryLevel(request.shared_rows))
    return plan_of(request, MeanLevels(request.model), EveryPartition(request.shared_rows, cpu_batch=1))


def every_shared_partition(request: Request) -> Plan:
    return plan_of(request, Squares(request.model), EveryPartition(request.shared_rows))


def every_partition(request: Request) -> Plan:
    rows = request.shared_rows if request.model.straight else request.rows
    grid = _grid(request, rows, rows, request.min_size)
    return plan_of(request, Squares(request.model, grid.block or 1), grid, rows=rows)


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
    budget = Budget(np.int32(descents), np.int32(effort.patience))
    spikes = model.has_crossings and request.capacity > 3 and request.shared_rows > thresholds.SPIKELESS_ROWS
    moves = Neighbourhoods(False, slides=request.capacity > 2 and model.continuous and model.straight, spikes=spikes)
    search = LocalSearch("exchanging pairs of breaks", 4, (opening,), moves, budget, easy=1.5, known=_NO_BREAKS)
    return plan_of(request, Gram(model), search)


def exchange_by_rows(request: Request) -> Plan:
    effort, shares_breaks = request.effort, request.model.responses > 1
    budget = Budget(np.int32(effort.descents), np.int32(effort.patience))
    moves = Neighbourhoods(shifts=True, slides=False)  # since float32 ranks neighbouring places only roughly
    search = LocalSearch(
        "exchanging pairs of breaks", 1 if shares_breaks else 4, (None,), moves, budget, 1.5, _NO_BREAKS
    )
    return plan_of(request, Ramps(request.model), search)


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
    grid = None if model.continuous else _grid(request, request.places, rows, min_size, effort.band)
    refined = RefinedGenetic(**vars(bare), grid=grid, tries=effort.tries, rounds=np.int32(sweeps.MOST_ROUNDS))
    return plan_of(request, cost, refined, rows=rows)


def refitting(request: Request) -> Plan:
    model, effort, rows = request.model, request.effort, request.shared_rows
    robust = isinstance(model.family, Robust)
    # Where lines cross, a shift move finds the best of a whole gap, which pays if every fit takes many steps. For
    # other families the working response is close enough to the loss for an exchange to do that.
    ranks_gaps = model.has_crossings and not robust and not model.flat
    cost = Iterated(model, ranks_gaps=ranks_gaps, starts_roughly=model.has_crossings and robust)
    bare: BareGenetic[Iterated] = BareGenetic(*_budget(request), solves_each=True)
    if not request.settings.refine:
        return plan_of(request, cost, bare)
    ample = model.straight and not request.of_replicates
    places = min(thresholds.CURVED_PLACES if ample else thresholds.REPLICATE_START_PLACES, rows)
    among_levels = robust and model.separable and len(model.terms) == 1
    levels = min(places, thresholds.MOST_LEVEL_CELLS // rows) if among_levels else 0
    opening = EveryLevel(levels) if levels >= thresholds.FEWEST_START_LEVELS else EveryPartition(places)
    first = (bare,) if request.settings.asks_for_ga else ()
    quick = model.family.least_squares  # it needs no iteration, and so can afford more
    descents, reach = (2 * effort.refits, 8 * effort.reach) if quick else (effort.refits, effort.reach)
    given = request.known or _NO_BREAKS
    search = LocalSearch(
        description=f"{'a GA, refined' if first else 'local search,'} by exchanges and shift moves",
        cpu_batch=1,
        starts=(*first, None if model.continuous else opening),
        moves=Neighbourhoods(shifts=True, slides=request.capacity - len(given.breaks) > 2),
        budget=Budget(np.int32(descents), np.int32(effort.patience), np.int32(reach)),
        easy=0.5,
        known=given,
        warm=True,
    )
    return plan_of(request, cost, search)


def _grid(request: Request, places: int, rows: int, min_size: int, band: int | None = None) -> EveryPartition:
    """Tiles miss a segment within one block, so blocks must fit into any where the answer is to be exact."""
    block = min(table.block_size(min_size), tiled.LARGEST_BLOCK) if places >= rows else tiled.LARGEST_BLOCK
    tiles_pay = request.model.straight and request.of_replicates and min(places, rows) > thresholds.UNTILED_PLACES
    return EveryPartition(min(places, rows), block if tiles_pay else 0, None if band is None else np.int32(band))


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
