"""The user's pytrees, taken apart: the traced from the static, and the searched from the held."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from vega_jax._optimize.box.bounds import is_numbers


class Skeleton(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    constants: tuple[Any, ...]  # None for an array

    def filled(self, arrays: list[Any]) -> PyTree:
        return jax.tree.unflatten(self.structure, [c if a is None else a for a, c in zip(arrays, self.constants)])

    def closed_over(self, arrays: list[Any]) -> "Skeleton":
        return self._replace(constants=tuple(c if a is None else a for a, c in zip(arrays, self.constants)))


def taken_apart(tree: PyTree, as_array: Callable[[Any], Any]) -> tuple[Skeleton, list[Any]]:
    """`as_array` gives a leaf as it is to be traced, or None."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [as_array(leaf) for leaf in leaves]
    return Skeleton(structure, tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays))), arrays


def as_argument(leaf: Any, on_host: bool) -> Any:
    """An argument to trace, or None for one to pass as it is. A Python objective keeps its DataFrames."""
    if isinstance(leaf, jax.Array | float):
        return leaf
    array_like = type(leaf) is np.ndarray if on_host else hasattr(leaf, "__array__")
    return np.asarray(leaf) if array_like and np.asarray(leaf).dtype.kind in "biufc" else None


def as_part(leaf: Any) -> Any:
    """A leaf of a callable or a model to trace, or None. Its Python numbers are settings, as they are in equinox."""
    is_array = isinstance(leaf, jax.Array) or (type(leaf) is np.ndarray and leaf.dtype.kind in "biufc")
    return leaf if is_array else None


def searched_and_held(x0: PyTree) -> tuple[PyTree, PyTree]:
    """Each has None for the other's leaves. Numbers are searched; but in an equinox module, only arrays of floats."""

    def is_module(node: Any) -> bool:
        return "equinox" in sys.modules and isinstance(node, sys.modules["equinox"].Module)

    def is_floats(leaf: Any) -> bool:
        return as_part(leaf) is not None and jnp.issubdtype(leaf.dtype, jnp.floating)

    def is_number(leaf: Any) -> bool:
        return is_floats(leaf) or (not callable(leaf) and np.dtype(_dtype_of(leaf)).kind in "iuf")

    def part(node: Any, searched: bool) -> Any:
        if is_module(node):
            return jax.tree.map(lambda leaf: leaf if is_floats(leaf) == searched else None, node)
        return node if is_number(node) == searched else None

    def is_leaf(node: Any) -> bool:
        return is_module(node) or is_numbers(node)

    searched, held = (jax.tree.map(lambda node, own=own: part(node, own), x0, is_leaf=is_leaf) for own in (True, False))
    return searched, held if jax.tree.leaves(held) else None


def _dtype_of(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return object if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) else leaf.dtype
    return np.asarray(leaf).dtype


def combined(searched: PyTree, held: PyTree) -> PyTree:
    """The inverse of `searched_and_held`."""
    if held is None:
        return searched
    return jax.tree.map(
        lambda own, other: other if own is None else own, held, searched, is_leaf=lambda own: own is None
    )
