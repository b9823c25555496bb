"""Ten times the rows, ten times the replicates, and too many segments. Each size runs in a process of its own."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import arguments, header, loss_at, papers_job, peak_gigabytes, row, timed

import vega_jax as vj


def rows(n):
    data = vj.datasets.simulate(n, 8, noise=0.4)
    vj.fit(data.x, data.y, 8)
    fit, seconds = timed(vj.fit, data.x, data.y, 8)
    return (
        seconds,
        peak_gigabytes(),
        f"loss {fit.rss / loss_at(data.x, data.y, data.breakpoints) - 1:+.0e} against the true breaks",
    )


def replicates(count):
    fit = papers_job()[1]
    vj.bootstrap(fit, 64, "shuffle")
    return timed(vj.bootstrap, fit, count, "shuffle")[1], peak_gigabytes(), ""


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
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, peak, note = pool.submit(job, count).result()
            first = first or seconds
            row(job.__name__, f"{count:,}", seconds, seconds / first, peak, note)
    header("rows", "six segments fitted to four: at the exact optimum")
    for n in (2000,) if flags.quick else (2000, 5000):
        row(n, overfitted(n, 3 if flags.quick else 20))
