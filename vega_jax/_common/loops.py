"""Loops whose length depends on the data, each in a shape for a CPU and one for a GPU. Both give the same result.

A GPU asks the host before every trip of such a loop, which takes longer than a cheap step does.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from vega_jax._common.contexts import on_cpu, select, varying_like

T = TypeVar("T")

_MOST_UNROLLED = 8  # trips


def counted(count: Int[Any, ""] | None, most: int, step: Callable[[Array, T], T], first: T) -> T:
    """`count` cheap steps, or by default the `most` that there can be. A GPU makes them all, and drops the spare."""
    if on_cpu():
        return lax.fori_loop(np.int32(0), np.int32(most) if count is None else count, step, first)

    def if_wanted(index: Array, state: T) -> T:
        return step(index, state) if count is None else select(index < count, step(index, state), state)

    return lax.fori_loop(np.int32(0), np.int32(most), if_wanted, varying_like(first, count), unroll=_MOST_UNROLLED)


def one_at_a_time(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap` a CPU takes its items in turn, so that each skips the branches that it does not need."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


def in_strides(going: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], first: T, stride: int) -> T:
    """`lax.while_loop` of cheap steps, which usually makes about `stride`. A GPU makes so many before each question."""
    if on_cpu():
        return lax.while_loop(going, step, first)

    def onward(state: T) -> T:  # unrolled, it can take minutes to compile
        return lax.fori_loop(np.int32(0), np.int32(stride), lambda _, now: select(going(now), step(now), now), state)

    return lax.while_loop(going, onward, onward(first))
