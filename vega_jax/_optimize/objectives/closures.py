"""A closure as a function of all that it reads, which a custom derivative and a digest both need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from vega_jax._common.contexts import varying_axes, varying_like


class Opened(NamedTuple):
    """A function of z, with all else that it reads as explicit inputs."""

    function: Callable[..., Any]  # of z and the inputs
    inputs: list[Any]
    text: str


def opened(function: Callable[[PyTree], Any], z: PyTree) -> Opened:
    """`jax.closure_convert` would leave integers, masks and keys behind, and they then leak from a derivative."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(z)
    if varying_axes(traced.consts) - varying_axes(z):  # under `shard_map`, z will vary as the data do
        traced = jax.make_jaxpr(lambda z: function(z))(varying_like(z, traced.consts))
    jaxpr = traced.jaxpr

    def with_inputs(z: PyTree, *inputs: Any) -> Any:
        found = jax.core.eval_jaxpr(jaxpr, inputs, *jax.tree.leaves(varying_like(z, inputs)))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return Opened(with_inputs, list(traced.consts), str(jaxpr))
