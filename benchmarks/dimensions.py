"""The default beside CMA-ES with a diagonal covariance, in 100 and 1000 dimensions: the median loss, whose least is 0.

Each run gets 100,000 evaluations. Optima lie at random places in [-4, 4], and the box is [-5, 5].
"""

import functools

import numpy as np
from common import arguments, header, row
from optimizers import Counted, chosen, ipop_cma
from problems import Problem, box
from scipy.fft import dct


def ellipsoid(z):
    return np.logspace(0, 6, len(z)) @ z**2


def rastrigin(z):
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum()


def rotated(function):
    """A cosine transform is a rotation that mixes every coordinate with every other."""
    return lambda z: function(dct(z, norm="ortho"))


FUNCTIONS = {
    "ellipsoid": ellipsoid,
    "ellipsoid, rotated": rotated(ellipsoid),
    "Rosenbrock": lambda z: (100 * (z[1:] - z[:-1] * (z[:-1] + 2)) ** 2 + z[:-1] ** 2).sum(),
    "Rastrigin": rastrigin,
    "Rastrigin, rotated": rotated(rastrigin),
    "absolute values, rotated": rotated(lambda z: abs(z).sum()),
}


def best_loss(solve, f, function, dimension, budget, seed):
    optimum = np.random.default_rng(seed).uniform(-4, 4, dimension)
    f.start(Problem(lambda x: function(x - optimum), *box(-5, 5, dimension)), budget)
    solve(f, seed)
    return f.best


if __name__ == "__main__":
    flags = arguments(__doc__, runs=3, first=100, only="")
    solvers = chosen("default") | {"diagonal CMA": functools.partial(ipop_cma, CMA_diagonal=True)}
    dimensions, budget, counted = *(([100], 1000) if flags.quick else ([100, 1000], 100_000)), Counted()
    seeds = range(flags.first, flags.first + flags.runs)
    header("function", *(f"{name}, d = {d}" for d in dimensions for name in solvers))
    for name, function in FUNCTIONS.items():
        if flags.only in name:
            cells = [(solve, counted, function, d, budget) for d in dimensions for solve in solvers.values()]
            row(name, *(np.median([best_loss(*cell, seed) for seed in seeds]) for cell in cells))
