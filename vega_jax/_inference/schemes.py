"""From a fit's residuals to a scheme that a kernel can draw noise from, in float64 and the kernel's units."""

import statistics
from typing import Any, NamedTuple

import numpy as np

from vega_jax._inference import autoregression, noise
from vega_jax._inference.autoregression import Partials, Timeline
from vega_jax._inference.estimate import Estimate
from vega_jax._regression.resampling import Block, Scheme, Shuffle, Sieve, Times, Wild
from vega_jax._series.columns import Vector

NAMES = ("auto", "shuffle", "wild", "sieve", "block")

_VARIANTS = 32
_LAGS = 16
_DOUBT = 0.5  # of the partials' standard error that the variants span; the bias correction widens too
_LEAST_REACH = 15  # rows on each side of a break that draw from their neighbours
_NEIGHBOURHOOD = 3  # times as many rows as that to draw from
_MOST_LEVERAGE = 0.95
_MOST_MEMORY = 0.99
_FEWEST_BLOCKS = 4


class Resampling(NamedTuple):
    """Which scheme, and why."""

    name: str
    reason: str
    papers: bool = False  # the paper's shuffle, which draws no levels

    @property
    def serial(self) -> bool:
        """Whether it keeps the residuals' correlation."""
        return self.name in ("sieve", "block")


def pick(resample: str, estimate: Estimate) -> Resampling:
    """The scheme for the option `resample`."""
    if resample != "auto":
        return Resampling(resample, "as asked", papers=resample == "shuffle")
    if estimate.selection.iid:
        return Resampling("shuffle", 'picked because errors="iid"', papers=True)
    if estimate.noise.dependent:
        return Resampling("sieve", "picked because the residuals are correlated")
    if estimate.noise.shape.drifts:
        return Resampling("wild", "picked because the residuals vary in size")
    return Resampling("shuffle", "picked because the residuals look independent")


def build(resampling: Resampling, estimate: Estimate, rows: int, for_test: bool = False) -> Scheme:
    """The scheme, padded to `rows`. A test's statistic is studentised, so its sieve needs no variants."""
    if resampling.name == "shuffle":
        return _shuffle(estimate, rows, draw_levels=for_test or not resampling.papers)
    if resampling.name == "wild":
        return _wild(estimate, rows)
    if resampling.name == "block":
        return _block(estimate, rows)
    return _sieve(estimate, rows, doubt=0.0 if for_test else _DOUBT)


def _shuffle(estimate: Estimate, rows: int, draw_levels: bool) -> Shuffle:
    series, curve = estimate.series, estimate.curve
    bounds, root = curve.bounds(series), np.sqrt(series.weights)
    lengths = np.diff(bounds)
    segment = np.repeat(np.arange(curve.segments), lengths)
    values, levels = estimate.residuals / series.scale.y_unit * root, np.zeros(curve.segments)
    if draw_levels:
        values = (values - (np.bincount(segment, values) / lengths)[segment]) * _inflation(series.n, curve.parameters)
        sizes = np.sqrt(np.bincount(segment, values**2))
        levels = sizes * np.bincount(segment, root) / np.bincount(segment, root**2) / lengths
    return Shuffle(
        residuals=_pad(values, rows),
        sizes=_pad(1 / root, rows),
        starts=_pad(bounds[segment], rows, series.n),
        lengths=_pad(lengths[segment], rows, rows - series.n),
        segment=_pad(segment, rows),
        levels=_pad(levels, curve.segments),
    )


def _wild(estimate: Estimate, rows: int) -> Wild:
    series = estimate.series
    bounds, root = estimate.curve.bounds(series), np.sqrt(series.weights)
    starts, counts, reach = np.arange(series.n), np.ones(series.n, int), max(int(series.n**0.5), _LEAST_REACH)
    for before, at, after in zip(bounds, bounds[1:], bounds[2:]):
        first, last = max(at - _NEIGHBOURHOOD * reach, before), min(at + _NEIGHBOURHOOD * reach, after)
        left, right = slice(max(at - reach, before), at), slice(at, min(at + reach, after))
        starts[left], counts[left] = first, at - first
        starts[right], counts[right] = at, last - at
    shrinkage = np.sqrt(1 - np.minimum(_leverages(estimate), _MOST_LEVERAGE))
    values = estimate.residuals / series.scale.y_unit * root / shrinkage
    return Wild(_pad(values, rows), _pad(1 / root, rows), _pad(starts, rows), _pad(counts, rows, 1))


def _leverages(estimate: Estimate) -> Vector:
    design = estimate.curve.design(estimate.series) * np.sqrt(estimate.series.weights)
    design /= np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    return ((np.linalg.pinv(design @ design.T, 1e-12, hermitian=True) @ design) * design).sum(0)


class _Serial(NamedTuple):
    """Residuals of one size, seen as a series in time."""

    timeline: Timeline
    by_row: Vector
    by_time: Vector
    partials: Partials
    times: Times


def _serial(estimate: Estimate, rows: int) -> _Serial:
    series, found, timeline = estimate.series, estimate.noise, Timeline(estimate.series.x)
    by_row = noise.standardised(estimate.task, estimate.curve, found.shape) / series.scale.y_unit
    by_time = timeline.between(by_row)
    shared, sizes = 1 / np.sqrt(timeline.counts)[timeline.index], found.shape.sizes / np.sqrt(series.weights)
    times = Times(
        distinct=_count(len(by_time)),
        places=_pad(timeline.index, rows),
        sizes=_pad(sizes * shared, rows),
        within=_pad(sizes * (by_row - shared * by_time[timeline.index]), rows),
    )
    return _Serial(timeline, by_row, by_time, timeline.partials(by_time, max(len(found.partials), 1)), times)


def _block(estimate: Estimate, rows: int) -> Block:
    _, _, values, partials, times = _serial(estimate, rows)
    count, memory = len(values), min(abs(autoregression.memory(partials)), _MOST_MEMORY)
    # Carlstein's length for an AR(1) with this much memory, doubled since an interval needs little bias.
    length = 2 * (2 * memory / (1 - memory**2)) ** (2 / 3) * count ** (1 / 3)
    length = np.clip(length, 1 + len(partials), max(count // _FEWEST_BLOCKS, 1))
    inflation = _inflation(count, estimate.curve.parameters * (1 + memory) / (1 - memory))
    return Block(_pad((values - values.mean()) * inflation, rows), _count(length), times)


def _sieve(estimate: Estimate, rows: int, doubt: float) -> Sieve:
    timeline, by_row, by_time, partials, times = _serial(estimate, rows)
    count, curve = len(by_time), estimate.curve
    innovations = timeline.whiten(by_row, partials)[0][timeline.firsts]
    innovations = (innovations - innovations.mean()) * _inflation(count, curve.parameters + len(partials))
    # Fitting smooth columns takes the slowest part out of the residuals, and so lowers every partial autocorrelation.
    partials = partials + (curve.parameters - curve.model.fixed) * (1 + partials) / count
    partials[:1] += 2 * partials[:1] / count
    limit = 1 - 1 / count
    partials = np.clip(partials, -limit, limit)
    errors = np.sqrt((1 - partials**2) / (count * max(len(partials), 1)))
    polynomials: Any = np.zeros((_VARIANTS, _LAGS))
    for i in range(_VARIANTS):
        z = statistics.NormalDist().inv_cdf((i + 0.5) / _VARIANTS)
        variant = np.clip(partials + doubt * z * errors, -limit, limit)
        polynomials[i, : len(partials) + 1] = autoregression.polynomial(variant)
    return Sieve(_pad(innovations, rows), polynomials, times)


def _inflation(count: int, spent: float) -> float:
    """What restores the size of residuals from which `spent` parameters were estimated; at most √2."""
    return np.sqrt(count / max(count - spent, count / 2))


def _pad(values: np.ndarray, rows: int, fill: int = 0) -> Any:
    padded = np.concatenate([values, np.full(rows - len(values), fill, values.dtype)])
    return padded.astype(np.int32) if values.dtype.kind == "i" else padded


def _count(value: float) -> Any:
    return np.int32(value)
