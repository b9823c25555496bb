"""Problems for `minimize` and its peers. Each function takes a NumPy or a JAX array."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    fun: Callable
    lower: list
    upper: list
    best: float | None = None  # the best value in the literature
    constraints: Callable | None = None  # feasible at 0 and below
    equalities: Callable | None = None
    integer: list | None = None


def xp_of(x):
    return x.__array_namespace__()


def box(low, high, dimension):
    return [low] * dimension, [high] * dimension


def pair_distances(points):
    first, second = np.triu_indices(len(points), 1)
    return ((points[first] - points[second]) ** 2).sum(1) ** 0.5


def order(keys):
    """The permutation that random keys stand for (Bean, 1994)."""
    return xp_of(keys).argsort(keys)


def pick(table, *indices):
    return xp_of(indices[0]).asarray(table)[indices]


def keys(fun, count):
    return Problem(fun, *box(0, 1, count))
