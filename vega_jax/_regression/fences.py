"""Winsorising for robust losses. `xp` is `jax.numpy` or `numpy`.

A quantile's or Huber's fit does not depend on how far away a distant value is, but its loss does: one cell of 1e30
leaves that no digits for the other rows. So such values are drawn in to a fence, which takes a constant from the
loss and changes nothing else. Where a fit follows one of them after all, the fences move out and it is fitted again.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vega_jax._common.arrays import lower_median
from vega_jax._families._base import Robust

Rows = Float[Any, " n"]

_LEAST_SPREADS = 1000  # to a fence; or one for each row, so that a value there still outweighs all the others
_MOST_SPREADS = 1e9
_FEW = 0.05  # of the rows


class Fences(NamedTuple):
    """They stand `reach` on either side of the median."""

    median: Float[Any, ""]
    reach: Float[Any, ""]

    def clip(self, xp: Any, y: Rows) -> Rows:
        return xp.where(self.beyond(y), self.median + xp.sign(y - self.median) * self.reach, y)

    def beyond(self, y: Rows) -> Bool[Any, " n"]:
        return abs(y - self.median) > self.reach

    def excess(self, xp: Any, family: Robust, y: Rows, weights: Rows, tuning: Any) -> Float[Any, ""]:
        """What clipping takes from the loss of any fit that stays clear of the fences."""
        low, high = family.limits(tuning)
        return (weights * xp.where(y > self.median, high, low) * (y - self.clip(xp, y))).sum()

    def followed(self, xp: Any, family: Robust, y: Rows, fitted: Rows, tuning: Any) -> Bool[Any, " n"]:
        """The clipped values that this fit comes near."""
        towards = xp.sign(y - self.median) * (fitted - self.median) + family.quadratic_within(tuning)
        return self.beyond(y) & (towards > self.reach / 2)

    def widened(self, xp: Any, y: Rows, followed: Bool[Any, " n"]) -> "Fences":
        """Beyond these values. They are the same if there is none."""
        return self._replace(reach=xp.where(followed, 4 * abs(y - self.median), self.reach).max())


def centre_and_spread(xp: Any, y: Rows, real: Bool[Any, " n"]) -> tuple[Float[Any, ""], Float[Any, ""]]:
    """The median of the real rows, and the median distance from it of those that differ."""
    median = lower_median(xp, y, real)
    differs = real & (y != median)
    spread = lower_median(xp, abs(y - median), differs)
    # In a constant series, the few rows that differ may all be gross.
    most = xp.where(differs.sum() > _FEW * real.sum(), np.inf, xp.where(median == 0, 1, abs(median)))
    return median, xp.minimum(spread, most)


def overwhelming(y: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """The values so far from the rest that a fit of them, even in float64, would leave the others no digits."""
    median, spread = centre_and_spread(np, y, np.ones(len(y), bool))
    varies = spread * _MOST_SPREADS > abs(median)  # by more than rounding
    return varies & (abs(y - median) > _MOST_SPREADS * spread)


def first_fences(xp: Any, y: Rows, real: Bool[Any, " n"]) -> Fences:
    """Fences that no ordinary value passes."""
    median, spread = centre_and_spread(xp, y, real)
    return Fences(median, spread * xp.maximum(real.sum(), _LEAST_SPREADS))
