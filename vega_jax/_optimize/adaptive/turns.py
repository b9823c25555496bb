"""Which search gets the next generation. Each has a share, which is raised for a while when it finds the best point."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

GAUSSIAN, NEWTON, SCAN, BREEDING, NOBODY = range(5)

Each = Float[Array, " searches"]

_WEIGHTS = np.array([1, 3, 0.03, 1], np.float32)
_BOOSTS = np.array([2, 2, 1, 2], np.float32)
_HORIZONS = np.array(
    [20, 10, 40, 40], np.float32
)  # a search's own evaluations, for each gene, over which a boost fades
_DECAY, _LEAST = 0.7, 0.2  # of Newton's weight, for each descent that leaves another search ahead
_STEPPED = 0.1  # the share of ties in the scans at which an objective counts as wholly flat steps


class Turns(NamedTuple):
    debts: Each  # turns taken beyond the share
    credits: Each  # 1 when a search has found the best point, and fading as it goes on


def first() -> Turns:
    """All are even."""
    return Turns(*jnp.zeros((2, NOBODY), np.float32))


def whose(turns: Turns, able: Bool[Array, " searches"]) -> Int[Array, ""]:
    """The search that goes next. Breeding, which may have no share at all, must be owed a turn."""
    return jnp.where(able & ((np.arange(NOBODY) != BREEDING) | (turns.debts < 0)), turns.debts, jnp.inf).argmin()


def taken(
    turns: Turns,
    able: Bool[Array, " searches"],
    finder: Array,
    spent: Array,
    defeats: Array,
    crowd: float,
    ties: Array,
    is_rough: bool,
) -> Turns:
    """After a generation that `spent` so many evaluations a gene, and in which `finder` improved on the best.

    The population is `crowd` times the usual. Only Gaussian steps and breeding can use a large one, and get more turns.
    Breeding has a share if the problem `is_rough`, or as far as `ties` show flat steps. Those take Newton's away.
    """
    searches = np.arange(NOBODY, dtype=np.int32)
    went = searches == whose(turns, able)
    faded = turns.credits * jnp.where(went, jnp.exp(-spent.astype(np.float32) / _HORIZONS), 1)
    credits = jnp.where(searches == finder, 1, faded)
    stepped = jnp.minimum(ties / _STEPPED, 1)
    newtons = jnp.maximum(_WEIGHTS[NEWTON] * _DECAY ** defeats.astype(np.float32) * (1 - stepped), _LEAST)
    weights = jnp.where(
        searches == NEWTON, newtons, _WEIGHTS * jnp.where(searches == BREEDING, jnp.maximum(stepped, is_rough), 1)
    )
    weights += credits * _BOOSTS
    weights = jnp.where(
        able, weights / jnp.where((searches == GAUSSIAN) | (searches == BREEDING), 1, np.float32(crowd**3)), 0
    )
    return Turns(turns.debts + went - weights / weights.sum(), credits)
