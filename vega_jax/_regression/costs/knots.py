"""Knots between observations: their best places."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common import loops
from vega_jax._common.contexts import varying_like
from vega_jax._regression import lstsq
from vega_jax._regression.model import Data, Partition

Shares = Float[Array, "breaks *batch"]
Mask = Bool[Array, "breaks *batch"]
Losses = Float[Array, "*batch"]
# From shares and the knots to hold: the loss, a Gauss-Newton step, and the gain that it promises.
Newton = Callable[[Shares, Mask], tuple[Losses, Shares, Losses]]

_OPTIMISM = 2  # times the gain that a step promises
_USUAL_STEPS = 4


def places(x: Float[Array, " rows"], partition: Partition) -> Float[Array, " breaks"]:
    """The knots, in x."""
    before, after = x[jnp.maximum(partition.breaks - 1, 0)], x[partition.breaks]
    return jnp.where(partition.shares == 1, after, before + partition.shares * (after - before))


def locate(data: Data, knots: Float[Array, "*shape"]) -> Partition:
    """The partition with these knots. A row at a knot belongs to the segment on its right."""
    breaks = jnp.minimum(jnp.searchsorted(data.x, knots), data.n).astype(np.int32)
    before, after = data.x[jnp.maximum(breaks - 1, 0)], data.x[breaks]
    return Partition(breaks, lstsq.ratio(knots - before, after - before))


def pressed(shares: Shares, pull: Shares) -> Mask:
    """The knots on a row that are pulled through it."""
    return ((shares <= 0) & (pull < 0)) | ((shares >= 1) & (pull > 0))


def to_a_row(shares: Shares, step: Shares) -> Shares:
    """The part of its step after which each knot meets a row; infinite if it meets none.

    Cutting one knot's step short could lead uphill, so all stop where the first does.
    """
    room = jnp.where(step > 0, 1 - shares, shares)
    return jnp.where(room < abs(step), room / abs(step), jnp.inf)


class _Descent(NamedTuple):
    trial: Shares
    best: Shares
    loss: Losses
    held: Mask  # knots on a row, which the others' step would push through it
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def settle(newton: Newton, shares: Shares, to_beat: Array, rounding: Array, most_steps: Any) -> tuple[Shares, Losses]:
    """Move knots to their best places between the same rows, unless that cannot beat a loss. Overshoots are halved."""
    settled = max(1e-9, 64 * float(jnp.finfo(shares.dtype).eps))  # of a gap between rows

    def descend(now: _Descent) -> _Descent:
        loss, step, hope = newton(now.trial, now.held)
        better = (loss <= now.loss + rounding)[None]
        parts = to_a_row(now.trial, step)
        length = jnp.minimum(parts.min(0) * (1 + settled), 1)[None]
        onward = jnp.where(better, jnp.clip(now.trial + length * step, 0, 1), (now.trial + now.best) / 2)
        moving = jnp.abs(jnp.where(better, step, onward - now.trial)).max(0) > settled
        hopeful = ~better[0] | (loss - _OPTIMISM * hope < to_beat)
        return _Descent(
            trial=onward,
            best=jnp.where(better, now.trial, now.best),
            loss=jnp.where(better[0], loss, now.loss),
            held=(now.held | (parts == 0)) & (parts == 0).any(0)[None] & better,
            steps=now.steps + 1,
            going=(moving & hopeful).any() & (now.steps < most_steps),
        )

    unknown = jnp.full_like(shares[0], jnp.inf)
    first = _Descent(shares, shares, unknown, jnp.zeros(shares.shape, bool), jnp.int32(0), jnp.asarray(True))
    last = loops.in_strides(lambda now: now.going, descend, varying_like(first, to_beat, rounding), _USUAL_STEPS)
    return last.best, last.loss
