"""Candidates with any number of breaks: the best curves along a ladder of penalties.

It starts at a generous penalty and climbs until few breaks are left. Rungs are then added beside the one that scores
best. All of them share one compiled program. In a long series the rungs are rough, but for the one that is chosen:
low ones would take many turns to fit steps to a cycle or a curve.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from vega_jax._inference.estimate import Method
from vega_jax._inference.noise import host, noise
from vega_jax._inference.selection import candidates, rule, screening
from vega_jax._inference.selection.candidates import Trial
from vega_jax._inference.selection.choice import Curves
from vega_jax._inference.selection.criteria import USUAL_MOST
from vega_jax._optimize.streams import Stream
from vega_jax._regression.choice.thresholds import ROUGH, THOROUGH
from vega_jax._regression.model import LONG
from vega_jax._regression.settings import Settings
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task
from vega_jax._solving import single_curves
from vega_jax._solving.best_curves import plan_for, takes_any_number

_RATIO = 2.5  # of one rung's penalty to that of the rung below
_FINEST, _FINEST_IF_LONG = 1.15, 1.6  # the same, beside the best
_PLATEAU = 0.9  # of the segments that the rung below has
_MOST_RUNGS = 40
_LEAST_DECAY, _MOST_INFLATION = 1e-3, 1e3  # of a correlation, and of a variance by it


class _Gap(NamedTuple):
    """Between two neighbouring rungs, where another could give a new number of segments."""

    fewer: int
    more: int
    penalty: float  # halfway


class Ladder:
    """One task's rungs so far. The task has the most segments that may be chosen."""

    def __init__(self, task: Task, settings: Settings, stream: Stream, progress: bool, curves: Curves) -> None:
        self.task, self.settings, self.stream, self.progress = task, settings, stream, progress
        self.counts: dict[float, int] = {}  # the segments at each penalty
        self.curves = curves  # replaced, and never changed
        self.covered = max(curves)  # the segments up to which every number has its curve already
        self.methods: dict[int, Method] = {}  # of the curves that it added
        self.is_long = task.n > LONG
        self.rough: set[float] = set()  # the penalties whose search was cut short

    def add(self, penalty: float) -> int | None:
        """The segments at this penalty, unless the searches for many cannot serve it. A second call is thorough."""
        task = dataclasses.replace(self.task, penalty=penalty)
        is_new = penalty not in self.counts
        if is_new and (len(self.counts) >= _MOST_RUNGS or not takes_any_number(task, self.settings)):
            return None
        is_rough = is_new and self.is_long
        plan = plan_for(task, self.settings, effort=ROUGH if is_rough else THOROUGH)
        segments, curve, method = single_curves.search({0: (task, plan)}, self.stream, self.progress)[0]
        self.rough = self.rough | {penalty} if is_rough else self.rough - {penalty}
        earlier = self.counts.get(penalty, 0)
        self.counts[penalty] = segments
        if earlier in self.methods and earlier > self.covered and earlier not in self.counts.values():
            self.curves = {k: own for k, own in self.curves.items() if k != earlier}
        leaves_rows = task.model.free_coefficients(segments) + segments <= task.n
        known = self.curves.get(segments)
        if curve is not None and leaves_rows and (known is None or task.loss(curve) < (1 - 1e-9) * task.loss(known)):
            self.curves = self.curves | {segments: curve}
            self.methods[segments] = method
        elif method.proved and segments in self.methods:
            self.methods[segments] = method
        return segments

    def climb(self, iid: bool) -> None:
        """From the curves at hand, which tell what is generous. `iid` is whether the criterion takes the noise so."""
        lowest = math.inf
        while True:
            penalty = _generous(self.task, self.curves[max(self.curves)], in_the_long_run=self.is_long and not iid)
            if not (penalty < lowest / 2 and self.add(penalty)):
                break
            lowest = penalty
        penalty, ratio = lowest, _RATIO
        ends_on_a_plateau = self.is_long and screening.looks_independent(self.task)  # the breaks left there are clear
        while self.counts and (below := self.counts[penalty]) > self.covered:
            penalty *= ratio
            if (segments := self.counts.get(penalty) or self.add(penalty)) is None:
                return
            on_a_plateau = segments > _PLATEAU * below and 2 * segments * self.task.min_size < self.task.n
            if on_a_plateau and ends_on_a_plateau:
                return
            ratio = ratio * _RATIO if segments > _PLATEAU * below else _RATIO

    def refine(self, best: Callable[[Curves], int]) -> None:
        """Until the rungs of a few segments are close together, and then those beside the `best` number of them.

        A strong cycle can hide a few true breaks in a wide gap below its own many.
        """
        while self.counts:
            wanted = [gap.penalty for gap in self._gaps() if self.covered <= gap.fewer < USUAL_MOST]
            if not wanted:  # choosing takes longer than a rung does
                chosen = best(self.curves)
                wanted = [gap.penalty for gap in self._gaps() if gap.fewer <= chosen <= gap.more]
                wanted += self._to_finish(chosen)
            added = [self.add(penalty) for penalty in wanted]
            if not any(added):
                return

    def _gaps(self) -> Iterator[_Gap]:
        finest = _FINEST_IF_LONG if self.is_long else _FINEST
        for (low, more), (high, fewer) in itertools.pairwise(sorted(self.counts.items())):
            if more > max(fewer + 1, self.covered) and high > finest * low and len(self.counts) < _MOST_RUNGS:
                yield _Gap(fewer, more, math.sqrt(low * high))

    def _to_finish(self, segments: int) -> list[float]:
        """The lowest penalty that gave so many, if all that did are rough."""
        penalties = {penalty for penalty, own in self.counts.items() if own == segments}
        return [min(penalties)] if penalties and penalties <= self.rough else []


def _generous(task: Task, curve: Curve, in_the_long_run: bool) -> float:
    """A generous penalty, for noise of the size that the steps between this curve's residuals show.

    Its variance `in_the_long_run` spares a long series the vast numbers of breaks that would follow correlated noise.
    """
    deviance = rule.GENEROUS * (rule.PLACE + task.model.added_coefficients) * math.log(task.n)
    if task.model.has_scales:
        return deviance
    units = []
    for part, own, importance in zip(task.parts, curve.parts, task.importances):
        scores = part.standardised(own)
        share = min(host.step_variance(scores) / max(np.mean(scores**2), 1e-300), 1)
        if in_the_long_run:
            correlation = noise.of_steps(np, host.timeline(task.series), scores, np.zeros(task.n, bool), 0)
            share = min(share * (1 + correlation) / max(1 - correlation, _LEAST_DECAY) ** 2, _MOST_INFLATION)
        units.append(
            importance * max(share * candidates.unit(part, Trial.of(part, own)), part.negligible_loss / task.n)
        )
    return deviance * float(np.mean(units))
