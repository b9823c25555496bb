"""The statistic of `test_break`, and the fit whose residuals it takes for the noise."""

from typing import Any

import numpy as np

from vega_jax._inference import auto_criterion
from vega_jax._inference.criteria import Selection
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.leftover import Leftover
from vega_jax._inference.models import stand_in
from vega_jax._regression.losses.families import FAMILIES
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

_MARGIN = 1000  # over n, in deviance: in a short series, correlated noise often looks like several breaks


def pilot(task: Task, selection: Selection, curves: dict[int, Curve]) -> Estimate:
    """The null's fit, unless two or more further breaks stand out: left in, they would pass for autocorrelation."""
    segments, null = task.fewest, Estimate(task, selection, curves[task.fewest])
    gaussian, lefts = stand_in.leftovers(task, curves)
    if selection.iid or task.known or not _may_have_several(gaussian, lefts):
        return null
    verdict = auto_criterion.against_noise(gaussian, lefts)[0]
    sure = verdict.scores[verdict.best] < -_MARGIN / task.n
    return Estimate(task, selection, curves[verdict.best]) if sure and verdict.best > segments + 1 else null


def _may_have_several(task: Task, lefts: dict[int, Leftover]) -> bool:
    """A quick look, with the lag-1 correlation for all the noise's model."""

    def score(segments: int) -> float:
        left = lefts[segments]
        rss = max(left.rss, task.least_rss)
        innovations = rss * (1 - (left.values[1:] @ left.values[:-1] / rss) ** 2)
        return task.n * np.log(innovations) + segments * auto_criterion.price(task, task.n)

    return min(lefts, key=score) > task.fewest + 1


def wants_more(task: Task, curves: dict[int, Curve]) -> bool:
    """Whether the last two breaks still paid their price, so that the pilot may lie beyond them."""
    if task.most - 2 not in curves or curves[task.most].rss <= task.least_rss:
        return False
    fall = task.n * np.log(curves[task.most - 2].rss / curves[task.most].rss)
    return bool(fall > auto_criterion.price(task, task.n))


def correlation_about(task: Task, curve: Curve) -> float:
    """The lag-1 correlation of a curve's scores, as `kernels.comparison` finds it for a replicate."""
    series = task.series
    scores = FAMILIES[task.model.family].standardised(np, series.y, series.weights, curve.fitted(series), task.tuning)
    return float(scores[1:] @ scores[:-1] / max(scores @ scores, task.least_rss))


def statistic(task: Task, gain: Any, noise_rss: Any, correlation: Any, serial: bool) -> Any:
    """What one more break takes from the loss, beside the noise's own loss and lag-1 correlation."""
    ratio = task.n * np.log1p(np.maximum(gain, 0) / np.maximum(noise_rss, task.least_rss))
    return ratio * (1 - correlation) / (1 + correlation) if serial else ratio
