"""What the benchmarks share: their flags, a clock, Markdown tables, and the paper's job."""

import argparse
import re
import resource
import sys
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import vega_jax as vj


def arguments(doc, **options):
    """Parse `--quick`, and one flag for each keyword, whose value is the default."""
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    for name, default in options.items():
        parser.add_argument(f"--{name}", default=default, type=type(default))
    return parser.parse_args()


def timed(function, *args, **kwargs):
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def peak_gigabytes():
    """The most memory this process has held. On Linux, `getrusage` would count its parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float | np.floating) else str(c) for c in cells) + " |",
        flush=True,
    )


def covers(line, truth=0):
    """Whether the interval in a line of a table holds the true value."""
    return line.low <= truth <= line.high


def autoregression(rng, n, memory=0.6):
    """An AR(1) with a standard deviation of 1."""
    return (1 - memory**2) ** 0.5 * lfilter([1], [1, -memory], rng.standard_normal(n + 50))[50:]


def papers_job(continuous=False, n=1992, key=0):
    """A fit the size of the paper's real-data analysis: four segments of at least 20 rows."""
    data = vj.datasets.simulate(n, 4, noise=0.2, continuous=continuous, key=key)
    return data, vj.fit(data.x, data.y, 4, min_size=20, continuous=continuous, errors="iid")


def time_bootstrap(fit, replicates, resample="shuffle"):
    """The bootstrap, the seconds that its first call added by compiling, and its fits a second."""
    _, first = timed(vj.bootstrap, fit, replicates, resample)
    boot, second = timed(vj.bootstrap, fit, replicates, resample)
    return boot, max(first - second, 0), replicates / second


def exact_losses(x, boot, count):
    """The optimum of the first replicates, for lines with jumps on distinct x.

    This is Bellman's recursion on prefix sums in NumPy's float64, and shares no code with the searches.
    """
    x, shortest = (x - x.mean()) / x.std(), boot.fit.min_size

    def between(values):  # [end, start]
        sums = np.append(0, np.cumsum(values))
        return sums[:, None] - sums[None]

    rows = between(x**0)
    barred, rows = np.where(rows >= shortest, 0, np.inf), np.maximum(rows, 1)
    means = between(x) / rows
    spreads = np.where(barred == 0, between(x * x) - rows * means**2, 1)

    def optimum(y):
        y = y - y.mean()
        sums = between(y)
        costs = barred - sums**2 / rows - (between(x * y) - means * sums) ** 2 / spreads
        best = costs[:, 0]
        for _ in range(boot.fit.n_segments - 1):
            best = (costs + best).min(1)
        return y @ y + best[-1]

    return np.array([optimum(boot.sample(i)) for i in range(count)])


def loss_at(x, y, places, continuous=False):
    """NumPy's float64 least squares at given breaks, so that every solver is scored alike."""
    after = [x >= place for place in places]
    columns = [x**0, x, *(on * (x - place) for on, place in zip(after, places)), *([] if continuous else after)]
    design = np.column_stack(columns)
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def losses_of(x, boot, count, continuous=False):
    """`loss_at` the breaks of the first replicates."""
    return np.array(
        [loss_at(x, boot.sample(i), places, continuous) for i, places in enumerate(boot.breakpoints[:count])]
    )
