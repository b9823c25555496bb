"""A quick, generous segmentation on the host, which tells whether a search for many breaks is worth its compiling.

In windows that double in width, a break is taken where it gains enough and the window holds none yet: the narrowest
over a threshold (Baranowski, Chen and Fryzlewicz, 2019).
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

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
from vega_jax._series.design import Design, design_at
from vega_jax._series.task import Task

_NARROWEST = 8  # rows
_SLIGHT = 0.1  # an autocorrelation
_NEAR_MOST = 2  # segments, which a short change would take
_SCREENED = np.array([0.6, 2, 6])  # times the penalty, in the variance of the steps between rows
_ROUGHNESS, _OF_KNOTS = 0.3, 0.6  # of its penalty, by which a proper search may beat a screening pass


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
    few = {k: curves[k] for k in sorted({min(curves), best, most})}
    each = [{k: own.parts[i] for k, own in few.items()} for i in range(len(task.parts))]
    return any(_screens_more(part, selection, own) for part, own in zip(task.parts, each))


def looks_independent(task: Task) -> bool:
    """Whether the noise seems so, with no cycle, wherever the breaks are."""
    starts = np.zeros(task.n, bool)
    if noise.of_steps(np, host.timeline(task.series), task.series.y, starts, 0) > _SLIGHT:
        return False
    return not (task.model.least_squares and not task.others and cycles.of(task).periods)


def _screens_more(task: Task, selection: Selection, curves: Curves) -> bool:
    last = task.standardised(curves[max(curves)])
    if last[1:] @ last[:-1] <= (last @ last) / np.sqrt(task.n):  # it leaves no runs
        return False
    if _finds_more(choice.compared(task, curves), selection):
        return True
    return isinstance(task.model.family, Robust) and _finds_more(_by_least_squares(task, curves), selection)


def _by_least_squares(task: Task, curves: Curves) -> Compared:
    """With spikes drawn in. A robust loss's scores do not tell how far the rows of a short segment lie from a fit."""
    fitted = curves[max(curves)].fitted(task.series)
    reach = working.spike_size(task, task.series.y - fitted)
    series = dataclasses.replace(task.series, y=np.clip(task.series.y, fitted - reach, fitted + reach))
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    task = dataclasses.replace(task, series=series, model=model, tuning=None, fences=None)
    return candidates.compared(task, [Trial.at(task, own.breaks, own.places) for own in curves.values()])


def _finds_more(found: Compared, selection: Selection) -> bool:
    known, most = len(found.resids), len(found.resids[-1].breaks) + 1
    first, model = found.resids[0], found.task.model
    penalty = (rule.PLACE + model.added_coefficients) * np.log(found.task.n)
    thresholds = _SCREENED * penalty * host.step_variance(first.values)
    each = {len(own): own for own in _breaks(first.values, model.degree > 0, thresholds)}
    further = [_at(found.task, first, each[count]) for count in sorted(each) if most - _NEAR_MOST <= count]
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
    allowance = (_OF_KNOTS if model.continuous else _ROUGHNESS) * penalty
    hoped = values[known:] - allowance * np.array([len(own.breaks) for own in further])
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


def _breaks(values: Vector, sloped: bool, thresholds: Vector) -> list[Int[np.ndarray, " breaks"]]:
    """Those of levels or lines in the order of the rows, for each least fall in the sum of squares."""
    n, width = len(values), _NARROWEST
    taken = np.zeros((len(thresholds), n + 1), bool)
    while width <= n:
        starts = np.minimum(np.arange(0, n - width // 2, width // 2), n - width)
        windows = np.lib.stride_tricks.sliding_window_view(values, width)[starts]
        left, right = _explained(windows, sloped), _explained(windows[:, ::-1], sloped)
        gains = left[:, :-1] + right[:, -2::-1] - left[:, -1:]
        rows = gains.argmax(1) + 1
        central = (rows > width // 4) & (rows <= 3 * width // 4)  # or else a neighbouring window sees it better
        before = np.cumsum(taken, 1)
        empty = before[:, starts + width - 1] == before[:, starts]
        which, window = np.nonzero(empty & central & (gains.max(1) > thresholds[:, None]))
        taken[which, (starts + rows)[window]] = True
        width *= 2
    return [np.flatnonzero(own) for own in taken]


def _explained(windows: Float[np.ndarray, "windows width"], sloped: bool) -> Float[np.ndarray, "windows width"]:
    """The squares that a level or a line explains of the rows up to each."""
    count = np.arange(1.0, windows.shape[1] + 1)
    sums = np.cumsum(windows, 1)
    if not sloped:
        return sums**2 / count
    moments = np.cumsum(windows * count, 1) - sums * (count + 1) / 2
    return sums**2 / count + moments**2 / np.maximum(count * (count**2 - 1) / 12, 0.5)
