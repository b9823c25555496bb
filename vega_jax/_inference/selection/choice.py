"""The scores of a task's curves, under whichever rule is in force."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vega_jax._inference import sizes
from vega_jax._inference.noise import cycles, host
from vega_jax._inference.noise.noise import PERSISTENT
from vega_jax._inference.selection import candidates, criteria, rule, shared_breaks
from vega_jax._inference.selection.candidates import Compared, Trial
from vega_jax._inference.selection.criteria import Selection
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

Curves = dict[int, Curve]  # by number of segments

_SEVERAL = 2  # breaks, which a short change would take
_MANY = 10  # faint breaks, which together pass for correlated noise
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
    if task.others or task.has_series_in_groups:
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
        resids = [*resids, *host.for_each(task.series, lambda own: cycles.residuals_beside(task, own, waves), resids)]
    starts = np.zeros((len(resids), task.n), bool)
    for row, own in zip(starts, resids):
        row[own.breaks] = True
    exact = task.negligible_loss if task.noise_sizes is None else negligible_loss
    fits, model = host.stacked(resids, negligible_loss), task.model
    given = rule.Candidates(fits, starts, columns, model.added_coefficients, model.degree, spread, exact / task.n)
    shape = host.shape_beside(task, resids[generous], negligible_loss)
    about = functools.partial(host.about_each, task.series, resids, negligible_loss)
    judged = rule.judge(np, host.timeline(task.series), given, generous, shape, about, pilot)
    if not task.series.x_is_time:  # then noise makes no path along x, however persistent it is
        judged = judged._replace(scores=judged.by_noise, by_plot=np.False_, wanders=np.False_)
    return given, judged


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
    cyclic, dependent, wanders = given.waves > 0, judged.own.dependent, judged.own.autocorrelation > PERSISTENT
    penalties = rule.penalties(np, given.breaks, given.fits.parameters, given.added, n)
    close = judged.jointly - judged.jointly[best] < _CLOSE + _CLOSE_SHARE * abs(penalties - penalties[best])
    kinds = {
        "cycle": (more < -_SEVERAL) & cyclic & ~cyclic[best],
        "steps": (more > _SEVERAL) & ~cyclic & cyclic[best] & ~wanders,
        "breaks": ((more > _SEVERAL) & ~wanders & wanders[best]) | ((more > _MANY) & ~dependent & dependent[best]),
        "wandering": (more < -_SEVERAL) & wanders & ~wanders[best],
    }
    for kind, fits in kinds.items():
        if (fits & close).any():
            return Reading(kind, int(given.breaks[np.where(fits & close, judged.jointly, np.inf).argmin()]) + 1)
    return None


def by_noise(task: Task, curves: Curves) -> Scores:
    """The default rule's scores where each curve has its own autoregression, with no regard to the plot."""
    if task.has_series_in_groups:
        return _in_common(task, curves, by_noise, rule.PLACE * np.log(task.n))
    values = jointly(verdict(compared(task, curves))[1], len(curves))
    return Scores(dict(zip(sorted(curves), (values - values[0]).tolist())))


def jointly(judged: rule.Verdict, count: int) -> Vector:
    """The score of each of so many fits under its own autoregression, with the cycles if those count."""
    return np.where(np.isfinite(judged.by_noise), judged.jointly, np.inf).reshape(-1, count).min(0)


def _of_scales(task: Task, curves: Curves) -> Scores:
    """By what stands out in the residuals' sizes and, if that may change too, in the mean."""
    of_sizes = Scores(sizes.scores_of_each(task, curves))
    if not task.model.mean_changes:
        return of_sizes
    of_means = by_noise(task.of_the_mean, {k: sizes.of_the_mean(task, own)[1] for k, own in curves.items()})
    return _together([of_sizes, of_means], rule.PLACE * np.log(task.n))


def _of_shared(task: Task, selection: Selection, curves: Curves) -> Scores:
    rows = task.n / len(task.series.members)
    place = 2 if selection.rule == "aic" else np.log(rows) * (rule.PLACE if selection.rule == "auto" else 1)
    return _in_common(task, curves, lambda own, its: scores(own, selection, its), place)


def _in_common(task: Task, curves: Curves, score: Callable[[Task, Curves], Scores], place: float) -> Scores:
    """Independent responses or groups pay once for a break's place, and copies of one each pay in full."""
    apart = each_series(task, curves)
    residuals = [own.standardised(its[max(its)]) for own, its in apart]
    if task.groups:  # what they share shows at the times that they share
        times, members = np.unique(task.series.times.values, return_inverse=True)[1], task.series.members
        residuals = [np.bincount(times[rows], own, times.max() + 1) for rows, own in zip(members, residuals)]
    copies = shared_breaks.copies_among(np, np.array(residuals))
    return _together([score(*own) for own in apart], place, copies)


def each_series(task: Task, curves: Curves) -> list[tuple[Task, Curves]]:
    """The responses, or the groups, that each have a noise of their own; or else the whole."""
    tasks = task.groups if task.has_series_in_groups else task.parts
    split = {k: task.split(own) if task.has_series_in_groups else own.parts for k, own in curves.items()}
    return [(own, {k: parts[i] for k, parts in split.items()}) for i, own in enumerate(tasks)]


def _together(each: list[Scores], place: float, copies: float = 1.0) -> Scores:
    """The scores of quantities that share their breaks."""
    counts = np.array(sorted(set().union(*(own.values for own in each))))
    table = np.array([[own.values.get(k, np.inf) for k in counts] for own in each])
    values = dict(zip(counts.tolist(), shared_breaks.together(np, table, counts - 1, place, copies).tolist()))
    return Scores(values, any(own.by_plot for own in each), any(own.with_cycles for own in each))
