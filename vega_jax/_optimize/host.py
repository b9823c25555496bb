"""Objectives written in plain Python or NumPy."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """Calls `function` on the host, once for each point."""

    function: Callable[..., Any]

    def __call__(self, z: PyTree, *args: Any) -> Float[Array, ""]:
        dtype = jnp.result_type(np.float32, *jax.tree.leaves(z))
        leaves, structure = jax.tree.flatten((z, *args))
        moving = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        kinds = {i: (leaf.dtype, leaf.shape) for i, leaf in moving.items()}
        still = [None if i in moving else leaf for i, leaf in enumerate(leaves)]

        # 64-bit values cross as pairs of words: the callback's thread may not have x64 on, and would round them.
        def on_host(words: dict[int, Any]) -> np.ndarray:
            arrays = {i: np.array(words[i], order="C") for i in kinds}
            arrays = {i: a.view(kinds[i][0])[..., 0] if kinds[i][0].itemsize == 8 else a for i, a in arrays.items()}
            batch = np.broadcast_shapes(*(a.shape[: a.ndim - len(kinds[i][1])] for i, a in arrays.items()))
            arrays = {i: np.broadcast_to(a, batch + kinds[i][1]) for i, a in arrays.items()}
            values = np.empty((*batch, 1), dtype)
            for at in np.ndindex(batch):
                own = [arrays[i][at].copy() if i in arrays else leaf for i, leaf in enumerate(still)]
                value = self.function(*jax.tree.unflatten(structure, own))
                if value is None or np.size(value) != 1:
                    raise ValueError(f"the objective must return one number, not {value!r}")
                values[at] = np.ravel(value)
            return values.view(np.uint32)

        words = {i: lax.bitcast_convert_type(a, np.uint32) if a.dtype.itemsize == 8 else a for i, a in moving.items()}
        answer = jax.ShapeDtypeStruct((dtype.itemsize // 4,), np.uint32)
        return lax.bitcast_convert_type(
            jax.pure_callback(on_host, answer, words, vmap_method="expand_dims"), dtype
        ).reshape(())


def host_objective(f: Callable[..., Any]) -> HostObjective:
    """Wrap an ordinary function `f(z, *args)` of NumPy arrays as a `fun` for `minimize`. It has no gradient."""
    if not callable(f):
        raise ValueError(f"host_objective needs a function, not {f!r}")
    return HostObjective(f)
