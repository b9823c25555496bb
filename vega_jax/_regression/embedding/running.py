"""Least squares from each of some starts, as rows are added one by one.

It updates a QR factorisation by Givens rotations without square roots (Gentleman, 1973). No large sums are
subtracted, so float32 will do, and every step is smooth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._regression.lstsq import ratio

Each = Float[Array, " starts"]
Channels = Float[Array, "channels starts"]


class Rows(NamedTuple):
    """Sorted by x, either way round. Padding has no weight, and the x of the real row beside it."""

    x: Float[Array, " rows"]
    y: Float[Array, "channels rows"]
    weights: Float[Array, " rows"]
    min_size: Int[Any, ""]

    def flipped(self) -> "Rows":
        return Rows(self.x[::-1], self.y[:, ::-1], self.weights[::-1], self.min_size)


class Runs(NamedTuple):
    """The factorisation of the rows so far, with x and y less each start's own. A tuple has each power of x."""

    sizes: tuple[Each, ...]
    design: tuple[tuple[Each, ...], ...]  # beyond the diagonal, which is 1
    targets: tuple[Channels, ...]
    rss: Each


class Sweep:
    """The segments from these starts to each row in turn."""

    def __init__(self, rows: Rows, degree: int, starts: Int[Any, " starts"]) -> None:
        self.rows, self.degree, self.starts = rows, degree, starts
        self.is_cut = jnp.pad(jnp.diff(rows.x) != 0, 1, constant_values=True)  # before each row, and after the last
        self.real = jnp.cumsum(jnp.pad(rows.weights > 0, (1, 0)), dtype=np.int32)  # how many rows before each
        self.distinct = jnp.cumsum(jnp.pad(self.is_cut[:-1], (1, 0)), dtype=np.int32)  # and how many x
        self.x, self.y = rows.x[starts], rows.y[:, starts]
        self.before = self.is_cut[starts], self.real[starts], self.distinct[starts]

    @property
    def empty(self) -> Runs:
        zeros, powers = jnp.zeros_like(self.x), range(self.degree + 1)
        design = tuple((zeros,) * (self.degree - power) for power in powers)
        runs = Runs((zeros,) * len(powers), design, (jnp.zeros_like(self.y),) * len(powers), zeros)
        return varying_like(runs, self.rows)

    def allowed(self, row: Int[Array, ""]) -> Bool[Array, " starts"]:
        """Which segments may end with this row."""
        is_cut, real, distinct = self.before
        is_long = (self.real[row + 1] - real >= self.rows.min_size) & (self.distinct[row + 1] - distinct > self.degree)
        return is_cut & self.is_cut[row + 1] & is_long

    def with_row(self, runs: Runs, row: Int[Array, ""]) -> Runs:
        x, y, weights, _ = self.rows
        weight, left = jnp.where(self.starts <= row, weights[row], 0), y[:, row, None] - self.y
        terms = [(x[row] - self.x) ** power for power in range(self.degree + 1)]
        sizes, design, targets = [], [], []
        for power, (size, beyond, target) in enumerate(zip(*runs[:3])):
            term, *terms = terms
            if power > 1:  # until there are enough distinct x, only rounding is left of it
                term = jnp.where(self.distinct[row + 1] - self.before[2] > power, term, 0)
            sizes.append(size + weight * term**2)
            inverse = ratio(jnp.ones_like(size), sizes[-1])
            gain = weight * term * inverse
            weight = jnp.where(sizes[-1] > 0, weight * size * inverse, weight)
            terms = [later - term * own for later, own in zip(terms, beyond)]
            left = left - term * target
            design.append(tuple(own + gain * later for later, own in zip(terms, beyond)))
            targets.append(target + gain * left)
        return Runs(tuple(sizes), tuple(design), tuple(targets), runs.rss + weight * (left**2).sum(0))

    def coefficients(self, runs: Runs) -> Float[Array, "channels starts powers"]:
        """Of each polynomial in x less its start's."""
        higher: list[Array] = []
        for beyond, target in zip(runs.design[::-1], runs.targets[::-1]):
            higher.insert(0, target - sum(own * later for own, later in zip(beyond, higher)))
        return jnp.stack([higher[0] + self.y, *higher[1:]], -1)
