"""One number that ranks points by feasibility, then the feasible by loss and the others by violation.

So every algorithm handles constraints, with no weight to choose. The top of float32's range is kept for violations.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Values = Float[Array, "*shape"]

_CEILING = 2.0**90  # feasible losses above this are squeezed, by their logarithm, to at most 16 times it
_SQUEEZE = 64
_INFEASIBLE = 2.0**95
_UNIT_VIOLATION = 2.0**111  # times the eighth root of a violation, which lies within 2 ** ±15.75


def violation(limits: Float[Array, " constraints"]) -> Float[Array, ""]:
    """How far above 0 the constraints are, in all; NaN if one is."""
    return jnp.maximum(limits, 0).sum()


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
