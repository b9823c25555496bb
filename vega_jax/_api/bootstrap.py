"""`bootstrap`: resample a fit's residuals, and search every replicate afresh."""

import functools

from vega_jax._api.bootstrap_result import Bootstrap
from vega_jax._api.fit_result import Fit, estimate_of, options_of
from vega_jax._api.shared_results import SharedBootstrap
from vega_jax._common.checks import check_choice, check_count, check_flag
from vega_jax._inference.estimate import Method
from vega_jax._inference.resampling import schemes
from vega_jax._inference.resampling.intervals import Replicates
from vega_jax._optimize.streams import Key, host_stream
from vega_jax._solving import audited
from vega_jax._solving.replicates import sample, scheme_for, subject_counts

MOST_REPLICATES = 1_000_000


def bootstrap(
    fit: Fit,
    replicates: int = 5000,
    resample: str = "auto",
    key: Key = 0,
    *,
    progress: bool = False,
    audit: bool = True,
) -> Bootstrap:
    """Refit the same number of segments to resampled series, in batches on every core, device and host.

    Args:
        fit: The result of `fit`, `joinpoint` or `load`.
        replicates: How many series to draw, up to a million.
        resample: How to draw them. "auto" picks from the residuals. For least squares: "shuffle" permutes residuals
            within each segment, as the paper does; "wild" flips their signs, for noise of unequal size; "sieve"
            simulates an autoregression, and "block" copies runs, for serial correlation. Counts and robust fits take
            "independent" or "sieve". "subject" draws whole subjects.
        key: An integer or a JAX key. Replicate i depends on it and on i alone.
        progress: Show a bar on standard error.
        audit: Solve some replicates again more thoroughly, to see whether they were at their optimum.

    Returns:
        A `Bootstrap`.

    Raises:
        ValueError: If `resample` does not suit the fit, or another argument is not valid.

    References:
        Wu (1986), Annals of Statistics 14, for "wild"; Bühlmann (1997), Bernoulli 3, for "sieve"; Künsch (1989), Annals
        of Statistics 17, for "block".

    Example:
        >>> flow = vj.datasets.load_nile().set_index("year").volume
        >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
        >>> boot.interval("breakpoints")
        array([[1895., 1901.]])
    """
    if not isinstance(fit, Fit):
        raise ValueError(f"bootstrap needs the result of vj.fit, not {type(fit).__name__}")
    check_resampling(replicates, resample)
    check_flag("audit", audit)
    resampling, job = prepare(fit, int(replicates), resample, key, progress)
    shared = audited.piloted(job)
    found = job.run(shared, range(job.replicates), "bootstrap")
    search = shared.plan.search
    record = Replicates(
        job.estimate,
        found,
        resampling,
        Method(search.description, search.proved),
        audited.audit(job, shared, found) if audit else None,
        search.local,
    )
    kind = SharedBootstrap if job.estimate.task.others else Bootstrap
    draws = (functools.partial(own, job.estimate, job.scheme, job.stream) for own in (sample, subject_counts))
    return kind(fit, record, *draws)


def prepare(
    fit: Fit, replicates: int, resample: str, key: Key, progress: bool = False
) -> tuple[schemes.Resampling, audited.Job]:
    """All that comes before a device call."""
    estimate = estimate_of(fit)
    resampling = schemes.pick(resample, estimate)
    scheme = scheme_for(resampling, estimate, estimate.curve)
    return resampling, audited.Job(estimate, options_of(fit).settings, scheme, host_stream(key), replicates, progress)


def check_resampling(replicates: int, resample: str) -> None:
    """Refuse bad options before any work."""
    check_count("replicates", replicates, 1, MOST_REPLICATES)
    check_choice("resample", resample, schemes.NAMES)
