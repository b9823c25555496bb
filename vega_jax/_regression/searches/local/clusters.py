"""Knots that lie as close as `min_size` allows. Where kinks are faint the best fit often has some, around a spike.

Moving two knots at a time neither finds such a cluster nor shifts it.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from vega_jax._optimize.operators import lowest_at
from vega_jax._regression import lstsq
from vega_jax._regression.costs import gram
from vega_jax._regression.cuts import Cuts

SPIKES = 6
_WIDTHS = np.array([1, 1.5, 2.25, 3.5], np.float32)  # of a spike's side, in `min_size`
_SURROUNDINGS = 8  # times as wide as a spike: their level is taken out, and with it any other kinks
_SHIFTS = np.array([1, -1, 2, -2], np.int32)
_SLACK = 2  # rows by which a segment within a cluster may be longer than it must


def spikes(sums: gram.Sums, cuts: Cuts) -> Int[Array, "spikes 3"]:
    """The knots of the tents that fit the residuals of least-squares lines best."""
    after = sums.y[:, 0]  # the residuals' sum from each row on
    hinges = lstsq.to_the_end(after)
    n = cuts.room[0]
    peaks = jnp.arange(len(after), dtype=np.int32)
    widths = (cuts.min_size * _WIDTHS).astype(np.int32)[:, None]

    def level(width: Array) -> Array:
        """The residuals' mean under a tent at each peak."""
        left = hinges[jnp.maximum(peaks - width, 0)] + jnp.maximum(width - peaks, 0) * after[0]
        return (left - 2 * hinges + hinges[jnp.minimum(peaks + width, n)]) / jnp.square(width.astype(after.dtype))

    costs = -widths * jnp.square(level(widths) - level(_SURROUNDINGS * widths))
    costs = jnp.where(jnp.minimum(peaks, n - peaks) >= widths + cuts.min_size, costs, 0)

    def take_best(costs: Array, _: None) -> tuple[Array, Array]:
        kind, peak = jnp.divmod(lowest_at(costs.ravel()), len(peaks))
        width = widths[kind, 0]
        return jnp.where(abs(peaks - peak) <= width, 0, costs), peak + width * np.arange(-1, 2, dtype=np.int32)

    return lax.scan(take_best, costs, length=SPIKES)[1]


def slides(cuts: Cuts, breaks: Int[Array, " breaks"], number: Array) -> tuple[Int[Array, " breaks"], Int[Array, ""]]:
    """The breaks after this one of the ways to shift a cluster a little, and how many ways there are."""
    tight = (breaks[1:] <= cuts.earliest[breaks[:-1]] + _SLACK) & (breaks[1:] < cuts.room[0])
    to_left, to_right = jnp.pad(tight, (1, 0)), jnp.pad(tight, (0, 1))
    firsts = to_right & ~to_left
    cluster = (firsts[None] & np.tri(len(breaks), dtype=bool)).sum(1, dtype=np.int32) - 1
    moving = (to_left | to_right) & (cluster == number // len(_SHIFTS))
    return breaks + moving * jnp.asarray(_SHIFTS)[number % len(_SHIFTS)], len(_SHIFTS) * (cluster[-1] + 1)
