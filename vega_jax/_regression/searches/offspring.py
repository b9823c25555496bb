"""Partitions made from fitted ones, by looking at each row's loss. All of many breaks change at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._partition import shortlist
from vega_jax._partition.problem import Positions, listed, look_up
from vega_jax._regression import lstsq
from vega_jax._regression.costs import masked
from vega_jax._regression.costs.convex import Rows, Rowwise
from vega_jax._regression.costs.many.banded import Fitted
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Partition, between_rows, edges, segment_of_rows
from vega_jax._regression.searches.many import problem_of

Rises = Float[Array, " stretches"]  # in the loss, from taking the second parent
More = Int[Array, " stretches"]  # breaks, likewise
Taken = Bool[Array, " stretches"]


def shifted(rowwise: Rowwise, cuts: Cuts, fit: Fitted) -> Partition:
    """Each jump where the curves on its two sides, as they are, have the least loss."""
    data = rowwise.data
    segment, before = segment_of_rows(fit.partition.breaks, len(data.x)), edges(fit.partition.breaks, data.n)
    capacity = len(before) - 1

    def rises_under(neighbour: int) -> Rows:
        """Summed up to each position."""
        other = jnp.clip(segment + neighbour, 0, capacity - 1)
        eta = masked.mean_in(rowwise.model, fit.theta, other, data.x, data.covariates, data.fixed)
        rises = rowwise.at_each_row(eta) - rowwise.at_each_row(fit.eta)
        most = 2 * fit.theta.loss + 1e-9  # a curve may run far off beyond its segment
        return lstsq.from_the_start(jnp.pad(jnp.where(rises < most, rises, most)[:-1], (1, 0)))

    later, earlier = rises_under(-1), rises_under(1)
    limits = problem_of(lambda *_: 0 * fit.theta.loss, capacity, data, cuts)

    def move(parity: Array, bounds: Array) -> Array:
        starts, stops = jnp.maximum(bounds, before)[:-2], jnp.minimum(bounds, before)[2:]
        stops = jnp.where((np.arange(len(stops)) % 2 == parity) & (bounds[1:-1] < data.n), stops, starts)

        def rise(k: Positions, position: Positions) -> Array:
            own = look_up(before, k + 1)
            onward = look_up(later, position) - look_up(later, own)
            back = look_up(earlier, own) - look_up(earlier, position)
            barred = limits.loss(starts[k], position) + limits.loss(position, stops[k])
            return jnp.where(position >= own, onward, back) + barred

        best = shortlist.best_splits(limits, starts, stops, rise)
        return bounds.at[1:-1].set(jnp.where(best.losses < 0, best.positions, bounds[1:-1]))

    return between_rows(lax.fori_loop(0, 2, move, before)[1:-1], data.y.dtype)


def thinned(partition: Partition, n: Int[Array, ""], parity: Int[Array, ""]) -> Partition:
    """Every other break."""
    breaks, shares = partition
    kept = 2 * jnp.arange(len(breaks), dtype=np.int32) + parity
    return Partition(jnp.where(kept < len(breaks), look_up(breaks, kept), n), look_up(shares, kept))


def crossed(rowwise: Rowwise, first: Fitted, second: Fitted, choose: Callable[[Rises, More], Taken]) -> Partition:
    """One parent's breaks or the other's, in each stretch between two that they share."""
    data, parents = rowwise.data, (first.partition, second.partition)
    count = len(first.partition.breaks)
    inside = np.arange(len(data.x), dtype=np.int32) < data.n
    marks = [jnp.zeros(len(data.x), bool).at[own.breaks].set(True) & inside for own in parents]
    shares = [jnp.ones_like(data.y).at[own.breaks].set(own.shares) for own in parents]
    stretch = lstsq.from_the_start((marks[0] & marks[1]).astype(np.int32))
    rises = jax.ops.segment_sum(rowwise.at_each_row(second.eta) - rowwise.at_each_row(first.eta), stretch, count + 1)
    more = jax.ops.segment_sum(marks[1].astype(np.int32) - marks[0], stretch, count + 1)
    taken = choose(rises, more)[stretch]
    breaks = listed(jnp.where(taken, marks[1], marks[0]), data.n).positions[:count]
    return Partition(breaks, jnp.where(taken, shares[1], shares[0])[breaks])


def trades(rises: Rises, more: More, wanted: Int[Array, ""]) -> Taken:
    """The stretches that are better under the highest penalty that leaves so many more breaks."""
    order = jnp.argsort(jnp.where(more == 0, jnp.inf, -rises / more))  # by the penalty at which each is a tie
    # Under a very low penalty all that add breaks are taken. As it rises, each in turn changes sides.
    counts = jnp.maximum(more, 0).sum() - jnp.cumsum(abs(more)[order])
    switched = jnp.zeros(len(more), bool).at[order].set(counts >= wanted)
    return jnp.where(more == 0, rises < 0, switched == (more < 0))
