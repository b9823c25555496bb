"""Checks of options, whose errors name the option and what it may be."""

import numbers
from typing import Any

import jax
import numpy as np


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """`value` as an int, or an error that names the option."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        hint = " (it fixes shapes, so under jit it must be static)" if isinstance(value, jax.Array) else ""
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}{hint}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {int(value):,}, and the limit is {most:,}")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """An error that lists the choices, unless `value` is one."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_rate(name: str, value: Any, most: float = 1.0) -> None:
    """An error unless `value` is traced, or between 0 and `most`."""
    if not isinstance(value, jax.Array) and not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        raise ValueError(f"{name} must be a number from 0 to {most:g}, not {value!r}")


def check_flag(name: str, value: Any) -> None:
    """An error unless `value` is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")


def wraps_in_jax(values: Any) -> bool:
    """Whether a NumPy array has whole numbers that would wrap round in JAX's type for them."""
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iu":
        return False
    return bool((values.astype(jax.dtypes.canonicalize_dtype(values.dtype)) != values).any())


def unwrapped(values: Any) -> Any:
    """A JAX array as it is; else a NumPy array, of floats where its whole numbers would wrap round."""
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    return values.astype(float) if wraps_in_jax(values) else values
