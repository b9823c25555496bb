"""How often the defaults are right about breaks, with the paper's recipe (plain BIC, shuffling) in brackets.

Noise has a standard deviation of 1: independent, AR(1) 0.6, growing threefold along x, or t(3). A jump is 2
with a change of slope of 2; a kink is a change of slope of 16; x spans [0, 1]. Series are searched in batches,
through the functions behind `fit_many`, so that both recipes and the test judge the same fits.
"""

import dataclasses
import itertools
import re

import numpy as np
from common import arguments, autoregression, header, row

import vega_jax as vj
from vega_jax._api import break_test
from vega_jax._api.fit import with_defaults
from vega_jax._api.options import checked
from vega_jax._inference.estimate import Method, best_of
from vega_jax._inference.noise import outliers
from vega_jax._series.intake import series_of
from vega_jax._solving.best_curves import Searched, best_curves
from vega_jax._solving.uncapped import Uncapped

NOISES = {
    "independent": lambda rng, x: rng.standard_normal(len(x)),
    "AR(1) 0.6": lambda rng, x: autoregression(rng, len(x)),
    "unequal": lambda rng, x: (0.5 + x) / 1.04 * rng.standard_normal(len(x)),
    "t(3)": lambda rng, x: rng.standard_t(3, len(x)) / 3**0.5,
}
CELLS = list(itertools.product(NOISES, ("even", "random"), (30, 60, 200, 600)))
PLACE = 0.5
PAPERS_SERIES = 100  # of each cell, on which the paper's intervals are tried as well
MEANS = {"jump": lambda x: (x >= PLACE) * (2 + 2 * (x - PLACE)), "kink": lambda x: 16 * np.maximum(x - PLACE, 0)}
SLOPES = {"jump": [0, 2], "kink": [0, 16]}


def search(cell, mean, segments, **keywords):
    """Draw the cell's series, and return each one's options, task and curves."""
    noise, spacing, n = cell
    rng, tasks = np.random.default_rng([flags.seed, CELLS.index(cell)]), []
    options = [checked(with_defaults(segments, keywords | {"key": i})) for i in range(flags.series)]
    for own in options:
        x = np.linspace(0, 1, n) if spacing == "even" else np.sort(rng.uniform(size=n))
        tasks.append(own.task(series_of(x, mean(x) + NOISES[noise](rng, x))))
    return zip(options, tasks, (own.curves for own in best_curves(tasks, options[0].settings, options[0].stream)))


def chosen(options, task, curves):
    """The number of segments by default, and by the paper's recipe."""
    if outliers.suspects(task).found.any():  # the default then searches other rows
        (ours,) = options.solver().estimates([task])
    else:
        ours = Uncapped(*options.solver()).extended(task, Searched(curves, Method())).estimate
    papers = best_of(task, dataclasses.replace(options.selection, errors="iid"), curves)  # up to ten segments
    return ours.curve.segments, papers.curve.segments


def without_break(cell, shape):
    options = {"continuous": True, "max_segments": 3, "restarts": 1} if shape == "kink" else {}
    quiet, rejected = [], []
    for own, task, curves in search(cell, np.zeros_like, "auto", **options):
        quiet.append(np.equal(chosen(own, task, curves), 1))
        rejected.append(break_test.compare(task, curves, own, 59, "auto").p_value <= 0.05)
    return percent(np.mean(quiet, 0)), f"{100 * np.mean(rejected):.1f}"


def two_jumps(cell):
    found = search(cell, lambda x: 3.0 * ((x >= 1 / 3) & (x < 2 / 3)), "auto")
    return percent(np.mean([np.equal(chosen(*one), 3) for one in found], 0))


def intervals(cell, shape):
    """Coverage of the place and of the worse slope, and median widths over the estimator's true 95% spread."""
    ours, papers, errors = [], [], []
    for i, (own, task, curves) in enumerate(search(cell, MEANS[shape], 2, continuous=shape == "kink")):
        fit, x = vj.Fit(best_of(task, own.selection, curves), own), task.series.x
        on_grid = shape == "jump" and cell[1] == "even"  # there a jump's place is its first row
        truth = np.array([x[x >= PLACE][0] if on_grid else PLACE, *SLOPES[shape]])
        errors.append(np.append(fit.breakpoints, fit.slopes) - truth)
        for ends, resample in [(ours, "auto"), (papers, "shuffle")][: 2 if i < PAPERS_SERIES else 1]:
            boot = vj.bootstrap(fit, flags.replicates, resample, i)
            ends.append(np.vstack([boot.interval("breakpoints"), boot.interval("slopes")]) - truth[:, None])
    covered = np.array([np.mean(np.prod(ends, -1) <= 0, 0) for ends in (ours, papers)])
    widths = np.maximum(np.median(np.ptp(ours, -1), 0) - [2 / cell[2], 0, 0], 0)
    ratios = widths / np.maximum(np.ptp(np.quantile(errors, [0.025, 0.975], axis=0), 0), 1e-9)
    return percent(covered[:, 0]), percent(covered[:, 1:].min(1)), f"{ratios[0]:.2f}", f"{ratios[1:].max():.2f}"


def percent(pair):
    return "{:.1f} ({:.0f})".format(*100 * pair)


if __name__ == "__main__":
    flags = arguments(__doc__, series=500, replicates=191, seed=1, shapes="jump,kink", only="")
    cells = [cell for cell in CELLS if re.search(flags.only, " ".join(map(str, cell)))]
    if flags.quick:
        flags.series, flags.shapes, cells = 20, "jump", cells[:1]
    for shape in flags.shapes.split(","):
        names = [
            "no break found %",
            "test rejects %",
            "place covered %",
            "slopes covered %",
            "place width",
            "slope width",
        ]
        header(f"{shape}s: noise", "x", "n", *names, *(["K = 3 found %"] if shape == "jump" else []))
        for cell in cells:
            found = [two_jumps(cell) if cell[2] == 600 else ""] if shape == "jump" else []
            row(*cell, *without_break(cell, shape), *intervals(cell, shape), *found)
