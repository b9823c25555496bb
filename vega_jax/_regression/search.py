"""The search for Z: the GA over breaks, then refinement. `fit`, `bootstrap` and `segment` all run this."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from vega_jax._optimize import loop, streams
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.operators import Losses, Points, ordered
from vega_jax._optimize.streams import Stream
from vega_jax._regression import exact, fitness, masked, moves, single_knot, sweeps
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import Data, Partition
from vega_jax._regression.plan import Plan

_MASKED_CELLS = 2**21  # candidates x rows that the masked fitness holds at once


class Breaks(NamedTuple):
    """The GA's landscape. A gene is a break's share of the rows that `min_size` leaves free.

    So every point of the cube is an allowed partition, and a uniform point is a uniform partition.
    """

    cuts: Cuts
    segments: Int[Array, ""]
    loss: Callable[[Partition], Losses]
    genes: int
    dtype: Any

    def decode(self, points: Points) -> Partition:
        """The partitions of sorted points, with the batch axis last."""
        free = self.cuts.room[0] - self.segments * self.cuts.min_size + 1
        rows = points.T * free.astype(points.dtype)
        whole = jnp.minimum(rows.astype(np.int32), free - 1)
        reserved = np.arange(1, self.genes + 1, dtype=np.int32)[:, None] * self.cuts.min_size
        return Partition(nearest_allowed(self.cuts, whole + reserved, self.segments), rows - whole.astype(rows.dtype))

    def evaluate(self, points: Points) -> tuple[Points, Losses]:
        """Sort each point's genes, and score it."""
        points = ordered(jnp.where(np.arange(self.genes, dtype=np.int32)[None] < self.segments - 1, points, 1))
        losses = self.loss(self.decode(points))
        return points, jnp.where(jnp.isnan(losses), jnp.inf, losses)


def searcher(
    plan: Plan, algorithm: Algorithm | None, stream: Stream, data: Data, cuts: Cuts
) -> Callable[[Array], Partition]:
    """Do the work that every number of segments shares, and return the search for a given number."""
    model, dtype = plan.model, data.y.dtype
    if plan.capacity == 1:
        return lambda segments: _between_rows(jnp.zeros(0, np.int32), dtype)
    if algorithm is None and plan.grid:
        paths = exact.over_grid(model, data, cuts, plan.grid, 0.0, plan.capacity)
        return lambda segments: _between_rows(exact.trace_back(paths, segments), dtype)
    tables = fitness.prepare(model, data, plan.block)
    if algorithm is None and model.continuous:
        return lambda segments: _spare_unless(segments > 1, single_knot.best(model, tables, cuts), data.n)
    if algorithm is None:
        return lambda segments: _between_rows(sweeps.refine(model, tables.own, cuts, data.n[None], segments), dtype)
    evolving, shifting, moving = streams.split(stream, 3)
    if use_grid := plan.refine and plan.grid and not model.continuous:
        paths = exact.over_grid(model, tables.data, cuts, plan.grid, streams.uniform(shifting, ()), plan.capacity)

    def loss(partitions: Partition) -> Losses:
        if plan.masked:
            each = Partition(partitions.breaks.T, partitions.shares.T)
            batch = min(max(_MASKED_CELLS // len(data.x), 1), len(each.breaks))
            return jax.lax.map(lambda partition: masked.solve(model, data, partition).rss, each, batch_size=batch)
        return fitness.loss(model, tables, partitions)

    def better(breaks: Float[Array, "2 breaks"]) -> Array:
        return breaks[fitness.loss(model, tables, _between_rows(breaks.T, dtype)).argmin()]

    def search(segments: Array) -> Partition:
        problem = Breaks(cuts, segments, loss, plan.capacity - 1, dtype)
        state = loop.evolve(algorithm, evolving, problem, algorithm.init(evolving, problem), plan.generations)[0]
        found = _first(problem.decode(state.best[None]))
        if not plan.refine:
            return found
        if not model.continuous:
            starts = [found.breaks]
            if use_grid:
                starts.append(nearest_allowed(cuts, exact.trace_back(paths, segments), segments))
            swept = jax.lax.map(
                lambda start: sweeps.refine(model, tables.own, cuts, start, segments), jnp.stack(starts)
            )
            if model.fixed:  # the sweeps held the fixed coefficients still, so they may have lost ground
                swept = jnp.concatenate([swept, found.breaks[None]])
            found = _between_rows(better(swept) if len(swept) > 1 else swept[0], dtype)
        if model.separable:
            return found
        return moves.refine(model, tables, cuts, moving, found, segments, plan.tries, plan.patience)

    return search


def _between_rows(breaks: Array, dtype: Any) -> Partition:
    return Partition(breaks, jnp.ones(breaks.shape, dtype))


def _spare_unless(wanted: Array, partition: Partition, n: Array) -> Partition:
    return partition._replace(breaks=jnp.where(wanted, partition.breaks, n))


def _first(partitions: Partition) -> Partition:
    return Partition(partitions.breaks[:, 0], partitions.shares[:, 0])
