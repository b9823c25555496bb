"""`fit_many` on series of 200 rows with up to three shifts, beside a loop of fastcpd; and how it agrees with `fit`."""

import functools
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import fastcpd
import jax
import numpy as np
from common import arguments, header, row, timed
from scipy.signal import lfilter

import vega_jax as vj
from vega_jax._common.overlap import cores
from vega_jax._runtime import programs
from vega_jax._solving.stacks import batching

ROWS = 200
TIME = np.arange(ROWS)
GROWTH = """
import numpy as np, vega_jax as vj
from common import peak_gigabytes, timed
from many import shifts
rng, ys = np.random.default_rng(0), np.empty(({count}, 200))
for part in np.split(ys, {count} // 1000):
    part[:] = rng.normal(shifts(1000, rng)[0])
vj.fit_many(ys[:1000], degree=0)
print(timed(vj.fit_many, ys, degree=0)[1], peak_gigabytes() - ys.nbytes / 1e9)
"""


def shifts(count, rng):
    """Means with shifts of 1.5 to 4, at least 20 rows apart; and each one's number of segments."""
    segments = rng.integers(1, 5, count)
    places = rng.permuted(np.tile(np.arange(20, ROWS - 10, 20), (count, 1)), axis=1)[:, :3]
    sizes = rng.choice([-1, 1], (count, 3)) * rng.uniform(1.5, 4, (count, 3)) * (np.arange(1, 4) < segments[:, None])
    return (sizes[..., None] * (places[..., None] <= TIME)).sum(1), segments


def mixed(count, rng):
    """The same means, under each kind of trouble in turn."""
    kinds = [
        lambda e: e,
        lambda e: 4 * e,
        lambda e: lfilter([0.8], [1, -rng.uniform(-0.5, 0.95)], e),
        lambda e: e.cumsum(),
        lambda e: rng.standard_t(2, ROWS),
        lambda e: np.exp(e),
        lambda e: np.round(e / 2) * 2,
        lambda e: e + rng.uniform(4, 30) * np.isin(TIME, rng.choice(ROWS, 2)),
        lambda e: e * np.linspace(0.3, 2, ROWS),
        lambda e: e + rng.uniform(0.2, 2) * np.resize(rng.normal(size=7), ROWS),
        lambda e: e + rng.uniform(0.3, 6) * np.sin(TIME * 2 * np.pi / rng.uniform(5, 40)),
        lambda e: e + rng.uniform(2, 6) * np.repeat(TIME % 2, rng.integers(5, rng.integers(8, 40), ROWS))[:ROWS],
        lambda e: np.where(rng.random(ROWS) < 0.2, np.nan, e),
        lambda e: np.where(rng.integers(3, ROWS) > TIME, e, np.nan),
    ]
    return shifts(count, rng)[0] + [kinds[i % len(kinds)](rng.standard_normal(ROWS)) for i in range(count)]


def share_outside(call):
    """Of the cores' time during a call, the share in which they run no compiled program."""
    inside, compiled = [], programs.compiled

    def clocked(*given):
        program = compiled(*given)

        def run(*arguments):
            start = time.perf_counter()
            result = jax.block_until_ready(program(*arguments))
            inside.append(time.perf_counter() - start)
            return result

        return run

    with mock.patch.object(programs, "compiled", clocked):
        seconds = timed(call)[1]
    return 1 - sum(inside) / seconds / cores()


def beside_fastcpd(count, rounds):
    rng = np.random.default_rng(0)
    means, truth = shifts(count, rng)
    noise = rng.standard_normal(means.shape)
    ys, levels = means + noise, {"degree": 0}
    jobs = {
        "levels": (ys, levels),
        'levels, `errors="iid"`': (ys, levels | {"errors": "iid"}),
        "lines": (ys, {}),
        "Poisson levels": (rng.poisson(np.exp(2.5 + means / 4)), levels | {"family": "poisson"}),
        "levels, a tenth missing": (np.where(rng.random(ys.shape) < 0.1, np.nan, ys), levels),
        "levels, AR(0.5) noise": (means + lfilter([1], [1, -0.5], noise), levels),
        "levels, a weekly cycle": (ys + 2 * np.sin(TIME * 2 * np.pi / 7), levels),
    }

    def theirs(ys):
        return np.array([len(fastcpd.detect_mean(y, cp_only=True).cp_set) + 1 for y in ys])

    header("job", "first call, s", "µs a series", "times fastcpd's", "true K", "fastcpd's true K", "outside programs")
    for name, (given, options) in jobs.items():

        def ours(given=given, options=options):
            return vj.fit_many(given, **options)

        table, first = timed(ours)
        seconds, peer = np.median([(timed(ours)[1], timed(theirs, ys)[1]) for _ in range(rounds)], 0)
        is_alike = options.keys() <= {"degree", "errors"} and options and not np.isnan(given).any()
        right = f"{np.mean(theirs(given) == truth):.1%}" if is_alike else ""
        found = table.groupby("series").n_segments.first()
        cells = f"{seconds / count * 1e6:.0f}", seconds / peer, f"{np.mean(found == truth):.1%}", right
        row(name, f"{first:.0f}", *cells, f"{share_outside(ours):.0%}")


def other_models(count):
    """Beside `fit`'s own steps for each series, with only its searches in batches."""
    rng = np.random.default_rng(0)
    means = shifts(count, rng)[0]
    noise = rng.standard_normal(means.shape)
    ys, levels = means + noise, {"degree": 0}
    covariate = rng.standard_normal(ROWS)
    skewed = {"family": "quantile", "tau": 0.9, "covariates": {"z": covariate}}
    jobs = {
        "joined lines": (means.cumsum(1) / 20 + noise, {"continuous": True}),
        "levels and a season": (ys + 2 * np.sin(TIME * 2 * np.pi / 7), levels | {"season": 7}),
        "levels, two rows at each x": (ys, levels | {"x": TIME // 2}),
        "medians": (ys, levels | {"family": "quantile"}),
        "90th percentiles of skewed noise, a covariate": (means + np.exp(noise) + covariate, skewed),
    }
    header("job", "first call, s", "ms a series", "outside programs", "one by one, ms", "with the same breaks")
    for name, (given, options) in jobs.items():
        ours, first = timed(vj.fit_many, given, **options)
        outside, seconds = timed(share_outside, functools.partial(vj.fit_many, given, **options))
        few = given[: batching.FEWEST_SERIES - 1]
        theirs, alone = [timed(vj.fit_many, few, **options) for _ in range(2)][-1]
        places = (own.groupby("series").breakpoint.apply(np.nan_to_num) for own in (ours, theirs))
        same = sum(len(one) == len(other) and np.allclose(one, other) for one, other in zip(*places))
        cells = 1e3 * seconds / count, f"{outside:.0%}", 1e3 * alone / len(few), f"{same} of {len(few)}"
        row(name, f"{first:.0f}", *cells)


def growth(count):
    header("series", "seconds", "peak GB beyond the data")
    for size in (count, 10 * count):
        script = [sys.executable, "-c", GROWTH.format(count=size)]
        done = subprocess.run(script, cwd=Path(__file__).parent, capture_output=True, text=True, check=True)
        row(f"{size:,}", *map(float, done.stdout.split()))


def agreement(count):
    ys = mixed(count, np.random.default_rng(1))
    header("model", "mixed series", "with the breaks that `fit` gives")
    for name, degree in (("levels", 0), ("lines", 1)):
        found = vj.fit_many(ys, degree=degree).groupby("series").start
        alone = (vj.fit(TIME, y, degree=degree).breakpoints for y in ys)
        row(name, count, sum(np.array_equal(own.iloc[1:], other) for (_, own), other in zip(found, alone)))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "dropped")
    flags = arguments(__doc__, parts="fastcpd,models,growth,agreement")
    count = 1000 if flags.quick else 20_000
    if "fastcpd" in flags.parts:
        beside_fastcpd(count, 1 if flags.quick else 3)
    if "models" in flags.parts:
        other_models(500 if flags.quick else 1000)
    if "growth" in flags.parts:
        growth(count)
    if "agreement" in flags.parts:
        agreement(500 if flags.quick else 1000)
