"""From tasks to their answers: set outliers aside, search, choose, and see whether `min_size` mattered."""

import dataclasses
from typing import NamedTuple

import numpy as np

from vega_jax._inference import refits
from vega_jax._inference.estimate import Alternative, Estimate
from vega_jax._inference.noise import host, outliers
from vega_jax._inference.noise.outliers import Mask, Suspects
from vega_jax._inference.selection.criteria import USUAL_MOST, Selection
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import smallest_min_size
from vega_jax._regression.model import LONG
from vega_jax._regression.settings import Settings
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task, task_of
from vega_jax._solving.best_curves import best_curves, plan_for
from vega_jax._solving.uncapped import Uncapped, tripled

SHAPE_TURNS = 4  # searches, each with the shape that the last one showed

_MOST_PROBED_ROWS = 16_384  # beyond these, a second search costs too much for a warning
_SAME_LOSS = 1e-6
_PULSE = 2  # the further segments that a short change takes


class Solver(NamedTuple):
    """The options that tasks are solved with."""

    selection: Selection
    settings: Settings
    stream: Stream
    progress: bool = False

    def estimates(self, tasks: list[Task]) -> list[Estimate]:
        """Each task's answer."""
        if self.selection.rule != "auto" or not all(task.model.family.least_squares for task in tasks):
            return self._solve_and_revise(tasks)
        suspects = [[outliers.suspects(part) for part in task.parts] for task in tasks]
        found = [np.any([own.found for own in each], 0) for each in suspects]
        results = self._solve([self._without(*own) for own in zip(tasks, found)])
        again = {}
        for i, task in enumerate(tasks):
            if found[i].any():
                confirmed = _confirmed(task, suspects[i], results[i].curve)
                if (confirmed != found[i]).any() and task.n > LONG:
                    results[i] = self._with_same_choice(results[i], self._without(task, confirmed))
                elif (confirmed != found[i]).any():
                    again[i] = self._without(task, confirmed)
        for i, result in zip(again, self._solve(list(again.values()))):
            results[i] = result
        return results

    def with_shorter_segments(self, estimate: Estimate) -> Alternative | None:
        """The answer that a smaller `min_size` gives, where that is another."""
        if (task := self._relaxed(estimate)) is None:
            return None
        whole = min(task.most, self.selection.at_first) if self.selection.automatic else task.most
        for most in sorted({min(estimate.curve.segments + _PULSE, whole), whole}):  # a quick look, then all
            (other,) = self._replace(progress=False)._solve([dataclasses.replace(task, most=most)])
            shorter = np.diff(other.curve.bounds(other.series)).min() < estimate.task.min_size
            if not shorter or other.curve.loss >= (1 - _SAME_LOSS) * estimate.curve.loss:
                return None
        return Alternative.of(task, other.curve)

    def _solve_and_revise(self, tasks: list[Task], turn: int = 0) -> list[Estimate]:
        results = self._solve(tasks)
        again = {i: other for i, own in enumerate(results) if (other := self._revised(tasks[i], own, turn))}
        for i, result in zip(again, self._solve_and_revise([*again.values()], turn + 1) if again else ()):
            results[i] = result
        return results

    def _revised(self, task: Task, estimate: Estimate, turn: int) -> Task | None:
        """The task to solve instead: with the shape that the answer shows, with wider fences, or with more segments."""
        if task.model.family.has_shape and turn < SHAPE_TURNS and (reshaped := refits.reshaped(task, estimate.curve)):
            return reshaped
        if wider := task.widened_for(estimate.curve):
            return wider
        near_most = task.penalty is not None and estimate.curve.segments >= task.most - _PULSE
        return tripled(task, self.selection) if near_most else None

    def _solve(self, tasks: list[Task]) -> list[Estimate]:
        return Uncapped(*self).solve(tasks)

    def _with_same_choice(self, earlier: Estimate, task: Task) -> Estimate:
        """The estimate on slightly different rows, with as many segments."""
        segments = earlier.curve.segments
        if earlier.choice.penalty is None and segments <= task.most:
            (found,) = best_curves([task], self.settings, self.stream, self.progress, only=segments)
        else:
            penalised = dataclasses.replace(task, most=self.selection.most, penalty=earlier.choice.penalty)
            if penalised.penalty is None:
                return self._solve([task])[0]
            (found,) = best_curves([penalised], self.settings, self.stream, self.progress)
        if segments not in found.curves:
            return self._solve([task])[0]
        task = dataclasses.replace(task, most=earlier.task.most)
        return Estimate(task, self.selection, found.curves[segments], earlier.choice)

    def _without(self, task: Task, aside: Mask) -> Task:
        if not aside.any() or len(np.unique(task.series.x[~aside])) <= max(task.model.degree, 1):
            return task
        own = task_of(task.series.only(~aside), task.model, "auto", self.selection.at_first, task.min_size)
        own = dataclasses.replace(own, others=tuple(other.only(~aside) for other in task.others))
        return dataclasses.replace(own, variances=tuple(map(host.rough_variance, own.parts))) if own.others else own

    def _relaxed(self, estimate: Estimate) -> Task | None:
        """The task with the shortest segments that its compiled program allows, if those are shorter."""
        task = estimate.task
        if task.known or task.others or not task.model.plain:  # their searches take too long to repeat
            return None
        if task.penalty is not None or estimate.curve.segments > USUAL_MOST:  # likewise
            return None
        if task.most == 1 or estimate.perfect or task.n > _MOST_PROBED_ROWS or not self.settings.refine:
            return None
        plan = plan_for(task, self.settings)
        min_size = max(smallest_min_size(task.model), plan.cost.block)
        return dataclasses.replace(task, min_size=min_size) if min_size < task.min_size else None


def _confirmed(task: Task, suspects: list[Suspects], curve: Curve) -> Mask:
    """The rows that are outliers of any response."""
    each = zip(task.parts, suspects, curve.parts)
    root = np.sqrt(task.series.weights)
    return np.any([own.confirmed(part, fitted.residuals(part.series) * root) for part, own, fitted in each], 0)
