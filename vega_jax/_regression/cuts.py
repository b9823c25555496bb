"""Which partitions are allowed: segments of `min_size` rows or more, and no break between equal x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._regression.model import Model


class Cuts(NamedTuple):
    """Look-up tables by position, where position i lies just before row i."""

    up: Int[Array, " rows"]  # the nearest position at or after i that splits no tie
    down: Int[Array, " rows"]  # the nearest at or before i
    earliest: Int[Array, " rows"]  # the first allowed end of a segment that starts at i; above n if none
    latest: Int[Array, " rows"]  # the last allowed start of a segment that ends at i; below 0 if none
    room: Int[Array, " capacity+1"]  # the last start from which k segments still fit; below 0 if none
    min_size: Int[Array, ""]


def find_cuts(
    xp: Any, x: Float[Any, " rows"], n: Any, min_size: int, degree: int, capacity: int, on_rows: bool = False
) -> Cuts:
    """The tables for padded, sorted x. `xp` is `jax.numpy`, or `numpy` to know the answer before compiling.

    A knot that is `on_rows` is on the first row of its segment, so the first segment may have one row fewer.
    """
    position = xp.arange(len(x), dtype=np.int32)
    beyond = len(x)

    def at(table: Any, index: Any) -> Any:
        return xp.where(index < 0, -1, xp.where(index > n, beyond, table[xp.clip(index, 0, n)]))

    after_tie = xp.minimum(xp.searchsorted(x, x[xp.maximum(position - 1, 0)], side="right"), n)
    up = xp.where(position == 0, 0, after_tie)
    down = xp.where(position >= n, n, xp.searchsorted(x, x, side="left"))
    end = start = position
    for _ in range(degree + 1):  # a polynomial needs that many distinct x
        end, start = at(up, end + 1), at(down, start - 1)
    earliest = xp.where(up == position, xp.maximum(end, at(up, position + min_size)), beyond)
    latest = xp.minimum(start, at(down, position - min_size))
    if on_rows:
        earliest = xp.where(position == 0, min_size - 1, earliest)
        latest = xp.where(position == min_size - 1, 0, latest)
    room = [xp.asarray(n)]
    for _ in range(capacity):
        room.append(at(latest, room[-1]))
    return Cuts(*(xp.asarray(table, np.int32) for table in (up, down, earliest, latest, xp.stack(room), min_size)))


def around(cuts: Cuts, known: Int[np.ndarray, " known"]) -> Cuts:
    """The tables, in NumPy, for further breaks beside these. The rows near each are like one long tie."""
    up, _, earliest, latest, room = (np.asarray(table) for table in cuts[:5])
    position, n = np.arange(len(up)), room[0]
    allowed = up == position
    for row in known:
        allowed[max(latest[row] + 1, 1) : min(earliest[row], n)] = False
    places = np.flatnonzero(allowed)

    def at_or_after(rows: Any) -> Any:
        return np.where(rows > n, len(up), places[np.searchsorted(places, np.minimum(rows, n))])

    def at_or_before(rows: Any) -> Any:
        return np.where(rows < 0, -1, places[np.searchsorted(places, rows, "right") - 1])

    latest, starts = at_or_before(latest), [n]
    for _ in room[1:]:
        starts.append(latest[starts[-1]] if starts[-1] >= 0 else -1)
    earliest = np.where(allowed, at_or_after(earliest), len(up))
    tables = at_or_after(up), at_or_before(position), earliest, latest, starts, cuts.min_size
    return Cuts._make(np.asarray(table, np.int32) for table in tables)


def smallest_min_size(model: Model) -> int:
    """One row more than the coefficients that a segment adds."""
    return max(model.added_coefficients, model.degree) + 1


def default_min_size(n: int, model: Model) -> int:
    """2% of the rows, and at least 5 unless that is over a sixth of them."""
    if n >= 30:
        return max(-(-n // 50), 5, len(model.terms) + 1)
    return max(n // 6, smallest_min_size(model))


def spare_unless_split(only_break: Int[Array, " 1"], segments: Array, cuts: Cuts) -> Int[Array, " 1"]:
    """The break, or a spare one after the last row if there is to be one segment."""
    return jnp.where(segments > 1, only_break, cuts.room[0])


def nearest_allowed(cuts: Cuts, breaks: Int[Array, "breaks *batch"], segments: Array) -> Int[Array, "breaks *batch"]:
    """Push sorted positions, from the left, just far enough to make an allowed partition into `segments`."""

    def place(previous: Array, wanted: tuple[Array, Array]) -> tuple[Array, Array]:
        position, following = wanted
        position = jnp.maximum(cuts.up[jnp.maximum(position, 0)], cuts.earliest[previous])
        position = jnp.where(following > 0, jnp.clip(position, 0, cuts.room[following]), cuts.room[0])
        return position, position

    following = segments - 1 - np.arange(len(breaks), dtype=np.int32)
    return lax.scan(place, varying_like(jnp.zeros(breaks.shape[1:], np.int32), breaks, cuts), (breaks, following))[1]
