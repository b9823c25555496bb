"""Steps that suit both NumPy and a traced batch, where no branch may depend on the data. `xp` is the array module."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

T = TypeVar("T")


def possible(xp: Any, condition: Bool[Any, "*shape"]) -> bool:
    """Whether it may hold anywhere. NumPy can tell, and so skips work that would change nothing."""
    return xp is not np or bool(np.count_nonzero(condition))


def chosen(xp: Any, index: Int[Any, ""], options: Sequence[Callable[[], Any]]) -> Any:
    """The array that one of these gives. NumPy works out that one alone."""
    return options[index]() if xp is np else xp.stack([option() for option in options])[index]


def looped(xp: Any, step: Callable[[Any, T], T], first: T, count: int) -> T:
    """`step(number, state)` so many times. Unrolled, a traced loop would take minutes to compile."""
    if xp is np:
        return functools.reduce(lambda state, number: step(number, state), range(count), first)
    return lax.fori_loop(0, count, step, first) if count else first


def sums_between(xp: Any, values: Float[Any, "*batch n"], bounds: Int[Any, " parts+1"]) -> Float[Any, "*batch parts"]:
    """Of each part, which may be empty."""
    before = xp.concatenate([xp.zeros_like(values[..., :1]), xp.cumsum(values, -1)], -1)[..., bounds]
    return before[..., 1:] - before[..., :-1]


def spread_over(xp: Any, values: Float[Any, " parts"], bounds: Int[Any, " parts+1"], rows: int) -> Float[Any, " rows"]:
    """Each part's value at its rows, and the last one's beyond."""
    return values[xp.searchsorted(bounds[1:-1], xp.arange(rows), "right")]


def products(xp: Any, one: Float[Any, "*batch n"], other: Float[Any, "*batch n"]) -> Float[Any, "*batch"]:
    """Summed along the rows."""
    return np.einsum("...n,...n->...", one, other) if xp is np else (one * other).sum(-1)
