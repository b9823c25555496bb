"""The choice of the number of segments."""

import dataclasses
import math

import numpy as np

from vega_jax._common.checks import check_choice, check_count
from vega_jax._inference import noise
from vega_jax._inference.autoregression import Timeline
from vega_jax._inference.noise import Noise
from vega_jax._regression.settings import MOST_SEGMENTS
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task


@dataclasses.dataclass(frozen=True)
class Selection:
    """The options that say how many segments there are, or how to judge that."""

    segments: int | str
    max_segments: int
    criterion: str
    errors: str

    def __post_init__(self) -> None:
        if not isinstance(self.segments, str):
            check_count("segments", self.segments, 1, MOST_SEGMENTS)
        elif self.segments != "auto":
            raise ValueError(f'segments must be a whole number or "auto", not {self.segments!r}')
        check_count("max_segments", self.max_segments, 1, MOST_SEGMENTS)
        check_choice("criterion", self.criterion, ("bic", "mdl", "lwz", "aic"))
        check_choice("errors", self.errors, ("auto", "iid"))

    @property
    def automatic(self) -> bool:
        return self.segments == "auto"

    @property
    def iid(self) -> bool:
        return self.errors == "iid"


def scores_of(task: Task, selection: Selection, curves: dict[int, Curve]) -> dict[int, float]:
    """The criterion for each number of segments; the lowest wins."""

    def scores(noises: dict[int, Noise]) -> dict[int, float]:
        return {
            k: noises[k].deviance + _penalty(selection.criterion, task, curves[k], noises[k].parameters) for k in curves
        }

    if selection.iid or any(curve.rss <= task.least_rss for curve in curves.values()):
        return scores({k: noise.plain(task, curve) for k, curve in curves.items()})
    # Size and tails come from one pilot fit and serve every K, so that K answers to the mean alone.
    times = Timeline(task.series.x)
    noises = {k: noise.estimate(task, curve, times) for k, curve in curves.items()}
    first = scores(noises)
    pilot = min(first, key=first.__getitem__)
    shape = noise.shape_of(task, curves[pilot], times, noises[pilot])
    if not shape.parameters:
        return first
    return scores({k: noise.estimate(task, curve, times, shape) for k, curve in curves.items()})


def _penalty(criterion: str, task: Task, curve: Curve, noise_parameters: int) -> float:
    n, model, breaks = task.n, task.model, curve.segments - 1
    count = curve.parameters + 1 + noise_parameters
    if criterion == "aic":
        return 2.0 * count
    if criterion == "lwz":
        return n * math.log(n / max(n - count + 1, 1)) + (count - 1) * 0.299 * math.log(n) ** 2.1
    if criterion == "mdl":
        own = model.free_coefficients(2) - model.free_coefficients(1)
        shared = count - breaks - own * curve.segments
        lengths = np.diff(curve.bounds(task.series))
        return 2 * math.log(curve.segments) + (2 * breaks + shared) * math.log(n) + own * float(np.log(lengths).sum())
    return count * math.log(n)
