"""The working response of IRLS near a fit, so that one model of the noise serves every family."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool

from vega_jax._families import gaussian
from vega_jax._families._base import GLM, SPIKE
from vega_jax._inference import weighted_residuals
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

_CERTAIN = 1e-6  # the variance of a count, below which its row says nothing about the noise
_SNAP = 1e-7  # of y's range: residuals that differ by less are equal


class WorkingFit(NamedTuple):
    """The working response as a Gaussian task, and its curve.

    Their residuals are Pearson's under a link, and otherwise normal scores.
    """

    task: Task
    curve: Curve
    unit: float  # the fall in the true loss that is worth 1 in deviance


def about(task: Task, curve: Curve) -> WorkingFit:
    """The working fit near this curve."""
    series, family = task.series, task.model.family
    eta = curve.fitted(task.series)
    values, weights, unit = (_of_deviance if isinstance(family, GLM) else _of_residuals)(task, curve, eta)
    model = dataclasses.replace(task.model, family=gaussian.FAMILY)
    series = dataclasses.replace(
        series, y=eta + values / np.sqrt(weights), weights=weights, sizes=None, centred=True, precision=2.0**-52
    )
    own = dataclasses.replace(task, series=series, model=model, tuning=None, fences=None, is_working=True)
    return WorkingFit(own, curve._replace(model=model, loss=np.asarray(values @ values)), unit)


def residuals_of_each(task: Task, curves: dict[int, Curve]) -> tuple[Task, dict[int, WeightedResiduals]]:
    """A Gaussian task, and what each curve leaves of it.

    For another family, each further break shrinks the residuals as far as least squares would for the same evidence.
    """
    if task.model.family.least_squares:
        return task, {k: weighted_residuals.of_curve(task.series, curve) for k, curve in curves.items()}
    fits = {k: about(task, curve) for k, curve in curves.items()}
    resids = {}
    first = fits[min(curves)]
    rss = float(first.curve.loss)
    for k, own in sorted(fits.items()):
        if k - 1 in curves and abs(fall := float(curves[k - 1].loss - curves[k].loss)) > task.negligible_loss:
            rss /= max(1 + fall / max(task.n * own.unit, task.negligible_loss), 0.5)
        rss = 0.0 if curves[k].loss <= task.negligible_loss and not task.model.family.least_dispersion else rss
        resid = weighted_residuals.of_curve(own.task.series, own.curve)
        has_noise = resid.values @ resid.values > _CERTAIN * rss
        values = resid.values if has_noise else np.resize([1.0, 1.0, -1.0, -1.0], task.n)
        resids[k] = dataclasses.replace(resid, values=values * np.sqrt(rss / (values @ values)), rss=rss)
    return first.task, resids


def is_certain(task: Task, eta: Vector) -> Bool[np.ndarray, " n"]:
    """The rows whose counts a fit leaves in no doubt, as in a segment of zeros."""
    family = task.model.family
    assert isinstance(family, GLM)
    return task.series.multipliers * family.information(np, eta) < _CERTAIN


def dispersion(task: Task, curve: Curve) -> float:
    """The variance of y, as a multiple of its variance function: Pearson's statistic over its degrees of freedom."""
    eta = curve.fitted(task.series)
    values = _of_deviance(task, curve, eta)[0]
    free = (~is_certain(task, eta)).sum() - curve.parameters + len(task.known)
    return float(values @ values / max(free, 1))


def _of_deviance(task: Task, curve: Curve, eta: Vector) -> tuple[Vector, Vector, float]:
    series, family = task.series, task.model.family
    certain = is_certain(task, eta)
    assert isinstance(family, GLM)
    values = np.where(certain, 0, family.standardised(np, series.y, series.weights, eta, None))
    # A certain row would have no weight. It gets the one at which a step to the overall level costs what it truly does.
    total = series.weights.sum()
    overall = np.full(task.n, family.start(np, series.weights @ series.y / total, total, 1.0))
    secants = family.losses(np, series.y, None)(overall) / (1 + np.square(eta - overall))
    weights = series.weights * np.where(certain, secants, family.information(np, eta))
    least = family.least_dispersion * np.mean(series.weights / series.multipliers)
    return values, weights, max(values @ values / max((~certain).sum(), 1), least)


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


def _of_residuals(task: Task, curve: Curve, eta: Vector) -> tuple[Vector, Vector, float]:
    """Normal scores, of the size at which least squares would be as uncertain as this loss is."""
    weights, tuning = task.series.weights, task.tuning
    residuals = exact_residuals(task, eta)
    assert tuning is not None
    size, unit = task.robust.efficiency(residuals, weights, tuning, task.model.free_coefficients(curve.segments))
    _, which, counts = np.unique(residuals, return_inverse=True, return_counts=True)
    scores = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / task.n)[which]
    return size * (scores - scores.mean()), weights, float(unit)
