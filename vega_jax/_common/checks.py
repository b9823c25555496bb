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
