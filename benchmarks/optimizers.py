"""Optimizers behind one interface, and the objective that holds each of them to the same evaluations."""

import contextlib
import functools
import io
import re
import warnings

import cma
import jax
import numpy as np
import optax
from evosax.algorithms import SimpleGA
from scipy.optimize import NonlinearConstraint, differential_evolution

import vega_jax as vj

warnings.filterwarnings("ignore", module="cma")

EQUALITY_TOL = 1e-4  # as in CEC 2006


class Counted:
    """The current problem, which stops recording at the budget. One object, so that each solver compiles once."""

    def start(self, problem, budget, log=None):
        self.problem, self.budget, self.left, self.best = problem, budget, budget, np.inf
        self.lower, self.upper = np.array(problem.lower, float), np.array(problem.upper, float)
        self.log = np.zeros(len(self.lower), bool) if log is None else log
        self.integer = np.array(problem.integer or [False] * len(self.lower))
        self.sides = np.where(self.integer, self.upper - self.lower, 1)
        self.is_constrained = bool(problem.constraints or problem.equalities)

    def __call__(self, x):
        with np.errstate(all="ignore"):
            value = float(self.problem.fun(np.asarray(x, float)))
        if self.left > 0 and value < self.best and (self.limits(x) <= 0).all():
            self.best = value
        self.left -= 1
        return value if np.isfinite(value) else 1e300

    def limits(self, x):
        """For peers, an equality is a narrow band."""
        rules = self.problem.constraints, self.problem.equalities
        with np.errstate(all="ignore"):
            limits, misses = (np.array(rule(x) if rule else []) for rule in rules)
        return np.nan_to_num(
            np.concatenate([limits, misses - EQUALITY_TOL, -misses - EQUALITY_TOL]), False, *[1e30] * 2
        )

    def from_cube(self, point):
        """For peers, which so get equal scales, and log scales where we do. Whole numbers keep their units."""
        shares = np.where(self.integer, np.round(point), point) / self.sides
        ratios = np.divide(self.upper, self.lower, out=np.ones(len(point)), where=self.log)
        x = np.where(self.log, self.lower * ratios**shares, self.lower + shares * (self.upper - self.lower))
        return np.where(self.integer, np.round(x), x)

    def in_cube(self, point):
        return self(self.from_cube(point))


def ours(algorithm):
    def solve(f, seed):
        options = {"algorithm": algorithm, "max_evaluations": f.budget, "log": f.log, "integer": f.problem.integer}
        rules = {"constraints": f.problem.constraints, "equalities": f.problem.equalities, "equality_tol": EQUALITY_TOL}
        vj.minimize(vj.host_objective(f), f.lower, f.upper, seed, **options, **rules)

    return solve


def scipy_de(f, seed):
    """It runs to the budget, and starts again if its population collapses. Infeasible points count, as for us."""
    rng, d, left = np.random.default_rng(seed), len(f.lower), f.budget
    limits = [NonlinearConstraint(lambda point: f.limits(f.from_cube(point)), -np.inf, 0)] * f.is_constrained
    options = {"tol": 0, "polish": False, "constraints": limits, "integrality": f.integer, "rng": rng}
    while (generations := left // (15 * d)) > 0:
        found = differential_evolution(f.in_cube, [(0, side) for side in f.sides], maxiter=generations - 1, **options)
        left -= 15 * d * (found.nit + 1)


def ipop_cma(f, seed, **options):
    """With pycma's whole numbers, and its augmented Lagrangian. It needs two dimensions, so one may be idle."""
    rng, d = np.random.default_rng(seed), len(f.lower)
    sides = np.resize(f.sides, max(d, 2))

    def objective(point):
        return f.in_cube(point[:d])

    if f.is_constrained:
        objective = cma.ConstrainedFitnessAL(objective, lambda point: f.limits(f.from_cube(point)), logging=0)
    options |= {"bounds": [0, list(sides)], "maxfevals": f.budget, "seed": seed + 1, "verbose": -9}
    if f.integer.any():
        options |= {"CMA_stds": sides, "integer_variables": list(np.flatnonzero(f.integer))}
    start, callback = lambda: sides * rng.uniform(0.1, 0.9, len(sides)), objective.update if f.is_constrained else None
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
    "without breeding": ours(vj.AdaptiveVega(breed=False)),
    "without Newton steps": ours(vj.AdaptiveVega(newton=False)),
}


def chosen(pattern):
    """The solvers whose names match, with JAX set to the peers' precision."""
    jax.config.update("jax_enable_x64", True)
    return {name: solve for name, solve in SOLVERS.items() if re.search(pattern, name)}
