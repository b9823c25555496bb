"""A task's answer: the plain record behind a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from vega_jax._inference import auto_criterion, criteria, cycles, evidence, leftover, noise, outliers
from vega_jax._inference.criteria import Selection
from vega_jax._inference.evidence import Evidence
from vega_jax._inference.leftover import Leftover
from vega_jax._inference.noise import Noise
from vega_jax._inference.outliers import Mask
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series
from vega_jax._series.task import Task

_RIVALS = (2, 3)  # segments: a break, or a change that comes back


class Alternative(NamedTuple):
    """An answer that was not given."""

    places: list[float]
    rss: float
    min_size: int

    @classmethod
    def of(cls, task: Task, curve: Curve) -> "Alternative":
        return cls(curve.places.tolist(), float(curve.rss), task.min_size)


class Method(NamedTuple):
    """How the breaks were found."""

    method: str = "not recorded"
    proved: bool = False  # whether no other breaks can have a lower loss

    def __str__(self) -> str:
        return f"{self.method}; {'proved best' if self.proved else 'the best found, but not proved best'}"


class Choice(NamedTuple):
    """What the search saw besides the chosen curve."""

    scores: dict[int, float] | None = None  # the criterion for each number of segments, if there were several
    by_plot: bool = False  # whether "auto" went by the plot, and not by the noise
    passed_over: Alternative | None = None  # the best breaks, where none was chosen
    shorter: Alternative | None = None  # the answer with a smaller min_size than the default, where it differs
    search: Method = Method()


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The chosen curve, and what its residuals say."""

    task: Task
    selection: Selection
    curve: Curve
    choice: Choice = Choice()
    probe: Callable[["Estimate"], Alternative | None] | None = None  # finds `shorter`, once a warning needs it

    def found_by(self, search: Method) -> "Estimate":
        return dataclasses.replace(self, choice=self.choice._replace(search=search))

    @property
    def series(self) -> Series:
        """The rows that were fitted."""
        return self.task.series

    @property
    def perfect(self) -> bool:
        """Whether only rounding is left."""
        return bool(self.curve.rss <= self.task.least_rss)

    @property
    def fitted(self) -> Vector:
        return self.curve.fitted(self.series)

    @property
    def residuals(self) -> Vector:
        return self.curve.residuals(self.series)

    @functools.cached_property
    def shorter(self) -> Alternative | None:
        return self.probe(self) if self.probe else self.choice.shorter

    @functools.cached_property
    def leftover(self) -> Leftover:
        return leftover.of_curve(self.series, self.curve)

    @functools.cached_property
    def noise(self) -> Noise:
        return noise.about(self.task, self.leftover)

    @property
    def cycles(self) -> tuple[float, ...]:
        """The periods that the model leaves out."""
        return cycles.of(self.task).periods

    @functools.cached_property
    def evidence(self) -> list[Evidence]:
        return evidence.of_breaks(self.task, self.curve, cycles.of(self.task).columns)

    @functools.cached_property
    def outliers(self) -> Mask:
        """Among the usable rows: those set aside under the rule "auto", and otherwise those that were fitted."""
        if self.selection.rule == "auto":
            return ~self.series.kept
        return outliers.suspects(self.task).confirmed(self.leftover.values, fitted=True)

    @functools.cached_property
    def scores(self) -> dict[int, float]:
        """The criterion for each number of segments tried."""
        return self.choice.scores or criteria.scores_of(self.task, self.selection, {self.curve.segments: self.curve})


def best_of(task: Task, selection: Selection, curves: dict[int, Curve]) -> Estimate:
    """The curve with the lowest criterion."""
    if not selection.automatic:
        return Estimate(task, selection, curves[task.most])
    if selection.rule == "auto":
        scores, by_plot = auto_criterion.judge(task, _without_cycles(task, curves))
    else:
        scores, by_plot = criteria.scores_of(task, selection, curves), False
    best, passed_over = criteria.lowest(scores), None
    if best == 1 and (rivals := {k: scores[k] for k in _RIVALS if k in scores}):
        passed_over = Alternative.of(task, curves[criteria.lowest(rivals)])
    return Estimate(task, selection, curves[best], Choice(scores, by_plot, passed_over))


def _without_cycles(task: Task, curves: dict[int, Curve]) -> dict[int, Leftover]:
    """What each curve leaves, less any cycle in the series."""
    waves = cycles.of(task).columns
    return {k: cycles.left_by(task.series, curve, waves) for k, curve in curves.items()}
