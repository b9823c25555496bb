"""Independent answers: NumPy's float64 least squares, and brute force."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the reference data are not here")


def rss_at(x, y, places, degree=1, continuous=False, covariates=None, fixed=None, weights=None):
    x, y = np.asarray(x, float), np.asarray(y, float)
    factors = [np.ones_like(x), *([] if covariates is None else np.reshape(covariates, (len(x), -1)).T)]
    columns = [] if fixed is None else list(np.reshape(fixed, (len(x), -1)).T)
    for k, (start, end) in enumerate(itertools.pairwise([x.min(), *places, np.inf])):
        inside = (x >= start) & (continuous | (x < end))
        for i, factor in enumerate(factors):
            powers = range(int(continuous and k > 0), degree + 1 if continuous or i == 0 else 1)
            columns += [inside * factor * (x - start) ** power for power in powers]
    root = np.ones_like(x) if weights is None else np.sqrt(weights)
    design = np.array(columns).T * root[:, None]
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    target = (y - y.mean()) * root
    return np.sum((target - design @ np.linalg.lstsq(design, target, rcond=1e-11)[0]) ** 2)


def partitions(x, segments, min_size, degree=1):
    for breaks in itertools.combinations(np.flatnonzero(np.diff(x)) + 1, segments - 1):
        parts = np.split(x, breaks)
        if all(len(part) >= min_size and len(set(part)) > degree for part in parts):
            yield list(breaks)


def brute_force(x, y, segments, min_size, **model):
    allowed = partitions(x, segments, min_size, model.get("degree", 1))
    return min((rss_at(x, y, x[breaks], **model) for breaks in allowed), default=None)


def noise(seed, memory=0.0, n=120):
    """An AR(1) with innovations of size 1."""
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=n + 50))[50:]


def python(*arguments, env=None, **options):
    """Run Python on this checkout in a process of its own."""
    env = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    return subprocess.run(
        [sys.executable, *map(str, arguments)], env=env, capture_output=True, text=True, timeout=400, **options
    )
