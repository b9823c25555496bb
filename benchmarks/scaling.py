"""Ten times the rows, ten times the replicates, longer segments, and too many. Each size runs in its own process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import arguments, header, loss_at, papers_job, peak_gigabytes, row, timed

import vega_jax as vj


def rows(n, min_size=None):
    data = vj.datasets.simulate(n, 8, noise=0.4)
    vj.fit(data.x, data.y, 8, min_size=min_size)
    fit, seconds = timed(vj.fit, data.x, data.y, 8, min_size=min_size)
    return (
        seconds,
        peak_gigabytes(),
        f"loss {fit.rss / loss_at(data.x, data.y, data.breakpoints) - 1:+.0e} against the true breaks",
    )


def replicates(count):
    fit = papers_job()[1]
    vj.bootstrap(fit, 64, "shuffle")
    return timed(vj.bootstrap, fit, count, "shuffle")[1], peak_gigabytes(), ""


def short_bootstrap(count, min_size):
    data = vj.datasets.simulate(2000, 4, noise=0.2)
    fit = vj.fit(data.x, data.y, 4, min_size=min_size)
    vj.bootstrap(fit, count)
    return timed(vj.bootstrap, fit, count)[1], peak_gigabytes(), ""


def in_a_process(job, *given):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *given).result()


def overfitted(n, series):
    hits = []
    for key in range(series):
        data = vj.datasets.simulate(n, 4, noise=0.4, key=key)
        hits.append(vj.fit(data.x, data.y, 6).rss <= vj.fit(data.x, data.y, 6, method="exact").rss * (1 + 1e-9))
    return f"{np.sum(hits)} of {series}"


if __name__ == "__main__":
    flags = arguments(__doc__)
    header("job", "size", "seconds, compiled", "times the smaller", "peak GB", "")
    for job, size in ((rows, 2000 if flags.quick else 100_000), (replicates, 100 if flags.quick else 5000)):
        first = None
        for count in (size, 10 * size):
            seconds, peak, note = in_a_process(job, count)
            first = first or seconds
            row(job.__name__, f"{count:,}", seconds, seconds / first, peak, note)
    header("job", "size", "min_size", "seconds, compiled", "peak GB")
    for job, size in ((rows, 2000 if flags.quick else 1_000_000), (short_bootstrap, 100 if flags.quick else 5000)):
        for min_size in (None, 0.02):
            row(job.__name__, f"{size:,}", min_size or "default", *in_a_process(job, size, min_size)[:2])
    header("rows", "six segments fitted to four: at the exact optimum")
    for n in (2000,) if flags.quick else (2000, 5000):
        row(n, overfitted(n, 3 if flags.quick else 20))
