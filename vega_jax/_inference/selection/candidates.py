"""Fits of any family, as residuals that one model of the noise can judge.

Each family's are its own scores about a generous fit, plus the signed root of the deviance between that fit and the
candidate. So their squares sum to the family's own χ², and a break that is left out shows in them as a run.

The functions that take one `Trial`, or a `Mapped` over them, serve a traced series too.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from vega_jax._common.arrays import spread_over, sums_between, until_done, when
from vega_jax._families._base import GLM
from vega_jax._inference import refits, weighted_residuals, working
from vega_jax._inference.selection import rule
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series import rounding
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.designs.blocks import Design, any_design_at, design_at
from vega_jax._series.task import Task

NEGLIGIBLE = 1e-12  # a variance of these residuals, under another loss than squares

_TINY = 1e-37
_PRESUMPTIONS = np.inf, np.inf, 4.0  # in turn: by how much an even dispersion must beat one that grows
_WARY = 2 / 3  # of a deviance: among uneven sizes, the generous fit pays three quarters of the penalty
_FURTHEST = 200  # on the link's scale, where one of two means is all but 0
_TIED = 0.01  # of the mean residual, within which a row lies on a fit
_CLEAR = 2  # standard deviations, which keep the rows about one fit clear of another
_ALL = 0.98  # of the way to its limit, from which a mean score says that every row is on one side


class Trial(NamedTuple):
    """A fit at some breaks."""

    breaks: Int[Any, " breaks"]
    places: Vector
    eta: Vector  # its mean at each row, on the link's scale
    loss: Any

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


Mapped = Callable[[Callable[[Trial], Any]], Any]  # a function's value for each trial, as one array


class Left(NamedTuple):
    """What a fit of another family than least squares leaves."""

    values: Vector
    rss: Any
    roots: Vector | None = None  # of what its weights are multiplied by


LeftBy = Callable[[Trial, Any], Left]  # of a fit, and whether it is the generous one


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
        generous = int(generous_among(task, lambda function: np.array([*map(function, trials)]), trials[-1]))
    if family.least_squares:
        root = np.sqrt(series.weights)
        resids = [_resid(task, own, Left((series.y - own.eta) * root, own.loss)) for own in trials]
        return Compared(task, resids, generous, spread_of(task), floor_of(task))
    left_by, spread = of_another_loss(task, trials[generous])
    lefts = [left_by(own, i == generous) for i, own in enumerate(trials)]
    resids = [_resid(task, *own) for own in zip(trials, lefts)]
    return Compared(working_task(task, trials[0]), resids, generous, spread, NEGLIGIBLE * task.n)


def spread_of(task: Task) -> Any:
    """Under least squares: y's variance, in the units of the weighted residuals."""
    y, weights = task.series.y, task.series.weights
    return (weights * (y - (weights * y).sum() / weights.sum()) ** 2).sum() / task.n


def floor_of(task: Task) -> Any:
    """Under least squares: the loss below which there is no noise to judge."""
    return task.xp.maximum(task.negligible_loss, rounding.rounding_rss(task.series) if task.model.degree else 0)


def working_task(task: Task, first: Trial) -> Task:
    """Under another loss: what stands for the task in the model of the noise."""
    gaussian = working.task_about(task, first.eta, parameters_of(task, first))
    return dataclasses.replace(gaussian, noise_sizes=task.xp.ones(len(first.eta)))


def unit(task: Task, trial: Trial) -> Any:
    """The fall in the loss that is worth a χ² of 1, if the residuals of this fit are independent."""
    own = working.unit(task, trial.eta, parameters_of(task, trial))
    return task.xp.maximum(own, task.negligible_loss / task.n)


def generous_among(task: Task, mapped: Mapped, last: Trial) -> rule.Fit:
    """By their deviances, in the unit of the last one's noise.

    But a few rows of great exposure can each be given a segment, which hides that they vary too much. So where sizes
    differ, each fit has its own dispersions, in the extended quasi-likelihood of Nelder and Pregibon (1987).
    """
    series, xp = task.series, task.xp

    def extended(own: Trial) -> Any:
        dispersions = working.dispersions(task, own.eta, parameters_of(task, own))
        return _WARY * ((task.row_losses(own.eta) / dispersions + xp.log(dispersions)) * series.real).sum()

    plain = mapped(lambda own: own.loss) / unit(task, last)
    deviances = when(series.sizes is not None and xp.ptp(series.sizes) > 0, lambda: mapped(extended), plain)
    return rule.generous(xp, deviances, mapped(lambda own: _breaks(task, own)), task.model.added_coefficients, task.n)


def _breaks(task: Task, trial: Trial) -> Any:
    return (trial.breaks < task.n).sum()


def parameters_of(task: Task, trial: Trial) -> Any:
    """The coefficients and the breaks."""
    breaks = _breaks(task, trial)
    return task.model.free_coefficients(breaks + 1) + breaks


def _resid(task: Task, trial: Trial, left: Left) -> WeightedResiduals:
    def design() -> Design:
        own = design_at(task.series, task.model, trial.breaks, trial.places)
        return own if left.roots is None else own.weighted(left.roots)

    return WeightedResiduals(*left[:2], trial.breaks, int(parameters_of(task, trial)), task.model.fixed, design)


def _sized(task: Task, trial: Trial, values: Vector, rss: Any, roots: Vector | None = None) -> Left:
    """Values like these that the fit's columns cannot explain, and whose squares sum to `rss`."""
    xp, design = task.xp, any_design_at(task.series, task.model, trial.breaks, trial.places)
    values = (design if roots is None else design.weighted(roots)).projected_out(values)
    return Left(values * xp.sqrt(rss / xp.maximum((values**2).sum(), _TINY)), rss, roots)


def _topped_up(task: Task, scores: Vector, least: Any) -> Vector:
    """With independent noise added until their squares sum to `least`, as where a run of zeros shows none."""
    xp, missing = task.xp, least - (scores**2).sum()

    def with_noise() -> Vector:
        draws = np.random.default_rng(0).standard_normal(len(scores)) * task.series.real
        values = scores + xp.sqrt(missing / task.n) * draws
        return values * xp.sqrt(least / (values**2).sum())

    return when(missing > 0, with_noise, scores)


def _refitted(task: Task, trial: Trial) -> Vector:
    return refits.best_mean(task, any_design_at(task.series, task.model, trial.breaks, trial.places), start=trial.eta)


def of_another_loss(task: Task, generous: Trial) -> tuple[LeftBy, Any]:
    """Beside the generous fit; with y's spread in the same units."""
    return (_of_deviances if isinstance(task.model.family, GLM) else _of_scores)(task, generous)


def _of_deviances(task: Task, generous: Trial) -> tuple[LeftBy, Any]:
    """Under a link. Each row is weighed by its dispersion, and where those differ each fit is made again."""
    series, family, xp, parameters = task.series, task.model.family, task.xp, parameters_of(task, generous)

    def weighed_by(dispersions: Vector) -> Task:
        return dataclasses.replace(task, series=dataclasses.replace(series, weights=series.weights / dispersions))

    def turn(number: Any, now: tuple[Vector, Vector]) -> tuple[tuple[Vector, Vector], Any]:
        """An unweighted fit runs through the rows that vary most, and hides that."""
        each = working.dispersions(task, now[0], parameters, xp.asarray(_PRESUMPTIONS)[number])
        return (when(xp.ptp(each) > 0, lambda: _refitted(weighed_by(each), generous), now[0]), each), xp.ptp(each) == 0

    centre, dispersions = until_done(xp, turn, (generous.eta, xp.ones_like(generous.eta)), len(_PRESUMPTIONS))
    weighed, uneven = weighed_by(dispersions), xp.ptp(dispersions) > 0
    noise = working.pearson(weighed, centre)
    if family.least_dispersion:
        noise = _topped_up(task, noise, task.n - parameters)
        noise *= xp.sqrt((task.n - parameters) / xp.maximum((noise**2).sum(), _TINY))
    offset = (noise**2).sum() - weighed.row_losses(centre).sum()

    def misfit(eta: Vector) -> Vector:
        furthest = _FURTHEST if eta.dtype == np.float64 else _FURTHEST / 5
        means = family.mean(xp, xp.clip(centre, eta - furthest, eta + furthest))
        deviances = weighed.series.weights * family.losses(xp, means, task.row_tuning)(eta)
        return xp.sign(centre - eta) * xp.sqrt(xp.maximum(deviances, 0))

    def left_by(trial: Trial, is_generous: Any) -> Left:
        eta = xp.where(is_generous, centre, trial.eta)
        eta = when(uneven & xp.logical_not(is_generous), lambda: _refitted(weighed_by(dispersions), trial), eta)
        rss = xp.maximum(offset + weighed.row_losses(eta).sum(), (noise**2).sum() / 2)
        roots = xp.sqrt(working.weights(weighed, eta) / xp.where(series.real, series.weights, 1))
        has_runs = _breaks(task, trial) <= _breaks(task, generous)  # or else what differs is noise
        return _sized(task, trial, when(has_runs, lambda: noise + misfit(eta), noise), rss, roots)

    return left_by, (noise**2 + misfit(working.overall(weighed)) ** 2).sum() / task.n


def _of_scores(task: Task, generous: Trial) -> tuple[LeftBy, Any]:
    """Under a robust loss. A fit's misfit is in how far its scores lean one way within the generous segments.

    That is free of the noise's shape. Where every row lies on one side, the distance counts too.
    """
    series, family, tuning, xp, real = task.series, task.robust, task.tuning, task.xp, task.series.real
    root, bounds = xp.sqrt(series.weights), xp.append(xp.append(0, generous.breaks), task.n)
    design = any_design_at(dataclasses.replace(series, weights=1.0 * real), task.model, *generous[:2])
    residuals = (series.y - generous.eta) * root
    spike = working.spike_size(task, residuals)
    residuals = xp.clip(residuals, -spike, spike)
    size = xp.maximum(xp.sqrt(xp.var(residuals, where=real)), task.negligible_loss / task.n)
    size = xp.maximum(size, np.finfo(root.dtype).tiny ** 0.25)  # so that it can be squared
    low, high = family.limits(tuning)
    near = _TIED * abs(residuals).sum() / task.n + max(1e-9, 10 * np.finfo(root.dtype).eps) * xp.ptp(series.y)

    def scores(eta: Vector) -> Vector:
        """At a corner of the loss, a row takes the score that best balances its segment."""
        tied = (abs(series.y - eta) * root <= near) & real & (not family.bend)
        own = xp.where(tied | ~real, 0, family.scores(xp, series.y, eta, tuning))
        sums, counts = sums_between(xp, xp.stack([own, tied]), bounds)
        return xp.where(tied, spread_over(xp, xp.clip(-sums / xp.maximum(counts, 1), low, high), bounds, len(own)), own)

    own = design.projected_out(scores(generous.eta))
    free = task.n - parameters_of(task, generous)
    variance = family.score_variance(xp, (own**2).sum() / xp.maximum(free, 1), tuning, task.resolution)
    variance = xp.maximum(variance, (1e-9 * high) ** 2)
    noise = _topped_up(task, own / xp.sqrt(variance), free)

    def left_by(trial: Trial, _: Any) -> Left:
        own = scores(trial.eta)
        means = xp.clip(own - design.projected_out(own), low, high)
        roots = xp.sqrt(family.divergence(xp, means, variance, tuning))
        one_sided = (means >= _ALL * high) | (means <= _ALL * low)
        clearance = abs(generous.eta - trial.eta) * root / size - _CLEAR
        misfit = xp.sign(means) * xp.where(one_sided, xp.maximum(roots, clearance), roots)
        return _sized(task, trial, noise + misfit, (noise**2).sum() + (misfit**2).sum())

    return left_by, 1 + xp.var(generous.eta, where=real) * series.weights.sum() / task.n / size**2
