"""The statistic of `test_break`, and the fit whose residuals it takes for the noise."""

import dataclasses
from typing import Any

import numpy as np

from vega_jax._families._base import Robust
from vega_jax._inference import working
from vega_jax._inference.noise import host
from vega_jax._inference.selection import choice
from vega_jax._inference.selection.criteria import Selection
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

_MARGIN = 1000  # over n, in deviance: in a short series, correlated noise often looks like breaks


def pilot(task: Task, selection: Selection, curves: dict[int, Curve]) -> int:
    """The null's segments, unless further breaks clearly stand out: left in, they pass for autocorrelation."""
    segments = task.fewest
    if selection.iid or task.known or task.series.structure.subjects:
        return segments
    if task.model.has_scales:
        return choice.scores(task, dataclasses.replace(selection, segments="auto", criterion="auto"), curves).best
    scores = choice.by_noise(task, curves)
    sure = host.timeline(task.series).are_few or scores.values[scores.best] < -_MARGIN / task.n
    return scores.best if sure else segments


def winsorised(task: Task, curves: dict[int, Curve]) -> tuple[Task, dict[int, Curve]]:
    """For a robust loss, with values far from all these curves drawn in, which takes the same from each one's loss.

    The statistic divides by the loss, and would otherwise count how often a replicate happens to draw a spike.
    """
    series, family = task.series, task.model.family
    if not isinstance(family, Robust):
        return task, curves
    fits = {k: curve.fitted(series) for k, curve in curves.items()}
    reach = working.spike_size(task, series.y - fits[max(fits)])
    y = np.clip(series.y, np.min([*fits.values()], 0) - reach, np.max([*fits.values()], 0) + reach)
    losses = family.losses(np, y, task.tuning)
    curves = {k: curve._replace(loss=np.asarray(series.weights @ losses(fits[k]))) for k, curve in curves.items()}
    return dataclasses.replace(task, series=dataclasses.replace(series, y=y), fences=None), curves


def correlation_about(task: Task, curve: Curve) -> float:
    """The lag-1 correlation of a curve's scores, as `kernels.comparison` finds it for a replicate."""
    scores = task.standardised(curve)
    return float(scores[1:] @ scores[:-1] / max(scores @ scores, task.negligible_loss))


def statistic(task: Task, gain: Any, noise_rss: Any, correlation: Any, serial: bool) -> Any:
    """What one more break takes from the loss, beside the noise's own loss and lag-1 correlation."""
    if task.model.has_scales:  # the ratio of the likelihoods itself
        return np.maximum(gain, 0)
    ratio = task.n * np.log1p(np.maximum(gain, 0) / np.maximum(noise_rss, task.negligible_loss))
    return ratio * (1 - correlation) / (1 + correlation) if serial else ratio
