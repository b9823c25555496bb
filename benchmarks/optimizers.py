"""Optimizers behind one interface, and the objective that holds each of them to the same evaluations."""

import contextlib
import functools
import io
import re

import cma
import jax
import numpy as np
import optax
from evosax.algorithms import SimpleGA
from scipy.optimize import NonlinearConstraint, differential_evolution

import vega_jax as vj


class Counted:
    """The current problem, which stops recording at the budget. One object, so that each solver compiles once."""

    def start(self, function, lower, upper, budget, log=None, limits=None):
        self.function, self.limits, self.budget, self.left, self.best = function, limits, budget, budget, np.inf
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self.log = np.zeros(len(lower), bool) if log is None else log

    def __call__(self, x):
        with np.errstate(all="ignore"):
            value = float(self.function(np.asarray(x, float)))
        if self.left > 0 and value < self.best and (self.limits is None or max(self.limits(x)) <= 0):
            self.best = value
        self.left -= 1
        return value if np.isfinite(value) else 1e300

    def from_cube(self, point):
        """For peers, which so get equal scales, and log scales where we do."""
        ratios = np.divide(self.upper, self.lower, out=np.ones(len(point)), where=self.log)
        return np.where(self.log, self.lower * ratios**point, self.lower + point * (self.upper - self.lower))

    def in_cube(self, point):
        return self(self.from_cube(point))


def ours(algorithm):
    def solve(f, seed):
        options = {"algorithm": algorithm, "max_evaluations": f.budget, "log": f.log, "constraints": f.limits}
        vj.minimize(vj.host_objective(f), f.lower, f.upper, seed, **options)

    return solve


def scipy_de(f, seed):
    """It runs to the budget, and starts again if its population collapses. Infeasible points count, as for us."""
    rng, d, left = np.random.default_rng(seed), len(f.lower), f.budget
    limits = [NonlinearConstraint(lambda point: f.limits(f.from_cube(point)), -np.inf, 0)] if f.limits else []
    while (generations := left // (15 * d)) > 0:
        options = {"maxiter": generations - 1, "tol": 0, "polish": False, "constraints": limits, "rng": rng}
        left -= 15 * d * (differential_evolution(f.in_cube, [(0, 1)] * d, **options).nit + 1)


def ipop_cma(f, seed):
    """With pycma's augmented Lagrangian for constraints. It needs two dimensions, so one may be idle."""
    rng, d = np.random.default_rng(seed), len(f.lower)

    def objective(point):
        return f.in_cube(point[:d])

    if f.limits:
        objective = cma.ConstrainedFitnessAL(objective, lambda point: f.limits(f.from_cube(point)), logging=0)
    options = {"bounds": [0, 1], "maxfevals": f.budget, "seed": seed + 1, "verbose": -9}
    start, callback = lambda: rng.uniform(0.1, 0.9, max(d, 2)), objective.update if f.limits else None
    with contextlib.redirect_stdout(io.StringIO()):
        cma.fmin2(objective, start, 0.2, options, restarts=9, callback=callback)


@functools.cache
def _evosax(d, size, generations):
    ga = SimpleGA(size, np.zeros(d), std_schedule=optax.exponential_decay(0.1, generations, 1e-3))
    return ga, jax.jit(ga.ask), jax.jit(ga.tell)


def evosax_ga(f, seed, size=50):
    ga, ask, tell = _evosax(len(f.lower), size, f.budget // size)
    params = ga.default_params.replace(crossover_rate=0.5)
    points = np.random.default_rng(seed).uniform(size=(size, len(f.lower)))
    state = ga.init(jax.random.key(seed), points, np.array([f.in_cube(x) for x in points]), params)
    for key in jax.random.split(jax.random.key(seed), f.budget // size - 1):
        points, state = ask(key, state, params)
        points = np.clip(np.asarray(points), 0, 1)
        state, _ = tell(key, points, np.array([f.in_cube(x) for x in points]), state, params)


SOLVERS = {
    "the default": ours(None),
    "pycma, IPOP restarts": ipop_cma,
    "SciPy differential evolution": scipy_de,
    "evosax SimpleGA": evosax_ga,
    "the paper's VEGA": ours(vj.Vega(population_size=50, selection="rank")),
    "without steering by cells": ours(vj.AdaptiveVega(steer=False)),
    "without cells or scans": ours(vj.AdaptiveVega(cell_samples=0)),
    "without Newton steps": ours(vj.AdaptiveVega(newton=False)),
}


def chosen(pattern):
    """The solvers whose names match, with JAX set to the peers' precision."""
    jax.config.update("jax_enable_x64", True)
    return {name: solve for name, solve in SOLVERS.items() if re.search(pattern, name)}
