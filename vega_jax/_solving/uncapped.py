"""The search for as many segments as a criterion wants: up to ten at first, and more only where they may pay."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from vega_jax._common import progress as bars
from vega_jax._inference.estimate import Estimate, Method, best_of, judged_beside_own_cycles
from vega_jax._inference.noise import cycles
from vega_jax._inference.selection import screening
from vega_jax._inference.selection.choice import Curves
from vega_jax._inference.selection.criteria import Selection
from vega_jax._optimize.streams import Stream
from vega_jax._regression.model import FEW_SEGMENTS, LONG
from vega_jax._regression.settings import Settings
from vega_jax._series.task import Task, task_of
from vega_jax._solving.best_curves import Searched, best_curves
from vega_jax._solving.ladder import Ladder

_GROWTH = 3  # of the segments, where each number of them is searched for


class Chosen(NamedTuple):
    """A task's answer, and the curves that it was chosen from."""

    estimate: Estimate
    curves: Curves


class Uncapped:
    """It remembers its last choice for each task, since the searches ask again and again."""

    def __init__(self, selection: Selection, settings: Settings, stream: Stream, progress: bool) -> None:
        self.selection, self.settings, self.stream, self.progress = selection, settings, stream, progress
        self._last: dict[Task, Chosen] = {}
        self._early: dict[Task, Chosen | None] = {}  # from a ladder that was climbed before any restart
        self._prepared: Callable[[], object] = lambda: None
        self._alone = True

    def solve(self, tasks: list[Task]) -> list[Estimate]:
        """Each task's answer."""
        self._alone = len(tasks) == 1
        if self._alone:
            self._prepare(tasks[0])
        found = {task: own for task in tasks if (own := self._of_a_long_series(task))}
        others = [task for task in tasks if task not in found]
        found |= {task: self.extended(task, searched) for task, searched in zip(others, self._each_count(others))}
        return [found[task].estimate for task in tasks]

    def extended(self, task: Task, searched: Searched) -> Chosen:
        """The choice among these curves, and among those with more segments if any may do better."""
        if self._has_many_more(task) and (early := self._early[task]):
            return early
        curves, method = searched
        estimate = self._best(task, curves).found_by(method)
        if self._is_capped(task) and screening.may_have_more(task, self.selection, curves, estimate.curve.segments):
            if climbed := self._climbed(task, searched):
                return climbed
            if wider := tripled(task, self.selection):
                return self.extended(wider, self._each_count([wider])[0])
        return Chosen(estimate, curves)

    def _of_a_long_series(self, task: Task) -> Chosen | None:
        """There the ladder is quicker than the search for a few, and needs less memory, so it serves for those too."""
        if not (self._is_capped(task) and task.n > LONG and task.model.closed_form):
            return None
        self._prepared()
        return self._climbed(task, self._each_count([dataclasses.replace(task, most=1)])[0])

    def _is_capped(self, task: Task) -> bool:
        selection = self.selection
        return selection.automatic and selection.penalty is None and selection.at_first <= task.most < selection.most

    def _each_count(self, tasks: list[Task]) -> list[Searched]:
        return best_curves(
            tasks, self.settings, self.stream, self.progress, None if self.settings.on_rows else self._contending
        )

    def _contending(self, task: Task, curves: Curves) -> int:
        """The segments up to which restarts are worth their time: none, where the choice is sure to have many more."""
        segments = self._best(task, curves).curve.segments
        if segments >= task.most - 1 and self._is_capped(task) and task not in self._early:
            self._early[task] = self._climbed(task, Searched(curves, Method()))
        return 0 if self._has_many_more(task) else segments

    def _has_many_more(self, task: Task) -> bool:
        early = self._early.get(task)
        return early is not None and early.estimate.curve.segments > task.most + 1

    def _climbed(self, task: Task, searched: Searched) -> Chosen | None:
        """Unless the searches for many cannot serve this model."""
        roomy = dataclasses.replace(task, most=self.selection.most)
        ladder = Ladder(roomy, self.settings, self.stream, self.progress and self._alone, searched.curves)
        ladder.climb(self.selection.iid)
        ladder.refine(lambda curves: self._best(task, curves).curve.segments)
        if not ladder.counts:
            return None
        estimate = self._best(task, ladder.curves)
        estimate = estimate.found_by(ladder.methods.get(estimate.curve.segments, searched.method))
        rungs = [penalty for penalty, segments in ladder.counts.items() if segments == estimate.curve.segments]
        seen = estimate.choice._replace(penalty=max(rungs, default=None))
        roomy = dataclasses.replace(task, most=min(roomy.most, task.n // task.min_size))
        return Chosen(dataclasses.replace(estimate, task=roomy, choice=seen), ladder.curves)

    def _best(self, task: Task, curves: Curves) -> Estimate:
        self._prepared()
        if task not in self._last or self._last[task].curves is not curves:
            with bars.stage(self.progress and self._alone, "choosing the number of segments"):
                self._last[task] = Chosen(best_of(task, self.selection, curves), curves)
        return self._last[task].estimate

    def _prepare(self, task: Task) -> None:
        """Look for a long series' cycles while its search compiles and runs."""
        if self.selection.automatic and task.n > LONG and judged_beside_own_cycles(task, self.selection):
            pool = ThreadPoolExecutor(1)
            self._prepared = pool.submit(cycles.of, task).result
            pool.shutdown(wait=False)


def tripled(task: Task, selection: Selection) -> Task | None:
    """With more segments, as far as a search for each number of them can go."""
    wanted = min(_GROWTH * task.most, selection.most, FEW_SEGMENTS)
    most = task_of(task.series, task.model, "auto", wanted, task.min_size, penalty=task.penalty).most
    return dataclasses.replace(task, most=most) if most > task.most else None
