"""Joined lines by passes over all the rows. It ranks and settles as `gram` does, but subtracts no large sums.

So it serves a short series in float32, and any spacing of x.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._optimize.streams import Stream
from vega_jax._regression import lstsq
from vega_jax._regression.costs import knots, masked
from vega_jax._regression.costs.interface import Exchange, Gains, Local, Move, Settled
from vega_jax._regression.lstsq import dot, ratio
from vega_jax._regression.model import Data, Partition, Theta

_ROUNDING = 8  # last digits
_MOST_STEPS = 4  # and one for each knot


class Ramps(Local):
    """A segment's column rises from 0 to 1 across it, and then stays level."""

    exact_gains = True

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return masked.solve(self.model, data, partition)

    def precompute(self, data: Data) -> Data:
        return data

    def evaluate(self, cache: Data, partitions: Partition) -> Float[Array, " batch"]:
        return self.solve_each(cache, partitions)

    def gains(self, cache: Data, fit: Settled, exchange: Exchange, stream: Stream) -> Gains:
        hinges = jnp.maximum(cache.x - knots.places(cache.x, exchange.places)[:, None], 0)
        design = _design(cache, exchange.held)[0]
        left = lstsq.eliminate(design, jnp.concatenate([hinges, cache.y[None]]), cache.weights)[1]
        products = dot(left[:-1] * cache.weights, left.T)
        cross, y, sizes = products[:, :-1], products[:, -1], jnp.diagonal(products)
        inverses = ratio(jnp.ones_like(sizes), sizes)[:, None]
        # The second hinge, less its fit by the first.
        size, second = sizes - cross**2 * inverses, y - cross * inverses * y[:, None]
        further = jnp.where(size > _rounding(y) * sizes, second**2 / size, 0)
        alone = self.model.total(y[:, None] ** 2 * inverses)
        return Gains(alone, alone + self.model.total(further))

    def settle(self, cache: Data, fit: Settled, move: Move, rough: Array) -> Settled:
        newton = functools.partial(self._newton, cache, move.partition.breaks)
        rounding = jnp.where(move.to_beat < np.inf, self.resolution(cache, move.to_beat), 0)
        return Settled(*knots.settle(newton, move.partition.shares, move.to_beat, rounding, _MOST_STEPS + move.used))

    def resolution(self, cache: Data, loss: Float[Array, ""]) -> Float[Array, ""]:
        return _rounding(loss) * abs(loss)

    def _newton(
        self, data: Data, breaks: Int[Array, " breaks"], shares: Float[Array, " breaks"], held: Bool[Array, " breaks"]
    ) -> tuple[Array, Array, Array]:
        """The loss, the step in the shares, and the gain that it promises. Moving a knot adds a jump at it."""
        design, inverse_widths = _design(data, Partition(breaks, shares))
        jumps = (breaks[:, None] <= np.arange(len(data.x), dtype=np.int32)).astype(data.y.dtype)
        reduced, left = lstsq.eliminate(design, jnp.concatenate([jumps, data.y[None]]), data.weights)
        slopes = lstsq.back_substitute(reduced.design, reduced.targets[-1])[-len(inverse_widths) :] * inverse_widths
        rates = -jnp.diff(slopes) * (data.x[breaks] - data.x[breaks - 1])
        left *= jnp.append(rates, 1)[:, None]
        products = self.model.total(dot(left * data.weights, left.T))
        pull = products[:-1, -1]
        floors = jnp.where(held | knots.pressed(shares, pull), np.inf, _rounding(pull) * jnp.diagonal(products)[:-1])
        step = lstsq.swept(products[:-1], floors)[:, -1]
        return products[-1, -1], step, (step * pull).sum()


def _design(data: Data, partition: Partition) -> tuple[Float[Array, "columns rows"], Float[Array, " segments"]]:
    """A constant, the fixed covariates and the ramps; with one over each ramp's width. A spare one is 0."""
    ends = jnp.concatenate([data.x[:1], knots.places(data.x, partition), data.x[-1:]])
    inverse_widths = ratio(jnp.ones_like(ends[1:]), jnp.diff(ends))
    ramps = jnp.clip((data.x - ends[:-1, None]) * inverse_widths[:, None], 0, 1)
    return jnp.concatenate([jnp.ones_like(data.x)[None], data.fixed, ramps]), inverse_widths


def _rounding(like: Array) -> float:
    return max(_ROUNDING * float(jnp.finfo(like.dtype).eps), 1e-11)
