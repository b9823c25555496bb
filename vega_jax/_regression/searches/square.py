"""Dynamic programming on the whole table of a short series' segments: levels, lines, or the levels of another family.

Losses are counted in whole grains, and a start's row rides along as a fraction of one. Float64 adds those exactly, so
a minimum names its own start, and no `argmin` is needed. A CPU takes several times as long over one.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._families._base import GLM
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Model

BLOCK = 16  # starts that one pass takes; the rows are a multiple of it
MOST_ROWS = 1024  # before any padding
RESOLUTION = 1e-8  # of the loss with no break: a smaller loss is blurred by the grain

_PARTS = 3  # of the ends
_GRAINS = 2.0**40  # in the loss with no break
_FRACTIONS = 2048  # of a grain
_BARRED = 2.0**60

Rows = Float[Array, " rows"]


class Line(NamedTuple):
    level: Array  # at an x of 0
    slope: Array | None = None

    def at(self, x: Rows) -> Array:
        return self.level if self.slope is None else self.level + self.slope * x


class Sums(NamedTuple):
    """Of the weights w, and of w y, w x, w x² and w x y. Levels need only the first two."""

    w: Any
    y: Any
    x: Any = None
    xx: Any = None
    xy: Any = None

    @classmethod
    def before_each(cls, degree: int, x: Rows, y: Rows, weights: Rows) -> "Sums":
        """The sums over the rows before each. x and y should be centred."""
        each = [weights, weights * y, *([weights * x, weights * x * x, weights * x * y] if degree else [])]
        return cls(*jnp.cumsum(jnp.pad(jnp.stack(each)[:, :-1], [(0, 0), (1, 0)]), 1))

    def between(self, start: Any, stop: Any) -> "Sums":
        return Sums(*(own[stop] - own[start] for own in self if own is not None))

    @property
    def mean(self) -> Array:
        return ratio(self.y, self.w)

    @property
    def slope(self) -> Array:
        return ratio(self.w * self.xy - self.x * self.y, self.w * self.xx - self.x**2)

    def fit(self) -> "Line":
        """By least squares."""
        return Line(self.mean) if self.x is None else Line(self.mean - self.slope * ratio(self.x, self.w), self.slope)

    def explained(self) -> Array:
        """Of the sum of squares."""
        if self.x is None:
            return self.y**2 / self.w
        spread, product = self.w * self.xx - self.x**2, self.w * self.xy - self.x * self.y
        return (self.y**2 * spread + product**2) / (self.w * spread)


def rows_for(n: int) -> int:
    """The padded length of n rows. The work grows with its square, so there are up to eight lengths an octave."""
    step = max(BLOCK, 1 << max(n.bit_length() - 4, 0))
    return max((n // step + 1) * step, 2 * BLOCK)


def best_breaks(
    model: Model, sums: Sums, overall: Array, whole_loss: Array, n: Array, shortest: Array, capacity: int
) -> tuple[Int[Array, "capacity capacity-1"], Float[Array, "capacity rows"]]:
    """For 1 to `capacity` segments of at least `shortest` rows, as far as those fit. Spare breaks stand at n.

    `overall` is the η of one level for all the rows, and `whole_loss` its loss. With the breaks come the least
    losses up to each row, less those at that level.
    """
    row = np.arange(len(sums.w), dtype=np.int32)
    grains = ratio(jnp.asarray(_GRAINS), whole_loss)
    stop = jnp.where(row <= n, row, 0)  # in the padding, rounding over a weight of 0 would be an infinite gain

    def table(starts: Any, ends: Any) -> Array:
        each = sums.between(starts, ends)
        if isinstance(model.family, GLM):
            gains = each.w * model.family.level_losses(jnp, jnp.maximum(each.y / each.w, 0), overall)
        else:
            gains = each.explained()
        return jnp.where(stop[ends] - row[starts] >= shortest, -jnp.round(gains * grains), _BARRED)

    # A segment starts before it ends, so early ends need only a few blocks of starts.
    limits = np.unique(np.arange(_PARTS + 1) * (len(row) // BLOCK) // _PARTS) * BLOCK
    parts = [table(np.s_[:high, None], np.s_[None, low:high]) for low, high in itertools.pairwise(limits)]
    parts = [part.reshape(-1, BLOCK, part.shape[1]) for part in parts]
    alone = table(np.s_[:1], np.s_[:])

    def extend(before: Rows, _: None) -> tuple[Rows, Rows]:
        starts = (jnp.floor(before) + row / _FRACTIONS).reshape(-1, BLOCK, 1)
        of_blocks = [_least([starts[: len(part), i] + part[:, i] for i in range(BLOCK)]) for part in parts]
        best = jnp.concatenate([_least([*own]) for own in lax.optimization_barrier(of_blocks)])
        return best, best

    later = lax.scan(extend, alone, length=capacity - 1)[1]
    previous = ((later - jnp.floor(later)) * _FRACTIONS).astype(np.int32)

    def back(ends: Array, layer: tuple[Any, Array]) -> tuple[Array, Array]:
        starts = jnp.where(layer[0] < np.arange(capacity), layer[1][ends], ends)
        return starts, starts

    breaks = lax.scan(back, jnp.full(capacity, n, np.int32), (np.arange(capacity - 1), previous), reverse=True)[1].T
    layers = jnp.concatenate([alone[None], later])
    return breaks, jnp.where(layers < _GRAINS, layers * whole_loss / _GRAINS, np.inf)


def _least(each: list[Array]) -> Array:
    """Unrolled, and with `where` for a minimum, it is a single pass."""
    least, *others = each
    for other in others:
        least = jnp.where(other < least, other, least)
    return least
