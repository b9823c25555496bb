"""One number that ranks points by feasibility, then the feasible by loss and the others by violation.

So every algorithm handles constraints, with no weight to choose. The top of float32's range is kept for violations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Values = Float[Array, "*shape"]

_CEILING = 2.0**90  # feasible losses above this are squeezed, by their logarithm, to at most 16 times it
_SQUEEZE = 64
_INFEASIBLE = 2.0**95
_UNIT_VIOLATION = 2.0**111  # times the eighth root of a violation, which lies within 2 ** ±15.75


class Measured(NamedTuple):
    """All that an evaluation gives."""

    value: Float[Array, "*batch"]
    limits: Float[Array, "*batch inequalities"]  # feasible at 0 and below
    misses: Float[Array, "*batch equalities"]  # feasible near 0


class Rules(NamedTuple):
    """How many inequalities and equalities there are, and by how much an equality may be missed."""

    counts: tuple[int, int] = (0, 0)
    tol: Any = 0.0


def default_tol(dtype: Any) -> float:
    return 1e-7 if np.dtype(dtype).itemsize > 4 else 1e-5


def violation(limits: Any, misses: Any, tol: Any) -> Values:
    """How far the constraints are from being met, in all; NaN if one is."""
    return jnp.maximum(limits, 0).sum(-1) + jnp.maximum(abs(misses) - tol, 0).sum(-1)


def losses_of(measured: Measured, rules: Rules) -> Values:
    """What a search ranks points by, with +inf for NaN."""
    losses = measured.value
    if any(rules.counts):
        losses = ranked(losses, violation(measured.limits, measured.misses, rules.tol))
    return jnp.where(jnp.isnan(losses), jnp.inf, losses)


def within_limits(measured: Measured) -> Values:
    """The values, with NaN where an inequality is broken: there the objective may mean nothing, or not be called."""
    return jnp.where((measured.limits <= 0).all(-1) & jnp.isfinite(measured.value), measured.value, jnp.nan)


def ranked(losses: Values, violations: Values) -> Values:
    """The number to minimise. It is the loss itself at a feasible point."""
    squeezed = _CEILING * (1 + jnp.log2(jnp.maximum(losses / _CEILING, 1)) / _SQUEEZE)
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(jnp.clip(violations, 2.0**-126, 2.0**126)))).astype(losses.dtype)
    return jnp.where(violations == 0, jnp.where(losses > _CEILING, squeezed, losses), _UNIT_VIOLATION * root)


def unranked(values: Values) -> Values:
    """The losses again, with +inf for points that are not feasible."""
    stretched = _CEILING * jnp.exp2((values / _CEILING - 1) * _SQUEEZE)
    return jnp.where(is_infeasible(values), jnp.inf, jnp.where(values > _CEILING, stretched, values))


def is_infeasible(values: Values) -> Bool[Array, "*shape"]:
    """Whether ranked points break a constraint, or have no finite loss."""
    return values >= _INFEASIBLE
