"""The best curve of each task for each number of segments, with tasks of one shape batched together."""

import collections
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from vega_jax._inference.estimate import Method
from vega_jax._inference.selection.choice import Curves
from vega_jax._inference.selection.criteria import USUAL_MOST
from vega_jax._optimize.streams import Stream
from vega_jax._partition.problem import MOST_SEGMENTS
from vega_jax._regression import kernels, memory
from vega_jax._regression.choice.request import Request
from vega_jax._regression.choice.rules import choose, is_penalised, suits_many
from vega_jax._regression.choice.thresholds import THOROUGH, Effort
from vega_jax._regression.cuts import Cuts, most_segments
from vega_jax._regression.model import FEW_SEGMENTS, LONG, Data, are_many
from vega_jax._regression.searches.interface import Plan, Search
from vega_jax._regression.settings import Settings
from vega_jax._runtime import batches
from vega_jax._series.task import Task
from vega_jax._solving import padding, single_curves

Chooser = Callable[[Task, Curves], int]  # the number of segments that would be reported

_BATCH_FROM = 64  # tasks; for fewer, a program of their own would take longer to compile than it saves
_QUORUM = 0.4  # of the restarts: once so many have reached the best loss, the others are spared
_PAIRED_ROWS = 512  # up to which one search keeps to one core, so that a second beside it is free
_CLOSE = 1.01  # times another loss, within which a screening pass over a long series could be that wrong
_SAME_LOSS, _SAME_ITERATED_LOSS = 1e-9, 1e-7
_FURTHER = 2  # segments, which a short change would take
_FEWER = "set gross values to NaN, or ask for fewer with segments or max_segments"


class Searched(NamedTuple):
    """A task's best curves, and how they were found."""

    curves: Curves
    method: Method


class Quorum(NamedTuple):
    """When the restarts of a search end."""

    restarts: int  # at most
    agreeing: int  # that must have reached the best loss
    screens: bool  # whether the first is a screening pass

    @classmethod
    def of(cls, search: Search, restarts: int) -> "Quorum":
        restarts = 1 if search.proved or not search.random else restarts
        agreeing = math.ceil(_QUORUM * restarts) if search.refined else restarts
        return cls(restarts, max(agreeing, min(restarts, 2)), restarts > 1 and search.refined)


def same_loss_within(task: Task, loss: Any) -> Any:
    """How far another restart's loss may be from this one, and still agree."""
    return (_SAME_LOSS if task.model.plain else _SAME_ITERATED_LOSS) * loss + task.negligible_loss


def best_curves(
    tasks: list[Task],
    settings: Settings,
    stream: Stream,
    progress: bool = False,
    chosen: Chooser | None = None,
    only: int | None = None,
) -> list[Searched]:
    """Search all the tasks. A search is restarted only where that could sway the number that `chosen` gives.

    `only` asks for one of the tasks' numbers of segments, from the program that serves them all.
    """
    most = max((task.most for task in tasks), default=0)
    shapes = [padding.rows_for(task.n) for task in tasks]
    alike = collections.Counter(shapes)
    # A large batch gets a program of its own size. All else shares a few, with spare segments and rows.
    plans = [
        plan_for(task, settings, spare=alike[rows] < _BATCH_FROM or task.most < most, rows=shared)
        for task, rows, shared in zip(tasks, shapes, map(_shared_rows(alike).get, shapes))
    ]
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    singles = {}
    for i, plan in enumerate(plans):
        if plan.search.every_count:
            groups[jax.tree.structure(plan), *(np.asarray(own).tobytes() for own in jax.tree.leaves(plan))].append(i)
        else:
            singles[i] = tasks[i], plan
    tasks = [dataclasses.replace(task, fewest=only, most=only) for task in tasks] if only else tasks
    tallies = [_Restarts(task) for task in tasks]
    for members in groups.values():
        runner = _Runner(
            plans[members[0]], stream, len(members) >= _BATCH_FROM, alone=len(tasks) == 1, progress=progress
        )
        runner.restart([tallies[i] for i in members], int(settings.restarts), chosen)
    methods = [Method(plan.search.description, plan.search.proved) for plan in plans]
    found = [Searched(tally.curves, method) for tally, method in zip(tallies, methods)]
    again = {}
    for i, (segments, curve, method) in single_curves.search(singles, stream, progress).items():
        if other := _capped(tasks[i], segments) if curve is None else _with_few(tasks[i], segments):
            again[i] = other
        elif curve is not None:
            found[i] = Searched({segments: curve}, method)
    for i, own in zip(again, best_curves([*again.values()], settings, stream, progress, chosen) if again else ()):
        found[i] = own
    return found


def _shared_rows(alike: collections.Counter[int]) -> dict[int, int]:
    """What each padded length is padded on to, given how many tasks have it.

    A rare one joins the longest of its octave. Searches give way to each other at powers of two, so it keeps its own.
    """
    longest = {(rows - 1).bit_length(): rows for rows in sorted(alike)}
    return {rows: rows if count >= _BATCH_FROM else longest[(rows - 1).bit_length()] for rows, count in alike.items()}


def _with_few(task: Task, segments: int) -> Task | None:
    """The task to solve instead, where a penalty gives so few segments that a more thorough search can take them."""
    most = min(max(segments + _FURTHER, USUAL_MOST), task.most)
    if task.penalty is None or task.model.closed_form or task.n > LONG:
        return None
    if are_many(task.model, most, padding.rows_for(task.n)):
        return None
    return dataclasses.replace(task, most=max(most_segments(task.cuts(task.n + 1, 1), most), 1))


def _capped(task: Task, segments: int) -> Task:
    """The task to solve instead, where a penalty gives more segments than are allowed."""
    if task.penalty is None:
        raise ValueError(f"no partition into {task.most:,} segments was found; lower segments or min_size")
    if task.most == MOST_SEGMENTS:
        raise ValueError(
            f"penalty={task.penalty:g} gives about {segments:,} segments, and the limit is {MOST_SEGMENTS:,}; "
            "raise penalty or min_size"
        )
    each = task.most <= FEW_SEGMENTS if task.model.closed_form else not are_many(task.model, task.most, task.n)
    return dataclasses.replace(task, penalty=None, fewest=1 if each else task.most)


def plan_for(
    task: Task, settings: Settings, spare: bool = True, effort: Effort = THOROUGH, rows: int | None = None
) -> Plan:
    """How a task is searched. It may be padded to more `rows` than it needs."""
    model, request = task.model, _request(task, settings, spare, rows)._replace(effort=effort)
    if task.most > FEW_SEGMENTS and not suits_many(request):
        raise ValueError(f"y spans too many orders of magnitude to be cut into over {FEW_SEGMENTS} segments; {_FEWER}")
    may_exchange = not (model.separable and model.straight)
    return choose(request._replace(sums_resolve=may_exchange and padding.sums_resolve(task)))


def takes_any_number(task: Task, settings: Settings) -> bool:
    """Whether a task with a penalty gets the search whose time hardly depends on the number of breaks."""
    return is_penalised(_request(task, settings, spare=True))


def _request(task: Task, settings: Settings, spare: bool, rows: int | None = None) -> Request:
    model = task.model
    request = Request(settings, model, task.most, rows or padding.rows_for(task.n), task.min_size, THOROUGH, spare)
    request = request._replace(known=padding.known(task), alone=task.fewest == task.most, penalty=padding.penalty(task))
    if model.is_local and (task.penalty is not None or are_many(model, task.most, request.rows)):
        request = request._replace(prefixes_resolve=padding.prefixes_resolve(task))
    return request


class _Restarts:
    """A task's best curves so far, and how many restarts have reached each."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self._contending = np.arange(task.fewest, task.most + 1)
        self.curves: Curves = {}  # replaced, and never changed
        self._agreement = np.zeros(task.most + 1, int)

    def narrow(self, chosen: int) -> None:
        """Keep to the numbers of segments that could sway this choice."""
        fewest = 1
        most = chosen + 1
        if self.task.n > LONG and chosen in self.curves:
            fewer, own = (self.task.loss(self.curves.get(k, self.curves[chosen])) for k in (chosen - 1, chosen))
            fewest = chosen - int(fewer < _CLOSE * own)
            most = chosen
        self._contending = np.arange(max(fewest, self.task.fewest), min(most, self.task.most) + 1)

    def undecided(self, quorum: int) -> Int[np.ndarray, " counts"]:
        """The numbers of segments that need another restart."""
        counts = self._contending
        return counts[(self._agreement[counts] < quorum) & ((counts > 1) | (not self.curves))]

    def most_agreement(self, quorum: int) -> int:
        return int(self._agreement[self.undecided(quorum)].max())

    def may_end_soon(self, quorum: int) -> bool:
        """Whether one restart, halved, is a better bet than two. Screening seldom misses least-squares jumps."""
        model = self.task.model
        return model.plain and not model.continuous and len(self.undecided(quorum)) > 1

    def jobs(self, numbers: range, quorum: int, halved: bool) -> list["_Job"]:
        """These restarts of the undecided numbers of segments; if `halved`, each as two jobs of like work."""
        counts = self.undecided(quorum)
        parts = [counts]
        if halved:
            work = np.cumsum(np.square(counts - 1))
            parts = np.split(counts, [abs(work - work[-1] / 2).argmin() + 1])
        return [_Job(self, number, part) for number in numbers for part in parts if len(part)]

    def enter(self, found: kernels.Found, counts: Int[np.ndarray, " counts"]) -> None:
        """Count one restart's answers."""
        curves = padding.each_count(self.task, found)
        for k in map(int, counts):
            loss = self.task.loss(curves[k])
            best = self.task.loss(self.curves[k]) if k in self.curves else np.nan
            margin = same_loss_within(self.task, loss)
            if np.isnan(best) or loss < best - margin:
                self.curves = self.curves | {k: curves[k]}
                self._agreement[k] = 1
            elif loss <= best + margin:
                self._agreement[k] += 1


class _Job(NamedTuple):
    tally: _Restarts
    number: int  # of the restart
    counts: Int[np.ndarray, " counts"]


class _Runner:
    """The searches of tasks that share a plan."""

    def __init__(self, plan: Plan, stream: Stream, many: bool, alone: bool, progress: bool) -> None:
        self.plan, self.stream, self.many, self.progress = plan, stream, many, progress
        self.spare_core = alone and plan.rows <= _PAIRED_ROWS
        self.inputs = functools.lru_cache(maxsize=2)(functools.partial(_inputs, plan))  # a task's jobs run in turn

    def restart(self, tallies: list[_Restarts], restarts: int, chosen: Chooser | None) -> None:
        """Search in rounds until enough restarts agree. The first is a screening pass, if others can follow."""
        search = self.plan.search
        restarts, quorum, screens = Quorum.of(search, restarts)
        done = 0
        while done < restarts and (tallies := [tally for tally in tallies if tally.undecided(quorum).size]):
            screening = done == 0 and screens
            count = 1 if screening else min(self._needed(tallies, quorum), restarts - done)
            halved = self.spare_core and count == 1 and not search.proved
            jobs = [job for tally in tallies for job in tally.jobs(range(done, done + count), quorum, halved)]
            self._run(jobs, dataclasses.replace(self.plan, search=search.screening()) if screening else self.plan)
            done += count
            if chosen and done < restarts:
                for tally in tallies:
                    tally.narrow(chosen(tally.task, tally.curves))

    def _needed(self, tallies: list[_Restarts], quorum: int) -> int:
        """The fewest restarts that could decide anything; or two, where the second is free."""
        needed = quorum - max(tally.most_agreement(quorum) for tally in tallies)
        return max(needed, 2) if self.spare_core and not tallies[0].may_end_soon(quorum) else needed

    def _run(self, jobs: list[_Job], plan: Plan) -> None:
        """Search, and enter the answers in their tallies."""

        def item(index: int) -> kernels.Restart:
            tally, number, counts = jobs[index]
            return kernels.Restart(
                *self.inputs(tally.task), np.int32(counts[0]), np.int32(counts[-1]), np.int32(number)
            )

        found = batches.run(
            kernels.restart(plan),
            kernels.Restarts(plan, self.stream),
            lambda indices: jax.tree.map(lambda *leaves: np.stack(leaves), *map(item, indices)),
            len(jobs),
            memory.working_bytes(plan, np.dtype(np.float64).itemsize),
            wide=True,
            cpu_batch=plan.search.cpu_batch if self.many and plan.search.proved else 0,
            local=jobs[0].tally is jobs[-1].tally,
            progress=("fit", "searches") if self.progress else None,
        )
        for at, job in enumerate(jobs):
            job.tally.enter(jax.tree.map(operator.itemgetter(at), found), job.counts)


def _inputs(plan: Plan, task: Task) -> tuple[Data, Cuts]:
    return padding.all_data(task, plan.rows, np.float64), task.cuts(plan.rows, plan.capacity)
