"""A caller's arrays, checked in all but their values, which may be traced."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from vega_jax._common.checks import unwrapped
from vega_jax._optimize.box.bounds import is_traced
from vega_jax._regression.model import Columns, Unchecked


def as_array(values: Any) -> Array:
    return jnp.asarray(values if is_traced(values) else unwrapped(values))


def checked_columns(rows: Unchecked, fewest: int) -> Columns:
    """In one type of float. Any channels of y come first."""
    x, y = as_array(rows.x), as_array(rows.y)
    if x.ndim != 1 or x.shape != y.shape[:1] or y.ndim > 2 or not y.size or len(x) < fewest:
        raise ValueError(
            f"x and y must have one shape (n,) with n of at least {fewest}, or y have (n, channels), not {x.shape} and "
            f"{y.shape}; channels share their breaks, and for separate series use jax.vmap"
        )
    weights = jnp.ones(x.shape, bool) if rows.weights is None else as_array(rows.weights)
    if weights.shape != x.shape:
        raise ValueError(f"weights must have shape {x.shape}, not {weights.shape}")
    others = matrix("covariates", rows.covariates, len(x)), matrix("fixed_covariates", rows.fixed, len(x))
    given = x, y.T, weights, *others
    dtype = jnp.promote_types(jnp.result_type(*given, float), np.float32)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"the data must be real numbers, not {dtype}")
    return Columns(*(values.astype(dtype) for values in given))


def real_rows(columns: Columns, where: Any) -> Bool[Array, " n"]:
    """Those inside the mask that have any weight."""
    if where is None:
        return columns.weights != 0
    where = jnp.asarray(where)
    if where.shape != columns.x.shape or where.dtype != bool:
        raise ValueError(f"where must be booleans of shape {columns.x.shape}, not {where.dtype} of shape {where.shape}")
    return where & (columns.weights != 0)


def names_of(values: Any) -> tuple[Any, ...]:
    """A table's columns, or a dict's keys in JAX's order, which `jit` does not change; none for an array."""
    if hasattr(values, "columns"):
        return tuple(values.columns)
    if not isinstance(values, Mapping):
        return ()
    return tuple(values if isinstance(values, OrderedDict) else sorted(values))


def matrix(name: str, values: Any, n: int) -> Float[Array, "columns n"]:
    """From one column, an array of several, or a dict of those."""
    values = {} if values is None else values
    if isinstance(values, Mapping) or names_of(values):
        parts = [matrix(f"{name}[{key!r}]", values[key], n) for key in names_of(values)]
        return jnp.concatenate([jnp.zeros((0, n), bool), *parts])
    values = as_array(values)
    values = values.reshape(1) if n == 1 and not values.ndim else values
    if values.ndim not in (1, 2) or len(values) != n:
        raise ValueError(f"{name} must have shape ({n},) or ({n}, columns), not {values.shape}")
    return values[None] if values.ndim == 1 else values.T
