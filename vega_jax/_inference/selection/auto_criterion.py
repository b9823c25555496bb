"""`criterion="auto"`: the breaks that stand out from the noise or, where that is near a unit root, from the plot."""

import math
from typing import Any, NamedTuple

import numpy as np

from vega_jax._inference.noise import autoregression, noise
from vega_jax._inference.noise.noise import Noise
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.rounding import rounding_rss
from vega_jax._series.task import Task

PLACE = 1.5  # the penalty for a break's place, in coefficients
_UNCHANGED = 1.4  # the deviance of one bit: that a quantity does not change at a break
_STEADY_ROWS = 12  # independent rows a segment, which a random walk cut into segments rarely has
_STEADY_AUTOCORRELATION = 0.95
_SLIGHT_AUTOCORRELATION = 0.5
_PLOT_POINTS = 300
_PLOT_CORRELATION = 0.6
_PLOT_SHARE = 0.01  # of y's variance, at 100 points; more points on a smooth curve show little more


class Verdict(NamedTuple):
    """A score for each number of segments, and what it was judged against."""

    scores: dict[int, float]
    by_plot: bool

    @property
    def best(self) -> int:
        return min(self.scores, key=self.scores.__getitem__)


def judge(task: Task, resids: dict[int, WeightedResiduals]) -> Verdict:
    """Score what each number of segments leaves."""
    by_noise, found = against_noise(task, resids)
    if resids[by_noise.best].rss <= task.negligible_loss:
        return by_noise
    steady = is_steady(task, by_noise.best, found)
    if steady and autoregression.autocorrelation(found.partials) < _SLIGHT_AUTOCORRELATION:
        return by_noise
    by_plot = against_plot(task, resids)  # with more autocorrelation, the noise's model can swallow real breaks
    return by_noise if steady and by_noise.best >= by_plot.best else by_plot


def against_noise(task: Task, resids: dict[int, WeightedResiduals]) -> tuple[Verdict, Noise]:
    """By the likelihood under the noise's own model. Also returns the noise about the winner."""
    floor = max(task.negligible_loss, rounding_rss(task.series) if task.model.degree else 0)

    def verdict(noises: dict[int, Noise]) -> Verdict:
        deviances = {k: own.bic for k, own in noises.items()}
        return Verdict(_charged(task, resids, deviances, task.n), by_plot=False)

    noises = {k: noise.plain(task, resid, floor) for k, resid in resids.items()}
    if resids[verdict(noises).best].rss > floor:  # rounding has patterns of its own, but is no noise to model
        noises = noise.about_each(task, resids, lambda noises: verdict(noises).best)
    final = verdict(noises)
    return final, noises[final.best]


def is_steady(task: Task, segments: int, found: Noise) -> bool:
    """Whether residuals are noise, which crosses the fit again and again in each segment, and no random walk."""
    autocorrelation = max(autoregression.autocorrelation(found.partials), 0)
    times = len(np.unique(task.series.x)) if found.shared else task.n
    effective_rows = times * (1 - autocorrelation) / (1 + autocorrelation)
    return autocorrelation < _STEADY_AUTOCORRELATION and effective_rows >= _STEADY_ROWS * segments


def against_plot(task: Task, resids: dict[int, WeightedResiduals]) -> Verdict:
    """By what a plot shows: a few hundred points, little autocorrelation, nothing finer than a tenth of y's spread."""
    series = task.series
    starts = np.arange(0, task.n, -(-task.n // _PLOT_POINTS))
    points = len(starts)
    counts = np.diff(starts, append=task.n)
    floor = (
        _PLOT_SHARE
        * math.sqrt(points / 100)
        * np.cov(series.y, aweights=series.weights, ddof=0)
        * series.weights.mean()
    )

    def deviance(resid: WeightedResiduals) -> float:
        values = np.add.reduceat(resid.values, starts) / counts
        correlation = np.clip(values[1:] @ values[:-1] / (values @ values + 1e-300), 0, _PLOT_CORRELATION)
        innovations = np.append(values[0] * math.sqrt(1 - correlation**2), values[1:] - correlation * values[:-1])
        return points * math.log(np.mean(innovations**2) + floor) - math.log(1 - correlation**2)

    return Verdict(_charged(task, resids, {k: deviance(resid) for k, resid in resids.items()}, points), by_plot=True)


def together(verdicts: list[Verdict], place: float, copies: float = 1.0) -> Verdict:
    """The scores of quantities that share their breaks. One that does not change at some pays little for those.

    Each has been charged `place` for every break, and together they pay that `copies` times.
    """

    def share(own: Verdict, segments: int) -> float:
        fewer = [k for k in own.scores if k <= segments]
        return min(own.scores[k] - (k - 1) * place + (segments - k) * _UNCHANGED for k in fewer)

    scores = {k: float(sum(share(own, k) for own in verdicts) + (k - 1) * copies * place) for k in verdicts[0].scores}
    return Verdict(scores, any(own.by_plot for own in verdicts))


def penalty(task: Task, n: int) -> float:
    """What a break must gain in deviance, among n rows."""
    return (task.model.added_coefficients + PLACE) * math.log(n)


def reduction(larger: WeightedResiduals, fall: Any) -> Any:
    """A fall in deviance, counted only for the rows that the larger model's parameters leave free."""
    return fall * max(1 - larger.parameters / len(larger.values), 0)


def _charged(task: Task, resids: dict[int, WeightedResiduals], deviances: dict[int, float], n: int) -> dict[int, float]:
    """Each further break's penalty less its reduction in deviance, summed."""
    first, *others = deviances
    scores = {first: 0.0}
    for k in others:
        scores[k] = scores[k - 1] + penalty(task, n) - reduction(resids[k], deviances[k - 1] - deviances[k])
    return scores
