"""Are replicates at their optimum where breaks are weak or compete, and at what cost? n = 1992, 5000 replicates.

`--data FOLDER` reads stackoverflow_daily_posts.csv and us_births_daily.csv; without it, series like them are simulated.
`--against CHECKOUT` times another release on clear breaks. Each row runs in a new process, with an empty cache.
"""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mvsr
import numpy as np
import pandas as pd
from common import arguments, autoregression, exact_losses, header, losses_of, row, timed

import vega_jax as vj

N = 1992
X = np.arange(N, dtype=float)
CLEAR_JOB = """
import timeit, vega_jax as vj
data = vj.datasets.simulate(1992, 4, noise=0.2)
fit = vj.fit(data.x, data.y, 4, min_size=20, errors="iid")
print(min(timeit.repeat(lambda: vj.bootstrap(fit, {}, "shuffle"), number=1, repeat=6)))
"""


def daily_series(folder):
    """Two windows of daily counts, whose weekly cycle dwarfs their changes."""
    if folder:
        posts = pd.read_csv(Path(folder) / "stackoverflow_daily_posts.csv").posts[-N - 1 : -1]
        births = pd.read_csv(Path(folder) / "us_births_daily.csv").births[:N]
        return {"posts": posts.to_numpy(float), "births": births.to_numpy(float)}
    rng, weekend = np.random.default_rng(1), X % 7 > 4
    posts = (12 - 3 * X / N + np.sin(X / 200)) * (1 - 0.45 * weekend) + 0.6 * autoregression(rng, N)
    births = 12 - 4 * weekend + 0.4 * np.sin(2 * np.pi * X / 365.25) + 0.7 * autoregression(rng, N, 0.2)
    return {"like posts": posts, "like births": births}


def measure(y, segments, resample, continuous, replicates, checked):
    fit, fitting = timed(vj.fit, X, y, segments, min_size=20, continuous=continuous)
    boot, waiting = timed(vj.bootstrap, fit, replicates, resample)
    # In turns, since one run varies by more than the audit takes.
    times = [[timed(vj.bootstrap, fit, replicates, resample, audit=on)[1] for on in (True, False)] for _ in range(5)]
    seconds, unaudited = np.mean(times, 0)
    if continuous:
        best = np.array([vj.fit(X, boot.sample(i), segments, min_size=20, continuous=True).rss for i in range(checked)])
        speed_up = ""
    else:
        best = exact_losses(X, boot, checked)
        samples = [boot.sample(i) for i in range(5)]
        theirs = np.median([timed(mvsr.mvsr, X, own, segments, algorithm=mvsr.Algorithm.DP)[1] for own in samples])
        speed_up = f"{theirs * replicates / seconds:,.0f}"
    excess = losses_of(X, boot, checked, continuous) / best - 1
    return (
        f"{np.sum(excess <= 1e-6)} of {checked}",
        f"{max(excess.max(), 0):.0e}" if excess.max() > 1e-6 else "",
        f"{boot.audit.at_optimum:.1%} of {boot.audit.checked}",
        f"{1 - unaudited / seconds:.0%}",
        f"{1e3 * seconds / replicates:.2f}",
        speed_up,
        f"{fitting:.0f} + {waiting:.0f}",
    )


def clear_job_in(checkout, replicates):
    env = os.environ | {"PYTHONPATH": str(checkout)}
    return float(subprocess.check_output([sys.executable, "-c", CLEAR_JOB.format(replicates)], cwd=checkout, env=env))


if __name__ == "__main__":
    flags = arguments(__doc__, data="", against="", only="")
    os.environ["VEGA_JAX_CACHE"], replicates = "", 200 if flags.quick else 5000
    daily, noise = daily_series(flags.data), np.random.default_rng(0).normal(size=N)
    cases = [("clear breaks", vj.datasets.simulate(N, 4, noise=0.2).y, 4, "shuffle", False, 2000)]
    cases += [(name, y, 4, resample, False, 400) for name, y in daily.items() for resample in ("shuffle", "auto")]
    cases += [("pure noise", noise, 4, "shuffle", False, 400)]
    cases += [(name, y, 8, "shuffle", False, 400) for name, y in daily.items()]
    faint = vj.datasets.simulate(N, 4, noise=3, continuous=True).y
    cases += [("joined lines, faint kinks", faint, 4, "shuffle", True, 300)]
    cases = [case for case in cases if flags.only in f"{case[0]} {case[2]} {case[3]}"]
    header(
        "series", "K", "resample", "at the optimum", "worst excess", "the audit's figure", "its share of the time",
        "ms a fit", "times mvsr", "first fit + first bootstrap, s",
    )  # fmt: skip
    for name, y, segments, resample, continuous, checked in cases[1:2] if flags.quick else cases:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(measure, y, segments, resample, continuous, replicates, 20 if flags.quick else checked)
            row(name, segments, resample, *job.result())
    if flags.against:
        ours, theirs = (clear_job_in(own, replicates) for own in (Path(vj.__file__).parents[1], flags.against))
        print(f"\nOn clear breaks, with the pilot and the audit: {ours / theirs:.2f} times the other release's time.")
