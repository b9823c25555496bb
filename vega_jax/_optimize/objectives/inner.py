"""An inner solver for a θ that has no closed form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from vega_jax._common.checks import check_count
from vega_jax._optimize.box.bounds import as_arrays

Flat = Float[Array, " parameters"]


def optax_inner(
    fun: Callable[..., Any], theta0: PyTree, optimizer: optax.GradientTransformation | None = None, steps: int = 30
) -> Callable[..., PyTree]:
    """Solve the easy block by gradient steps, where it has no closed form.

    Args:
        fun: The objective, `fun(z, theta, *args)`, smooth in θ.
        theta0: Where θ starts: an array or a pytree.
        optimizer: Any optax optimizer. By default, L-BFGS.
        steps: How many it takes.

    Returns:
        An `inner` for `minimize`, which gives the best of its iterates. Its derivative is that of the minimiser, by the
        implicit function theorem, and so is right as far as the steps have converged.

    Example:
        >>> inner = vj.optax_inner(lambda z, theta: (jnp.exp(theta) - z) ** 2, 0.0)
        >>> print(f"{inner(2.0):.3f}")
        0.693
    """
    check_count("steps", steps)
    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)

    def inner(z: PyTree, *args: Any) -> PyTree:
        dtype = jnp.result_type(*jax.tree.leaves(z))
        start, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), as_arrays(theta0)))

        def loss(theta: Flat) -> Array:
            return fun(z, unravel(theta), *args).astype(dtype)

        def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            theta, state, best, lowest = carry
            value, grad = jax.value_and_grad(loss)(theta)
            updates, state = solver.update(grad, state, theta, value=value, grad=grad, value_fn=loss)
            best = jnp.where(value <= lowest, theta, best)
            return (theta + updates, state, best, jnp.fmin(value, lowest)), None

        def descend(_: Any, theta: Flat) -> Flat:
            carry = theta, solver.init(theta), theta, jnp.asarray(jnp.inf, dtype)
            return lax.scan(step, carry, length=steps + 1)[0][2]

        def undo_curvature(curvature: Callable[[Flat], Flat], change: Flat) -> Flat:
            return (jnp.linalg.pinv(jax.jacfwd(curvature)(start)) * change[None]).sum(1)

        return unravel(lax.custom_root(jax.grad(loss), start, descend, undo_curvature))

    return inner
