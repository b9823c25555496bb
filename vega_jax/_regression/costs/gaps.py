"""What two knots of straight lines would gain, each at its best place in a gap between rows.

Such a loss has a local optimum in many a pair of gaps, and they differ by less than a grid of places can tell.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from vega_jax._common.buffers import out_of_place
from vega_jax._regression.costs import gram
from vega_jax._regression.costs.gram import Sums
from vega_jax._regression.costs.interface import Exchange, Gains
from vega_jax._regression.lstsq import dot
from vega_jax._regression.model import Model, Partition

_HINGE, _JUMP = (0, 1), (0, 0)  # terms

_Table = Float[Array, "#places #places"]
_Cross = Sequence[Sequence[_Table]]  # one knot's hinge and shift, times another's


class _Knot(NamedTuple):
    """Its column is a hinge at the start of its gap, plus its share times a shift. These are their products."""

    hinge: _Table
    both: _Table
    shift: _Table
    hinge_y: _Table
    shift_y: _Table
    floor: _Table

    def at(self, share: _Table) -> tuple[_Table, _Table]:
        """The inverse of the column's product with itself, and its product with y."""
        size = self.hinge + share * (2 * self.both + share * self.shift)
        # XLA keeps a table of quotients, but would repeat whatever followed the division at each use.
        return 1 / jnp.where(size > self.floor, size, jnp.inf), self.hinge_y + share * self.shift_y

    def beside(self, other: "_Knot", share: _Table, cross: _Cross) -> "_Knot":
        """What is left, once the other knot is fitted at that share of its gap."""
        inverse, y = other.at(share)
        hinge, shift = (with_hinge + share * with_shift for with_hinge, with_shift in cross)
        hinge_fit, shift_fit = inverse * hinge, inverse * shift
        return _Knot(
            hinge=self.hinge - hinge_fit * hinge,
            both=self.both - hinge_fit * shift,
            shift=self.shift - shift_fit * shift,
            hinge_y=self.hinge_y - hinge_fit * y,
            shift_y=self.shift_y - shift_fit * y,
            floor=self.floor,
        )

    def best_share(self) -> _Table:
        """Where the lines cross if both columns are free, or else the better end of the gap."""
        bend = self.hinge_y * self.shift - self.shift_y * self.both
        crossing = (self.shift_y * self.hinge - self.hinge_y * self.both) / bend
        end_size, end_y = self.hinge + 2 * self.both + self.shift, self.hinge_y + self.shift_y
        ends_better = end_y * end_y * self.hinge > self.hinge_y * self.hinge_y * end_size
        return out_of_place(jnp.where((crossing > 0) & (crossing < 1), crossing, ends_better))

    def gain(self, share: _Table) -> _Table:
        inverse, y = self.at(share)
        return inverse * y * y


def gains(model: Model, sums: Sums, exchange: Exchange) -> Gains:
    """Like `Gram.gains`, in the gap before each place's row. Unless `paired`, the second knot is left out.

    The second knot settles with the first in the middle of its gap, and then the first does. The gain is that of
    the shares that they reach, so it is never too high.
    """
    _, _, places, paired = exchange
    rows = places.breaks
    size = len(places.breaks)
    starts = Partition(rows, jnp.zeros_like(places.shares))
    columns = gram.beside(model, sums, exchange._replace(places=starts), [_HINGE, _JUMP])
    units = jnp.concatenate([jnp.ones_like(places.shares), sums.x[jnp.maximum(rows - 1, 0)] - sums.x[rows]])
    left, right = columns.left * units[:, None], columns.right * units[:, None]
    own = (left.reshape(2, 1, size, -1) * right.reshape(1, 2, size, -1)).sum(-1)
    hinge_y, shift_y = (columns.y * units).reshape(2, size)
    each = _Knot(own[0, 0], own[0, 1], own[1, 1], hinge_y, shift_y, columns.floor[:size])
    first = jax.tree.map(lambda leaf: leaf[:, None], each)
    second = jax.tree.map(lambda leaf: leaf[None], each._replace(floor=jnp.where(paired, each.floor, jnp.inf)))

    products = dot(left, right.T)
    halves = (slice(size), slice(size, None))
    cross = [[products[down, across] for across in halves] for down in halves]
    later = second.beside(first, jnp.full_like(first.floor, 0.5), list(zip(*cross))).best_share()
    rest = first.beside(second, later, cross)
    earlier = rest.best_share()
    together = second.gain(later) + rest.gain(earlier)
    return Gains(together[:, :1], together, (earlier, later))
