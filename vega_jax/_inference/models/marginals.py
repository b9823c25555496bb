"""Resampling for families other than the Gaussian: a normal score for each row, turned into a count or a residual."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from vega_jax._inference import schemes
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.models import stand_in
from vega_jax._inference.noise_shape import best_shape
from vega_jax._inference.schemes import Resampling, padded
from vega_jax._regression.resampling import FURTHEST_SCORE, CountsAt, Independent, ResidualsAt, Serial
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve

Table = Float[np.ndarray, "n values"]

_VALUES = 64  # that a count can take; where it has more, they are spread over its range
_QUANTILES = 1025
_KERNEL_POINTS = 15
_BELOW, _ABOVE = 5.5, 6  # standard deviations that those reach
_MOST_CORRELATION = 0.9  # between the trials of a row
_SAME = 1e-6


def build(resampling: Resampling, estimate: Estimate, mean: Curve, rows: int, for_test: bool) -> CountsAt | ResidualsAt:
    """The scheme with the estimate's noise about this `mean`, padded to `rows`."""
    scores = (
        _serial(estimate.gaussian, rows, for_test) if resampling.serial else Independent(padded(np.ones(rows), rows))
    )
    if estimate.series.sizes is None:
        return _residuals(estimate, scores, rows)
    return _counts(estimate, mean.unlinked(mean.fitted(estimate.series)), scores, rows)


def _serial(gaussian: Estimate, rows: int, for_test: bool) -> Serial:
    """The stand-in's sieve, in units of its residuals' size."""
    series, sieve = gaussian.series, schemes.sieve(gaussian, rows, for_test)
    times, unit = int(sieve.times.distinct), series.scale.y_unit
    variance = max(float(gaussian.curve.rss), 1e-300) / max(series.n - gaussian.curve.parameters, series.n / 2)
    within = np.sum(series.weights * (unit * sieve.times.within[: series.n]) ** 2) / max(series.n - times, 1)
    within = min(within / variance, 1)
    # The sieve's noise is that of each x's mean, scaled to one row.
    of_means = variance * (within + (1 - within) * series.n / times)
    size = unit * np.std(sieve.innovations[:times]) * np.sqrt((1 - within) / of_means)
    if size < _SAME:  # nothing is left to be correlated
        size, within = _SAME, 1.0
    polynomials = sieve.polynomials / size
    return Serial(polynomials, sieve.times.places, Independent(padded(np.full(rows, np.sqrt(within)), rows)))


def _residuals(estimate: Estimate, scores: Independent | Serial, rows: int) -> ResidualsAt:
    series, curve = estimate.series, estimate.curve
    residuals = stand_in.exact_residuals(estimate.task, curve.fitted(series))
    spike = stand_in.spike_size(estimate.task, residuals)
    sizes = best_shape(np.arange(series.n), np.clip(residuals, -spike, spike), curve.breaks, series.n).sizes
    pool = residuals / sizes
    if curve.model.family == "quantile" and estimate.task.tuning:  # it passes through a row for each coefficient
        pool = _smoothed(pool[np.argsort(abs(pool))[min(curve.parameters, series.n // 2) :]])
        pool = pool - np.quantile(pool, estimate.task.tuning)
    else:
        pool = pool * schemes.inflation(series.n, curve.parameters)
    shares = scipy.special.ndtr(np.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, _QUANTILES))
    quantiles = np.quantile(pool, shares, method="hazen") / series.scale.y_unit
    return ResidualsAt(scores, padded(sizes / np.sqrt(series.weights), rows), quantiles)


def _smoothed(pool: Vector) -> Vector:
    """Each value spread over a normal kernel, with Silverman's bandwidth.

    A quantile's error depends on the noise's density there, of which a few residuals give a ragged picture.
    """
    spread = min(pool.std(), np.ptp(np.quantile(pool, [0.25, 0.75])) / 1.349)
    kernel = scipy.special.ndtri((np.arange(_KERNEL_POINTS) + 0.5) / _KERNEL_POINTS)
    return np.add.outer(pool, 1.06 * spread * len(pool) ** -0.2 * kernel).ravel()


def _counts(estimate: Estimate, rates: Vector, scores: Independent | Serial, rows: int) -> CountsAt:
    sizes, binomial = np.asarray(estimate.series.sizes), estimate.task.model.family == "binomial"
    flipped = binomial & (rates > 0.5)  # the rarer outcome is the one that is counted
    rates = np.maximum(np.where(flipped, 1 - rates, rates), 1e-15)
    means, dispersions = rates * sizes, np.where(binomial & (sizes <= 1), 1, _dispersions(estimate))
    ratios = dispersions * (1 - rates * binomial)  # of the variance to the mean
    lowest = np.floor(np.maximum(means - _BELOW * np.sqrt(ratios * means), 0))
    highest = np.minimum(means + _ABOVE * (np.sqrt(ratios * means) + ratios), sizes if binomial else np.inf)
    few = binomial & (sizes < _VALUES)
    values = _grid(np.where(few, 0, lowest), np.where(few, 0, highest))
    between = (values[:, :-1] + values[:, 1:]) // 2  # the largest count that is drawn as the lower of two values
    below = _distribution(between, means[:, None], ratios[:, None])
    mixed = binomial & (dispersions > 1 + _SAME)
    for own, distribution in ((mixed & few, _beta_binomial), (mixed & ~few & (highest == sizes), _rounded_beta)):
        below[own] = distribution(between[own], sizes[own, None], rates[own, None], dispersions[own, None])
    thresholds = scipy.special.ndtri(np.where(binomial & (values[:, 1:] > sizes[:, None]), 1, np.clip(below, 0, 1)))
    # Flipped rows count down from their trials as the score falls.
    values = np.where(flipped[:, None], sizes[:, None] - values[:, ::-1], values)
    thresholds = np.where(flipped[:, None], -thresholds, thresholds)
    tables: Any = [np.pad(table, [(0, rows - len(sizes)), (0, 0)]) for table in (values / sizes[:, None], thresholds)]
    return CountsAt(scores, *tables)


def _grid(lowest: Vector, highest: Vector) -> Table:
    """The counts that can be drawn. They lie closer near 0, where a skewed distribution has its mass.

    Steps but the last are odd, so that as many counts round up as down.
    """
    even = np.linspace(np.sqrt(lowest), np.sqrt(np.maximum(highest, lowest + 1)), _VALUES, axis=1) ** 2
    shares = (even - even[:, :1]) / (even[:, -1:] - even[:, :1])
    skipped = np.maximum(np.floor(highest) - lowest - (_VALUES - 1), 0)[:, None]
    return lowest[:, None] + np.arange(_VALUES) + np.where(shares < 1, 2 * (shares * skipped // 2), skipped)


def _dispersions(estimate: Estimate) -> Vector:
    """Each row's, and at least 1: the same for all, or growing with the mean, whichever suits the residuals."""
    gaussian, series = estimate.gaussian, estimate.series
    overall, given = stand_in.dispersion(estimate.task, estimate.curve), series.weights / series.multipliers
    even = np.maximum(overall / given, 1)
    growing = 1 + (even - 1) * gaussian.series.weights / gaussian.series.weights.mean()
    squares = gaussian.leftover.values**2 / given
    return min(even, growing, key=lambda own: np.sum(np.log(own) + squares / own))


def _distribution(counts: Table, means: Table, ratios: Table) -> Table:
    """The chance of at most these counts: negative binomial, Poisson or binomial, as the variance's ratio says."""
    counts, means, ratios = np.broadcast_arrays(counts, means, ratios)
    wide, narrow, below = ratios > 1 + _SAME, ratios < 1 - _SAME, np.empty(counts.shape)
    even = ~(wide | narrow)
    below[even] = scipy.special.pdtr(counts[even], means[even])
    below[wide] = scipy.special.betainc(means[wide] / (ratios[wide] - 1), counts[wide] + 1, 1 / ratios[wide])
    failures = np.maximum(means[narrow] / (1 - ratios[narrow]) - counts[narrow], 1e-12)
    below[narrow] = scipy.special.betainc(failures, counts[narrow] + 1, ratios[narrow])
    return below


def _beta_binomial(counts: Table, trials: Table, shares: Table, dispersions: Table) -> Table:
    """The same for a few trials whose chance itself varies. The counts run from 0."""
    firmness = 1 / np.minimum((dispersions - 1) / (trials - 1), _MOST_CORRELATION) - 1
    failures, a, b = np.maximum(trials - counts, 0), shares * firmness, (1 - shares) * firmness
    logs = (
        scipy.special.betaln(counts + a, failures + b)
        - scipy.special.betaln(a, b)
        - scipy.special.betaln(counts + 1, failures + 1)
    )
    return np.cumsum(np.where(counts <= trials, np.exp(logs) / (trials + 1), 0), 1)


def _rounded_beta(counts: Table, trials: Table, shares: Table, dispersions: Table) -> Table:
    """The same for many such trials, whose share of successes is all but a beta variable."""
    firmness = 1 / np.minimum(dispersions / trials, _MOST_CORRELATION) - 1
    return scipy.special.betainc(shares * firmness, (1 - shares) * firmness, np.minimum((counts + 0.5) / trials, 1))
