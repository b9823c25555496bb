"""The scores of a task's curves, under whichever rule is in force."""

import dataclasses
from typing import NamedTuple

import numpy as np

from vega_jax._inference import sizes, weighted_residuals
from vega_jax._inference.noise import cycles, host
from vega_jax._inference.noise.noise import PERSISTENT
from vega_jax._inference.selection import candidates, criteria, rule, screening
from vega_jax._inference.selection.candidates import Compared, Trial
from vega_jax._inference.selection.criteria import Selection
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._regression.model import LONG
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.design import Design, design_at
from vega_jax._series.task import Task

Curves = dict[int, Curve]  # by number of segments

_UNCHANGED = 1.4  # the deviance of one bit: that a quantity does not change at a break
_NEAR_MOST = 2  # segments, which a short change would take
_SCREENED = np.array([0.6, 2, 6])  # times the penalty, in the variance of the steps between rows
_ROUGHNESS, _OF_KNOTS = 0.3, 0.6  # of its penalty, by which a proper search may beat a screening pass
_CLOSE, _CLOSE_SHARE = 6.0, 0.25  # in a score, and of the penalty for the breaks that two readings differ by


class Reading(NamedTuple):
    """Another account of the series, which scores nearly as well."""

    kind: str  # "cycle" or "wandering" in place of breaks; "steps" in place of a cycle, or "breaks" of wandering
    segments: int


class Scores(NamedTuple):
    """For each number of segments."""

    values: dict[int, float]
    by_plot: bool = False
    with_cycles: bool = False
    other: Reading | None = None

    @property
    def best(self) -> int:
        return min(self.values, key=self.values.__getitem__)


def scores(task: Task, selection: Selection, curves: Curves) -> Scores:
    """The lowest wins."""
    curves = dict(sorted(curves.items()))
    if selection.penalty is not None:
        return Scores(
            {k: float(task.loss(own)) + task.excess + selection.penalty * (k - 1) for k, own in curves.items()}
        )
    if task.others:
        return _of_shared(task, selection, curves)
    if selection.rule == "wbic" or (task.model.has_scales and selection.rule != "auto"):
        return Scores(criteria.of_losses(task, selection, curves))
    if task.model.has_scales:
        return _of_scales(task, curves)
    return _of_residuals(selection, compared(task, curves))


def compared(task: Task, curves: Curves) -> Compared:
    """What these curves leave, in order."""
    return candidates.compared(task, [Trial.of(task, curves[k]) for k in sorted(curves)])


def verdict(found: Compared, pilot: int | None = None) -> tuple[rule.Candidates, rule.Verdict]:
    """The default rule's. Where the series has cycles, the candidates come twice: without them, and then with them."""
    task, resids, generous, spread, negligible_loss = found
    waves = cycles.of(task).columns
    columns = np.zeros(len(resids), int)
    if len(waves):
        generous, columns = generous + len(resids), np.repeat([0, len(waves)], len(resids))
        resids = [*resids, *(cycles.residuals_beside(task, own, waves) for own in resids)]
    starts = np.zeros((len(resids), task.n), bool)
    for row, own in zip(starts, resids):
        row[own.breaks] = True
    exact = task.negligible_loss if task.noise_sizes is None else negligible_loss
    fits, model = host.stacked(resids, negligible_loss), task.model
    given = rule.Candidates(fits, starts, columns, model.added_coefficients, model.degree, spread, exact / task.n)
    shape, refit = host.shape_beside(task, resids[generous], negligible_loss), host.refit(task.series, resids)
    return given, rule.judge(np, host.timeline(task.series), given, generous, shape, refit, pilot)


def _of_residuals(selection: Selection, found: Compared) -> Scores:
    counts = [len(own.breaks) + 1 for own in found.resids]
    if selection.rule != "auto":
        return Scores(dict(zip(counts, criteria.of_residuals(selection, found))))
    given, judged = verdict(found)
    values = judged.scores.reshape(-1, len(counts)).min(0)
    best = judged.scores.argmin()
    return Scores(
        {k: float(own - values[0]) for k, own in zip(counts, values) if np.isfinite(own)},
        bool(judged.by_plot),
        bool(given.waves[best]),
        _other_reading(given, judged, found.task.n),
    )


def _other_reading(given: rule.Candidates, judged: rule.Verdict, n: int) -> Reading | None:
    """The best that differs by several breaks, and in whether there is a cycle or the noise wanders; if it is close."""
    best = judged.by_noise.argmin()
    more = given.breaks - given.breaks[judged.scores.argmin()]
    cyclic, wanders = given.waves > 0, judged.own.autocorrelation > PERSISTENT
    penalties = rule.penalties(np, given.breaks, given.fits.parameters, given.added, n)
    close = judged.jointly - judged.jointly[best] < _CLOSE + _CLOSE_SHARE * abs(penalties - penalties[best])
    kinds = {
        "cycle": (more < -_NEAR_MOST) & cyclic & ~cyclic[best],
        "steps": (more > _NEAR_MOST) & ~cyclic & cyclic[best] & ~wanders,
        "wandering": (more < -_NEAR_MOST) & wanders & ~wanders[best],
        "breaks": (more > _NEAR_MOST) & ~wanders & wanders[best],
    }
    for kind, fits in kinds.items():
        if (fits & close).any():
            return Reading(kind, int(given.breaks[np.where(fits & close, judged.jointly, np.inf).argmin()]) + 1)
    return None


def by_noise(task: Task, curves: Curves) -> Scores:
    """The default rule's scores where each curve has its own autoregression, with no regard to the plot."""
    values = _jointly(verdict(compared(task, curves))[1], len(curves))
    return Scores(dict(zip(sorted(curves), (values - values[0]).tolist())))


def _jointly(judged: rule.Verdict, count: int) -> Vector:
    return np.where(np.isfinite(judged.by_noise), judged.jointly, np.inf).reshape(-1, count).min(0)


def _of_scales(task: Task, curves: Curves) -> Scores:
    """By what stands out in the residuals' sizes and, if that may change too, in the mean."""
    of_sizes = Scores(sizes.scores_of_each(task, curves))
    if not task.model.mean_changes:
        return of_sizes
    of_means = by_noise(task.of_the_mean, {k: sizes.of_the_mean(task, own)[1] for k, own in curves.items()})
    return _together([of_sizes, of_means], rule.PLACE * np.log(task.n))


def _of_shared(task: Task, selection: Selection, curves: Curves) -> Scores:
    """Independent responses pay once for a break's place, and copies of one each pay in full."""
    parts = {k: curve.parts for k, curve in curves.items()}
    each = [scores(part, selection, {k: own[i] for k, own in parts.items()}) for i, part in enumerate(task.parts)]
    resid = np.array(
        [weighted_residuals.of_curve(part.series, own).values for part, own in zip(task.parts, parts[max(parts)])]
    )
    resid /= np.maximum(np.linalg.norm(resid, axis=1, keepdims=True), 1e-300)
    copies = max(np.sum((resid @ resid.T) ** 2) / len(resid), 1)
    place = 2 if selection.rule == "aic" else np.log(task.n) * (rule.PLACE if selection.rule == "auto" else 1)
    return _together(each, place, copies)


def _together(each: list[Scores], place: float, copies: float = 1.0) -> Scores:
    """The scores of quantities that share their breaks. One that does not change at some pays little for those.

    Each has been charged `place` for every break, and together they pay that `copies` times.
    """

    def share(own: Scores, segments: int) -> float:
        fewer = [k for k in own.values if k <= segments]
        return min(own.values[k] - (k - 1) * place + (segments - k) * _UNCHANGED for k in fewer)

    values = {
        k: float(sum(share(own, k) for own in each) + (k - 1) * copies * place)
        for k in sorted(set().union(*(own.values for own in each)))
    }
    return Scores(values, any(own.by_plot for own in each), any(own.with_cycles for own in each))


def may_have_more(task: Task, selection: Selection, curves: Curves, best: int) -> bool:
    """Whether more segments than these curves have could score better than the `best` of them."""
    most = max(curves)
    if task.loss(curves[best]) <= task.negligible_loss:
        return False
    if best >= most - _NEAR_MOST:
        return True
    if task.model.has_scales:
        return sizes.still_vary(task, curves[most]) or (
            task.model.mean_changes
            and _screens_more(
                task.of_the_mean, selection, {k: sizes.of_the_mean(task, c)[1] for k, c in curves.items()}
            )
        )
    each = [{k: curves[k].parts[i] for k in {min(curves), best, most}} for i in range(len(task.parts))]
    return any(_screens_more(part, selection, own) for part, own in zip(task.parts, each))


def shows_many(task: Task) -> bool:
    """Whether a stretch in the middle of a long series has several clear breaks. That says what to try first."""
    middle = task.series.y[(task.n - LONG) // 2 :][:LONG]
    penalty = (rule.PLACE + task.model.added_coefficients) * np.log(task.n)
    threshold = _SCREENED[1:2] * penalty * host.step_variance(middle)
    return len(screening.breaks(middle - middle.mean(), task.model.degree > 0, threshold)[0]) > _NEAR_MOST


def _screens_more(task: Task, selection: Selection, curves: Curves) -> bool:
    last = working_residuals(task, curves[max(curves)])
    if last[1:] @ last[:-1] <= (last @ last) / np.sqrt(task.n):  # it leaves no runs
        return False
    found = compared(task, curves)
    first, model = found.resids[0], found.task.model
    penalty = (rule.PLACE + model.added_coefficients) * np.log(task.n)
    thresholds = _SCREENED * penalty * host.step_variance(first.values)
    each = {len(own): own for own in screening.breaks(first.values, model.degree > 0, thresholds)}
    further = [_at(found.task, first, each[count]) for count in sorted(each) if max(curves) - _NEAR_MOST <= count]
    if not further:
        return False
    found = found._replace(resids=[*found.resids, *further], generous=len(found.resids))
    if selection.rule == "auto":
        judged = verdict(found)[1]
        if judged.wanders:  # then the plot has the say, however many the noise would allow
            return False
        values = _jointly(judged, len(found.resids))
    else:
        values = np.array(criteria.of_residuals(selection, found))
    allowance = (_OF_KNOTS if model.continuous else _ROUGHNESS) * penalty
    hoped = values[len(curves) :] - allowance * np.array([len(own.breaks) for own in further])
    return bool(hoped.min() < values[: len(curves)].min())


def working_residuals(task: Task, curve: Curve) -> np.ndarray:
    """A curve's scores, brought to one size."""
    series = task.series
    return task.model.family.standardised(np, series.y, series.weights, curve.fitted(series), task.row_tuning)


def _at(task: Task, unbroken: WeightedResiduals, breaks: np.ndarray) -> WeightedResiduals:
    """What jumps at these rows would leave, charged as the model's own breaks are."""
    model = dataclasses.replace(task.model, continuous=False, flat=())
    series = dataclasses.replace(task.series, weights=np.ones(task.n)) if task.noise_sizes is not None else task.series

    def design() -> Design:
        return design_at(series, model, breaks, series.x[breaks])

    values = design().projected_out(unbroken.values)
    parameters = unbroken.parameters + (len(breaks) - len(unbroken.breaks)) * (task.model.added_coefficients + 1)
    return WeightedResiduals(values, values @ values, breaks, parameters, unbroken.fixed, design)
