"""From a fit's residuals to a scheme that a kernel can draw noise from."""

import statistics
from typing import Any

import jax
import numpy as np

from vega_jax._analysis import autoregression, curve, noise
from vega_jax._analysis.autoregression import Timeline
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.result import Fit
from vega_jax._analysis.task import Task
from vega_jax._regression.resample import Block, Scheme, Shuffle, Sieve, Times, Wild

NAMES = ("auto", "shuffle", "wild", "sieve", "block")

_VARIANTS = 32
_LAGS = 16
_DOUBT = 0.5  # of the partials' standard error that the variants span; the bias correction widens too


def pick(resample: str, fit: Fit) -> tuple[str, str]:
    """The scheme to use, and why."""
    if resample != "auto":
        return resample, "as asked"
    if fit._task.options.errors == "iid":
        return "shuffle", 'picked because errors="iid"'
    if fit._noise.dependent:
        return "sieve", "picked because the residuals are correlated"
    if fit._noise.shape.drifts:
        return "wild", "picked because the residuals vary in size"
    return "shuffle", "picked because the residuals look independent"


def build(name: str, fit: Fit, for_test: bool = False, papers: bool = False) -> Scheme:
    """The scheme, in float64 and the kernel's units.

    A test's statistic is studentised, so its sieve needs no variants. The paper's shuffle draws no levels.
    """
    task, fitted = fit._task, fit._curve
    n, bounds = task.n, np.array([0, *fitted.breaks, task.n])
    lengths, root = np.diff(bounds), np.sqrt(task.series.weights)
    estimated = task.model.free_coefficients(fitted.segments) + fitted.segments - 1

    def pad(values: np.ndarray, fill: Any = 0) -> Any:
        padded = np.concatenate([values, np.full(task.rows - len(values), fill, values.dtype)])
        return padded.astype(np.int32) if values.dtype.kind == "i" else padded

    residuals = curve.residuals(task, fitted) / task.scale.units[0]
    if name == "shuffle":
        segment = np.repeat(np.arange(fitted.segments), lengths)
        values, levels = residuals * root, np.zeros(fitted.segments)
        if not papers:
            values = (values - (np.bincount(segment, values) / lengths)[segment]) * np.sqrt(
                n / max(n - estimated, n / 2)
            )
            levels = (
                np.sqrt(np.bincount(segment, values**2))
                * np.bincount(segment, root)
                / np.bincount(segment, root**2)
                / lengths
            )
        places = pad(bounds[segment], n), pad(lengths[segment], task.rows - n), pad(segment)
        return Shuffle(pad(values), pad(1 / root), *places, levels)  # type: ignore[arg-type]
    if name == "wild":
        starts, counts, reach = np.arange(n), np.ones(n, int), max(int(n**0.5), 15)
        for before, at, after in zip(bounds, bounds[1:], bounds[2:]):
            left, right = max(at - 3 * reach, before), min(at + 3 * reach, after)
            near = slice(max(at - reach, before), at), slice(at, min(at + reach, after))
            starts[near[0]], counts[near[0]], starts[near[1]], counts[near[1]] = left, at - left, at, right - at
        values = residuals * root / np.sqrt(np.maximum(1 - _leverages(task, fitted), 0.05))
        return Wild(pad(values), pad(1 / root), pad(starts), pad(counts, 1))

    timeline, found = Timeline(task.series.x), fit._noise
    values = noise.standardised(task, fitted, found.shape) / task.scale.units[0]
    series, count = timeline.between(values), len(timeline.firsts)
    shared, sizes = 1 / np.sqrt(timeline.counts)[timeline.index], found.shape.sizes / root
    times: Any = (
        np.int32(count),
        pad(timeline.index),
        pad(sizes * shared),
        pad(sizes * (values - shared * series[timeline.index])),
    )
    partials = timeline.partials(series, max(len(found.partials), 1))
    if name == "block":
        # Carlstein's length for an AR(1) with this much memory, doubled since an interval needs little bias.
        memory = min(abs(1 - autoregression.polynomial(partials).sum()), 0.99)
        length = np.clip(
            2 * (2 * memory / (1 - memory**2)) ** (2 / 3) * count ** (1 / 3), 1 + len(partials), max(count // 4, 1)
        )
        inflated = (series - series.mean()) * np.sqrt(
            count / max(count - estimated * (1 + memory) / (1 - memory), count / 2)
        )
        return Block(pad(inflated), np.int32(length), Times(*times))  # type: ignore[arg-type]

    innovations = timeline.whiten(values, partials)[0][timeline.firsts]
    innovations = (innovations - innovations.mean()) * np.sqrt(
        count / max(count - estimated - len(partials), count / 2)
    )
    polynomials = np.zeros((_VARIANTS, _LAGS))
    # Fitting smooth columns takes the slowest part out of the residuals, and so lowers every partial autocorrelation.
    partials = partials + (estimated - task.model.fixed) * (1 + partials) / count
    partials[:1] += 2 * partials[:1] / count
    limit = 1 - 1 / count
    for i in range(_VARIANTS):
        z = 0.0 if for_test else statistics.NormalDist().inv_cdf((i + 0.5) / _VARIANTS)
        variant = np.clip(partials, -limit, limit)
        variant = np.clip(
            variant + _DOUBT * z * np.sqrt((1 - variant**2) / (count * max(len(partials), 1))), -limit, limit
        )
        polynomials[i, : len(partials) + 1] = autoregression.polynomial(variant)
    return Sieve(pad(innovations), polynomials, Times(*times))  # type: ignore[arg-type]


def _leverages(task: Task, fitted: Curve) -> np.ndarray:
    design = curve.design(task, fitted) * np.sqrt(task.series.weights)
    design /= np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    return ((np.linalg.pinv(design @ design.T, 1e-12, hermitian=True) @ design) * design).sum(0)


def in_dtype(scheme: Scheme, dtype: Any) -> Scheme:
    """The scheme with its floats in another precision."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, scheme)
