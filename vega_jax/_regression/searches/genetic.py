"""The GA over the breaks, and the refinement of its answer."""

import dataclasses
from collections.abc import Callable
from functools import partial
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
from vega_jax._regression.costs.fitness import Tables
from vega_jax._regression.costs.interface import Cache
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import LONG, Data, Model, Partition, between_rows
from vega_jax._regression.searches import moves, sweeps
from vega_jax._regression.searches.grid import Grid
from vega_jax._regression.searches.interface import Answer, C, Finder, Footprint, Search, static, value

_FAR_SAVING = 6  # how much less a grid's starts beyond its band cost than trying all would
_PAIRS_A_SEGMENT = 50  # for each row: the pairs of a grid that take as long as the GA and its sweeps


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
class BareGenetic(Search[C]):
    """The GA alone, as in the paper."""

    description = "a GA"
    proved = False
    refined = False
    algorithm: Algorithm
    generations: int = static()
    solves_each: bool = static()  # score candidates by solving for θ, even if the cost has a quicker way

    def prepare(self, cost: C, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        evolving = streams.split(stream, 1)[0]
        evolve = self._evolution(cost, cost.precompute(data), capacity, evolving, data, cuts)
        return lambda segments: Answer(evolve(segments))

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(self.algorithm._size(capacity - 1), solves_each=self.solves_each)

    def _evolution(
        self, cost: C, cache: Cache, capacity: int, stream: Stream, data: Data, cuts: Cuts
    ) -> Callable[[Array], Partition]:
        score = partial(cost.solve_each, data) if self.solves_each else partial(cost.evaluate, cache)

        def evolve(segments: Array) -> Partition:
            problem = Breaks(cuts, segments, score, capacity - 1, data.y.dtype)
            first = self.algorithm.init(stream, problem)
            last = loop.evolve(self.algorithm, stream, problem, first, self.generations)[0]
            return jax.tree.map(lambda leaf: leaf[:, 0], problem.decode(last.best[None]))

        return evolve


@value
class RefinedGenetic(BareGenetic[Squares]):
    """The GA, then exact sweeps where segments may jump, then moves where they are tied together."""

    description = "a GA, refined by exact moves"
    refined = True
    grid: Grid | None  # whose answer is swept too; None where segments are joined
    tries: int = static()  # candidates of each kind of move
    rounds: Int[ArrayLike, ""]  # of sweeps, at most

    def prepare(self, cost: Squares, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        model = cost.model
        cache = cost.precompute(data)
        evolving, shifting, moving = streams.split(stream, 3)
        evolve = self._evolution(cost, cache, capacity, evolving, data, cuts)
        other_start = self._other_start(model, cache.data, cuts, capacity, streams.uniform(shifting, ()))

        def find(segments: Array) -> Answer:
            found = evolve(segments)
            if other_start is not None:
                starts = jnp.stack([found.breaks, nearest_allowed(cuts, other_start(segments), segments)])
                found = self._best_swept(cost, cache, cuts, starts, segments)
            if not model.separable:
                found = moves.refine(cost, cache, cuts, moving, found, segments, self.tries)
            return Answer(found)

        return find

    def screening(self) -> "RefinedGenetic":
        return dataclasses.replace(self, rounds=np.int32(1))

    def footprint(self, capacity: int) -> Footprint:
        return super().footprint(capacity)._replace(tries=self.tries)

    def _other_start(self, model: Model, data: Data, cuts: Cuts, capacity: int, offset: Array) -> Callable | None:
        """Another start for the sweeps, as a function of the number of segments."""
        return self.grid.prepare(model, data, cuts, capacity, offset) if self.grid else None

    def _sweeps_both(self, rows: int) -> bool:
        return rows <= LONG  # with more, only the better start is swept

    def _best_swept(
        self, cost: Squares, cache: Tables, cuts: Cuts, starts: Int[Array, "2 breaks"], segments: Array
    ) -> Partition:
        dtype = cache.data.y.dtype
        if not self._sweeps_both(len(cache.data.x)):
            starts = starts[cost.evaluate(cache, between_rows(starts.T, dtype)).argmin()][None]
        swept = lax.map(lambda start: sweeps.refine(cost, cache, cuts, start, segments, self.rounds), starts)
        if cost.model.fixed:  # the sweeps held the fixed coefficients still, so they may have lost ground
            swept = jnp.concatenate([swept, starts[:1]])
        winner = cost.evaluate(cache, between_rows(swept.T, dtype)).argmin() if len(swept) > 1 else 0
        return between_rows(swept[winner], dtype)


@value
class SeededGenetic(RefinedGenetic):
    """For replicates. The GA's answer meets the expected breaks or, given a band, the grid's; the better is refined."""

    cpu_batch = 16
    clear_within = 1 / 32
    expected: Int[ArrayLike, " breaks"]

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "SeededGenetic":
        return dataclasses.replace(self, expected=expected)

    def work(self, segments: int) -> float:
        assert self.grid is not None
        band = int(np.asarray(self.grid.band))
        places = self.grid.places
        pairs = min(band + places / _FAR_SAVING, places / 2) if band else 0
        return 1 + pairs * (segments - 2) / (_PAIRS_A_SEGMENT * segments)

    def is_exact(self, model: Model, rows: int) -> bool:
        assert self.grid is not None
        return model.separable and min(self.grid.places, int(np.asarray(self.grid.band))) >= rows

    def _other_start(self, model: Model, data: Data, cuts: Cuts, capacity: int, offset: Array) -> Callable:
        grid = self.grid
        assert grid is not None

        def on_grid(segments: Array) -> Array:
            return grid.prepare(model, data, cuts, capacity, offset)(segments)

        return lambda segments: lax.cond(jnp.asarray(grid.band) > 0, on_grid, lambda _: self.expected, segments)

    def _sweeps_both(self, rows: int) -> bool:
        return False
