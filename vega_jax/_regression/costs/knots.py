"""Knots between observations: their best places."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from vega_jax._regression import lstsq
from vega_jax._regression.costs import fitness
from vega_jax._regression.costs.fitness import Tables
from vega_jax._regression.costs.moments import Moments
from vega_jax._regression.model import Data, Model, Partition


def places(x: Float[Array, " rows"], partition: Partition) -> Float[Array, " breaks"]:
    """The knots, in x."""
    before, after = x[jnp.maximum(partition.breaks - 1, 0)], x[partition.breaks]
    return jnp.where(partition.shares == 1, after, before + partition.shares * (after - before))


def locate(data: Data, knots: Float[Array, "*shape"]) -> Partition:
    """The partition with these knots. A row at a knot belongs to the segment on its right."""
    breaks = jnp.minimum(jnp.searchsorted(data.x, knots), data.n).astype(np.int32)
    before, after = data.x[jnp.maximum(breaks - 1, 0)], data.x[breaks]
    return Partition(breaks, lstsq.ratio(knots - before, after - before))


def _newton(model: Model, tables: Tables, found: Moments, partition: Partition, boxed: bool) -> tuple[Array, Array]:
    """The loss, and the Gauss-Newton step in the shares. If `boxed`, knots pressed against a row stay there."""
    breaks, shares = partition
    count = len(shares)

    def push(direction: Array) -> Any:
        def at(shares: Array) -> tuple[Array, Array]:
            return fitness.misfits(model, tables, found, Partition(breaks, shares))

        return jax.jvp(at, (shares,), (jnp.broadcast_to(direction[:, None], shares.shape),))

    (loss, gaps), (_, slopes) = jax.vmap(push, out_axes=(None, 0))(jnp.eye(count, dtype=shares.dtype))
    if boxed:
        pull = -(slopes * gaps[None]).sum(1)
        slopes = jnp.where((((shares <= 0) & (pull < 0)) | ((shares >= 1) & (pull > 0)))[:, None], 0, slopes)
    return loss, jax.vmap(lstsq.solve, -1, -1)(slopes, -gaps, jnp.ones_like(gaps))


def settle(model: Model, tables: Tables, partitions: Partition, steps: int = 4) -> tuple[Partition, Array]:
    """Move the knots of a batch of partitions to their best places between the same rows. Also returns the losses."""
    found = fitness.pieces(model, tables, partitions.breaks)
    if not model.continuous:
        return partitions, fitness.misfits(model, tables, found, partitions)[0]
    rounding = 1 + 4 * float(jnp.finfo(partitions.shares.dtype).eps)

    def descend(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, best, best_loss = carry
        loss, step = _newton(model, tables, found, Partition(partitions.breaks, trial), boxed=True)
        better = (loss <= rounding * best_loss)[None]
        onward = jnp.where(better, jnp.clip(trial + step, 0, 1), (trial + best) / 2)
        return onward, jnp.where(better, trial, best), jnp.where(better[0], loss, best_loss)

    shares = jnp.clip(partitions.shares, 0, 1)
    _, shares, losses = lax.fori_loop(0, steps, descend, (shares, shares, jnp.full_like(shares[0], jnp.inf)))
    return Partition(partitions.breaks, shares), losses


def along_newton_step(model: Model, tables: Tables, current: Partition, lengths: Float[Array, " tries"]) -> Partition:
    """All the knots moved at once, past any rows in their way. One at a time they would zigzag."""
    data = tables.data
    one = jax.tree.map(lambda leaf: leaf[:, None], current)
    _, step = _newton(model, tables, fitness.pieces(model, tables, one.breaks), one, boxed=False)
    return locate(data, places(data.x, Partition(one.breaks, one.shares + step * lengths[None])))
