"""The GA over the breaks, and the refinement of its answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from vega_jax._optimize import loop, streams
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.operators import Losses, Points, ordered
from vega_jax._optimize.streams import Stream
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.losses.interface import Loss, Scorer
from vega_jax._regression.model import Data, Model, Partition, between_rows
from vega_jax._regression.searches import dynamic, moves, sweeps
from vega_jax._regression.searches.interface import Finder, Footprint, Search, static, value

SOLVED_CELLS = 2**21  # candidates x rows that are held at once where each candidate is solved
_MOST_SWEPT_TWICE = 50_000  # rows; with more, only the better start is swept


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


@value
class BareGenetic(Search):
    """The GA alone, as in the paper."""

    description = "a GA"
    proved = False
    refined = False
    algorithm: Algorithm
    generations: int = static()
    block: int = static()
    solves_each: bool = static()  # score candidates by solving for θ, and not from moments

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        evolving = streams.split(stream, 1)[0]
        return self._evolution(loss, loss.prepare(data, self.block), capacity, evolving, data, cuts)

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(self.block, self.algorithm._size(capacity - 1), solves_each=self.solves_each)

    def _evolution(self, loss: Loss, scorer: Scorer, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        def solve_each(partitions: Partition) -> Losses:
            each = Partition(partitions.breaks.T, partitions.shares.T)
            batch = min(max(SOLVED_CELLS // len(data.x), 1), len(each.breaks))
            return lax.map(lambda partition: loss.solve(data, partition).rss, each, batch_size=batch)

        def evolve(segments: Array) -> Partition:
            score = solve_each if self.solves_each else scorer.score
            problem = Breaks(cuts, segments, score, capacity - 1, data.y.dtype)
            first = self.algorithm.init(stream, problem)
            last = loop.evolve(self.algorithm, stream, problem, first, self.generations)[0]
            return jax.tree.map(lambda leaf: leaf[:, 0], problem.decode(last.best[None]))

        return evolve


@value
class RefinedGenetic(BareGenetic):
    """The GA, then exact sweeps where segments may jump, then moves where they are tied together."""

    description = "a GA, refined by exact moves"
    refined = True
    grid: int = static()  # places in a dynamic program whose answer is swept too; 0 for none
    tries: int = static()  # candidates of each kind of move
    rounds: Int[ArrayLike, ""]  # of sweeps, at most

    def prepare(self, loss: Loss, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        model, scorer = loss.model, loss.prepare(data, self.block)
        evolving, shifting, moving = streams.split(stream, 3)
        evolve = self._evolution(loss, scorer, capacity, evolving, data, cuts)
        paths = None
        if self.grid and not model.continuous:
            paths = dynamic.over_grid(
                model, scorer.squares.data, cuts, self.grid, streams.uniform(shifting, ()), capacity
            )

        def find(segments: Array) -> Partition:
            found = evolve(segments)
            if not model.continuous:
                starts = [found.breaks]
                if paths is not None:
                    starts.append(nearest_allowed(cuts, dynamic.trace_back(paths, segments), segments))
                found = _best_swept(model, scorer, cuts, jnp.stack(starts), segments, self.rounds)
            if model.separable:
                return found
            return moves.refine(model, scorer, cuts, moving, found, segments, self.tries)

        return find

    def glance(self) -> "RefinedGenetic":
        return dataclasses.replace(self, rounds=np.int32(1))

    def footprint(self, capacity: int) -> Footprint:
        return super().footprint(capacity)._replace(tries=self.tries)


def _best_swept(
    model: Model, scorer: Scorer, cuts: Cuts, starts: Int[Array, "starts breaks"], segments: Array, rounds: ArrayLike
) -> Partition:
    dtype = scorer.squares.data.y.dtype
    if len(scorer.squares.data.x) > _MOST_SWEPT_TWICE:
        starts = starts[scorer.score(between_rows(starts.T, dtype)).argmin()][None]
    swept = lax.map(lambda start: sweeps.refine(model, scorer.squares.own, cuts, start, segments, rounds), starts)
    if model.fixed:  # the sweeps held the fixed coefficients still, so they may have lost ground
        swept = jnp.concatenate([swept, starts[:1]])
    winner = scorer.score(between_rows(swept.T, dtype)).argmin() if len(swept) > 1 else 0
    return between_rows(swept[winner], dtype)
