"""Fits of any family, as residuals that one model of the noise can judge.

Each family's are its own scores about a generous fit, plus the signed root of the deviance between that fit and the
candidate. So their squares sum to the family's own χ², and a break that is left out shows in them as a run.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from vega_jax._families._base import GLM
from vega_jax._inference import refits, weighted_residuals, working
from vega_jax._inference.selection import rule
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series import rounding
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.design import Design, design_at
from vega_jax._series.task import Task

_PRESUMPTIONS = np.inf, np.inf, 4.0  # in turn: by how much an even dispersion must beat one that grows
_WARY = 2 / 3  # of a deviance: among uneven sizes, the generous fit pays three quarters of the penalty
_FURTHEST = 200  # on the link's scale, where one of two means is all but 0
_TIED = 0.01  # of the mean residual, within which a row lies on a fit
_CLEAR = 2  # standard deviations, which keep the rows about one fit clear of another
_ALL = 0.98  # of the way to its limit, from which a mean score says that every row is on one side


class Trial(NamedTuple):
    """A fit at some breaks."""

    breaks: Int[np.ndarray, " breaks"]
    places: Vector
    eta: Vector  # its mean at each row, on the link's scale
    loss: float

    @classmethod
    def of(cls, task: Task, curve: Curve) -> "Trial":
        return cls(curve.breaks, curve.places, curve.fitted(task.series), float(curve.loss))

    @classmethod
    def at(cls, task: Task, breaks: Int[np.ndarray, " breaks"], places: Vector) -> "Trial":
        """Fitted on the host."""
        series = task.series
        if task.model.family.least_squares:
            resid = weighted_residuals.at_breaks(series, task.model, breaks, places)
            return cls(breaks, places, series.y - resid.values / np.sqrt(series.weights), resid.rss)
        eta = refits.best_mean(task, design_at(series, task.model, breaks, places))
        return cls(breaks, places, eta, float(task.row_losses(eta).sum()))


class Compared(NamedTuple):
    """What some fits leave."""

    task: Task  # by least squares: the given one, or its working response
    resids: list[WeightedResiduals]
    generous: int  # the one beside which the noise is judged
    spread: float  # y's variance, in the units of the residuals
    negligible_loss: float  # in those units too


def compared(task: Task, trials: Sequence[Trial], generous: int | None = None) -> Compared:
    """The residuals of fits in order of their breaks; or in any order, if the generous one is named."""
    series, family = task.series, task.model.family
    if generous is None:
        counts = np.array([len(own.breaks) for own in trials])
        generous = int(
            rule.generous(np, _as_if_independent(task, trials), counts, task.model.added_coefficients, task.n)
        )
    if family.least_squares:
        root = np.sqrt(series.weights)
        resids = [_resid(task, own, (series.y - own.eta) * root, own.loss) for own in trials]
        spread = np.cov(series.y, aweights=series.weights, ddof=0) * series.weights.mean()
        floor = max(task.negligible_loss, rounding.rounding_rss(series) if task.model.degree else 0)
        return Compared(task, resids, generous, float(spread), floor)
    first = trials[0]
    gaussian = working.task_about(task, first.eta, _parameters(task, first))
    gaussian = dataclasses.replace(gaussian, noise_sizes=np.ones(task.n))
    resids, spread = (_of_deviances if isinstance(family, GLM) else _of_scores)(task, trials, trials[generous])
    return Compared(gaussian, resids, generous, spread, 1e-12 * task.n)


def unit(task: Task, trial: Trial) -> float:
    """The fall in the loss that is worth a χ² of 1, if the residuals of this fit are independent."""
    return max(working.unit(task, trial.eta, _parameters(task, trial)), task.negligible_loss / task.n)


def _as_if_independent(task: Task, trials: Sequence[Trial]) -> Vector:
    """Their deviances, in the unit of the last one's noise.

    But a few rows of great exposure can each be given a segment, which hides that they vary too much. So where sizes
    differ, each fit has its own dispersions, in the extended quasi-likelihood of Nelder and Pregibon (1987).
    """
    if not np.ptp(task.series.multipliers):
        return np.array([own.loss for own in trials]) / unit(task, trials[-1])
    each = ((task.row_losses(own.eta), working.dispersions(task, own.eta, _parameters(task, own))) for own in trials)
    return _WARY * np.array([np.sum(losses / dispersions + np.log(dispersions)) for losses, dispersions in each])


def _parameters(task: Task, trial: Trial) -> int:
    return task.model.free_coefficients(len(trial.breaks) + 1) + len(trial.breaks)


def _resid(task: Task, trial: Trial, values: Vector, rss: float, roots: Vector | None = None) -> WeightedResiduals:
    """`roots` are those of what its weights are multiplied by."""

    def design() -> Design:
        own = design_at(task.series, task.model, trial.breaks, trial.places)
        return own if roots is None else own.weighted(roots)

    return WeightedResiduals(values, rss, trial.breaks, _parameters(task, trial), task.model.fixed, design)


def _sized(task: Task, trial: Trial, values: Vector, rss: float, roots: Vector | None = None) -> WeightedResiduals:
    """Values like these that the fit's columns cannot explain, and whose squares sum to `rss`."""
    resid = _resid(task, trial, values, rss, roots)
    values = resid.build_design().projected_out(values)
    return dataclasses.replace(resid, values=values * np.sqrt(rss / max(values @ values, 1e-300)))


def _topped_up(scores: Vector, least: float) -> Vector:
    """With independent noise added until their squares sum to `least`, as where a run of zeros shows none."""
    if (missing := least - scores @ scores) <= 0:
        return scores
    values = scores + np.sqrt(missing / len(scores)) * np.random.default_rng(0).standard_normal(len(scores))
    return values * np.sqrt(least / (values @ values))


def _refitted(task: Task, trial: Trial) -> Vector:
    return refits.best_mean(task, design_at(task.series, task.model, trial.breaks, trial.places), start=trial.eta)


def _of_deviances(task: Task, trials: Sequence[Trial], generous: Trial) -> tuple[list[WeightedResiduals], float]:
    """Under a link. Each row is weighed by its dispersion, and where those differ each fit is made again."""
    series, family, parameters = task.series, task.model.family, _parameters(task, generous)
    centre = generous.eta
    for presumption in _PRESUMPTIONS:  # an unweighted fit runs through the rows that vary most, and hides that
        dispersions = working.dispersions(task, centre, parameters, presumption)
        weighed = dataclasses.replace(task, series=dataclasses.replace(series, weights=series.weights / dispersions))
        if not (uneven := np.ptp(dispersions) > 0):
            break
        centre = _refitted(weighed, generous)
    least = (task.n - parameters) * bool(family.least_dispersion)
    noise = _topped_up(working.pearson(weighed, centre), least)
    noise *= np.sqrt((task.n - parameters) / max(noise @ noise, 1e-300)) if least else 1
    offset = noise @ noise - weighed.row_losses(centre).sum()

    def misfit(eta: Vector) -> Vector:
        means = family.mean(np, np.clip(centre, eta - _FURTHEST, eta + _FURTHEST))
        deviances = weighed.series.weights * family.losses(np, means, task.row_tuning)(eta)
        return np.sign(centre - eta) * np.sqrt(np.maximum(deviances, 0))

    resids = []
    for trial in trials:
        eta = centre if trial is generous else _refitted(weighed, trial) if uneven else trial.eta
        rss = max(offset + weighed.row_losses(eta).sum(), noise @ noise / 2)
        roots = np.sqrt(working.weights(weighed, eta) / series.weights)
        has_more = len(trial.breaks) > len(generous.breaks)  # then what differs is noise, and no run
        resids.append(_sized(task, trial, noise if has_more else noise + misfit(eta), rss, roots))
    return resids, float(np.mean(noise**2 + misfit(working.overall(weighed)) ** 2))


def _of_scores(task: Task, trials: Sequence[Trial], generous: Trial) -> tuple[list[WeightedResiduals], float]:
    """Under a robust loss. A fit's misfit is in how far its scores lean one way within the generous segments.

    That is free of the noise's shape. Where every row lies on one side, the distance counts too.
    """
    series, family, tuning = task.series, task.robust, task.tuning
    root, bounds = np.sqrt(series.weights), np.array([0, *generous.breaks, task.n])
    design = design_at(dataclasses.replace(series, weights=np.ones(task.n)), task.model, *generous[:2])
    residuals = (series.y - generous.eta) * root
    spike = working.spike_size(task, residuals)
    residuals = np.clip(residuals, -spike, spike)
    size = max(residuals.std(), task.negligible_loss / task.n)
    low, high = family.limits(tuning)

    def scores(eta: Vector) -> Vector:
        """At a corner of the loss, a row takes the score that best balances its segment."""
        tied = (abs(series.y - eta) * root <= _TIED * abs(residuals).mean() + 1e-9 * np.ptp(series.y)) & (
            not family.bend
        )
        own = np.where(tied, 0, family.scores(np, series.y, eta, tuning))
        sums, counts = np.add.reduceat([own, tied], bounds[:-1], -1)
        return np.where(tied, np.repeat(np.clip(-sums / np.maximum(counts, 1), low, high), np.diff(bounds)), own)

    own = design.projected_out(scores(generous.eta))
    free = task.n - _parameters(task, generous)
    variance = max(family.score_variance(own @ own / max(free, 1), tuning, task.resolution), (1e-9 * high) ** 2)
    noise = _topped_up(own / np.sqrt(variance), free)

    def misfit(eta: Vector) -> Vector:
        own = scores(eta)
        means = np.clip(own - design.projected_out(own), low, high)
        roots = np.sqrt(family.divergence(means, variance, tuning))
        one_sided = (means >= _ALL * high) | (means <= _ALL * low)
        clearance = abs(generous.eta - eta) * root / size - _CLEAR
        return np.sign(means) * np.where(one_sided, np.maximum(roots, clearance), roots)

    misfits = [misfit(trial.eta) for trial in trials]
    resids = [_sized(task, trial, noise + own, noise @ noise + own @ own) for trial, own in zip(trials, misfits)]
    return resids, float(1 + np.var(generous.eta) * series.weights.mean() / size**2)
