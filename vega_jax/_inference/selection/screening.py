"""A quick, generous segmentation on the host, which tells whether a search for many breaks is worth its compiling.

In windows that double in width, a break is taken where it gains enough and the window holds none yet: the narrowest
over a threshold (Baranowski, Chen and Fryzlewicz, 2019).
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from vega_jax._common.arrays import marked, module_of
from vega_jax._families import gaussian
from vega_jax._families._base import Robust
from vega_jax._inference import sizes, working
from vega_jax._inference.noise import cycles, host, noise
from vega_jax._inference.selection import candidates, choice, criteria, rule
from vega_jax._inference.selection.candidates import Compared, Trial
from vega_jax._inference.selection.choice import Curves
from vega_jax._inference.selection.criteria import Selection
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.columns import Vector
from vega_jax._series.designs.blocks import Design, design_at
from vega_jax._series.task import Task

_NARROWEST = 8  # rows
_SLIGHT = 0.1  # an autocorrelation
NEAR_MOST = 2  # segments, which a short change would take
_SCREENED = 0.6, 2, 6  # times the penalty, in the variance of the steps between rows
_ROUGHNESS, _OF_KNOTS = 0.3, 0.6  # of its penalty, by which a proper search may beat a screening pass


def may_have_more(task: Task, selection: Selection, curves: Curves, best: int) -> bool:
    """Whether more segments than these curves have could score better than the `best` of them."""
    most = max(curves)
    if task.loss(curves[best]) <= task.negligible_loss:
        return False
    if best >= most - NEAR_MOST:
        return True
    if task.model.has_scales:
        return sizes.still_vary(task, curves[most]) or (
            task.model.mean_changes
            and _screens_more(
                task.of_the_mean, selection, {k: sizes.of_the_mean(task, c)[1] for k, c in curves.items()}
            )
        )
    few = {k: curves[k] for k in sorted({min(curves), best, most})}
    return any(_screens_more(part, selection, own) for part, own in choice.each_series(task, few))


def looks_independent(task: Task) -> bool:
    """Whether the noise seems so, with no cycle, wherever the breaks are."""
    starts = np.zeros(task.n, bool)
    if noise.of_steps(np, host.timeline(task.series), task.series.y, starts, 0) > _SLIGHT:
        return False
    return not (task.model.least_squares and not task.others and cycles.of(task).periods)


def has_runs(scores: Vector, n: Any) -> Bool[Any, ""]:
    """Whether a fit leaves any sign of further breaks."""
    return (scores[1:] * scores[:-1]).sum() > (scores**2).sum() / n**0.5


def allowance(task: Task) -> Any:
    """For each break, by which a proper search may beat a screening pass."""
    return (_OF_KNOTS if task.model.continuous else _ROUGHNESS) * _penalty(task)


def _penalty(task: Task) -> Any:
    return (rule.PLACE + task.model.added_coefficients) * task.xp.log(task.n)


def _screens_more(task: Task, selection: Selection, curves: Curves) -> bool:
    if not has_runs(task.standardised(curves[max(curves)]), task.n):
        return False
    if _finds_more(choice.compared(task, curves), selection):
        return True
    return isinstance(task.model.family, Robust) and _finds_more(_by_least_squares(task, curves), selection)


def _by_least_squares(task: Task, curves: Curves) -> Compared:
    """With spikes drawn in. A robust loss's scores do not tell how far the rows of a short segment lie from a fit."""
    series = dataclasses.replace(task.series, y=without_spikes(task, curves[max(curves)].fitted(task.series)))
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    task = dataclasses.replace(task, series=series, model=model, tuning=None, fences=None)
    return candidates.compared(task, [Trial.at(task, own.breaks, own.places) for own in curves.values()])


def without_spikes(task: Task, fitted: Vector) -> Vector:
    """y, with any drawn in towards this fit."""
    reach = working.spike_size(task, task.series.y - fitted)
    return task.xp.clip(task.series.y, fitted - reach, fitted + reach)


def _finds_more(found: Compared, selection: Selection) -> bool:
    known, most = len(found.resids), len(found.resids[-1].breaks) + 1
    first = found.resids[0]
    each = {own.sum(): np.flatnonzero(own) for own in screened(found.task, first.values)}
    further = [_at(found.task, first, each[count]) for count in sorted(each) if most - NEAR_MOST <= count]
    if not further:
        return False
    found = found._replace(resids=[*found.resids, *further], generous=known)
    if selection.rule == "auto":
        judged = choice.verdict(found)[1]
        if judged.wanders:  # then the plot has the say, however many the noise would allow
            return False
        values = choice.jointly(judged, len(found.resids))
    else:
        values = np.array(criteria.of_residuals(selection, found))
    hoped = values[known:] - allowance(found.task) * np.array([len(own.breaks) for own in further])
    return bool(hoped.min() < values[:known].min())


def _at(task: Task, unbroken: WeightedResiduals, breaks: np.ndarray) -> WeightedResiduals:
    """What jumps at these rows would leave, charged as the model's own breaks are."""
    model = dataclasses.replace(task.model, continuous=False, flat=())
    series = dataclasses.replace(task.series, weights=np.ones(task.n)) if task.noise_sizes is not None else task.series

    def design() -> Design:
        return design_at(series, model, breaks, series.x[breaks])

    values = design().projected_out(unbroken.values)
    parameters = unbroken.parameters + (len(breaks) - len(unbroken.breaks)) * (task.model.added_coefficients + 1)
    return WeightedResiduals(values, values @ values, breaks, parameters, unbroken.fixed, design)


def screened(task: Task, values: Vector) -> Bool[Any, "thresholds n"]:
    """The rows at which levels or lines start, for each least fall in the sum of squares. The series may be traced."""
    xp, n, rows, sloped = task.xp, task.n, len(values), task.model.degree > 0
    thresholds = np.array(_SCREENED) * _penalty(task) * host.step_variance(values, n)
    taken, width = xp.zeros((len(thresholds), rows), bool), _NARROWEST
    while width <= rows:
        starts = np.arange(0, rows - width // 2, width // 2)
        is_inside, starts = (starts < n - width // 2) & (width <= n), xp.clip(starts, 0, xp.maximum(n - width, 0))
        windows = values[starts[:, None] + np.arange(width)]
        left, right = _explained(windows, sloped), _explained(windows[:, ::-1], sloped)
        gains = left[:, :-1] + right[:, -2::-1] - left[:, -1:]
        splits = gains.argmax(1) + 1
        central = (splits > width // 4) & (splits <= 3 * width // 4)  # or else a neighbouring window sees it better
        before = xp.cumsum(taken, 1)
        empty = before[:, starts + width - 1] == before[:, starts]
        taken = marked(taken, starts + splits, empty & central & is_inside & (gains.max(1) > thresholds[:, None]))
        width *= 2
    return taken


def _explained(windows: Float[Any, "windows width"], sloped: bool) -> Float[Any, "windows width"]:
    """The squares that a level or a line explains of the rows up to each."""
    xp, count = module_of(windows), np.arange(1.0, windows.shape[1] + 1)
    sums = xp.cumsum(windows, 1)
    if not sloped:
        return sums**2 / count
    moments = xp.cumsum(windows * count, 1) - sums * (count + 1) / 2
    return sums**2 / count + moments**2 / np.maximum(count * (count**2 - 1) / 12, 0.5)
