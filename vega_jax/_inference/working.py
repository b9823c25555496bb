"""A family near a fit: its dispersion, and the working response of IRLS, which the model of the noise can take."""

import dataclasses

import numpy as np
import scipy
from jaxtyping import Bool

from vega_jax._families import gaussian
from vega_jax._families._base import GLM, SPIKE
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

_CERTAIN = 1e-6  # the variance of a count, below which its row says nothing about the noise
_SNAP = 1e-7  # of y's range: residuals that differ by less are equal
_GROWTH_STEPS = 40
_SEEN = 2 * 2**0.5  # two standard errors of α, times the length of the growths


def about(task: Task, curve: Curve) -> tuple[Task, Curve]:
    """The working response near this curve, and the curve as its fit by least squares."""
    eta = curve.fitted(task.series)
    own = task_about(task, eta, curve.parameters - len(task.known))
    return own, curve._replace(model=own.model, loss=np.asarray(own.series.weights @ (own.series.y - eta) ** 2))


def task_about(task: Task, eta: Vector, parameters: int) -> Task:
    """The working response near this mean. Its residuals are Pearson's under a link, and otherwise normal scores."""
    sizes = np.ones(task.n)
    if isinstance(task.model.family, GLM):
        values, own = pearson(task, eta), weights(task, eta)
        if np.ptp(each := dispersions(task, eta, parameters)):
            sizes = np.sqrt(each / each.mean())
    else:
        values, own = _normal_scores(task, eta, parameters), task.series.weights
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    series = dataclasses.replace(
        task.series, y=eta + values / np.sqrt(own), weights=own, sizes=None, centred=True, precision=2.0**-52
    )
    return dataclasses.replace(task, series=series, model=model, tuning=None, fences=None, noise_sizes=sizes)


def unit(task: Task, eta: Vector, parameters: int) -> float:
    """The fall in the loss that is worth 1 in deviance, for independent noise about this mean."""
    series, family = task.series, task.model.family
    if family.least_squares:
        return float(series.weights @ (series.y - eta) ** 2 / task.n)
    if isinstance(family, GLM):
        return max(_pearsons(task, eta, 0), _least(task))
    assert task.tuning is not None
    return float(task.robust.efficiency(exact_residuals(task, eta), series.weights, task.tuning, parameters)[1])


def is_certain(task: Task, eta: Vector) -> Bool[np.ndarray, " n"]:
    """The rows whose counts a fit leaves in no doubt, as in a segment of zeros."""
    return task.series.multipliers * task.glm.information(np, eta, task.row_tuning) < _CERTAIN


def pearson(task: Task, eta: Vector) -> Vector:
    """Pearson's residuals."""
    series = task.series
    return np.where(is_certain(task, eta), 0, task.glm.standardised(np, series.y, series.weights, eta, task.row_tuning))


def overall(task: Task) -> Vector:
    """The one level of all the rows."""
    series = task.series
    total = series.weights.sum()
    return np.full(task.n, task.model.family.start(np, series.weights @ series.y / total, total, task.row_tuning))


def weights(task: Task, eta: Vector) -> Vector:
    """Of IRLS. A certain row would have none, and gets that at which a step to the overall level costs what it does."""
    level = overall(task)
    secants = np.maximum(task.row_losses(level), 1e-30) / (1 + np.square(eta - level))
    return np.where(
        is_certain(task, eta), secants, task.series.weights * task.glm.information(np, eta, task.row_tuning)
    )


def dispersion(task: Task, curve: Curve) -> float:
    """The variance of y, as a multiple of its variance function: Pearson's statistic over its degrees of freedom."""
    return _pearsons(task, curve.fitted(task.series), curve.parameters - len(task.known))


def _pearsons(task: Task, eta: Vector, parameters: int) -> float:
    values = pearson(task, eta)
    return float(values @ values / max((~is_certain(task, eta)).sum() - parameters, 1))


def _least(task: Task) -> float:
    """Counts vary at least as their family says."""
    return float(task.glm.least_dispersion * np.mean(task.series.weights / task.series.multipliers))


def dispersions(task: Task, eta: Vector, parameters: int, presumption: float = 0.0) -> Vector:
    """Each row's: the same for all, or 1 + α times the family's `growth`, whichever suits the residuals.

    The first must win by the `presumption`, in deviance.
    """
    least, open_ = _least(task), ~is_certain(task, eta)
    even = max(_pearsons(task, eta, parameters), least, task.negligible_loss / task.n)
    growth = task.glm.growth(eta, np.broadcast_to(task.series.multipliers, task.n))
    if growth is not None and not growth.any():  # one trial cannot vary more than its chance says
        return np.full(task.n, least)
    if growth is None or not np.ptp(growth):
        return np.full(task.n, even)
    # Small counts say little of α, and one event among few trials has a vast residual. So rows count by their growth.
    squares = pearson(task, eta)[open_] ** 2 * open_.sum() / max(open_.sum() - parameters, 1)
    rate, own = 0.0, growth[open_]
    for _ in range(_GROWTH_STEPS):  # Fisher scoring
        shares = own / (least + rate * own) / (least + rate * own)
        last, rate = rate, max(shares @ (squares - least) / max(shares @ own, 1e-300), 0)
        if abs(rate - last) <= 1e-3 * rate:
            break
    growing, deviances = least + rate * growth, task.row_losses(eta)[open_]
    if not np.isfinite(growing).all() or (even == least and rate * np.linalg.norm(own) < _SEEN * least):
        return np.full(task.n, even)
    gain = np.sum(np.log(even / growing[open_]) + deviances / even - deviances / growing[open_])
    return growing if gain > -presumption else np.full(task.n, even)


def exact_residuals(task: Task, eta: Vector) -> Vector:
    """Residuals times the square root of their weights, rounded so that those on the fit are 0."""
    series = task.series
    residuals = series.y - eta
    grain = _SNAP * (np.quantile(abs(residuals), 0.9) + 1e-3 * np.ptp(series.y)) or 1.0
    return np.round(residuals / grain) * grain * np.sqrt(series.weights)


def spike_size(task: Task, residuals: Vector) -> float:
    """The residual of a robust fit beyond which its size says nothing more about the noise."""
    sizes = abs(residuals)
    ordinary = sizes[sizes > _SNAP * sizes.mean()]
    return float(max(SPIKE * np.median(ordinary) if ordinary.size else 0, task.robust.quadratic_within(task.tuning)))


def _normal_scores(task: Task, eta: Vector, parameters: int) -> Vector:
    """Of the size at which least squares would be as uncertain as this loss is."""
    residuals = exact_residuals(task, eta)
    assert task.tuning is not None
    size = task.robust.efficiency(residuals, task.series.weights, task.tuning, parameters)[0]
    _, which, counts = np.unique(residuals, return_inverse=True, return_counts=True)
    scores = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / task.n)[which]
    return size * (scores - scores.mean())
