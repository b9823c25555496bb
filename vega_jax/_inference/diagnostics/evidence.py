"""How much each break explains, and whether the noise alone could have made it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from vega_jax._inference import refits, weighted_residuals
from vega_jax._inference.noise import cycles, host
from vega_jax._inference.noise.noise import PERSISTENT, Noise
from vega_jax._inference.noise.noise_shape import Student
from vega_jax._inference.noise.subjects import SubjectNoise
from vega_jax._inference.selection import candidates, choice, rule
from vega_jax._inference.selection.candidates import Trial
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.designs.blocks import design_at, regress
from vega_jax._series.season import Season
from vega_jax._series.task import Task

# n (1 - autocorrelation) of a random walk about a line is rarely above this, as in Dickey and Fuller's test.
_WALK_BOUND = 25
_LEAST_WALK_AUTOCORRELATION = 0.4
_WALK_SURCHARGE = 0.5  # of the penalty: by chance, a walk gains that much more than steady noise does
_STEADY_ROWS = 12  # independent rows a segment, which a random walk cut into segments rarely has
_UNIT_ROOT = 0.95


class Evidence(NamedTuple):
    """For one break."""

    explained: float  # the share that it removes of the loss of a fit with only the other breaks
    stands_out: bool
    may_be_walk: bool  # whether, without the breaks that do not stand out, the rest could be a random walk


def could_be_walk(autocorrelation: Any, times: int) -> Any:
    """Whether a random walk could leave residuals like these."""
    return autocorrelation > max(1 - _WALK_BOUND / times, _LEAST_WALK_AUTOCORRELATION)


def of_breaks(task: Task, curve: Curve) -> list[Evidence]:
    """The evidence for each break, by the default rule's scores against the noise.

    Breaks are ranked by what the score loses without each. Those stand out that pay their penalty when added in that
    order, with the autoregression fitted afresh each time. Breaks fitted to a walk only prop each other up.
    """
    count = curve.segments - 1
    if not count:
        return []
    full = Trial.of(task, curve)

    def with_only(breaks: np.ndarray) -> Trial:
        return Trial.at(task, curve.breaks[breaks], curve.places[breaks])

    def judged(trials: list[Trial], pilot: int | None = None) -> tuple[Vector, ...]:
        """For these and the full fit: the scores of a `Verdict`, the penalties, and the autocorrelations."""
        given, verdict = choice.verdict(candidates.compared(task, [*trials, full], generous=len(trials)), pilot)
        penalties = rule.penalties(np, given.breaks, given.fits.parameters, given.added, task.n)
        allowed = np.isfinite(verdict.by_noise)
        return tuple(
            own[allowed] for own in (verdict.by_noise, verdict.jointly, penalties, verdict.own.autocorrelation)
        )

    lacking = [with_only(np.delete(np.arange(count), k)) for k in range(count)]
    ranked = np.argsort(-judged(lacking)[1][:-1]) if count > 1 else np.zeros(1, int)
    nested = [*(with_only(np.sort(ranked[:k])) for k in range(count - 1)), lacking[ranked[-1]]]
    by_noise, jointly, penalties, autocorrelations = judged(nested)
    times = host.timeline(task.series).distinct
    walks = could_be_walk(autocorrelations, times) & task.series.x_is_time
    surcharges = np.append(0, np.cumsum(_WALK_SURCHARGE * np.diff(penalties) * walks[:-1]))
    standing = min(by_noise.argmin(), np.argmin(jointly + surcharges))
    if standing < count and autocorrelations[-1] > PERSISTENT and _is_steady(times, curve, autocorrelations[-1]):
        standing, walks = judged(nested, pilot=-1)[0].argmin(), walks & False  # gradual changes passed for noise
    return [
        Evidence(
            explained=_share(task, curve, trial.loss),
            stands_out=k in ranked[:standing],
            may_be_walk=k not in ranked[:standing] and bool(walks[standing]),
        )
        for k, trial in enumerate(lacking)
    ]


def of_groups(groups: list[tuple[float, list[Evidence]]]) -> list[Evidence]:
    """From each group's loss and evidence. A break stands out if it does in any of them."""
    losses, found = np.array([loss for loss, _ in groups]), []
    for each in zip(*(own for _, own in groups)):
        shares, stands_out = np.array([own.explained for own in each]), any(own.stands_out for own in each)
        without = (losses / np.maximum(1 - shares, 1e-300)).sum()
        explained = 1 - losses.sum() / without if without else shares.max()
        found.append(Evidence(float(explained), stands_out, not stands_out and any(own.may_be_walk for own in each)))
    return found


def among_neighbours(task: Task, curve: Curve, gaussian: Task, full: WeightedResiduals) -> list[Evidence]:
    """The evidence for each of many breaks, from merging the two segments beside it, under the whole fit's noise.

    The merged segment is free of its neighbours, and the fixed terms and cycles stay as they are. `gaussian` has the
    working response, and `full` is what the curve leaves of that.
    """
    times, count = host.timeline(task.series), curve.segments - 1
    bounds, waves = curve.bounds(task.series), cycles.of(gaussian).columns
    steady = full.without(waves)
    found = host.about(gaussian, steady)
    walk = _wanders(gaussian, curve, found)
    if walk and len(waves):  # cycles that follow the breaks leave ripples of their own
        walk = _wanders(gaussian, curve, host.about(gaussian, full))
    if walk:  # its fitted jumps hide how persistent it is
        found = found._replace(partials=np.array([1 - 1 / task.n]))

    def squares(resid: WeightedResiduals) -> Vector:
        values = resid.values / found.shape.sizes
        return np.square(times.whiten(np, values, found.partials)[0] if found.dependent else values)

    own = squares(steady)
    student = Student.of(np, own, times.real(np), found.shape.tails, gaussian.negligible_loss / task.n)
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
        worse = student.of_each(np, squares(lacking.less(cyclic))) - student.of_each(np, own)
        # Just after a break that stays, innovations show how its jump has changed, and nothing of the one that goes.
        since_kept = times.index[curve.breaks[kept], None] + np.arange(len(found.partials))
        worse[np.isin(times.index, since_kept)] = 0
        reductions[merged] = weighted_residuals.beside_each(worse, bounds)[merged]
        dearer = lacking.values**2 - full.values**2
        if series.structure.subjects:
            reductions[merged] = _among_subjects(gaussian, full, lacking.values, bounds, np.arange(count)[merged])
        if not task.model.least_squares:
            design = design_at(
                dataclasses.replace(series, weights=task.series.weights), model, curve.breaks[kept], curve.places[kept]
            )
            dearer = task.row_losses(refits.best_mean(task, design, held)) - task.row_losses(curve.fitted(task.series))
        rises[merged] = weighted_residuals.beside_each(dearer, bounds)[merged]
    added = task.model.added_coefficients
    last_two = rule.penalties(np, count - np.arange(2), curve.parameters - np.arange(2) * (added + 1), added, task.n)
    penalty = (last_two[0] - last_two[1]) * (1 + _WALK_SURCHARGE * walk) * rule.surcharge(np, found.shape)
    return [
        Evidence(_share(task, curve, float(curve.loss) + rise), bool(stands_out), bool(walk and not stands_out))
        for rise, stands_out in zip(rises, reductions > penalty)
    ]


def _among_subjects(
    task: Task, full: WeightedResiduals, lacking: Vector, bounds: Vector, merged: Vector
) -> list[float]:
    """The χ² of each of these breaks, from the residuals of a fit that lacks them."""
    noise, row = SubjectNoise.of(task.series, full, task.negligible_loss / task.n), np.arange(task.n)
    changes = ((lacking - full.values) * ((bounds[k] <= row) & (row < bounds[k + 2])) for k in merged)
    return [noise.chi_square(own @ own, own) for own in changes]


def _wanders(task: Task, curve: Curve, found: Noise) -> bool:
    if not task.series.x_is_time:
        return False
    times = host.timeline(task.series).distinct if found.shared else task.n
    return found.autocorrelation > _LEAST_WALK_AUTOCORRELATION and not _is_steady(times, curve, found.autocorrelation)


def _is_steady(times: int, curve: Curve, autocorrelation: float) -> bool:
    """Whether the residuals are noise, which crosses the fit again and again in each segment."""
    return (
        autocorrelation < _UNIT_ROOT and rule.independent_rows(times, autocorrelation) >= _STEADY_ROWS * curve.segments
    )


def _share(task: Task, curve: Curve, without: float) -> float:
    """Of the loss `without` a break."""
    return max(without - float(curve.loss), 0.0) / (without + task.excess) if without > task.negligible_loss else 0.0
