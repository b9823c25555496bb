"""How much each break explains, and whether the noise alone could have made it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from vega_jax._inference import refits, weighted_residuals
from vega_jax._inference.noise import autoregression, cycles, noise, noise_shape
from vega_jax._inference.noise.autoregression import Timeline
from vega_jax._inference.selection import auto_criterion
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.design import Matrix, design_at, regress
from vega_jax._series.season import Season
from vega_jax._series.task import Task

# n (1 - autocorrelation) of a random walk about a line is rarely above this, as in Dickey and Fuller's test.
_WALK_BOUND = 25
_LEAST_WALK_AUTOCORRELATION = 0.4
_WALK_PENALTY = 1.5  # times the usual one: by chance, a walk gains that much more than steady noise does


class Evidence(NamedTuple):
    """For one break."""

    explained: float  # the share that it removes of the loss of a fit with only the other breaks
    stands_out: bool
    may_be_walk: bool  # whether, without the breaks that do not stand out, the rest could be a random walk


def of_breaks(task: Task, curve: Curve, waves: Matrix) -> list[Evidence]:
    """The evidence for each break, with these cycles allowed for.

    Breaks are ranked by what the likelihood loses without each. Those stand out that pay their penalty when added in
    that order, with the noise's model fitted afresh each time. Breaks fitted to a walk only prop each other up.
    """
    count = curve.segments - 1
    if not count:
        return []

    def with_only(breaks: np.ndarray) -> WeightedResiduals:
        return weighted_residuals.at_breaks(task.series, task.model, curve.breaks[breaks], curve.places[breaks])

    full = cycles.residuals_beside(task.series, curve, waves)
    times = Timeline(task.series.x)
    shape = noise.about(task, full).shape
    lacking = [with_only(np.delete(np.arange(count), k)) for k in range(count)]
    ranked = np.argsort([-noise.estimate(task, resid.without(waves), times, shape).bic for resid in lacking])
    resids = [*(with_only(np.sort(ranked[:k])).without(waves) for k in range(count)), full]
    noises = [noise.estimate(task, resid, times, shape) for resid in resids]
    of_a_walk = max(1 - _WALK_BOUND / len(times.firsts), _LEAST_WALK_AUTOCORRELATION)
    walks = [autoregression.autocorrelation(own.partials) > of_a_walk for own in noises]
    profits = [0.0]
    for k in range(count):
        penalty = auto_criterion.penalty(task, task.n) * (_WALK_PENALTY if walks[k] else 1)
        reduction = auto_criterion.reduction(resids[k + 1], noises[k].bic - noises[k + 1].bic)
        profits.append(profits[-1] + reduction - penalty)
    standing = int(np.argmax(profits))
    return [
        Evidence(
            explained=_share(task, curve, resid.rss),
            stands_out=k in ranked[:standing],
            may_be_walk=k not in ranked[:standing] and walks[standing],
        )
        for k, resid in enumerate(lacking)
    ]


def among_neighbours(
    task: Task, curve: Curve, gaussian: Task, full: WeightedResiduals, waves: Matrix
) -> list[Evidence]:
    """The evidence for each of many breaks, from merging the two segments beside it, under the whole fit's noise.

    The merged segment is free of its neighbours, and the fixed terms and cycles stay as they are. `gaussian` has the
    working response, and `full` is what the curve leaves of that.
    """
    times, count = Timeline(task.series.x), curve.segments - 1
    bounds = curve.bounds(task.series)
    steady = full.without(waves)
    found = noise.about(gaussian, steady)
    walk = _wanders(gaussian, curve, found)
    if walk and len(waves):  # cycles that follow the breaks leave ripples of their own
        walk = _wanders(gaussian, curve, noise.about(gaussian, full))
    if walk:  # its fitted jumps hide how persistent it is
        found = found._replace(partials=np.array([1 - 1 / task.n]))

    def squares(resid: WeightedResiduals) -> Vector:
        values = resid.values / found.shape.sizes
        return np.square(times.whiten(values, found.partials)[0] if found.dependent else values)

    own = squares(steady)
    deviances = noise_shape.deviances_like(own, found.shape.degrees, gaussian.negligible_loss / task.n)
    rises, reductions = np.zeros((2, count))
    held = curve.fixed @ task.series.columns.fixed
    series = dataclasses.replace(gaussian.series, y=gaussian.series.y - held, fixed_covariates={}, season=Season())
    cyclic = np.zeros(task.n)
    if len(waves):  # refitted without some breaks, the cycles would stand in for them
        apart = np.array([full.build_design().projected_out(wave) for wave in waves])
        cyclic = regress(apart, full.values, np.ones(task.n)) @ waves
    model = dataclasses.replace(gaussian.model, continuous=False, fixed=0)
    for kept, merged in weighted_residuals.ALTERNATE:
        lacking = weighted_residuals.at_breaks(series, model, curve.breaks[kept], curve.places[kept])
        worse = deviances(squares(lacking.less(cyclic))) - deviances(own)
        # Just after a break that stays, innovations show how its jump has changed, and nothing of the one that goes.
        since_kept = times.index[curve.breaks[kept], None] + np.arange(len(found.partials))
        worse[np.isin(times.index, since_kept)] = 0
        reductions[merged] = weighted_residuals.beside_each(worse, bounds)[merged]
        dearer = lacking.values**2 - full.values**2
        if not task.model.least_squares:
            losses = task.model.family.losses(np, task.series.y, task.tuning)(curve.fitted(task.series))
            design = design_at(
                dataclasses.replace(series, weights=task.series.weights), model, curve.breaks[kept], curve.places[kept]
            )
            dearer = refits.least_losses(task, design, held) - task.series.weights * losses
        rises[merged] = weighted_residuals.beside_each(dearer, bounds)[merged]
    penalty = auto_criterion.penalty(task, task.n) * (_WALK_PENALTY if walk else 1)
    return [
        Evidence(_share(task, curve, float(curve.loss) + rise), bool(stands_out), bool(walk and not stands_out))
        for rise, stands_out in zip(rises, auto_criterion.reduction(steady, reductions) > penalty)
    ]


def _wanders(task: Task, curve: Curve, found: noise.Noise) -> bool:
    persistent = autoregression.autocorrelation(found.partials) > _LEAST_WALK_AUTOCORRELATION
    return persistent and not auto_criterion.is_steady(task, curve.segments, found)


def in_own_loss(task: Task, curve: Curve, found: list[Evidence]) -> list[Evidence]:
    """The evidence from a family's working response, with the shares of that family's own loss."""

    def explained(k: int) -> float:
        design = design_at(task.series, task.model, np.delete(curve.breaks, k), np.delete(curve.places, k))
        return _share(task, curve, refits.least_losses(task, design).sum())

    return [own._replace(explained=explained(k)) for k, own in enumerate(found)]


def _share(task: Task, curve: Curve, without: float) -> float:
    """Of the loss `without` a break."""
    return max(without - float(curve.loss), 0.0) / (without + task.excess) if without > task.negligible_loss else 0.0
