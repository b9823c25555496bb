"""Calling Python from a traced program, with every point that is waiting."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

Rows = list[Any]  # a pytree of NumPy arrays for each point


def call(function: Callable[[Rows, Callable[[], tuple]], Rows], like: PyTree, point: PyTree, args: tuple) -> PyTree:
    """`function(points, args)` on the host, for all the points of any enclosing `vmap` that share their args.

    It gets a function that makes a fresh copy of the args, and gives an answer shaped like `like` for each point.
    """
    points, shared = _Parcel(point), _Parcel(args)
    answers, structure = jax.tree.flatten(like)

    def on_host(point_words: dict[int, Any], arg_words: dict[int, Any]) -> list[np.ndarray]:
        (own, own_batch), (common, common_batch) = points.unpack(point_words), shared.unpack(arg_words)
        batch = np.broadcast_shapes(own_batch, common_batch)
        groups = np.broadcast_to(np.arange(math.prod(common_batch)).reshape(common_batch), batch).ravel()
        own, common = points.in_rows(own, batch), shared.in_rows(common, common_batch)
        found = [np.empty((len(groups), *answer.shape), answer.dtype) for answer in answers]
        for group in range(math.prod(common_batch)):
            rows = np.flatnonzero(groups == group).tolist()
            given = function([points.row(own, at) for at in rows], functools.partial(shared.row, common, group))
            for at, answer in zip(rows, given):
                for array, leaf in zip(found, jax.tree.leaves(answer)):
                    array[at] = leaf
        return [array.reshape(*batch, -1).view(np.uint8) for array in found]

    sizes = [jax.ShapeDtypeStruct((answer.size * answer.dtype.itemsize,), np.uint8) for answer in answers]
    found = jax.pure_callback(on_host, sizes, points.words(), shared.words(), vmap_method="expand_dims")
    return jax.tree.unflatten(structure, [_from_bytes(raw, answer) for raw, answer in zip(found, answers)])


def _from_bytes(raw: jax.Array, like: Any) -> jax.Array:
    return raw.view(like.dtype).reshape(like.shape)


class _Parcel:
    """A pytree whose arrays cross to the host, while its other leaves wait there."""

    def __init__(self, tree: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        self._crossings = {i: _Crossing(array) for i, array in self._arrays.items()}
        self._still = [None if i in self._arrays else leaf for i, leaf in enumerate(leaves)]

    def words(self) -> dict[int, jax.Array]:
        arrays, self._arrays = self._arrays, {}  # the callback outlives the trace, and must not hold its tracers
        return {i: self._crossings[i].pack(array) for i, array in arrays.items()}

    def unpack(self, words: dict[int, Any]) -> tuple[dict[int, np.ndarray], tuple[int, ...]]:
        arrays = {i: crossing.unpack(words[i]) for i, crossing in self._crossings.items()}
        batches = (array.shape[: array.ndim - len(self._crossings[i].shape)] for i, array in arrays.items())
        return arrays, np.broadcast_shapes(*batches)

    def in_rows(self, arrays: dict[int, np.ndarray], batch: tuple[int, ...]) -> dict[int, np.ndarray]:
        shapes = {i: crossing.shape for i, crossing in self._crossings.items()}
        return {
            i: np.broadcast_to(a, batch + shapes[i]).reshape(math.prod(batch), *shapes[i]) for i, a in arrays.items()
        }

    def row(self, arrays: dict[int, np.ndarray], at: int) -> PyTree:
        leaves = [self._crossings[i].own(arrays[i][at]) if i in arrays else leaf for i, leaf in enumerate(self._still)]
        return jax.tree.unflatten(self._structure, leaves)


class _Crossing:
    """How one array reaches the host. 64 bits cross as two words: the callback's thread may not have x64 on."""

    def __init__(self, array: jax.Array) -> None:
        self._key_kind = jax.random.key_impl(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else None
        plain = jax.eval_shape(self._plain, array)
        self.shape, self._dtype = plain.shape, plain.dtype

    def pack(self, array: jax.Array) -> jax.Array:
        array = self._plain(array)
        if jnp.iscomplexobj(array):
            array = jnp.stack([array.real, array.imag], -1)
        if array.dtype.itemsize == 8:
            array = lax.bitcast_convert_type(array, np.uint32)
        return array.reshape(*self.shape, -1) if array.size else jnp.zeros((*self.shape, 1), np.uint8)

    def unpack(self, words: Any) -> np.ndarray:
        words = np.array(words, order="C")
        return words.view(self._dtype)[..., 0] if words.size else np.empty(words.shape[:-1], self._dtype)

    def own(self, array: np.ndarray) -> Any:
        """A copy for one call of the function."""
        if self._key_kind is None:
            return array.copy()
        return jax.random.wrap_key_data(jnp.asarray(array), impl=self._key_kind)

    def _plain(self, array: jax.Array) -> jax.Array:
        return array if self._key_kind is None else jax.random.key_data(array)
