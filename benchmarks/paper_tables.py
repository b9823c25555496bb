"""The paper's Tables 1 and 2 with its figures in brackets, its breakpoint histograms, and the BIC study it announces.

Each GA runs bare, once, on the paper's budget, and is judged by its last generation, as in the paper.
"No cells" is VEGA with a pool of elites alone.
"""

import dataclasses
import functools
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import arguments, header, row
from matplotlib.figure import Figure

import vega_jax as vj
from vega_jax._optimize import loop, streams
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.cuts import find_cuts
from vega_jax._regression.model import Columns, Model, Partition, padded
from vega_jax._regression.searches.genetic import Breaks
from vega_jax._runtime import batches

VARIANTS = {
    "Control 0": vj.RandomMating,
    "Control 1": vj.EliteWeighted,
    "VEGA": vj.Vega,
    "no cells": functools.partial(vj.Vega, cells="none"),
}
PRINTED = pd.read_csv(Path(__file__).with_name("paper_figures.csv"), comment="#").set_index(
    ["table", "islands", "segments", "length", "noise"]
)
NOISES, MIN_SIZE = (0.1, 0.2, 0.4), 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Experiment:
    segments: int
    generations: int
    algorithms: tuple


def kernel(shared, number):
    """One replicate: the MSE at the true breaks, and each variant's last MSE and first break."""
    experiment, data, cuts, truth, noise, at_ends = shared
    segments, generations, algorithms = experiment.segments, experiment.generations, experiment.algorithms
    drawing, starting, evolving = streams.split(streams.fold(streams.as_stream(0), number), 3)
    cost = Squares(Model(), MIN_SIZE)
    tables = cost.precompute(data._replace(y=data.y + noise * streams.normal(drawing, data.y.shape)))

    def mse(partitions):
        return cost.evaluate(tables, partitions) / data.n

    problem, found = Breaks(cuts, jnp.int32(segments), mse, segments - 1, np.float32), []
    start = streams.uniform(starting, (algorithms[0].population_size, segments - 1))
    first = algorithms[0].init(evolving, problem, jnp.where(at_ends, start.round(), start))
    for algorithm in algorithms:
        state = loop.evolve(algorithm, evolving, problem, first, generations)[0]
        found.append(
            [state.losses.min(), data.x[problem.decode(state.population[state.losses.argmin()][None]).breaks[0, 0]]]
        )
    return mse(Partition(truth, truth * 0.0)), jnp.array(found)


def run(x, mean, truth, noise, rows, size, generations, islands, merge_every, replicates, at_ends=False):
    none = np.zeros((0, len(x)))
    data = padded(np, rows, Columns(*map(np.float32, (x, mean, x**0, none, none))))
    algorithms = tuple(
        make(population_size=size, islands=islands, merge_every=merge_every) for make in VARIANTS.values()
    )
    shared = (
        Experiment(len(truth) + 1, generations, algorithms),
        data,
        find_cuts(np, data.x, len(x), MIN_SIZE, Model(), len(truth) + 1),
        np.int32(truth),
        np.float32(noise),
        np.bool_(at_ends),
    )
    return batches.run((kernel,), shared, lambda i: i, replicates, 1 << 21, wide=False)


def beside(key, firsts, seconds):
    printed = PRINTED.loc[key].to_numpy().reshape(3, 2)
    notes = [f" ({a:g} / {b:g})" for a, b in printed] + [""]
    return [f"{a:.2f} / {b:.2f}{note}" for a, b, note in zip(firsts, seconds, notes)]


def table_1(replicates, counts):
    header("Table 1, bias x 1e3 / MSE x 10: islands", "K", "length", "noise", *VARIANTS)
    means = {}
    for islands, k, length, noise in itertools.product((1, 5), counts, (100, 300, 1000), NOISES):
        data = vj.datasets.simulate(k * length, k, key=length)
        oracle, found = run(
            data.x, data.mean, data.break_indices, noise, 1024 * k, 50 * k, 2 * k, islands, k // 2, replicates
        )
        bias = 1e3 * (found[..., 0] - oracle[:, None]).mean(0)
        row(islands, k, length, noise, *beside((1, islands, k, length, noise), bias, 10 * found[..., 0].mean(0)))
        means.setdefault((islands, k), []).append([*bias, *PRINTED.loc[1, islands, k, length, noise].iloc[::2]])
    summarise("mean bias x 1e3: islands, K", means)


def table_2(replicates, out):
    header("Table 2, SD x 10 / MSE x 100: start", "islands", "length", "noise", *VARIANTS)
    figure, means = Figure((12, 7), layout="constrained"), {}
    axes = figure.subplots(3, 4, sharex=True)
    for start, islands, n, noise in itertools.product(("U(0, 1)", "{0, 1}"), (1, 5), (1000, 2000, 4000), NOISES):
        x = np.linspace(0, 1, n)
        mean = np.where(x < 0.5, 0.6 * x - 0.2, 0.1 - 0.4 * x)  # slopes and intercepts from (-1, 1), held fixed
        places = run(x, mean, [n // 2], noise, 4096, 50, 10, islands, 3, replicates, start == "{0, 1}")[1][..., 1]
        row(
            start,
            islands,
            n,
            noise,
            *beside((2, islands, 2, n, noise), 10 * places.std(0), 100 * np.mean((places - 0.5) ** 2, 0)),
        )
        means.setdefault((start, islands), []).append(
            [*10 * places.std(0), *PRINTED.loc[2, islands, 2, n, noise].iloc[::2]]
        )
        for ax, name, column in zip(axes[NOISES.index(noise)], VARIANTS, places.T) if (islands, n) == (1, 4000) else ():
            ax.hist(column, np.linspace(0, 1, 52), alpha=0.6, label=f"start in {start}")
            ax.set(title=f"{name}, noise {noise}", xlabel="estimated break", ylabel="replicates")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    out.mkdir(exist_ok=True)
    figure.savefig(out / "paper_histograms.png", dpi=80)
    summarise("mean SD x 10: start, islands", means)


def summarise(title, means):
    header(title, *VARIANTS)
    for key, values in means.items():
        mean = np.mean(values, 0)
        row(", ".join(map(str, key)), *(f"{a:.2f} ({b:.2f})" for a, b in zip(mean[:3], mean[4:])), f"{mean[3]:.2f}")


def bic_study(series):
    header("BIC picks the true K = 4 of up to 6, n = 400: noise", *VARIANTS, "exact search")
    searches = [
        {"refine": False, "algorithm": make(population_size=200), "max_generations": 8} for make in VARIANTS.values()
    ]
    for noise in NOISES:
        data = np.array([vj.datasets.simulate(400, 4, noise, key=i).y for i in range(series)])
        tables = [vj.fit_many(data, max_segments=6, errors="iid", **search) for search in [*searches, {}]]
        row(noise, *(f"{np.mean(table.groupby('series').n_segments.first() == 4):.0%}" for table in tables))


if __name__ == "__main__":
    flags = arguments(__doc__, parts="1,2,bic", out=Path("out"))
    if "1" in flags.parts:
        table_1(*((16, [4]) if flags.quick else (96, [4, 8])))
    if "2" in flags.parts:
        table_2(32 if flags.quick else 1000, flags.out)
    if "bic" in flags.parts:
        bic_study(3 if flags.quick else 64)
