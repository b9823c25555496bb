"""The derivative of a minimum, taken at the solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, PyTree

from vega_jax._common.contexts import varying_axes, varying_like


class Opened(NamedTuple):
    """A function of z, with all else that it reads as explicit inputs."""

    objective: Callable[..., Array]  # of z and the inputs
    inputs: list[Any]
    text: str


def opened(function: Callable[[PyTree], Array], z: PyTree) -> Opened:
    """`jax.closure_convert` would leave integers, masks and keys behind, and they then leak from a derivative."""
    traced = jax.make_jaxpr(function)(z)
    if varying_axes(traced.consts) - varying_axes(z):  # under `shard_map`, z will vary as the data do
        traced = jax.make_jaxpr(lambda z: function(z))(varying_like(z, traced.consts))
    jaxpr = traced.jaxpr

    def objective(z: PyTree, *inputs: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, inputs, *jax.tree.leaves(varying_like(z, inputs)))[0]

    return Opened(objective, list(traced.consts), str(jaxpr))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_solution(objective: Callable[..., Array], loss: Array, x: PyTree, inputs: list[Any]) -> Array:
    """The loss already found, with the envelope theorem's derivative. Only a derivative calls `fun` again."""
    return loss


@at_solution.defjvp
def _envelope(objective: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    loss, x, inputs = primals
    held = _held_still(x, inputs)
    change = jax.jvp(lambda inputs: objective(held, *inputs), (inputs,), (tangents[2],))[1]
    return at_solution(objective, loss, x, inputs), change


@jax.custom_jvp
def _held_still(x: PyTree, inputs: list[Any]) -> PyTree:
    """x, for a first derivative. A second would need to know how x moves with the inputs."""
    return x


@_held_still.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "minimize(...).fun has no second derivative, since that depends on how x moves; "
        "take finite differences of its gradient"
    )
