"""The statistic of `test_break`, and the fit whose residuals it takes for the noise."""

import dataclasses
from typing import Any

import numpy as np

from vega_jax._families._base import Robust
from vega_jax._inference import sizes, working
from vega_jax._inference.selection import auto_criterion
from vega_jax._inference.selection.criteria import Selection
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

_MARGIN = 1000  # over n, in deviance: in a short series, correlated noise often looks like several breaks


def pilot(task: Task, selection: Selection, curves: dict[int, Curve]) -> int:
    """The null's segments, unless two or more further breaks stand out: left in, they pass for autocorrelation."""
    segments = task.fewest
    if task.model.has_scales:
        return segments if selection.iid else sizes.judge(task, curves).best
    gaussian, resids = working.residuals_of_each(task, curves)
    if selection.iid or task.known or not _may_have_several(gaussian, resids):
        return segments
    verdict = auto_criterion.against_noise(gaussian, resids)[0]
    sure = verdict.scores[verdict.best] < -_MARGIN / task.n
    return verdict.best if sure and verdict.best > segments + 1 else segments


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


def _may_have_several(task: Task, resids: dict[int, WeightedResiduals]) -> bool:
    """A quick look, with the lag-1 correlation for all the noise's model."""

    def score(segments: int) -> float:
        resid = resids[segments]
        rss = max(resid.rss, task.negligible_loss)
        innovations = rss * (1 - (resid.values[1:] @ resid.values[:-1] / rss) ** 2)
        return task.n * np.log(innovations) + segments * auto_criterion.penalty(task, task.n)

    return min(resids, key=score) > task.fewest + 1


def wants_more(task: Task, curves: dict[int, Curve]) -> bool:
    """Whether the last two breaks still paid their penalty, so that the pilot may lie beyond them."""
    if task.most - 2 not in curves or curves[task.most].loss <= task.negligible_loss:
        return False
    fall = task.n * np.log(curves[task.most - 2].loss / curves[task.most].loss)
    return bool(fall > auto_criterion.penalty(task, task.n))


def correlation_about(task: Task, curve: Curve) -> float:
    """The lag-1 correlation of a curve's scores, as `kernels.comparison` finds it for a replicate."""
    series = task.series
    scores = task.model.family.standardised(np, series.y, series.weights, curve.fitted(series), task.tuning)
    return float(scores[1:] @ scores[:-1] / max(scores @ scores, task.negligible_loss))


def statistic(task: Task, gain: Any, noise_rss: Any, correlation: Any, serial: bool) -> Any:
    """What one more break takes from the loss, beside the noise's own loss and lag-1 correlation."""
    if task.model.has_scales:  # the ratio of the likelihoods itself
        return np.maximum(gain, 0)
    ratio = task.n * np.log1p(np.maximum(gain, 0) / np.maximum(noise_rss, task.negligible_loss))
    return ratio * (1 - correlation) / (1 + correlation) if serial else ratio
