"""Small quadratic programs, by Goldfarb and Idnani's dual method (1983) on a swept tableau: no solver library."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like

Rows = Float[Array, " rows"]
Square = Float[Array, "rows rows"]

_DEPENDENT = 100  # last digits: a row that the active ones explain but for this share depends on them
_MOST_PIVOTS = 4  # for each row


class _Pivoting(NamedTuple):
    tableau: Square  # swept on the active rows
    values: Rows
    pushes: Rows
    active: Bool[Array, " rows"]
    barred: Bool[Array, " rows"]
    entering: Int[Array, ""]  # -1 when no row is out of its range
    pivots: Int[Array, ""]


def swept(tableau: Square, row: Int[Array, ""], sign: Array | int = 1) -> Square:
    """The sweep operator, or with a sign of -1 its reverse. Sweeping all rows gives minus the inverse."""
    own, column = np.arange(len(tableau), dtype=np.int32) == row, tableau[row]
    scaled = column / column[row]
    edge = jnp.where(own, -1 / column[row], sign * scaled)
    inner = tableau - column[:, None] * scaled[None]
    return jnp.where(own[:, None], edge[None], jnp.where(own[None], edge[:, None], inner))


def multipliers(products: Square, values: Rows, low: Rows, high: Rows) -> Rows:
    """The least λ, in the metric of `products`, that brings `values - products @ λ` between `low` and `high`.

    A row that cannot be met together with the others is left as it is.
    """
    sizes = jnp.diagonal(products)
    units = jnp.where(sizes > 0, lax.rsqrt(sizes), 0)
    values, low, high = (jnp.where(sizes > 0, own * units, 0) for own in (values, low, high))
    rows = np.arange(len(values), dtype=np.int32)

    def furthest_out(values: Rows, settled: Bool[Array, " rows"]) -> Int[Array, ""]:
        excess = jnp.where(settled, 0, jnp.maximum(values - high, low - values))
        return jnp.where(excess.max() > 0, excess.argmax(), -1).astype(np.int32)

    def pivot(now: _Pivoting) -> _Pivoting:
        """Push the entering row until it is in range, or an active one needs no push any more and leaves."""
        row = now.entering
        excess = (now.values - jnp.clip(now.values, low, high))[row]
        rates = jnp.sign(excess) * now.tableau[row]
        stiffness = now.tableau[row, row]
        to_enter = jnp.where(stiffness > _DEPENDENT * jnp.finfo(values.dtype).eps, abs(excess) / stiffness, jnp.inf)
        to_leave = jnp.where(now.active & (low < high) & (now.pushes * rates > 0), now.pushes / rates, jnp.inf)
        length, leaves = jnp.minimum(to_enter, to_leave.min()), to_leave.min() < to_enter
        is_stuck, changed = ~(length < jnp.inf), jnp.where(leaves, to_leave.argmin(), row)
        length = jnp.where(is_stuck, 0, length)
        pushes = now.pushes + length * (jnp.sign(excess) * (rows == row) - jnp.where(now.active, rates, 0))
        moved = now.values - length * jnp.where(now.active, 0, rates)
        active, barred = now.active ^ ((rows == changed) & ~is_stuck), now.barred | ((rows == row) & is_stuck)
        tableau = jnp.where(is_stuck, now.tableau, swept(now.tableau, changed, jnp.where(leaves, -1, 1)))
        entering = jnp.where(leaves, row, furthest_out(moved, active | barred))
        return _Pivoting(tableau, moved, pushes, active, barred, entering, now.pivots + 1)

    none = jnp.zeros(len(rows), bool)
    tableau = products * units[:, None] * units[None]
    first = _Pivoting(tableau, values, jnp.zeros_like(values), none, none, furthest_out(values, none), jnp.int32(0))
    last = lax.while_loop(
        lambda now: (now.entering >= 0) & (now.pivots < _MOST_PIVOTS * len(rows)), pivot, varying_like(first)
    )
    return last.pushes * units
