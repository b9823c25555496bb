"""A task's answer: the plain record behind a `Fit`."""

import dataclasses
import functools

from vega_jax._inference import criteria, noise
from vega_jax._inference.criteria import Selection
from vega_jax._inference.noise import Noise
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series
from vega_jax._series.task import Task


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The chosen curve, and what its residuals say."""

    task: Task
    selection: Selection
    curve: Curve
    compared: dict[int, float] | None = None  # the criterion for each number of segments, if there were several

    @property
    def series(self) -> Series:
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
    def noise(self) -> Noise:
        return noise.about(self.task, self.curve)

    @functools.cached_property
    def scores(self) -> dict[int, float]:
        """The criterion for each number of segments tried."""
        return self.compared or criteria.scores_of(self.task, self.selection, {self.curve.segments: self.curve})


def best_of(task: Task, selection: Selection, curves: dict[int, Curve]) -> Estimate:
    """The curve with the lowest criterion."""
    if len(curves) == 1:
        return Estimate(task, selection, curves[task.most])
    scores = criteria.scores_of(task, selection, curves)
    return Estimate(task, selection, curves[min(scores, key=scores.__getitem__)], scores)
