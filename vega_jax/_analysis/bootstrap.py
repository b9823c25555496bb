"""`bootstrap`: resample a fit's residuals, and search every replicate afresh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vega_jax._analysis import curve, engine, schemes, searches
from vega_jax._analysis.intervals import Bootstrap
from vega_jax._analysis.result import Fit
from vega_jax._analysis.task import host_stream
from vega_jax._optimize.base import check_choice, check_count
from vega_jax._optimize.streams import Key, Stream
from vega_jax._regression import kernels
from vega_jax._regression.plan import BATCHED, Plan
from vega_jax._regression.resample import Scheme

MOST_REPLICATES = 1_000_000


def bootstrap(
    fit: Fit, replicates: int = 5000, resample: str = "auto", key: Key = 0, *, progress: bool = False
) -> Bootstrap:
    """Refit the same number of segments to resampled series, in batches on every core, device and host.

    `resample` is "shuffle" (the paper's: within each segment), "wild" for unequal variance, "sieve" or "block"
    for serial correlation, or "auto", which picks from the residuals. Replicate i depends on the key and i alone.
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"bootstrap needs the result of vj.fit, not {type(fit).__name__}")
    check_resampling(replicates, resample)
    task, stream = fit._task, host_stream(key)
    name, reason = schemes.pick(resample, fit)
    papers = resample == "shuffle" or (resample == "auto" and task.options.errors == "iid")
    scheme = schemes.build(name, fit, papers=papers)
    found = run_replicates(kernels.replicate, fit, fit.n_segments, scheme, stream, replicates, progress)
    return Bootstrap(fit, curve.curve_of(task, found, fit.n_segments), name, reason, scheme, stream, papers)


def check_resampling(replicates: int, resample: str) -> None:
    """Refuse bad options before any work."""
    check_count("replicates", replicates, 1, MOST_REPLICATES)
    check_choice("resample", resample, schemes.NAMES)


def population(fit: Fit, capacity: int, scheme: Scheme, stream: Stream) -> tuple[Plan, kernels.Population, int]:
    """The plan of a fit's replicates, what they share, and the memory that each needs."""
    task = fit._task
    plan, algorithm = task.options.settings.plan(task.model, capacity, task.rows, task.min_size, BATCHED)
    dtype = np.dtype(np.float32 if _fits_float32(fit) else np.float64)
    data = task.data(dtype, y=task.series.y - curve.residuals(task, fit._curve))
    shared = kernels.Population(algorithm, stream, data, task.cuts(capacity), schemes.in_dtype(scheme, dtype))
    return plan, shared, searches.working_bytes(plan, algorithm, task.rows, dtype.itemsize)


def run_replicates(
    kernel: Callable[..., Any], fit: Fit, capacity: int, scheme: Scheme, stream: Stream, replicates: int, progress: bool
) -> Any:
    """A kernel's result for each replicate."""
    plan, shared, size = population(fit, capacity, scheme, stream)
    wide, label = shared.data.y.dtype == np.float64, ("bootstrap", "replicates") if progress else None
    return engine.run(kernel, plan, shared, lambda numbers: numbers, int(replicates), size, wide=wide, progress=label)


def _fits_float32(fit: Fit) -> bool:
    """Whether rounding x and y to float32 stays far below the noise, and leaves the shortest segment its width."""
    task, x = fit._task, fit._task.series.x
    if task.options.settings.method == "exact" or task.model.fixed or not task.model.straight:
        return False
    noise = np.sqrt(fit.rss / task.series.weights.sum())
    reach = max(np.ptp(task.series.y), np.abs(fit.slopes).max() * np.ptp(x) / 10)
    ends = np.asarray(task.cuts(1).earliest[: task.n])
    widths = (x[np.minimum(ends, task.n) - 1] - x)[ends <= task.n]
    narrow = task.model.degree and widths.min(initial=np.inf) < 1e-5 * np.ptp(x)
    return bool(noise > 2e-3 * reach and not narrow and task.series.weights.min() > 1e-6 * task.series.weights.max())
