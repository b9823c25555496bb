"""Independent answers: NumPy's float64 least squares, and brute force."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, signal, special

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the reference data are not here")


def design_at(x, places, degree=1, continuous=False, covariates=None, fixed=None):
    x = np.asarray(x, float)
    factors = [np.ones_like(x), *([] if covariates is None else np.reshape(covariates, (len(x), -1)).T)]
    columns = [] if fixed is None else list(np.reshape(fixed, (len(x), -1)).T)
    for k, (start, end) in enumerate(itertools.pairwise([x.min(), *places, np.inf])):
        inside = (x >= start) & (continuous | (x < end))
        for i, factor in enumerate(factors):
            powers = range(int(continuous and k > 0), degree + 1 if continuous or i == 0 else 1)
            columns += [inside * factor * (x - start) ** power for power in powers]
    return np.array(columns).T


def rss_at(x, y, places, degree=1, continuous=False, covariates=None, fixed=None, weights=None):
    y, root = np.asarray(y, float), np.ones(len(x)) if weights is None else np.sqrt(weights)
    design = design_at(x, places, degree, continuous, covariates, fixed) * root[:, None]
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    target = (y - y.mean()) * root
    return np.sum((target - design @ np.linalg.lstsq(design, target, rcond=1e-11)[0]) ** 2)


def loss_at(x, y, places, family, exposure=1, trials=1, tau=0.5, delta=1, **model):
    """A family's least loss at these breaks, by SciPy's linear program or its BFGS."""
    design, n = np.linalg.qr(design_at(x, places, **model))[0] * len(x) ** 0.5, len(x)
    if family == "quantile":
        return -optimize.linprog(-y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(tau - 1, tau)).fun

    def loss_and_slope(beta):
        eta = design @ beta
        if family == "huber":
            return special.huber(delta, y - eta).sum(), -np.clip(y - eta, -delta, delta) @ design
        if family == "gamma":
            ratios = y * np.exp(-eta)
            return 2 * (ratios - 1 - np.log(ratios)).sum(), 2 * (1 - ratios) @ design
        if family == "poisson":
            return 2 * special.kl_div(y, exposure * np.exp(eta)).sum(), 2 * (exposure * np.exp(eta) - y) @ design
        mean, rest = trials * special.expit(eta), trials * special.expit(-eta)
        return 2 * (special.kl_div(y, mean) + special.kl_div(trials - y, rest)).sum(), 2 * (mean - y) @ design

    start = np.full(n, np.log(np.mean(y / exposure)) if family in ("poisson", "gamma") else 0)
    return optimize.minimize(loss_and_slope, start @ design / n, jac=True, tol=1e-11).fun


def partitions(x, segments, min_size, degree=1):
    for breaks in itertools.combinations(np.flatnonzero(np.diff(x)) + 1, segments - 1):
        parts = np.split(x, breaks)
        if all(len(part) >= min_size and len(set(part)) > degree for part in parts):
            yield list(breaks)


def brute_force(x, y, segments, min_size, **model):
    allowed = partitions(x, segments, min_size, model.get("degree", 1))
    return min((rss_at(x, y, x[breaks], **model) for breaks in allowed), default=None)


def bellman(x, y, segments, min_size, degree=1, weights=None):
    """The least loss of levels or lines with jumps, by dynamic programming on prefix sums. y may have many rows."""
    w, x = np.ones(len(x)) if weights is None else weights, (x - x.mean()) / x.std()

    def between(values):  # [end, start]
        sums = np.append(0, np.cumsum(values, dtype=float))
        return sums[:, None] - sums[None]

    fresh = np.append(True, np.diff(x) > 0)
    allowed = (between(x**0) >= min_size) & (between(fresh) > degree) & np.append(fresh, True)[None]
    total, sum_x = np.where(allowed, between(w), 1), between(w * x)
    spread = np.where(allowed & (degree > 0), between(w * x * x) - sum_x**2 / total, 1)
    mean_x, per_spread, barred = sum_x / total, degree / spread, np.where(allowed, 0, np.inf)

    def least(y):
        y = y - y.mean()
        sum_y = between(w * y)
        costs = barred - sum_y**2 / total - (between(w * x * y) - mean_x * sum_y) ** 2 * per_spread
        best = costs[:, 0]
        for _ in range(segments - 1):
            best = (costs + best).min(1)
        return w @ y**2 + best[-1]

    return np.apply_along_axis(least, -1, y)[()]


def noise(seed, memory=0.0, n=120):
    """An AR(1) with innovations of size 1."""
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=n + 50))[50:]


def python(*arguments, env=None, **options):
    """Run Python on this checkout in a process of its own."""
    env = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    return subprocess.run(
        [sys.executable, *map(str, arguments)], env=env, capture_output=True, text=True, timeout=400, **options
    )


def optimal_partitioning(losses_to, n, penalty, min_size=1):
    """The least loss plus penalties, with no pruning. `losses_to(stop)` has the loss from each earlier row."""
    best = np.append(-penalty, np.full(n, np.inf))
    for stop in range(min_size, n + 1):
        best[stop] = (best[:stop] + losses_to(stop))[: stop - min_size + 1].min() + penalty
    return best[n]


def unkind_series(count, n, seed=0):
    """Up to three shifts, under each kind of trouble in turn."""
    rng, t = np.random.default_rng(seed), np.arange(n)
    kinds = [
        lambda e: e,
        lambda e: signal.lfilter([0.8], [1, -0.6], e),
        lambda e: rng.standard_t(2, n),
        lambda e: e + 25 * np.isin(t, rng.choice(n, 2)),
        lambda e: e * np.linspace(0.3, 2, n),
        lambda e: e + 2 * np.resize(rng.normal(size=7), n),
        lambda e: e + 4 * np.sin(t * 2 * np.pi / rng.uniform(5, n / 8)),
        lambda e: e.cumsum(),
        lambda e: np.where(rng.random(n) < 0.2, np.nan, e),
        lambda e: np.where(t < rng.integers(3, n), e, np.nan),
        lambda e: 0 * e,
    ]
    shifts = rng.choice([0, -3, 4], (count, 3, 1)) * (t >= rng.integers(10, n - 10, (count, 3, 1)))
    return shifts.sum(1) + [kinds[i % len(kinds)](rng.normal(size=n)) for i in range(count)]
