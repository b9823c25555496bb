"""Where the truth is known: how often the default finds the number of segments, and the power of `test_break`.

Noise has a standard deviation of 1, and sizes are in those units.
"""

import numpy as np
from common import arguments, autoregression, header, row

import vega_jax as vj

NOISES = {"white": lambda rng, n: rng.standard_normal(n), "AR(1) 0.6": autoregression}
# What is there, the levels of its equal segments, its noise, its lengths, and the degree that is fitted.
TRUTHS = [
    ("no break", [0], "white", (12, 24, 56, 200), 1),
    ("no break, as levels", [0], "white", (12, 24, 56, 200), 0),
    ("no break", [0], "AR(1) 0.6", (60, 200), 1),
    ("six segments, with steps of 5 to 7", [0, 6, 1, 8, 3, 10], "white", (60, 120, 300), 1),
    ("a step of 10 beside one of 300", [0, 10, 310], "white", (60, 300), 1),
    ("two jumps of 3", [0, 3, 0], "AR(1) 0.6", (200, 300, 400, 600), 1),
    ("one shift of 1, as levels", [0, 1], "white", (200,), 0),
]


def draw(levels, noise, n, count):
    rng, mean = np.random.default_rng([flags.seed, n, len(levels)]), np.array(levels)[np.arange(n) * len(levels) // n]
    return np.array([mean + NOISES[noise](rng, n) for _ in range(count)])


def share(outcomes):
    return f"{100 * np.mean(outcomes):.1f}"


def segments():
    header("truth", "noise", "true K found %, by n")
    for name, levels, noise, lengths, degree in TRUTHS:
        tables = {n: vj.fit_many(draw(levels, noise, n, flags.series), degree=degree) for n in lengths}
        found = {n: table.groupby("series").n_segments.first() == len(levels) for n, table in tables.items()}
        row(name, noise, ", ".join(f"{share(right)} at {n}" for n, right in found.items()))


def power():
    count = flags.series // 5
    cases = {f"a shift of {size} that comes back": draw([0, size, 0], "white", 200, count) for size in (2, 4, 10)}
    cases["seven shifts of 4, up and down"] = draw([0, 4] * 4, "white", 200, count)
    rng = np.random.default_rng(flags.seed)
    lengths = 5 + rng.multinomial(100, rng.dirichlet(np.ones(20), count))
    steps = np.array([np.repeat([0, 10] * 10, own) for own in lengths])
    cases["nineteen shifts of 10, unevenly spaced"] = steps + rng.standard_normal(steps.shape)
    header("the 5% test rejects %, at n = 200", "as levels", "as lines")
    for name, series in cases.items():
        tests = [[vj.test_break(np.arange(200), y, replicates=99, degree=d) for y in series] for d in (0, 1)]
        row(name, *(share([test.p_value <= 0.05 for test in each]) for each in tests))


def walks():
    header("random walks: n", "with a break %", "of those breaks, called standing out %", "called a possible walk %")
    for n in (60, 200):
        rng = np.random.default_rng([flags.seed, n])
        fits = [vj.fit(np.arange(n), rng.standard_normal(n).cumsum()) for _ in range(flags.series // 5)]
        broken = [fit for fit in fits if fit.n_segments > 1]
        standing = np.concatenate([fit.evidence.stands_out for fit in broken])
        warned = ["random walk" in " ".join(fit.warnings) for fit in broken]
        row(n, share([fit.n_segments > 1 for fit in fits]), share(standing), share(warned))


if __name__ == "__main__":
    flags = arguments(__doc__, series=500, seed=1, parts="segments,power,walks")
    if flags.quick:
        flags.series = 15
    for part in (segments, power, walks):
        if part.__name__ in flags.parts:
            part()
