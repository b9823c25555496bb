"""What the benchmarks share: their flags, a clock, and Markdown tables."""

import argparse
import resource
import sys
import time

import numpy as np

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
    """The most memory this process has held."""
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


def papers_job(continuous=False, n=1992, key=0):
    """A fit the size of the paper's real-data analysis: four segments of at least 20 rows."""
    data = vj.datasets.simulate(n, 4, noise=0.2, continuous=continuous, key=key)
    return data, vj.fit(data.x, data.y, 4, min_size=20, continuous=continuous, errors="iid")
