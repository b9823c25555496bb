"""The model of the noise, for one task's residuals in NumPy."""

import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from vega_jax._common.arrays import median, module_of
from vega_jax._inference import weighted_residuals
from vega_jax._inference.noise import noise, subjects
from vega_jax._inference.noise.autoregression import Partials, Timeline
from vega_jax._inference.noise.noise import PERSISTENT, Fits, Noise, Refit, Stack, Whitened
from vega_jax._inference.noise.noise_shape import Shape
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._regression.model import LONG
from vega_jax._series.columns import Vector
from vega_jax._series.designs.blocks import regress
from vega_jax._series.series import Series
from vega_jax._series.task import Task

S = TypeVar("S")
T = TypeVar("T")

_MOST_DENSE = 64  # columns
_THREADS = 2
_MEDIAN_SQUARED_STEP = 0.91  # in normal noise of size 1

_timelines: weakref.WeakKeyDictionary[Series, Timeline] = weakref.WeakKeyDictionary()


def timeline(series: Series) -> Timeline:
    """Worked out once, since many ask. Subjects have a model of their own."""
    if series not in _timelines:
        has_none = series.structure.subjects or series.structure.unordered
        _timelines[series] = Timeline.of_unrelated(series.n) if has_none else Timeline.of(series.times.values)
    return _timelines[series]


def for_each(series: Series, function: Callable[[S], T], items: Iterable[S]) -> list[T]:
    """In threads, if the series is long enough to repay them."""
    if series.n <= LONG:
        return [*map(function, items)]
    with ThreadPoolExecutor(_THREADS) as pool:
        return [*pool.map(function, items)]


def plain_deviance(rss: Any, n: Any) -> Any:
    """Under independent normal noise of one size."""
    return n * (module_of(rss).log(rss / n) + 1 + math.log(2 * math.pi))


def stacked(resids: Sequence[WeightedResiduals], negligible_loss: float) -> Fits:
    """As the model takes them."""
    values, parameters, fixed = map(np.array, zip(*((own.values, own.parameters, own.fixed) for own in resids)))
    return Fits(values, parameters, fixed, np.float64(negligible_loss / values.shape[1]))


def shape_beside(task: Task, resid: WeightedResiduals, negligible_loss: float) -> Shape:
    """The noise's size and tails. A working response has those that its family gives."""
    times, given = timeline(task.series), task.noise_sizes
    if task.series.structure.subjects:
        return Shape(np.ones(task.n))
    if given is not None and not times.are_few:
        return Shape(given)
    fits, bounds = stacked([resid], negligible_loss), np.array([0, *resid.breaks, task.n])
    found = noise.shape_beside(np, times, fits, np.int32(0), bounds, task.weighted_resolution)
    return found if given is None else Shape(given, may_share=found.may_share)


def about_each(
    series: Series, resids: Sequence[WeightedResiduals], negligible_loss: float, shape: Shape, held: Partials | None
) -> Noise:
    """The noise of this shape about each fit. Long ones are taken one at a time, which spares memory and time."""
    times = timeline(series)
    if series.structure.subjects:
        closest = plain_deviance(max(min(own.rss for own in resids), negligible_loss), series.n)
        none = np.zeros(len(resids), int)
        deviances = closest + subjects.chi_squares(series, resids, negligible_loss)
        return Noise(deviances, none, np.zeros((len(resids), 0)), none > 0, shape)

    def about_some(some: Sequence[WeightedResiduals]) -> Noise:
        return noise.about_each(np, times, stacked(some, negligible_loss), shape, _refit(series, some), held)

    if series.n <= LONG:
        return about_some(resids)
    each = [own[:-1] for own in for_each(series, lambda own: about_some([own]), resids)]
    return Noise._make([*map(np.concatenate, zip(*each)), shape])


def about(task: Task, resid: WeightedResiduals) -> Noise:
    """The noise about one fit, with as many partials as its order."""
    shape = shape_beside(task, resid, task.negligible_loss)
    found = about_each(task.series, [resid], task.negligible_loss, shape, None).at(0)
    return found._replace(partials=np.trim_zeros(found.partials, "b"))


def step_variance(values: Vector, n: Any = None) -> Any:
    """The variance of independent noise, from the steps between the first `n` values, which few breaks disturb."""
    xp, n = module_of(values), len(values) if n is None else n
    steps, counted = xp.diff(values), xp.arange(1, len(values)) < n
    squares = (steps - median(xp, steps, counted)) ** 2 * counted
    typical, mean = median(xp, squares, counted) / _MEDIAN_SQUARED_STEP, squares.sum() / (n - 1) / 2
    return xp.where(typical > 1e-12 * mean, typical, mean)[()]


def rough_variance(task: Task) -> float:
    """Of the noise, before any break is known: from the steps between rows; or if it is persistent, in the long run."""
    values = weighted_residuals.unbroken(task.series, task.model).values
    variance = step_variance(values)
    autocorrelation = noise.of_steps(np, timeline(task.series), values, np.zeros(task.n, bool), 0)
    if autocorrelation > PERSISTENT:
        variance *= (1 + autocorrelation) / max(1 - autocorrelation, 1e-6) ** 2
    return max(min(variance, values.var()), task.negligible_loss)


def _refit(series: Series, resids: Sequence[WeightedResiduals]) -> Refit:
    """A step of generalised least squares for these fits. It corrects their residuals, so few digits are needed.

    With many rows or columns the step ignores the autoregression. Least squares is then about as good.
    """
    times = timeline(series)

    def one(resid: WeightedResiduals, values: np.ndarray, found: Noise, *white: np.ndarray) -> np.ndarray:
        innovations, weights = white
        if series.n > LONG and not found.shape.heavy and (found.shape.sizes == 1).all():
            return values
        design = resid.build_design().weighted(1 / found.shape.sizes)
        if found.dependent and series.n <= LONG and design.size <= _MOST_DENSE:
            columns = design.dense()
            return values - regress(times.whiten(np, columns, found.partials)[0], innovations, weights) @ columns
        roots = np.ones(series.n) if found.shared else np.sqrt(weights)
        return design.weighted(roots).projected_out(roots * values) / roots

    def step(now: Whitened, needed: np.ndarray) -> Stack:
        each = enumerate(zip(resids, now.residuals, now.innovations, now.weights))
        return np.array(
            [
                one(resid, values, now.noise.at(i), *white) if needed[i] else values
                for i, (resid, values, *white) in each
            ]
        )

    return step
