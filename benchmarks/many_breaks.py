"""`penalty=` and the bootstrap with many breaks, beside skchange, fastcpd and ruptures.

Everyone gets the same penalty and shortest segment, and is scored by NumPy at its breaks. Times are of compiled calls.
"""

import subprocess
import sys

import fastcpd
import numpy as np
import ruptures
from common import arguments, header, row, timed
from scipy.special import xlogy
from skchange.detectors import FPOP, PELT, SeededBinarySegmentation
from skchange.interval_scorers import CostChangeScore, LinearTrendCost, PoissonCost

import vega_jax as vj

QUADRATIC = 2e9  # rows times a segment's rows, beyond which a peer that runs PELT would take minutes
PEAK = """
import numpy as np, vega_jax as vj, resource
y = np.repeat(np.arange(1000) % 2 * 2.0, {n} // 1000) + np.random.default_rng(0).normal(size={n})
vj.fit(np.arange({n}), y, degree=0, penalty=2 * np.log({n}), min_size=1)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def signal(kind, n, count, rng):
    """A mean with about `count` changes, for noise of size 1."""
    lengths = np.diff([0, *np.sort(rng.choice(np.arange(10, n, 10), count, replace=False)), n])
    sizes, t = rng.standard_normal(count + 1), np.arange(n)
    if kind == "clear":
        return np.repeat(np.cumsum(np.sign(sizes) * rng.uniform(1, 3, count + 1)), lengths)
    if kind == "faint":
        return np.repeat(sizes * np.sqrt(30 * count / n), lengths)
    if kind == "slope":
        return t / n * count * np.sqrt(150 * count / n)
    if kind == "walk":
        return np.cumsum(rng.standard_normal(n)) * 13 * count / n
    if kind == "spikes":
        return np.repeat(sizes, lengths) + rng.standard_t(2, n) / 4
    within = (t - np.repeat(np.cumsum(lengths) - lengths, lengths)) / np.repeat(lengths, lengths)
    return np.repeat(3 * sizes, lengths) + within * np.repeat(3 * rng.standard_normal(count + 1), lengths)


def total(model, y, breaks, penalty):
    """The loss and the penalties."""

    def loss(part):
        if model == "counts":
            return 2 * xlogy(part, part / max(part.mean(), 1e-300)).sum()
        x, part = np.arange(len(part)) - (len(part) - 1) / 2, part - part.mean()
        return np.square(part).sum() - ((x * part).sum() ** 2 / max((x * x).sum(), 1e-300) if model == "lines" else 0)

    return sum(map(loss, np.split(y, np.asarray(breaks, int)))) + penalty * len(breaks)


def solvers(model, n, penalty):
    """Each as a function from y to its breaks. fastcpd's cost is half the deviance, and it adds to no penalty."""
    x = np.arange(n, dtype=float)
    exact = {"beta": penalty / 2, "cost_adjustment": "BIC", "cp_only": True, "trim": 0}

    def ours(**options):
        return lambda y: vj.fit(x, y, penalty=penalty, **options).break_indices

    def pelt(cost, size):
        return lambda y: PELT(cost, penalty, min_segment_length=size).fit_predict(y[:, None])

    if model == "counts":
        return {"vega-jax": ours(degree=0, family="poisson", min_size=2), "skchange PELT": pelt(PoissonCost(), 2)}
    if model == "lines":
        seeded, design = SeededBinarySegmentation(CostChangeScore(LinearTrendCost()), penalty=penalty), [x**0, x / n]
        return {
            "vega-jax": ours(min_size=5),
            "skchange PELT": pelt(LinearTrendCost(), 5),
            "skchange seeded binary segmentation": lambda y: seeded.fit_predict(y[:, None]),
            "fastcpd": lambda y: (
                fastcpd.detect_lm(np.stack([y, *design], 1), variance_estimation=np.eye(1), **exact).cp_set
            ),
        }
    return {
        "vega-jax": ours(degree=0, min_size=1),
        "skchange FPOP": lambda y: FPOP(penalty=penalty).fit_predict(y[:, None]),
        "fastcpd": lambda y: fastcpd.detect_mean(y, variance_estimation=np.eye(1), **exact).cp_set,
        "ruptures KernelCPD": lambda y: ruptures.KernelCPD("linear", min_size=1).fit(y).predict(pen=penalty)[:-1],
    }


def series(model, n, count):
    rng = np.random.default_rng(count)
    if model == "counts":
        return rng.poisson(np.exp(1.5 + np.sin(signal("clear", n, count, rng)))).astype(float)
    return signal("lines" if model == "lines" else "clear", n, count, rng) + rng.standard_normal(n)


def speed(jobs):
    header("model", "rows", "changes", "solver", "breaks", "penalties above the best", "seconds", "times ours")
    for model, n, count in jobs:
        y, penalty = series(model, n, count), (3 if model == "lines" else 2) * np.log(n)
        each = solvers(model, n, penalty)
        each = {name: own for name, own in each.items() if n * n / count < QUADRATIC or name.endswith(("jax", "FPOP"))}
        if model == "lines" and n > 10_000:
            del each["skchange PELT"]
        found, times = {}, {name: [] for name in each}
        for _ in range(15):  # in turns, and a slow one only once more after any compiling
            for name, solve in each.items():
                if len(times[name]) < 2 or times[name][-1] < 0.7:
                    found[name], seconds = timed(solve, y)
                    times[name].append(seconds)
        totals = {name: total(model, y, breaks, penalty) for name, breaks in found.items()}
        for name in each:
            seconds, ours = (np.median(times[own][1:]) for own in (name, "vega-jax"))
            excess = round((totals[name] - min(totals.values())) / penalty, 3)
            row(model, f"{n:,}", count, name, len(found[name]), excess, seconds, seconds / ours)


def exactness(cells):
    header("rows", "series", "at FPOP's loss", "proved", "most penalties above it")
    for n, counts, seeds in cells:
        excesses, proved = [], []
        for kind in ("clear", "faint", "slope", "walk", "spikes"):
            for count, seed in [(count, seed) for count in counts for seed in range(seeds)]:
                rng = np.random.default_rng([n, count, seed])
                y, penalty = signal(kind, n, count, rng) + rng.standard_normal(n), 2 * np.log(n)
                fit = vj.fit(np.arange(n), y, degree=0, penalty=penalty, min_size=1)
                best = total("levels", y, solvers("levels", n, penalty)["skchange FPOP"](y), penalty)
                excesses.append((total("levels", y, fit.break_indices, penalty) - best) / penalty)
                proved.append(fit.search.proved)
        row(f"{n:,}", len(excesses), np.sum(np.less(excesses, 1e-6)), sum(proved), round(max(excesses), 3))


def replicates(n, count, draws):
    header(f"{draws} replicates of {n:,} rows, {count} changes", "timed on", "ms each", "times ours")
    y, penalty = series("levels", n, count), 2 * np.log(n)
    fit = vj.fit(np.arange(n), y, degree=0, penalty=penalty)
    boot, first = timed(vj.bootstrap, fit, draws)
    ours = np.median([timed(vj.bootstrap, fit, draws)[1] for _ in range(3)]) / draws
    row(f"vega-jax; {first:.1f} s with compiling", draws, 1000 * ours, 1.0)
    samples = [boot.sample(i) for i in range(50)]
    for name, solve in list(solvers("levels", n, penalty).items())[1:]:
        theirs = np.median([timed(solve, sample)[1] for sample in samples])
        row(name, len(samples), 1000 * theirs, theirs / ours)


if __name__ == "__main__":
    flags = arguments(__doc__, parts="memory,speed,exactness,replicates")  # a child counts its parent's memory
    long = 10_000 if flags.quick else 1_000_000
    jobs = [("levels", long // 10, long // 10_000), ("levels", long, 20), ("levels", long, long // 1000)]
    parts = {
        "speed": lambda: speed(
            [*jobs, ("lines", 10_000, 10), ("lines", long // 10, long // 10_000), ("counts", 10_000, 30)]
        ),
        "exactness": lambda: exactness(
            [
                (10_000, (1, 5, 50), 1 if flags.quick else 8),
                (long, (20, long // 1000, long // 200), 1 if flags.quick else 2),
            ]
        ),
        "replicates": lambda: replicates(10_000, 50, 100 if flags.quick else 1000),
        "memory": lambda: print(
            "\npeak GB:", subprocess.check_output([sys.executable, "-c", PEAK.format(n=long)], text=True)
        ),
    }
    for name in flags.parts.split(","):
        parts[name]()
