"""Resampling for losses other than least squares: a normal score for each row, turned into a y or a residual."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from vega_jax._families._base import GLM, Observed
from vega_jax._inference import working
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.noise.noise_shape import best_shape
from vega_jax._inference.resampling import components, schemes
from vega_jax._inference.resampling.schemes import Resampling, padded
from vega_jax._regression.resampling import FURTHEST_SCORE, Independent, Mixed, ResidualsAt, Serial, ValuesAt
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve

Scores = Independent | Serial | Mixed

_SCORES = np.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, 1025)
_SAME = 1e-6


def build(resampling: Resampling, estimate: Estimate, mean: Curve, rows: int, for_test: bool) -> ValuesAt | ResidualsAt:
    """The scheme with the estimate's noise about this `mean`, padded to `rows`."""
    scores = _scores(resampling, estimate, rows, for_test)
    family, series = estimate.task.model.family, estimate.series
    if estimate.task.model.has_scales:
        return _standardised(estimate, mean, scores, rows)
    if not isinstance(family, GLM):
        return _residuals(estimate, scores, rows)
    means = mean.unlinked(mean.fitted(series))
    seen = Observed(series.y, estimate.curve.unlinked(estimate.curve.fitted(series)), estimate.task.row_tuning)
    drawn = family.distribution(
        means, _of_each_group(_dispersions, estimate), np.broadcast_to(series.multipliers, series.n), seen
    )
    tables: Any = [np.pad(table, [(0, rows - series.n), (0, 0)]) for table in drawn]
    return ValuesAt(scores, *tables)


def _scores(resampling: Resampling, estimate: Estimate, rows: int, for_test: bool) -> Scores:
    if not resampling.serial:
        return Independent(padded(np.ones(rows), rows))
    if not estimate.task.has_series_in_groups:
        return _serial(estimate.gaussian, rows, for_test)
    parts = components.of(estimate)
    loadings = np.array([own.loadings for own in parts])  # a row has several only of factors, which have one size
    each = [_serial(own.estimate, rows, for_test) for own in parts]
    return schemes.mixed(each, parts, loadings / np.linalg.norm(loadings, axis=0), rows)


def _of_each_group(function: Callable[[Estimate], Vector], estimate: Estimate) -> Vector:
    """A value for each row, from its own group's rows."""
    values = np.zeros(estimate.series.n)
    for own, rows in zip(estimate.groups or [estimate], estimate.series.members):
        values[rows] = function(own)
    return values


def _serial(gaussian: Estimate, rows: int, for_test: bool) -> Serial:
    """The working response's sieve, in units of its residuals' size."""
    series = gaussian.series
    if (sizes := gaussian.task.noise_sizes) is not None and np.ptp(sizes):  # the draws' own dispersions give those
        series = dataclasses.replace(series, weights=series.weights / sizes**2)
        task = dataclasses.replace(gaussian.task, series=series, noise_sizes=np.ones(series.n))
        curve = gaussian.curve._replace(loss=np.asarray(series.weights @ gaussian.residuals**2))
        gaussian = Estimate(task, gaussian.selection, curve)
    sieve = schemes.sieve(gaussian, rows, for_test)
    times = int(sieve.times.distinct)
    unit = series.scale.y_unit
    variance = max(float(gaussian.curve.loss), 1e-300) / max(series.n - gaussian.curve.parameters, series.n / 2)
    within = np.sum(series.weights * (unit * sieve.times.within[: series.n]) ** 2) / max(series.n - times, 1)
    within = min(within / variance, 1)
    # The sieve's noise is that of each x's mean, scaled to one row.
    of_means = variance * (within + (1 - within) * series.n / times)
    size = unit * np.std(sieve.innovations[:times]) * np.sqrt((1 - within) / of_means)
    if size < _SAME:  # nothing is left to be correlated
        size, within = _SAME, 1.0
    polynomials = sieve.polynomials / size
    return Serial(polynomials, sieve.times.places, Independent(padded(np.full(rows, np.sqrt(within)), rows)))


def _residuals(estimate: Estimate, scores: Scores, rows: int) -> ResidualsAt:
    series, curve = estimate.series, estimate.curve
    residuals = working.exact_residuals(estimate.task, curve.fitted(series))
    sizes = relative_sizes(estimate)
    sizes *= _of_each_group(_typical_size, estimate) / _typical_size(estimate)
    assert estimate.task.tuning is not None
    pool = estimate.task.robust.pool(residuals / sizes, estimate.task.tuning, curve.parameters)
    return ResidualsAt(scores, padded(sizes / np.sqrt(series.weights), rows), _quantiles(pool) / series.scale.y_unit)


def relative_sizes(estimate: Estimate) -> Vector:
    """Of a robust fit's noise along x, within each group. Their harmonic mean is 1, so they keep its pooled density."""
    return _of_each_group(_sizes, estimate)


def _sizes(estimate: Estimate) -> Vector:
    series, curve = estimate.series, estimate.curve
    residuals = working.exact_residuals(estimate.task, curve.fitted(series))
    spike = working.spike_size(estimate.task, residuals)
    sizes = best_shape(np, np.clip(residuals, -spike, spike), np.ones(series.n, bool), curve.bounds(series)).sizes
    return sizes * np.mean(1 / sizes)


def _typical_size(estimate: Estimate) -> Any:
    residuals = working.exact_residuals(estimate.task, estimate.curve.fitted(estimate.series))
    return np.minimum(abs(residuals), working.spike_size(estimate.task, residuals)).mean() + 1e-150


def _standardised(estimate: Estimate, mean: Curve, scores: Scores, rows: int) -> ResidualsAt:
    """The residuals of all the segments that vary make one pool, which keeps their tails."""
    series, model = estimate.series, mean.model
    assert mean.scales is not None and estimate.curve.scales is not None
    fitted = np.repeat(estimate.curve.scales, np.diff(estimate.curve.bounds(series)))
    varies = fitted > 0
    pool = (estimate.residuals * np.sqrt(series.weights))[varies] / fitted[varies] if varies.any() else np.zeros(1)
    quantiles = _quantiles(pool - pool.mean())
    chances = np.exp(-(_SCORES**2) / 2)
    quantiles /= np.sqrt(np.average(quantiles**2, weights=chances)) or 1
    lengths = np.diff(mean.bounds(series))
    spent = len(model.terms) if model.mean_changes else 0
    sizes = np.repeat(mean.scales * [schemes.inflation(length, spent) for length in lengths], lengths)
    return ResidualsAt(scores, padded(sizes / np.sqrt(series.weights), rows), quantiles / series.scale.y_unit)


def _quantiles(pool: Vector) -> Vector:
    return np.quantile(pool, scipy.special.ndtr(_SCORES), method="hazen")


def _dispersions(estimate: Estimate) -> Vector:
    """Each row's, for its own weight."""
    task, series, curve = estimate.task, estimate.series, estimate.curve
    each = working.dispersions(task, curve.fitted(series), curve.parameters - len(task.known))
    return np.maximum(each * series.multipliers / series.weights, task.model.family.least_dispersion)
