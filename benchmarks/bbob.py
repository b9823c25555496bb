"""Share of BBOB targets reached in 1000 x d evaluations, beside other optimizers, with an ablation.

The default was developed on instance 1. This reports on instances 11 to 13 at d = 5, and 11 at d = 20.
"""

import contextlib
import io

import cma
import ioh
import jax
import numpy as np
import optax
from common import arguments, header, row
from evosax.algorithms import SimpleGA
from scipy.optimize import differential_evolution

import vega_jax as vj

TARGETS = np.logspace(2, -8, 51)


class Counted:
    """The current problem, which stops recording at the budget. One object, so that each solver compiles once."""

    def start(self, function, instance, dimension):
        self.problem = ioh.get_problem(function, instance, dimension)
        self.left, self.best = 1000 * dimension, np.inf

    def __call__(self, x):
        value = self.problem(np.asarray(x, float))
        if self.left > 0:
            self.left, self.best = self.left - 1, min(self.best, value)
        return value


def ours(algorithm):
    def solve(f, d, seed):
        box = np.full(d, 5.0)
        vj.minimize(vj.host_objective(f), -box, box, seed, algorithm=algorithm, max_evaluations=1000 * d)

    return solve


def scipy_de(f, d, seed):
    differential_evolution(f, [(-5, 5)] * d, maxiter=1000 // 15, tol=0, polish=False, rng=seed)


def ipop_cma(f, d, seed):
    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "maxfevals": 1000 * d, "seed": seed, "verbose": -9}
    with contextlib.redirect_stdout(io.StringIO()):
        cma.fmin2(f, lambda: rng.uniform(-4, 4, d), 2, options, restarts=9)


_evosax = {}


def evosax_ga(f, d, seed, size=50):
    if d not in _evosax:
        ga = SimpleGA(size, np.zeros(d), std_schedule=optax.exponential_decay(1.0, 1000 * d // size, 1e-3))
        _evosax[d] = ga, jax.jit(ga.ask), jax.jit(ga.tell)
    ga, ask, tell = _evosax[d]
    params = ga.default_params.replace(crossover_rate=0.5)
    points = np.random.default_rng(seed).uniform(-5, 5, (size, d))
    state = ga.init(jax.random.key(seed), points, np.array([f(x) for x in points]), params)
    for key in jax.random.split(jax.random.key(seed), 1000 * d // size - 1):
        points, state = ask(key, state, params)
        points = np.clip(np.asarray(points), -5, 5)
        state, _ = tell(key, points, np.array([f(x) for x in points]), state, params)


SOLVERS = {
    "default": ours(None),
    "default without Voronoi cells": ours(vj.AdaptiveVega(cell_samples=0)),
    "default without shaped steps": ours(vj.AdaptiveVega(adapt_shape=False)),
    "default without growth": ours(vj.AdaptiveVega(growth=1)),
    "default without restarts": ours(vj.AdaptiveVega(restart=False)),
    "the paper's VEGA, rank selection": ours(vj.Vega(population_size=50, selection="rank")),
    "pycma, IPOP restarts": ipop_cma,
    "SciPy differential evolution": scipy_de,
    "evosax SimpleGA, crossover 0.5": evosax_ga,
}


def share(solve, f, dimension, functions, instances):
    reached = []
    for function in functions:
        for instance in instances:
            f.start(function, instance, dimension)
            solve(f, dimension, 100 * function + instance)
            reached.append(np.mean(f.best - f.problem.optimum.y <= TARGETS))
    return np.mean(reached)


if __name__ == "__main__":
    flags = arguments(__doc__, first=11, only="")
    jax.config.update("jax_enable_x64", True)
    dimensions, functions = ([5], range(1, 25, 6)) if flags.quick else ([5, 20], range(1, 25))
    instances = {d: range(flags.first, flags.first + (3 if d == 5 and not flags.quick else 1)) for d in dimensions}
    header("optimizer", *(f"d = {d}" for d in dimensions))
    counted = Counted()
    for name, solve in SOLVERS.items():
        if flags.only in name:
            row(name, *(f"{share(solve, counted, d, functions, instances[d]):.3f}" for d in dimensions))
