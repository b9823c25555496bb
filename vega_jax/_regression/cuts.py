"""Which partitions are allowed: segments of `min_size` rows or more, and no break between equal x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._regression.model import LONG, Data, Model, Partition

_Limits = tuple[Int[Any, " rows"], Int[Any, " rows"]]  # `earliest` and `latest`

_ON_A_ROW = 1e-6  # of the gap to the next, which is as near as an iterated fit may bring a knot


class Sloped(NamedTuple):
    """The stricter tables of segments with a slope, in a model that has flat ones too. Those need only one x."""

    earliest: Int[Array, " rows"]
    latest: Int[Array, " rows"]
    which: Bool[Array, "capacity+1 capacity+1"]  # of so many segments, whether the one with k after it has a slope
    room: Int[Array, "capacity+1 capacity+1"]  # of so many segments, the last start from which the last k still fit


class Cuts(NamedTuple):
    """Look-up tables by position, where position i lies just before row i."""

    up: Int[Array, " rows"]  # the nearest position at or after i that splits no tie
    down: Int[Array, " rows"]  # the nearest at or before i
    earliest: Int[Array, " rows"]  # the first allowed end of a segment that starts at i; above n if none
    latest: Int[Array, " rows"]  # the last allowed start of a segment that ends at i; below 0 if none
    room: Int[Array, " capacity+1"]  # the last start from which k segments still fit; below 0 if none
    min_size: Int[Array, ""]
    sloped: Sloped | None = None


def find_cuts(xp: Any, x: Float[Any, " rows"], n: Any, min_size: Any, model: Model, capacity: int) -> Cuts:
    """The tables for padded, sorted x. `xp` is `jax.numpy`, or `numpy` to know the answer before compiling.

    A knot that is `on_rows` is on the first row of its segment, so the first segment may have one row fewer.
    """
    if xp is np and n > LONG and not (model.flat or model.on_rows) and (x[1:n] > x[: n - 1]).all():
        return _without_ties(len(x), n, min_size, max(min_size, model.breaking_degree + 1), capacity)
    position = xp.arange(len(x), dtype=np.int32)
    after_tie = xp.minimum(xp.searchsorted(x, x[xp.maximum(position - 1, 0)], side="right"), n)
    up = xp.where(position == 0, 0, after_tie)
    down = xp.where(position >= n, n, xp.searchsorted(x, x, side="left"))

    def limits(distinct: int) -> _Limits:
        end = start = position
        for _ in range(distinct):
            end, start = _at(xp, up, end + 1, n), _at(xp, down, start - 1, n)
        earliest = xp.where(up == position, xp.maximum(end, _at(xp, up, position + min_size, n)), len(x))
        latest = xp.minimum(start, _at(xp, down, position - min_size, n))
        if model.on_rows:
            earliest = xp.where(position == 0, min_size - 1, earliest)
            latest = xp.where(position == min_size - 1, 0, latest)
        return earliest, latest

    sloped = limits(model.breaking_degree + 1)  # a polynomial needs that many distinct x
    if not model.flat:
        return _assembled(xp, up, down, sloped, n, min_size, capacity)
    which = np.ones((capacity + 1, capacity + 1), bool)
    for count in range(1, capacity + 1):
        which[count, [count - 1 - k for k in model.flat_segments(count)]] = False
    return _assembled(xp, up, down, limits(1), n, min_size, capacity, (*sloped, which))


def _without_ties(rows: int, n: int, min_size: int, shortest: int, capacity: int) -> Cuts:
    """The same tables in a tenth of the time, which a long series would notice."""
    position = np.arange(rows, dtype=np.int32)
    up, earliest, latest = np.minimum(position, n), position + shortest, np.clip(position - shortest, -1, n)
    earliest[max(n - shortest + 1, 0) :] = rows
    return _assembled(np, up, up, (earliest, latest), n, min_size, capacity)


def most_segments(cuts: Cuts, wanted: int) -> int:
    """How many fit, up to so many, by NumPy's tables."""
    start, count = cuts.room[0], 0
    while count < wanted and (start := cuts.latest[start]) >= 0:
        count += 1
    return count


def around(cuts: Cuts, known: Int[np.ndarray, " known"]) -> Cuts:
    """The tables, in NumPy, for further breaks beside these. The rows near each are like one long tie."""
    up = np.asarray(cuts.up)
    strictest = cuts.sloped or cuts
    position = np.arange(len(up))
    n = int(cuts.room[0])
    allowed = up == position
    for row in known:
        allowed[max(int(strictest.latest[row]) + 1, 1) : min(int(strictest.earliest[row]), n)] = False
    places = np.flatnonzero(allowed)

    def at_or_after(rows: Any) -> Any:
        return np.where(rows > n, len(up), places[np.searchsorted(places, np.minimum(rows, n))])

    def at_or_before(rows: Any) -> Any:
        return np.where(rows < 0, -1, places[np.searchsorted(places, rows, "right") - 1])

    def limits(own: Cuts | Sloped) -> _Limits:
        return np.where(allowed, at_or_after(own.earliest), len(up)), at_or_before(own.latest)

    sloped = cuts.sloped and (*limits(cuts.sloped), cuts.sloped.which)
    capacity = len(cuts.room) - 1
    return _assembled(np, at_or_after(up), at_or_before(position), limits(cuts), n, cuts.min_size, capacity, sloped)


def _at(xp: Any, table: Any, index: Any, n: Any) -> Any:
    return xp.where(index < 0, -1, xp.where(index > n, len(table), table[xp.clip(index, 0, n)]))


def _assembled(
    xp: Any, up: Any, down: Any, limits: _Limits, n: Any, min_size: Any, capacity: int, sloped: Any = None
) -> Cuts:
    """The tables, with the room that they leave. `sloped` has the first three of a `Sloped`."""
    earliest, latest = limits
    starts = [xp.full(() if sloped is None else capacity + 1, n)]
    for k in range(capacity):
        start = _at(xp, latest, starts[-1], n)
        starts.append(start if sloped is None else xp.where(sloped[2][:, k], _at(xp, sloped[1], starts[-1], n), start))
    room = xp.stack(starts, -1).astype(np.int32)
    if sloped is not None:
        sloped = Sloped(sloped[0].astype(np.int32), sloped[1].astype(np.int32), xp.asarray(sloped[2]), room)
        room = xp.diagonal(room)
    tables = (xp.asarray(table, np.int32) for table in (up, down, earliest, latest, room, min_size))
    return Cuts._make([*tables, sloped])


def smallest_min_size(model: Model) -> int:
    """One row more than the coefficients that a segment adds."""
    return max(model.added_coefficients, model.breaking_degree) + 1


def default_min_size(xp: Any, n: Any, model: Model) -> Any:
    """5 rows, or 4 for a level by least squares, unless that is over a sixth of them."""
    usual = max(5, len(model.terms) + 1) if model.mean_changes else 5
    if model.mean_changes and model.has_scales:  # a few rows may lie close to their own fit by chance
        usual *= 2
    elif model.least_squares and len(model.terms) == 1:
        usual = 4
    return xp.where(n >= 30, usual, xp.maximum(n // 6, smallest_min_size(model)))


def nearest_allowed(cuts: Cuts, breaks: Int[Array, "breaks *batch"], segments: Array) -> Int[Array, "breaks *batch"]:
    """Push sorted positions, from the left, just far enough to make an allowed partition into `segments`."""

    def place(previous: Array, wanted: tuple[Array, Array]) -> tuple[Array, Array]:
        position, following = wanted
        latest = cuts.room[following] if cuts.sloped is None else cuts.sloped.room[segments, following]
        position = jnp.maximum(cuts.up[jnp.maximum(position, 0)], _earliest_end(cuts, previous, segments, following))
        position = jnp.where(following > 0, jnp.clip(position, 0, latest), cuts.room[0])
        return position, position

    following = segments - 1 - np.arange(len(breaks), dtype=np.int32)
    return lax.scan(place, varying_like(jnp.zeros(breaks.shape[1:], np.int32), breaks, cuts), (breaks, following))[1]


def knots_on_first_rows(cuts: Cuts, data: Data, partition: Partition, segments: Array) -> Partition:
    """The same knots, where rows that lie on one start the next segment, unless the last would then be too short.

    Either side gives the same fit, so a search leaves the side to rounding. But shuffles and standard errors see it.
    """
    breaks, shares = partition
    before = jnp.maximum(breaks - 1, 0)
    is_on_a_row = shares <= max(_ON_A_ROW, 100 * float(jnp.finfo(shares.dtype).eps))
    on_the_left = is_on_a_row & (breaks < data.n) & (data.x[cuts.down[before]] == data.x[before])

    def place(previous: Array, knot: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        found, wanted, following = knot
        # The tables hold no segment that starts at a known break, but all their places keep clear of it.
        is_allowed = wanted >= _earliest_end(cuts, cuts.down[previous], segments, following)
        position = jnp.where(is_allowed, wanted, found)
        return position, position

    following = segments - 1 - np.arange(len(breaks), dtype=np.int32)
    knots = breaks, jnp.where(on_the_left, cuts.down[before], breaks), following
    placed = lax.scan(place, varying_like(jnp.int32(0), knots, cuts), knots)[1]
    return Partition(placed, jnp.where(placed < breaks, 1, shares))


def _earliest_end(cuts: Cuts, start: Array, segments: Array, following: Array) -> Array:
    """Of the segment that has `following` of the `segments` after it."""
    if cuts.sloped is None:
        return cuts.earliest[start]
    return jnp.where(cuts.sloped.which[segments, following], cuts.sloped.earliest[start], cuts.earliest[start])
