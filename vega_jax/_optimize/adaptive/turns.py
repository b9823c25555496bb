"""Which search gets the next generation. Each has a share, which is raised for a while when it finds the best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

GAUSSIAN, NEWTON, SCAN, NOBODY = range(4)

Each = Float[Array, " searches"]

_WEIGHTS = np.array([1, 3, 0.03], np.float32)
_BOOSTS = np.array([2, 2, 1], np.float32)
_HORIZONS = np.array([20, 10, 40], np.float32)  # a search's own evaluations, for each gene, over which a boost fades
_DECAY, _LEAST = 0.7, 0.2  # of Newton's weight, for each descent that leaves the Gaussian ones ahead


class Turns(NamedTuple):
    debts: Each  # turns taken beyond the share
    credits: Each  # 1 when a search has found the best point, and fading as it goes on


def first() -> Turns:
    """All are even."""
    return Turns(jnp.zeros(3, np.float32), jnp.zeros(3, np.float32))


def whose(turns: Turns, able: Bool[Array, " searches"]) -> Int[Array, ""]:
    """The search that goes next."""
    return jnp.where(able, turns.debts, jnp.inf).argmin()


def taken(
    turns: Turns, able: Bool[Array, " searches"], finder: Array, spent: Array, defeats: Array, crowd: float
) -> Turns:
    """After a generation that `spent` so many evaluations a gene, and in which `finder` improved on the best.

    The population is `crowd` times the usual. Only Gaussian steps can use a large one, so it gives them more turns.
    """
    searches = np.arange(3, dtype=np.int32)
    went = searches == whose(turns, able)
    faded = turns.credits * jnp.where(went, jnp.exp(-spent.astype(np.float32) / _HORIZONS), 1)
    credits = jnp.where(searches == finder, 1, faded)
    beaten = jnp.maximum(_WEIGHTS[NEWTON] * _DECAY ** defeats.astype(np.float32), _LEAST)
    weights = jnp.where(searches == NEWTON, beaten, _WEIGHTS) + credits * _BOOSTS
    weights = jnp.where(able, weights / jnp.where(searches == GAUSSIAN, 1, np.float32(crowd**3)), 0)
    return Turns(turns.debts + went - weights / weights.sum(), credits)
