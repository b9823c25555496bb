"""The quantile loss: β is the block that the GA searches, and τ the easy one."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

Sums = Float[Any, " 2"]  # of the sizes of the positive and of the negative residuals
Menu = Float[Any, "choices 2"]  # the weights of those two sums, for each τ on offer


def sums(xp: Any, residuals: Float[Any, " n"]) -> Sums:
    """`xp` is `jax.numpy` or `numpy`."""
    return xp.stack([xp.maximum(residuals, 0).sum(), xp.maximum(-residuals, 0).sum()])


def laplace_tau(xp: Any, sizes: Sums, bounds: Any) -> Float[Any, ""]:
    """The τ that maximises the asymmetric Laplace likelihood, with its scale profiled out."""
    roots = xp.sqrt(sizes + 1e-30)
    return xp.clip(roots[1] / roots.sum(), bounds[0], bounds[1])


def weights(
    beta: Float[Array, " p"], design: Float[Array, "p n"], y: Float[Array, " n"], menu: Menu | None, bounds: Array
) -> Sums:
    """θ given β: the best weights on the menu or, without one, those of the likelihood."""
    sizes = sums(jnp, y - jnp.matmul(beta, design, precision="highest"))
    if menu is None:
        tau = laplace_tau(jnp, sizes, bounds)
        return jnp.stack([1 / (1 - tau), 1 / tau])
    return menu[(menu * sizes[None]).sum(1).argmin()]


def loss(
    beta: Float[Array, " p"], theta: Sums, design: Float[Array, "p n"], y: Float[Array, " n"], *_: Any
) -> Float[Array, ""]:
    """The weighted sum of the residuals' sizes."""
    return (theta * sums(jnp, y - jnp.matmul(beta, design, precision="highest"))).sum()
