"""`bootstrap`: resample a fit's residuals, and search every replicate afresh."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from vega_jax._api.bootstrap_result import Bootstrap
from vega_jax._api.fit_result import Fit, estimate_of, options_of
from vega_jax._common.checks import check_choice, check_count
from vega_jax._inference import schemes
from vega_jax._inference.intervals import Replicates
from vega_jax._optimize.streams import Key, host_stream
from vega_jax._regression import kernels
from vega_jax._series.columns import Vector
from vega_jax._solving import padding
from vega_jax._solving import replicates as resampled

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
    job, estimate = prepare(fit, resample, key), estimate_of(fit)
    found = resampled.run(kernels.replicate, job.shared, replicates, progress)
    record = Replicates(estimate, padding.curve_of(estimate.task, found), job.resampling)
    return Bootstrap(fit, record, job.sample)


class Job(NamedTuple):
    """A bootstrap that is ready to run."""

    resampling: schemes.Resampling
    shared: kernels.Population
    sample: Callable[[int], Vector]


def prepare(fit: Fit, resample: str, key: Key) -> Job:
    """All that comes before the device call."""
    estimate, stream = estimate_of(fit), host_stream(key)
    resampling = schemes.pick(resample, estimate)
    scheme = schemes.build(resampling, estimate, padding.rows_for(estimate.series.n, replicates=True))
    shared = resampled.population(estimate, estimate.fitted, options_of(fit).settings, fit.n_segments, scheme, stream)
    return Job(resampling, shared, functools.partial(resampled.sample, estimate, scheme, stream))


def check_resampling(replicates: int, resample: str) -> None:
    """Refuse bad options before any work."""
    check_count("replicates", replicates, 1, MOST_REPLICATES)
    check_choice("resample", resample, schemes.NAMES)
