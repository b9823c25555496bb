"""From tasks to their answers: set outliers aside, search, choose, and see whether `min_size` mattered."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from vega_jax._common import progress as bars
from vega_jax._inference.estimate import Alternative, Estimate, best_of, judged_beside_own_cycles
from vega_jax._inference.noise import cycles, outliers
from vega_jax._inference.noise.outliers import Mask
from vega_jax._inference.selection.criteria import Selection
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import smallest_min_size
from vega_jax._regression.model import FEW_SEGMENTS, LONG, MOST_MOVED
from vega_jax._regression.settings import Settings
from vega_jax._series.task import Task, task_of
from vega_jax._solving.best_curves import Curves, best_curves, plan_for

_MOST_PROBED_ROWS = 16_384  # beyond these, a second search costs too much for a warning
_SAME_LOSS = 1e-6
_PULSE = 2  # the further segments that a short change takes
_GROWTH = 3  # of the segments that are compared under a penalty


class Solver(NamedTuple):
    """The options that tasks are solved with."""

    selection: Selection
    settings: Settings
    stream: Stream
    progress: bool = False

    def estimates(self, tasks: list[Task]) -> list[Estimate]:
        """Each task's answer."""
        if self.selection.rule != "auto" or any(task.others or not task.model.family.least_squares for task in tasks):
            return self._solve_and_widen(tasks)
        suspects = [outliers.suspects(task) for task in tasks]
        results = self._solve([self._without(task, own.found) for task, own in zip(tasks, suspects)])
        again = {}
        for i, (task, own) in enumerate(zip(tasks, suspects)):
            if own.found.any():
                confirmed = own.confirmed(results[i].curve.residuals(task.series) * np.sqrt(task.series.weights))
                if (confirmed != own.found).any() and task.n > LONG:
                    results[i] = self._with_same_choice(results[i], self._without(task, confirmed))
                elif (confirmed != own.found).any():
                    again[i] = self._without(task, confirmed)
        for i, result in zip(again, self._solve(list(again.values()))):
            results[i] = result
        return results

    def with_shorter_segments(self, estimate: Estimate) -> Alternative | None:
        """The answer that a smaller `min_size` gives, where that is another."""
        if (task := self._relaxed(estimate)) is None:
            return None
        for most in sorted({min(estimate.curve.segments + _PULSE, task.most), task.most}):  # a quick look, then all
            (other,) = self._replace(progress=False)._solve([dataclasses.replace(task, most=most)])
            shorter = np.diff(other.curve.bounds(other.series)).min() < estimate.task.min_size
            if not shorter or other.curve.loss >= (1 - _SAME_LOSS) * estimate.curve.loss:
                return None
        return Alternative.of(task, other.curve)

    def _solve_and_widen(self, tasks: list[Task]) -> list[Estimate]:
        results = self._solve(tasks)
        again = {i: wider for i, own in enumerate(results) if (wider := self._wider(own))}
        for i, result in zip(again, self._solve_and_widen(list(again.values())) if again else ()):
            results[i] = result
        return results

    def _wider(self, estimate: Estimate) -> Task | None:
        """The task to solve instead, if the answer came near its fences, or a penalty's near its most segments."""
        task, segments = estimate.task, estimate.curve.segments
        if (wider := task.widened_for(estimate.curve)) or task.penalty is None or segments < task.most - _PULSE:
            return wider
        wanted = min(_GROWTH * task.most, self.selection.most, FEW_SEGMENTS)
        most = task_of(task.series, task.model, "auto", wanted, task.min_size, penalty=task.penalty).most
        return dataclasses.replace(task, most=most) if most > task.most else None

    def _solve(self, tasks: list[Task]) -> list[Estimate]:
        judged: dict[Task, tuple[Curves, Estimate]] = {}
        prepared = self._prepare_choice(tasks)

        def best(task: Task, curves: Curves) -> Estimate:
            prepared()
            if task not in judged or judged[task][0] is not curves:
                with bars.stage(self.progress and len(tasks) == 1, "choosing the number of segments"):
                    judged[task] = curves, best_of(task, self.selection, curves)
            return judged[task][1]

        chosen = None if self.settings.on_rows else lambda *own: best(*own).curve.segments
        found = best_curves(tasks, self.settings, self.stream, self.progress, chosen)
        return [best(task, curves).found_by(method) for task, (curves, method) in zip(tasks, found)]

    def _prepare_choice(self, tasks: list[Task]) -> Callable[[], object]:
        """Look for a long series' cycles while its search compiles and runs. The result waits for that."""
        long_choice = self.selection.automatic and len(tasks) == 1 and tasks[0].n > LONG
        if not long_choice or not judged_beside_own_cycles(tasks[0], self.selection):
            return lambda: None
        pool = ThreadPoolExecutor(1)
        found = pool.submit(cycles.of, tasks[0])
        pool.shutdown(wait=False)
        return found.result

    def _with_same_choice(self, earlier: Estimate, task: Task) -> Estimate:
        """The estimate on slightly different rows, with as many segments."""
        segments = earlier.curve.segments
        (found,) = best_curves([task], self.settings, self.stream, self.progress, only=segments)
        return Estimate(task, self.selection, found.curves[segments], earlier.choice)

    def _without(self, task: Task, aside: Mask) -> Task:
        if not aside.any() or len(np.unique(task.series.x[~aside])) <= max(task.model.degree, 1):
            return task
        return task_of(task.series.only(~aside), task.model, "auto", self.selection.most, task.min_size)

    def _relaxed(self, estimate: Estimate) -> Task | None:
        """The task with the shortest segments that its compiled program allows, if those are shorter."""
        task = estimate.task
        if task.known or task.others or not task.model.plain:  # their searches take too long to repeat
            return None
        if task.penalty is not None or task.fewest > MOST_MOVED:  # their default is short already
            return None
        if task.most == 1 or estimate.perfect or task.n > _MOST_PROBED_ROWS or not self.settings.refine:
            return None
        plan = plan_for(task, self.settings)
        min_size = max(smallest_min_size(task.model), plan.cost.block)
        return dataclasses.replace(task, min_size=min_size) if min_size < task.min_size else None
