"""What the residuals say about the noise, and a curve's likelihood under it.

The noise is an autoregression whose size may drift along x, with normal or Student-t innovations. Each part
stays only if it lowers BIC, so plain noise gives the plain likelihood.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vega_jax._inference.noise import autoregression
from vega_jax._inference.noise.autoregression import Partials, Timeline
from vega_jax._inference.noise.noise_shape import FEWEST, Shape, best_shape, student
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._regression.model import LONG, are_many
from vega_jax._series.columns import Vector
from vega_jax._series.design import regress
from vega_jax._series.task import Task


class _Form(NamedTuple):
    """How the rows' noises depend on each other."""

    order: int
    shared: bool


_INDEPENDENT = _Form(0, False)


class Noise(NamedTuple):
    """One curve's noise."""

    deviance: float  # -2 log likelihood
    parameters: int  # besides one variance
    partials: Partials
    shared: bool  # whether the rows of one x have noise in common
    shape: Shape

    @property
    def bic(self) -> float:
        """The deviance, with the noise's own parameters charged."""
        return self.deviance + self.parameters * math.log(len(self.shape.sizes))

    @property
    def dependent(self) -> bool:
        return bool(len(self.partials)) or self.shared


def plain(task: Task, resid: WeightedResiduals, floor: float = 0.0) -> Noise:
    """Independent normal noise of one size."""
    deviance = task.n * (math.log(max(resid.rss, task.negligible_loss, floor) / task.n) + 1 + math.log(2 * math.pi))
    return Noise(deviance, 0, np.zeros(0), False, Shape(np.ones(task.n)))


def about(task: Task, resid: WeightedResiduals) -> Noise:
    """The noise about one curve."""
    return about_each(task, {0: resid}, min)[0]


def about_each(
    task: Task, resids: dict[int, WeightedResiduals], choose: Callable[[dict[int, Noise]], int]
) -> dict[int, Noise]:
    """The noise about a curve for each number of segments.

    Size and tails come from the one that `choose` takes at first and serve them all, so that K answers to the mean.
    """
    times = Timeline(task.series.x)
    first = {k: estimate(task, resid, times) for k, resid in resids.items()}
    pilot = choose(first)
    shape = shape_of(task, resids[pilot], times, first[pilot])
    return {k: estimate(task, resid, times, shape) for k, resid in resids.items()} if shape.parameters else first


def estimate(task: Task, resid: WeightedResiduals, times: Timeline, shape: Shape | None = None) -> Noise:
    """The best autoregression for noise of this shape, with the coefficients refitted under it."""
    simplest = plain(task, resid)
    if resid.rss <= task.negligible_loss:
        return simplest
    shape = shape or simplest.shape
    residuals = resid.values / shape.sizes
    partials = _partials(resid, times, residuals)
    order = autoregression.best_order(partials, len(times.firsts))
    may_share = times.ties >= FEWEST
    forms = {_Form(order, order > 0 and may_share), _Form(0, may_share), _INDEPENDENT}
    candidates = [
        _refit(task, resid, partials, times, shape, form) if shape.parameters or form != _INDEPENDENT else simplest
        for form in sorted(forms)
    ]
    return min(candidates, key=lambda noise: noise.bic)


def shape_of(task: Task, resid: WeightedResiduals, times: Timeline, noise: Noise) -> Shape:
    """The size and tails that best describe a curve's innovations."""
    level = Shape(np.ones(task.n))
    if resid.rss <= task.negligible_loss or task.is_working:
        return level
    innovations = times.whiten(resid.values, noise.partials)[0] if noise.dependent else resid.values
    rows = times.firsts if noise.shared else np.arange(task.n)
    return best_shape(rows, innovations[rows], resid.breaks, task.n)


def _partials(resid: WeightedResiduals, times: Timeline, residuals: Vector, order: int | None = None) -> Partials:
    """The residuals' partial autocorrelations, with the negative ones shrunk.

    Spare breaks leave residuals that alternate, and an autoregression that believed them would call for more.
    """
    partials = times.partials(times.between(residuals), times.highest_order if order is None else order)
    bias = 2 * (resid.parameters - resid.fixed) / len(times.firsts)
    return np.where(partials < 0, np.minimum(partials + bias * (1 + partials), 0), partials)


def _refit(
    task: Task, resid: WeightedResiduals, partials: Partials, times: Timeline, shape: Shape, form: _Form
) -> Noise:
    """Generalised least squares, reweighted for heavy tails. It corrects the residuals, so few digits are needed."""
    first = np.zeros(task.n, bool)
    first[times.firsts] = True
    classes: list[Any] = [~first, first] if form.shared else [slice(None)]  # each has a variance of its own

    def white(values: np.ndarray, partials: Partials) -> tuple[np.ndarray, float]:
        return (values, 0.0) if form == _INDEPENDENT else times.whiten(values, partials)

    def assess(residuals: Vector, partials: Partials) -> tuple[float, Vector, Vector]:
        innovations, log_determinant = white(residuals, partials)
        deviance = 2 * np.log(shape.sizes).sum() - 2 * log_determinant
        weights = np.empty(task.n)
        floor = task.negligible_loss / task.n
        for rows in classes:
            part, weights[rows] = student(innovations[rows], shape.degrees, floor)
            deviance += part
            if not times.shows_its_noise(resid.parameters):  # then a mean has at least the noise of its rows
                floor = max(floor, np.mean(innovations[rows] ** 2))
        return float(deviance), innovations, weights

    residuals = resid.values / shape.sizes
    partials = partials[: form.order]
    deviance, innovations, weights = assess(residuals, partials)
    # With more rows, least squares is as good as the generalised kind for any steady noise.
    if task.n <= LONG and not are_many(task.model, len(resid.breaks) + 1, task.n):
        design = resid.build_design().dense() / shape.sizes
        for _ in range(2 if shape.heavy else 1):
            residuals = residuals - regress(white(design, partials)[0], innovations, weights) @ design
            partials = _partials(resid, times, residuals, form.order)
            deviance, innovations, weights = assess(residuals, partials)
    return Noise(deviance, form.order + int(form.shared) + shape.parameters, partials, form.shared, shape)
