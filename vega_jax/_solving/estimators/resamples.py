"""Ways to draw rows from a user's data, which is a pytree whose leaves share a first axis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Int, PyTree

from vega_jax._common.checks import unwrapped
from vega_jax._optimize import streams
from vega_jax._optimize.box.bounds import is_traced
from vega_jax._series.containers import as_pandas

Resample = Callable[[Array, PyTree], PyTree]  # of a JAX key and the data


def checked_data(data: Any) -> tuple[PyTree, int]:
    """As NumPy arrays, with a table as a dict of its columns; and the number of rows."""
    if is_traced(data):
        raise ValueError("bootstrap_estimator runs its own batches; call it outside jit, vmap and grad")

    def as_columns(leaf: Any) -> Any:
        return dict(table.items()) if isinstance(table := as_pandas(leaf), pd.DataFrame) else leaf

    def as_array(path: Any, leaf: Any) -> np.ndarray:
        name, array = f"data{jax.tree_util.keystr(path)}", np.asarray(unwrapped(leaf))
        if np.ma.is_masked(leaf):
            raise ValueError(f"{name} has masked values; drop those rows, or fill them")
        if not (jnp.issubdtype(array.dtype, np.number) or array.dtype == bool):
            raise ValueError(f"{name} holds {array.dtype} values; convert them to numbers, or leave it out")
        if not array.ndim:
            raise ValueError(
                f"{name} is one number; give arrays of rows, not lists, and let the estimator close over the rest"
            )
        return array

    data = jax.tree.map_with_path(as_array, jax.tree.map(as_columns, data))
    lengths = {len(leaf): f"data{jax.tree_util.keystr(path)}" for path, leaf in jax.tree.leaves_with_path(data)}
    if len(lengths) != 1 or min(lengths) < 2:
        found = ", ".join(f"{name} has {n}" for n, name in lengths.items()) or "there is none"
        raise ValueError(f"the arrays of data must share a first axis of 2 rows or more, but {found}")
    return data, min(lengths)


def named(name: str, n: int, size: int) -> Resample:
    """`size` is that of a block or a subsample."""
    rows = functools.partial({"pairs": _pairs, "block": _blocks, "subsample": _subsample}[name], n=n, size=size)

    def resample(key: Array, data: PyTree) -> PyTree:
        drawn = rows(key)
        return jax.tree.map(lambda leaf: leaf[drawn], data)

    return resample


def _pairs(key: Array, n: int, size: int) -> Int[Array, " n"]:
    """With replacement. They keep their order, so a sorted x stays sorted."""
    return jnp.sort(jax.random.randint(key, (n,), 0, n, np.int32))


def _blocks(key: Array, n: int, size: int) -> Int[Array, " n"]:
    """Runs of rows that wrap round the end, so that each row is as likely (Politis and Romano, 1992)."""
    starts = jax.random.randint(key, (-(-n // size), 1), 0, n, np.int32)
    return (starts + np.arange(size, dtype=np.int32)).ravel()[:n] % n


def _subsample(key: Array, n: int, size: int) -> Int[Array, " size"]:
    """Without replacement, and in order."""
    return jnp.sort(streams.permute(streams.as_stream(key), jnp.arange(size, dtype=np.int32), n))
