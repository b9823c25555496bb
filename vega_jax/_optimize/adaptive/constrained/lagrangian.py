"""How Gaussian steps rank their points under equalities, which none of them meets until the steps are tiny.

Among recent points, the regression of the loss on the equalities gives the Lagrange multipliers. Points are ranked by
what it leaves of their loss, with a pull towards the equalities that is as strong as that remainder varies.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._optimize.adaptive.constrained import quadratic
from vega_jax._optimize.objectives import feasibility
from vega_jax._optimize.objectives.feasibility import Measured
from vega_jax._optimize.operators import Losses

Covariances = Float[Array, "1+equalities 1+equalities"]  # of the loss and the equalities, for steps of size 1

_MEMORY = 10  # points, for each of those
_RIDGE = 1e-5
_PULL = 0.7
_SQUEEZE = 0.25  # how much the pull grows with a point's own distance, which narrows the steps across the equalities


def ranked(
    old: Covariances, measured: Measured, losses: Losses, size: Float[Array, ""], age: Int[Array, ""]
) -> tuple[Covariances, Losses]:
    """The covariances after a generation of this step size, and its merits. Beyond an inequality, the losses stay."""
    values = jnp.column_stack([feasibility.within_limits(measured), measured.misses]).astype(old.dtype)
    counts = jnp.isfinite(values).all(1)
    count = counts.sum(dtype=old.dtype)
    means = jnp.where(counts[:, None], values, 0).sum(0) / jnp.maximum(count, 1)
    centred = jnp.where(counts[:, None], values - means, 0)
    own = jnp.matmul(centred.T / size, centred / size, precision="highest") / jnp.maximum(count - 1, 1)
    varying = jnp.maximum((jnp.diagonal(own) > 0).sum(dtype=old.dtype), 1)
    share = jnp.clip(count / (_MEMORY * varying), 1 / (age + 1).astype(old.dtype), 1)
    new = jnp.where(jnp.isfinite(own).all(), (1 - share) * old + share * own, old)

    # Sweeping the equalities leaves their regression coefficients, and minus the inverse of their correlations.
    spreads = size * jnp.sqrt(jnp.diagonal(new))
    units = jnp.where(spreads > 0, 1 / spreads, 0)
    is_diagonal = np.eye(len(new), dtype=bool)
    correlations = jnp.where(is_diagonal, 1 + _RIDGE, new * (size * units)[:, None] * (size * units)[None])
    tableau = lax.fori_loop(np.int32(1), np.int32(len(new)), lambda row, own: quadratic.swept(own, row), correlations)
    centred, centre = centred * units, (means * units)[1:]
    remainders = (centred[:, 0] - (tableau[0, 1:] * centred[:, 1:]).sum(1)) * lax.rsqrt(
        jnp.maximum(tableau[0, 0], _RIDGE)
    )

    def product(left: Array, right: Array) -> Array:
        return -(left[..., None] * tableau[1:, 1:] * right[..., None, :]).sum((-2, -1))

    pulls = product(centre + _SQUEEZE * centred[:, 1:], centred[:, 1:]) * lax.rsqrt(
        1 + abs(product(centre, centre)) / 9
    )
    merits = (remainders + _PULL * pulls).astype(losses.dtype)
    return new, jnp.where(counts & jnp.isfinite(merits), merits, losses)
