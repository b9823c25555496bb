"""A stack of series, passed through its kernel in batches until each is settled."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from vega_jax._common.contexts import on_cpu
from vega_jax._inference.selection.criteria import USUAL_MOST, Selection
from vega_jax._regression import memory
from vega_jax._regression.choice.request import Request
from vega_jax._regression.choice.rules import choose
from vega_jax._regression.choice.thresholds import STACKED
from vega_jax._regression.cuts import smallest_min_size
from vega_jax._regression.kernels import Restarts
from vega_jax._regression.model import FEW_SEGMENTS, Model
from vega_jax._regression.searches import square
from vega_jax._runtime import batches
from vega_jax._series.many.stack import Fitted, Stack
from vega_jax._solving import padding
from vega_jax._solving.best_curves import Quorum
from vega_jax._solving.estimates import Solver
from vega_jax._solving.stacks import cutting, kernel
from vega_jax._solving.stacks.cutting import Clock, Cutter, Group, Numbers
from vega_jax._solving.stacks.job import Item, Job, Outcome, Progress
from vega_jax._solving.stacks.restarting import blank_tally
from vega_jax._solving.stacks.seasons import Seasons

FEWEST_SERIES = 500  # for fewer, the program would take longer to compile than it saves

_MOST_SEGMENTS = 32  # that it compares; its work grows with their square
_FEWEST_WITH_MORE = 200  # series that need so many, and repay a second program
_DEVICE_BATCH = 1280  # series, whose fits keep a GPU's kernels busy for longer than they take to start
_BYTES_A_CELL = 24  # of the table of segments
_BYTES_A_ROW = 12_000  # for the rule, with cycles
_FEWEST_SHOWN = 100  # series in a further pass, which then has a progress bar of its own
_TALLIED = 1 << 22  # coefficients that are held between restarts, over all the series


class Wanted(NamedTuple):
    """The options of a stack's fits."""

    solver: Solver
    min_size: int | None
    periods: tuple[float, ...]  # of given seasons


class Settled(NamedTuple):
    """The series that need nothing more, and their fits."""

    numbers: Numbers
    fitted: Fitted
    model: Model


def serves(solver: Solver) -> bool:
    """Whether the compiled fit takes these options."""
    selection, settings = solver.selection, solver.settings
    has_search = settings.change == "mean" and not (settings.asks_for_ga or (settings.flat and selection.automatic))
    has_rule = not selection.automatic or selection.iid or selection.rule in ("auto", "penalty")
    return has_search and has_rule and _capacity(selection) <= _MOST_SEGMENTS


def solve(stack: Stack, wanted: Wanted, fewest: int) -> Iterator[Settled]:
    """Those that share a program with at least the `fewest` series."""
    clock = Clock.of(stack)
    for group in cutting.groups(stack, fewest):
        numbers = group.numbers
        for capacity in (_capacity(wanted.solver.selection), _MOST_SEGMENTS):
            if (planned := _planned(stack, clock, group, wanted, capacity)) is None:
                break
            job, cut = planned
            at_once = len(numbers) if job.restarts is None else max(_TALLIED // capacity**2 // len(job.model.terms), 1)
            wanting = []
            for some in np.array_split(numbers, -(-len(numbers) // at_once)):
                outcomes, fitted = _settled(job, cut, some, wanted.solver.progress)
                yield Settled(some[outcomes == Outcome.SETTLED], _of(fitted, outcomes == Outcome.SETTLED), job.model)
                wanting.append(some[outcomes == Outcome.MORE])
            if len(numbers := np.concatenate(wanting)) < _FEWEST_WITH_MORE or not job.model.closed_form:
                break


def _capacity(selection: Selection) -> int:
    """The most segments that are tried at first."""
    if not selection.automatic:
        return int(selection.segments)
    return selection.most if selection.most <= FEW_SEGMENTS else USUAL_MOST


def _planned(stack: Stack, clock: Clock, group: Group, wanted: Wanted, capacity: int) -> tuple[Job, Cutter] | None:
    """Unless its series must each find their own seasons or search, or learn what is wrong with those."""
    selection, settings, stream, _ = wanted.solver
    cut, seasons = Cutter(stack, clock, padding.rows_for(group.longest, replicates=True)), Seasons()
    try:
        if wanted.periods and len(x := cut.typical_x(group.numbers)) > 1:
            seasons = Seasons.of(stack.axis, x, wanted.periods)
        model = settings.model(len(stack.covariates), len(stack.fixed) + sum(seasons.kept))
    except ValueError:
        return None
    if wanted.periods and not (seasons.each and seasons.months == clock.months):
        return None
    restarts = quorum = None
    if model.closed_form and model.straight and not group.has_ties:
        cut = Cutter(stack, clock, square.rows_for(group.longest))
    else:
        request = Request(settings, model, capacity, cut.rows, wanted.min_size or smallest_min_size(model), STACKED)
        plan = choose(request._replace(alone=not selection.automatic, sums_resolve=True, prefixes_resolve=True))
        if not plan.search.every_count:
            return None
        restarts, quorum = Restarts(plan, stream), Quorum.of(plan.search, int(settings.restarts))
    job = Job(
        columns=cut.shared,
        min_size=np.int32(wanted.min_size or 0),
        penalty=np.float64(selection.penalty or 0),
        tuning=None if settings.tuning is None else np.float64(settings.tuning),
        restarts=restarts,
        quorum=quorum,
        model=model,
        selection=dataclasses.replace(selection, penalty=selection.penalty and 1.0),
        capacity=capacity,
        calendar=clock.calendar,
        seasons=seasons,
        has_ties=group.has_ties,
    )
    return job, cut


def _settled(job: Job, cut: Cutter, numbers: Numbers, shows_progress: bool) -> tuple[np.ndarray, Fitted]:
    """Each one's `Outcome`, and its fit.

    A GPU's batch takes every branch that any series does. So there, those that need the dear ones go together.
    """
    tally = None if job.restarts is None else blank_tally(job.model, job.capacity)
    blank = Progress(np.int32(0), np.zeros(cut.rows, bool), 0.0 if job.model.family.has_shape else None, tally)
    blanks = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(numbers), *np.shape(leaf))), blank)
    results = _run(job, cut, numbers, blanks, job.restarts is None and not on_cpu(), "fit" if shows_progress else None)
    outcomes, fitted, progress = results
    for outcome in (Outcome.UNCLEAR, Outcome.CYCLIC, Outcome.AGAIN):
        while (some := np.flatnonzero(outcomes == outcome)).size:
            bar = "further pass" if shows_progress and len(some) >= _FEWEST_SHOWN else None
            again = _run(job, cut, numbers[some], _of(progress, some), False, bar)
            for whole, part in zip(*map(jax.tree.leaves, (results, again))):
                whole[some] = part
    return outcomes, fitted


def _run(
    job: Job, cut: Cutter, numbers: Numbers, progress: Progress, may_wait: bool, bar: str | None
) -> tuple[np.ndarray, Fitted, Progress]:
    def items(some: np.ndarray) -> Item:
        own = numbers[some]
        return Item(cut.own(own), cut.stack.precisions[own], _of(progress, some), np.full(len(some), may_wait))

    for_search = _BYTES_A_CELL * cut.rows**2 if job.restarts is None else memory.working_bytes(job.restarts.plan, 8)
    return batches.run(
        kernel.stages(job),
        job,
        items,
        len(numbers),
        for_search + _BYTES_A_ROW * cut.rows * len(job.model.terms),
        wide=True,
        cpu_batch=1,  # so that each series skips the branches that it does not need
        device_batch=_DEVICE_BATCH,
        brief=True,
        progress=(bar, "series") if bar else None,
    )


def _of(tree: Any, some: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[some], tree)
