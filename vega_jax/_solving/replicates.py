"""Running a kernel on resampled copies of a fitted series."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from vega_jax._common.contexts import on_cpu
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling import marginals, schemes
from vega_jax._inference.resampling.schemes import Resampling
from vega_jax._optimize.streams import Stream
from vega_jax._regression import kernels, memory
from vega_jax._regression.choice.request import Request
from vega_jax._regression.choice.rules import choose
from vega_jax._regression.choice.thresholds import Effort
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.kernels import Population, Replicate
from vega_jax._regression.resampling import Scheme, Subjects
from vega_jax._regression.searches.interface import Plan
from vega_jax._regression.settings import Settings
from vega_jax._runtime import batches
from vega_jax._runtime.programs import Kernel
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series
from vega_jax._solving import padding

# What float32 needs: noise beside the mean's range, a segment's width beside x's, and a weight beside the largest.
_LEAST_NOISE, _LEAST_WIDTH, _LEAST_WEIGHT = 2e-3, 1e-5, 1e-6
_BRIEF_ROWS = 512  # up to which replicates take less time than their program does to compile


def plan_for(estimate: Estimate, settings: Settings, segments: int, effort: Effort, for_test: bool = False) -> Plan:
    """How replicates are searched for up to `segments` segments."""
    task, breaks = estimate.task, estimate.curve.breaks
    rows = padding.rows_for(task.n, replicates=True)
    request = Request(settings, task.model, segments, rows, task.min_size, effort, on_cpu=on_cpu())
    if segments == estimate.curve.segments and estimate.has_many and not for_test:
        request = request._replace(alone=True, prefixes_resolve=padding.prefixes_resolve(task))
    plan = choose(request._replace(sums_resolve=padding.sums_resolve(task), known=padding.known(task)))
    expected = np.append(breaks, np.full(segments, task.n))[: segments - 1].astype(np.int32)
    return dataclasses.replace(plan, search=plan.search.near(expected))


def scheme_for(resampling: Resampling, estimate: Estimate, mean: Curve, for_test: bool = False) -> Scheme:
    """How to draw the estimate's noise about `mean`. Responses take the same draws, which keeps their correlation."""
    rows = padding.rows_for(estimate.task.n, replicates=True)
    if not estimate.task.model.least_squares and resampling.name != "subject":
        return marginals.build(resampling, estimate, mean, rows, for_test)
    each = [schemes.build(resampling, part, rows, for_test) for part in estimate.parts]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each) if estimate.task.others else each[0]


def population(
    estimate: Estimate, mean: Curve, settings: Settings, plan: Plan, scheme: Scheme, stream: Stream
) -> Population:
    """What replicates share: the estimate's noise about `mean`, and how they are searched."""
    task = estimate.task
    cuts = task.cuts(plan.rows, plan.capacity if plan.search.every_count else 1)
    reweights = isinstance(scheme, Subjects)
    wide = settings.method == "exact" or plan.search.wide or reweights or not _fits_float32(estimate, cuts)
    dtype = np.float64 if wide else np.float32
    scheme = jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, scheme)
    means = None if reweights else [_centre(part.series, own) for part, own in zip(task.parts, mean.parts)]
    return Population(plan, stream, padding.all_data(task, plan.rows, dtype, means), cuts, scheme)


def _centre(series: Series, mean: Curve) -> Vector:
    """What draws are added to. Under a link they are the whole of y."""
    return mean.fitted(series) if series.centred else np.zeros(series.n)


def item_bytes(shared: Population) -> int:
    """The memory that one replicate needs."""
    return memory.working_bytes(
        shared.plan, shared.data.y.dtype.itemsize, shares_x=not isinstance(shared.scheme, Subjects)
    )


def run(kernel: Kernel, shared: Population, numbers: range, job: str | None = None, attempts: range = range(1)) -> Any:
    """A kernel's result for each of these replicates, in one attempt after another. A `job` shows a bar."""
    search = shared.plan.search
    return batches.run(
        kernel,
        shared,
        lambda indices: Replicate(numbers.start + indices % len(numbers), attempts.start + indices // len(numbers)),
        len(attempts) * len(numbers),
        item_bytes(shared),
        wide=shared.data.y.dtype == np.float64,
        cpu_batch=search.cpu_batch,
        brief=shared.plan.rows <= (_BRIEF_ROWS if search.proved else 2 * _BRIEF_ROWS),
        progress=(job, "replicates") if job else None,
    )


def sample(estimate: Estimate, scheme: Scheme, stream: Stream, number: int) -> Vector:
    """One replicate's y at every usable row, in the user's units. Rows that were set aside keep their own."""
    if estimate.task.others:
        each = [jax.tree.map(operator.itemgetter(i), scheme) for i in range(len(estimate.parts))]
        return np.stack([sample(part, own, stream, number) for part, own in zip(estimate.parts, each)], -1)
    series = estimate.series
    noise = _drawn(scheme, stream, number)[: series.n]
    y = series.usable.y.copy()
    y[series.kept] = _centre(series, estimate.curve) + noise * series.scale.y_unit
    y = y if series.sizes is None else np.round(y * series.sizes, 6)
    return y[np.lexsort([series.usable.rows, series.usable.x])]  # rows of one x, in the caller's order


def subject_counts(estimate: Estimate, scheme: Scheme, stream: Stream, number: int) -> Int[np.ndarray, " subjects"]:
    """How often each subject is in one replicate."""
    subjects = estimate.series.structure.subjects
    assert subjects
    own = jax.tree.map(operator.itemgetter(0), scheme) if estimate.task.others else scheme
    counts = np.zeros(len(subjects.levels), int)
    counts[subjects.codes] = np.round(_drawn(own, stream, number)[: estimate.series.n])
    return counts


def _drawn(scheme: Scheme, stream: Stream, number: int) -> Vector:
    shared = stream, scheme
    return batches.run(kernels.draw, shared, lambda first: first + np.int32(number), 1, 1, wide=True, cpu_batch=0)[0]


def _fits_float32(estimate: Estimate, cuts: Cuts) -> bool:
    """Whether rounding x and y to float32 stays far below the noise, and leaves the shortest segment its width."""
    series, curve, x = estimate.series, estimate.curve, estimate.series.x
    if curve.model.fixed or curve.others or not (curve.model.straight and curve.model.plain):
        return False
    noise = np.sqrt(curve.loss / series.weights.sum())
    reach = max(np.ptp(series.y), np.abs(curve.slopes).max() * np.ptp(x) / 10)
    ends = np.asarray(cuts.earliest[: series.n])
    widths = (x[np.minimum(ends, series.n) - 1] - x)[ends <= series.n]
    narrow = curve.model.degree and widths.min(initial=np.inf) < _LEAST_WIDTH * np.ptp(x)
    light = series.weights.min() <= _LEAST_WEIGHT * series.weights.max()
    return bool(noise > _LEAST_NOISE * reach and not narrow and not light)
