"""The paper's job (n = 1992, four segments, shuffled replicates) beside other solvers, for jumps and joined lines.

Every solver gets the same replicates, and is scored by NumPy's least squares at its breaks. Slow ones are timed
on the first few. Our times include resampling and refinement and use every core; the peers use one.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path

import mvsr
import numpy as np
import pwlf
import ruptures
from common import (
    arguments,
    exact_losses,
    header,
    loss_at,
    losses_of,
    papers_job,
    peak_gigabytes,
    row,
    time_bootstrap,
    timed,
)

import vega_jax as vj
from vega_jax._api.fit_result import with_search

R_CALLS = {
    "strucchange": "x[breakpoints(breakpoints(y ~ x, h = 20, breaks = 3), breaks = 3)$breakpoints + 1]",
    "segmented": "segmented(lm(y ~ x), npsi = 3)$psi[, 2]",
}


def each(solve):
    return lambda x, samples: timed(lambda: [solve(x, y) for y in samples])


def with_mvsr(algorithm):
    return each(lambda x, y: x[np.array(mvsr.mvsr(x, y, 4, algorithm=algorithm).starts[1:], int)])


def with_ruptures(search, jump):
    def solve(x, y):
        return x[
            search(model="linear", min_size=20, jump=jump).fit(np.column_stack([y, x, x**0])).predict(n_bkps=3)[:-1]
        ]

    return each(solve)


def with_r(package):
    def solve(x, samples):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(Path(folder) / "data", np.vstack([x, *samples]).T)
            script = f"""suppressMessages(library({package})); d <- read.table("data"); x <- d[[1]]
                for (y in d[-1]) {{ t <- system.time(b <- {R_CALLS[package]})
                    cat(t[[3]], sprintf("%.17g", b), "\\n") }}"""
            done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            return None, 0
        lines = np.loadtxt(done.stdout.splitlines(), ndmin=2)
        return lines[:, 1:], lines[:, 0].sum()

    return solve if shutil.which("Rscript") else lambda x, samples: (None, 0)


def compare(continuous, replicates, scored, peers):
    data, fit = papers_job(continuous, 2000 if continuous else 1992)
    boot, compiling, rate = time_bootstrap(fit, replicates)
    peak, results = peak_gigabytes(), {"vega-jax": (replicates, rate, losses_of(data.x, boot, scored, continuous))}
    # As many evaluations as the default GA makes, with every child a uniform draw.
    random = vj.Vega(population_size=55 if continuous else 36, elite_ratio=0.125, cells="none", resample_rate=1.0)
    variants = {"random starts, same refinement and budget": ({"algorithm": random}, replicates)}
    if not continuous:
        variants |= {"our masked fitness": ({"fitness": "masked"}, 64), "our exact method": ({"method": "exact"}, 64)}
    for name, (settings, count) in variants.items():
        other, _, speed = time_bootstrap(with_search(fit, **settings), count)
        results[name] = count, speed, losses_of(data.x, other, scored, continuous)
    for name, (solve, count) in peers.items():
        samples = [boot.sample(i) for i in range(1 if flags.quick else count)]
        places, seconds = solve(data.x, samples)
        if places is None:
            print(f"{name} is not installed, or failed")
            continue
        results[name] = (
            len(samples),
            len(samples) / seconds,
            [loss_at(data.x, *pair, continuous) for pair in zip(samples, places)],
        )
    best = np.full(scored, np.inf) if continuous else exact_losses(data.x, boot, scored)
    for *_, losses in results.values() if continuous else ():
        best[: len(losses)] = np.minimum(best[: len(losses)], losses)
    target = "best found" if continuous else "optimum"
    header(
        "joined lines" if continuous else "jumps",
        "timed on",
        "ms a fit",
        "our speed-up",
        f"within 1e-6 of the {target}",
        "mean excess loss",
    )
    for name, (count, speed, losses) in results.items():
        excess = losses / best[: len(losses)] - 1
        row(
            name,
            count,
            f"{1e3 / speed:,.2f}",
            f"{rate / speed:,.1f}",
            f"{np.sum(excess <= 1e-6)} of {len(excess)}",
            f"{max(excess.mean(), 0):.0e}",
        )
    if continuous:
        ours, theirs = results["vega-jax"][2], results["pwlf fit"][2]
        no_worse = np.sum(ours[: len(theirs)] / theirs <= 1 + 1e-6)
        print(f"\nWe are within 1e-6 of pwlf, or better, in {no_worse} of {len(theirs)}.")
    print(f"\nCompiling took {compiling:.0f} s. Peak memory after our run: {peak:.2f} GB.")


if __name__ == "__main__":
    flags = arguments(__doc__, models="jumps,joined")
    if "jumps" in flags.models:
        peers = {
            "mvsr, exact": (with_mvsr(mvsr.Algorithm.DP), 20),
            "mvsr, greedy": (with_mvsr(mvsr.Algorithm.GREEDY), 64),
            "ruptures Binseg, jump=1": (with_ruptures(ruptures.Binseg, 1), 10),
            "ruptures Dynp, its default jump=5": (with_ruptures(ruptures.Dynp, 5), 1),
        }
        compare(
            False,
            *((500, 64) if flags.quick else (5000, 1000)),
            peers | ({} if flags.quick else {"R strucchange": (with_r("strucchange"), 1)}),
        )
    if "joined" in flags.models:
        by_pwlf = each(lambda x, y: pwlf.PiecewiseLinFit(x, y, seed=0).fit(4)[1:-1])
        compare(
            True,
            *((100, 100) if flags.quick else (1000, 1000)),
            {"pwlf fit": (by_pwlf, 30), "R segmented": (with_r("segmented"), 30)},
        )
