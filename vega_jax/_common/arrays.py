"""Steps that suit both NumPy and a traced program, where shapes are fixed. `xp` is the array module.

A traced branch or loop skips work as NumPy's does. In a batch every series pays for what any of them needs; and under
a caller's `vmap`, for every branch.
"""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from vega_jax._common.contexts import cond, in_any_item, select, varying_with_data

T = TypeVar("T")


def module_of(values: Any) -> Any:
    """The `xp` of an array."""
    return jnp if isinstance(values, jax.Array) else np


def special_functions(xp: Any) -> Any:
    """SciPy's, or JAX's. A short script would wait for either, and may need neither."""
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


def when(condition: Bool[Any, "*shape"], then: Callable[[], T], otherwise: Any) -> T:
    """What `then` gives, if the condition holds anywhere. Traced, it must have the shapes of `otherwise`."""
    if module_of(condition) is np:
        return then() if np.count_nonzero(condition) else otherwise
    otherwise = varying_with_data(jax.tree.map(jnp.asarray, otherwise))
    holds = condition.any()
    if (anywhere := in_any_item(holds)) is None:
        return cond(holds, lambda: _like(then(), otherwise), lambda: otherwise)
    return cond(anywhere, lambda: select(holds, _like(then(), otherwise), otherwise), lambda: otherwise)


def either(condition: Bool[Any, ""], if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """The same, where both are worth skipping. Traced, they must agree in types too."""
    if module_of(condition) is np:
        return if_true() if condition else if_false()
    return cond(condition, if_true, if_false)


def chosen(xp: Any, index: Int[Any, ""], options: Sequence[Callable[[], Any]]) -> Any:
    """The array that one of these cheap options gives. NumPy works out that one alone."""
    return options[index]() if xp is np else xp.stack([option() for option in options])[index]


def looped(xp: Any, step: Callable[[Any, T], T], first: T, most: int, count: Int[Any, ""] | None = None) -> T:
    """`step(number, state)` `count` times, or the `most`. Unrolled, a traced loop would take minutes to compile."""
    if count is not None and module_of(count) is np:
        most, count = min(most, int(count)), None
    if xp is np or not most:
        return functools.reduce(lambda state, number: step(number, state), range(most), first)
    first = varying_with_data(jax.tree.map(jnp.asarray, first))
    trips = np.int32(most) if count is None else jnp.minimum(count, most).astype(np.int32)
    return lax.fori_loop(np.int32(0), trips, lambda number, state: _like(step(number, state), state), first)


def until_done(xp: Any, step: Callable[[Any, T], tuple[T, Bool[Any, ""]]], first: Any, most: int) -> T:
    """`step(number, state)` gives the next state, and whether that is the last."""
    if xp is np:
        for number in range(most):
            first, done = step(number, first)
            if done:
                break
        return first

    def onward(now: tuple[Any, T, Any]) -> tuple[Any, T, Any]:
        return _like((now[0] + 1, *step(now[0], now[1])), now)

    start = varying_with_data(jax.tree.map(jnp.asarray, (np.int32(0), first, False)))
    return lax.while_loop(lambda now: (now[0] < most) & ~now[2], onward, start)[1]


def _like(values: T, pattern: Any) -> T:
    def one(own: Any, other: Any) -> Any:
        return jnp.broadcast_to(jnp.asarray(own, other.dtype), other.shape)

    return varying_with_data(jax.tree.map(one, values, pattern))


def sums_between(xp: Any, values: Float[Any, "*batch n"], bounds: Int[Any, " parts+1"]) -> Float[Any, "*batch parts"]:
    """Of each part, which may be empty."""
    before = xp.concatenate([xp.zeros_like(values[..., :1]), xp.cumsum(values, -1)], -1)[..., bounds]
    return before[..., 1:] - before[..., :-1]


def spread_over(xp: Any, values: Float[Any, " parts"], bounds: Int[Any, " parts+1"], rows: int) -> Float[Any, " rows"]:
    """Each part's value at its rows, and the last one's beyond."""
    if xp is np:
        return values[np.searchsorted(bounds[1:-1], np.arange(rows), "right")]
    spread = xp.full(rows, values[0])
    for part in range(1, len(values)):
        spread = xp.where(xp.arange(rows) < bounds[part], spread, values[part])
    return spread


def marked(marks: Bool[Any, "kinds n"], rows: Int[Any, " some"], wanted: Bool[Any, "kinds some"]) -> Any:
    """With the wanted ones of these rows too."""
    if module_of(marks) is not np:
        return marks.at[:, rows].max(wanted)
    kinds, which = np.nonzero(wanted)
    marks = marks.copy()
    marks[kinds, rows[which]] = True
    return marks


def products(xp: Any, one: Float[Any, "*batch n"], other: Float[Any, "*batch n"]) -> Float[Any, "*batch"]:
    """Summed along the rows."""
    return np.einsum("...n,...n->...", one, other) if xp is np else (one * other).sum(-1)


def in_order(xp: Any, values: Float[Any, " n"], counted: Bool[Any, "#n"]) -> Float[Any, " n"]:
    """The counted values from the least, and then infinities. Traced, those that agree to seven digits may swap."""
    values = xp.where(counted, values, np.inf)
    if xp is np:
        return np.sort(values)
    above = values - values.min()
    furthest = xp.where(counted, above, 0).max()
    keys = (above / xp.where(furthest > 0, furthest, 1)).astype(np.float32)
    return values[lax.top_k(-keys, len(values))[1]]  # a CPU sorts at a third of this speed


def quantile(xp: Any, values: Float[Any, " n"], counted: Bool[Any, " n"], share: Any) -> Float[Any, ""]:
    """Of the counted values, as NumPy interpolates it."""
    if xp is np:
        return np.quantile(values[counted], share)
    last = xp.maximum(counted.sum() - 1, 0)
    ordered, low = in_order(xp, values, counted), xp.floor(share * last).astype(int)
    return ordered[low] + (share * last - low) * (ordered[xp.minimum(low + 1, last)] - ordered[low])


def median(xp: Any, values: Float[Any, " n"], counted: Bool[Any, " n"]) -> Float[Any, ""]:
    """Of the counted values."""
    return np.median(values[counted]) if xp is np else quantile(xp, values, counted, 0.5)


def lower_median(xp: Any, values: Float[Any, " n"], counted: Bool[Any, " n"]) -> Float[Any, ""]:
    """One of the counted values, and never the mean of two; infinite if none is counted."""
    return xp.sort(xp.where(counted, values, np.inf))[xp.maximum(counted.sum() - 1, 0) // 2]
