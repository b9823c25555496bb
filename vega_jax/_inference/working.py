"""A family near a fit: its dispersion, and the working response of IRLS, which the model of the noise can take.

What takes a mean, and not a curve, serves a traced series too.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool

from vega_jax._common.arrays import median, quantile, special_functions, until_done, when
from vega_jax._families import gaussian
from vega_jax._families._base import GLM, SPIKE
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.rounding import resolution
from vega_jax._series.task import Task

_CERTAIN = 1e-6  # the variance of a count, below which its row says nothing about the noise
_SNAP = 1e-7  # of y's range: residuals that differ by less are equal
_ROUNDING = 100  # in the last digit, for floats that cannot show so little
_GROWTH_STEPS = 40
_TINY = 1e-37
_FEW_STEPS = 2.01  # of y, that a segment may rise by and still be held to the values that y takes
_SEEN = 2 * 2**0.5  # two standard errors of α, times the length of the growths


def about(task: Task, curve: Curve) -> tuple[Task, Curve]:
    """The working response near this curve, and the curve as its fit by least squares."""
    eta = curve.fitted(task.series)
    own = task_about(task, eta, curve.parameters - len(task.known))
    return own, curve._replace(model=own.model, loss=np.asarray(own.series.weights @ (own.series.y - eta) ** 2))


def task_about(task: Task, eta: Vector, parameters: int) -> Task:
    """The working response near this mean. Its residuals are Pearson's under a link, and otherwise normal scores."""
    xp = task.xp
    sizes = xp.ones(len(eta))
    if isinstance(task.model.family, GLM):
        values, own = pearson(task, eta), weights(task, eta)
        each = dispersions(task, eta, parameters)
        sizes = when(xp.ptp(each) > 0, lambda: xp.sqrt(each / _mean(task, each)), sizes)
    else:
        values, own = _normal_scores(task, eta, parameters), task.series.weights
    y = eta + values / xp.sqrt(xp.where(task.series.real, own, 1))
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    precision = float(np.finfo(y.dtype).eps)
    series = dataclasses.replace(task.series, y=y, weights=own, sizes=None, centred=True, precision=precision)
    return dataclasses.replace(task, series=series, model=model, tuning=None, fences=None, noise_sizes=sizes)


def unit(task: Task, eta: Vector, parameters: int) -> Any:
    """The fall in the loss that is worth 1 in deviance, for independent noise about this mean."""
    series, family = task.series, task.model.family
    if family.least_squares:
        return (series.weights * (series.y - eta) ** 2).sum() / task.n
    if isinstance(family, GLM):
        return series.xp.maximum(_pearsons(task, eta, 0), _least(task))
    return task.robust.efficiency(task.xp, exact_residuals(task, eta), series.weights, task.tuning, parameters)[1]


def is_certain(task: Task, eta: Vector) -> Bool[np.ndarray, " n"]:
    """The rows whose counts a fit leaves in no doubt, as in a segment of zeros; and any padding."""
    series = task.series
    return (series.multipliers * task.glm.information(series.xp, eta, task.row_tuning) < _CERTAIN) | ~series.real


def pearson(task: Task, eta: Vector) -> Vector:
    """Pearson's residuals."""
    series, xp = task.series, task.xp
    return xp.where(is_certain(task, eta), 0, task.glm.standardised(xp, series.y, series.weights, eta, task.row_tuning))


def overall(task: Task) -> Vector:
    """The one level of all the rows."""
    series, xp = task.series, task.xp
    total = series.weights.sum()
    mean = (series.weights * series.y).sum() / total
    return xp.full(len(series.y), task.model.family.start(xp, mean, total, task.row_tuning))


def weights(task: Task, eta: Vector) -> Vector:
    """Of IRLS. A certain row would have none, and gets that at which a step to the overall level costs what it does."""
    series, xp, certain = task.series, task.xp, is_certain(task, eta)

    def with_secants() -> Vector:
        level = overall(task)
        secants = xp.maximum(task.row_losses(level), 1e-30) / (1 + xp.square(eta - level))
        return xp.where(certain & series.real, secants, own)

    own = series.weights * task.glm.information(xp, eta, task.row_tuning)
    return when(certain & series.real, with_secants, own)


def dispersion(task: Task, curve: Curve) -> float:
    """The variance of y, as a multiple of its variance function: Pearson's statistic over its degrees of freedom."""
    return float(_pearsons(task, curve.fitted(task.series), curve.parameters - len(task.known)))


def _pearsons(task: Task, eta: Vector, parameters: int) -> Any:
    return (pearson(task, eta) ** 2).sum() / task.xp.maximum((~is_certain(task, eta)).sum() - parameters, 1)


def _mean(task: Task, values: Vector) -> Any:
    return (values * task.series.real).sum() / task.n


def _least(task: Task) -> Any:
    """Counts vary at least as their family says."""
    return task.glm.least_dispersion * _mean(task, task.series.weights / task.series.multipliers)


def dispersions(task: Task, eta: Vector, parameters: int, presumption: Any = 0.0) -> Vector:
    """Each row's: the same for all, or 1 + α times the family's `growth`, whichever suits the residuals.

    The first must win by the `presumption`, in deviance.
    """
    xp, least, open_ = task.xp, _least(task), ~is_certain(task, eta)
    even = xp.maximum(xp.maximum(_pearsons(task, eta, parameters), least), task.negligible_loss / task.n)
    growth = task.glm.growth(xp, eta, xp.broadcast_to(task.series.multipliers, eta.shape))
    if growth is None:
        return xp.full(len(eta), even)
    growth = xp.where(task.series.real, growth, growth[0])

    def unless_even_suits() -> Vector:
        # Small counts say little of α, and one event among few trials has a vast residual. So rows count by growth.
        squares, own = pearson(task, eta) ** 2 * open_.sum() / xp.maximum(open_.sum() - parameters, 1), growth * open_

        def scoring_step(_: Any, last: Any) -> tuple[Any, Any]:
            shares = own / (least + last * own) / (least + last * own)
            rate = xp.maximum((shares * (squares - least)).sum() / xp.maximum((shares * own).sum(), _TINY), 0)
            return rate, abs(rate - last) <= 1e-3 * rate

        rate = until_done(xp, scoring_step, 0 * even, _GROWTH_STEPS)
        growing = least + rate * growth
        unseen = (even == least) & (rate * xp.sqrt((own**2).sum()) < _SEEN * least)

        def gain() -> Any:
            deviances = task.row_losses(eta)
            return ((xp.log(even / growing) + deviances / even - deviances / growing) * open_).sum()

        return xp.where(when(xp.isfinite(growing).all() & ~unseen, gain, -np.inf) > -presumption, growing, even)

    # One trial cannot vary more than its chance says.
    return when(xp.ptp(growth) > 0, unless_even_suits, xp.full(len(eta), xp.where(growth.any(), even, least)))


def exact_residuals(task: Task, eta: Vector) -> Vector:
    """Residuals times the square root of their weights, rounded so that those on the fit are 0."""
    series, xp = task.series, task.xp
    residuals = series.y - eta
    snap = max(_SNAP, _ROUNDING * np.finfo(residuals.dtype).eps)
    grain = snap * (quantile(xp, abs(residuals), series.real, 0.9) + 1e-3 * xp.ptp(series.y))
    grain = xp.where(grain > 0, grain, 1)
    return xp.round(residuals / grain) * grain * xp.sqrt(series.weights)


def coarse_step(task: Task, curve: Curve) -> float:
    """What y was rounded to, where that moves a fitted quantile by more than sampling does; otherwise 0."""
    if not task.model.family.is_quantile or not (step := float(resolution(task.series))):
        return 0.0
    eta, firsts = curve.fitted(task.series), curve.bounds(task.series)[:-1]
    rises = np.maximum.reduceat(eta, firsts) - np.minimum.reduceat(eta, firsts)
    is_held = (
        np.count_nonzero(exact_residuals(task, eta) == 0) > 2 * curve.parameters or rises.min() < _FEW_STEPS * step
    )
    # A step, in standard errors, is the rows in it over the standard deviation of the number below the quantile.
    in_a_step = np.count_nonzero(abs(task.series.y - eta) <= step / 2) - curve.parameters
    tau: Any = task.tuning
    return step * bool(is_held and in_a_step**2 > curve.segments * task.n * tau * (1 - tau))


def spike_size(task: Task, residuals: Vector) -> Any:
    """The residual of a robust fit beyond which its size says nothing more about the noise."""
    xp, sizes = task.xp, abs(residuals)
    ordinary = sizes > max(_SNAP, _ROUNDING * np.finfo(sizes.dtype).eps) * sizes.sum() / task.n
    typical = when(ordinary, lambda: median(xp, sizes, ordinary), 0.0)
    return xp.maximum(SPIKE * typical, task.robust.quadratic_within(task.tuning))


def _normal_scores(task: Task, eta: Vector, parameters: int) -> Vector:
    """Of the size at which least squares would be as uncertain as this loss is."""
    xp, real, residuals = task.xp, task.series.real, exact_residuals(task, eta)
    size = task.robust.efficiency(xp, residuals, task.series.weights, task.tuning, parameters)[0]
    order = xp.argsort(xp.where(real, residuals, np.inf))
    ordered = xp.where(real, residuals[order], np.inf)
    ranks = (xp.searchsorted(ordered, ordered, "left") + xp.searchsorted(ordered, ordered, "right"))[xp.argsort(order)]
    scores = special_functions(xp).ndtri(xp.where(real, ranks / 2 / task.n, 0.5))
    return size * (scores - _mean(task, scores)) * real
