"""A loss of segments, and lists of places whose length is known only when the program runs."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like

T = TypeVar("T")
Positions = Int[Array, "*#shape"]  # position i lies just before row i
Marks = Bool[Array, " positions"]

MOST_SEGMENTS = 100_000
TILE = 64  # places that are scored against as many others at once

_BATCH = 1024  # places that are listed at once


class Tie(NamedTuple):
    """What a segment's loss gains from following others, as joined lines do. A search then proves nothing.

    The best partition up to a place passes on one state, though a worse one might suit what follows.
    """

    passed_on: Callable[[Any, Positions, Positions], tuple[Array, Any]]  # the gain and the next state, of a segment
    first: Any  # the state before any rows: a pytree of scalars


class Problem(NamedTuple):
    """What is to be cut. The tables have an entry for each position from 0 to n, and may have more."""

    any_loss: Callable[[Positions, Positions], Float[Array, "*shape"]]  # from a start to a stop; they broadcast
    n: Int[Array, ""]
    up: Int[Array, " positions"]  # the nearest position at or after each where a break may be
    earliest: Int[Array, " positions"]  # the first allowed stop of a segment that starts at each; above n if none
    latest: Int[Array, " positions"]  # the last allowed start of one that stops at each; below 0 if none
    capacity: int  # the most segments that a result can hold
    prunes: bool = True  # which is exact if a break never raises the loss, as is so of any fit's least loss
    tie: Tie | None = None

    def loss(self, start: Positions, stop: Positions) -> Float[Array, "*shape"]:
        """Infinite where the segment is not allowed."""
        return jnp.where(look_up(self.earliest, start) <= stop, self.any_loss(start, stop), jnp.inf)

    def passed_on(self, state: Any, start: Positions, stop: Positions) -> tuple[Any, Any]:
        """What the tie adds to a segment's loss, and its state at the segment's stop."""
        return (0, ()) if self.tie is None else self.tie.passed_on(state, start, stop)

    def states(self, count: int) -> Any:
        """So many of the tie's first."""
        return jax.tree.map(lambda leaf: jnp.full(count, leaf), () if self.tie is None else self.tie.first)

    @property
    def whole(self) -> Float[Array, ""]:
        """The loss with no break."""
        return self.any_loss(0 * self.n, self.n)

    def allowed(self, positions: Positions) -> Positions:
        """The nearest at or after each where a break may be, or an end of the series."""
        return look_up(self.up, jnp.clip(positions, 0, self.n))

    def unbroken(self) -> "Segments":
        bounds = jnp.where(jnp.arange(self.capacity + 1) == 0, 0, self.n).astype(np.int32)
        return Segments(bounds, jnp.int32(1), self.whole)

    def everywhere(self) -> Marks:
        """The two ends, and each position where a break may be."""
        position = jnp.arange(len(self.up), dtype=np.int32)
        return (self.up == position) & (position <= self.n)

    def unmarked(self) -> Marks:
        """The two ends alone."""
        position = jnp.arange(len(self.up), dtype=np.int32)
        return (position == 0) | (position == self.n)


class Segments(NamedTuple):
    """A partition. If it has more segments than the capacity, only their number and the loss hold."""

    bounds: Int[Array, " capacity+1"]  # 0, the breaks, and then n to the end
    size: Int[Array, ""]  # how many segments
    loss: Float[Array, ""]  # with no penalty

    def unexplored(self) -> "Segments":
        """What stands for an earlier partition where there is none."""
        return self._replace(size=0 * self.size)


class Places(NamedTuple):
    """Positions in order, from 0 to n, and then n for at least `_BATCH` more."""

    positions: Int[Array, " room"]
    size: Int[Array, ""]


def listed(marks: Marks, n: Int[Array, ""]) -> Places:
    """The marked positions. Blocks are counted first, so that few marks take little time."""
    blocks = jnp.pad(marks, (0, -len(marks) % TILE)).reshape(-1, TILE)
    counts = blocks.sum(1, dtype=np.int32)
    ends = jnp.cumsum(counts, dtype=np.int32)

    def fill(numbers: Int[Array, " batch"], positions: Array) -> Array:
        block, within = ragged(ends, counts, numbers)
        so_far = jnp.cumsum(look_up(blocks, block), 1, np.int32)
        found = block * TILE + (so_far <= within[:, None]).sum(1, dtype=np.int32)
        return lax.dynamic_update_slice_in_dim(positions, jnp.where(numbers < ends[-1], found, n), numbers[0], 0)

    blank = jnp.full(blocks.size + 2 * _BATCH, n, np.int32)
    return Places(in_batches(ends[-1], min(_BATCH, blocks.size), fill, varying_like(blank, marks)), ends[-1])


def ragged(ends: Int[Array, " lists"], counts: Int[Array, " lists"], numbers: Positions) -> tuple[Positions, Positions]:
    """Of lists laid end to end: the one that holds each of these items, and the item's number in it."""
    which = jnp.minimum(jnp.searchsorted(ends, numbers, "right").astype(np.int32), len(ends) - 1)
    return which, numbers - look_up(ends, which) + look_up(counts, which)


def in_batches(count: Int[Array, ""], size: int, step: Callable[[Int[Array, " size"], T], T], first: T) -> T:
    """A loop over the numbers up to `count`, so many at a time. `step` must do no harm with those beyond."""

    def one(batch: Array, carry: T) -> T:
        return step(batch * size + np.arange(size, dtype=np.int32), carry)

    return lax.fori_loop(np.int32(0), longest(-(-count // size)), one, first)


@custom_vmap
def longest(trips: Int[Array, ""]) -> Int[Array, ""]:
    """Under `vmap`, the most of the batch. With a count for each member, JAX would copy a loop's state at each trip."""
    return trips


@longest.def_vmap
def _longest_of_batch(_size: int, _batched: Any, trips: Int[Array, " batch"]) -> tuple[Int[Array, ""], bool]:
    return longest(trips.max()), False


def look_up(table: Array, index: Positions) -> Array:
    """Entries at indices that are not negative."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def marked(marks: Marks, positions: Positions) -> Marks:
    """With these too."""
    return marks.at[positions.ravel()].set(True, mode="clip", wrap_negative_indices=False)
