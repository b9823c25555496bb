"""What of the user's numbers survives in 32 bits, to which JAX narrows them without a word."""

import warnings
from typing import Any

import jax
import numpy as np

from vega_jax._common.checks import wraps_in_jax
from vega_jax._optimize.box.bounds import Bounds, flat, is_traced, refuse
from vega_jax._optimize.box.space import Layout

_FEWEST_VALUES = 16  # between two bounds
_USE_64_BITS = 'or turn on 64 bits with jax.config.update("jax_enable_x64", True)'


def representable(bounds: Bounds) -> Bounds:
    """Bounds that the search's float type can hold, or an error if it cannot search between them."""
    if is_traced(bounds):
        return bounds
    dtype = Layout(bounds).dtype
    low, high = flat(bounds.lower).astype(float), flat(bounds.upper).astype(float)
    limits = np.finfo(dtype)
    whole = np.zeros(len(low), bool) if bounds.integer is None else flat(bounds.integer)
    sizes = np.maximum(abs(low), abs(high))
    refuse(bounds, sizes > limits.max, f"has bounds too large for {dtype}", f"rescale it, {_USE_64_BITS}")
    spacings = np.spacing(sizes.astype(dtype))
    rounded = (low.astype(dtype) != low) | (high.astype(dtype) != high)
    skips = whole & (sizes > 2 / limits.eps) & (rounded | (low < high))
    crowded = (skips | (rounded & (low < high) & ~whole)) & (high - low < _FEWEST_VALUES * spacings)
    refuse(bounds, crowded, f"has bounds that {dtype} cannot resolve", f"subtract an offset from it, {_USE_64_BITS}")
    if skips.any():
        warnings.warn(
            f"{dtype} skips whole numbers beyond {2 / limits.eps:,.0f}, so not all within the bounds can be tried; "
            f"narrow the bounds, {_USE_64_BITS}",
            stacklevel=4,
        )
    lower = jax.tree.map(lambda own, other: _drawn_in(own, other, dtype), bounds.lower, bounds.upper)
    upper = jax.tree.map(lambda own, other: _drawn_in(own, other, dtype), bounds.upper, bounds.lower)
    return bounds._replace(lower=lower, upper=upper)


def check_arguments(arrays: list[Any]) -> None:
    """Refuse whole numbers that would wrap round."""
    if any(map(wraps_in_jax, arrays)):
        raise ValueError(f"args holds whole numbers too large for 32 bits; pass them as floats, {_USE_64_BITS}")


def _drawn_in(bound: np.ndarray, other: np.ndarray, dtype: Any) -> np.ndarray:
    """A whole bound that the type lacks moves inwards, since the nearest float may be whole units outside the box."""
    nearest = bound.astype(dtype)
    outside = (bound == np.round(bound)) & (np.sign(nearest - bound) * np.sign(other - bound) < 0)
    return np.where(outside, np.nextafter(nearest, other.astype(dtype)), nearest) if outside.any() else bound
