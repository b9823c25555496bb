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
from vega_jax._regression.costs.interface import Cache
from vega_jax._regression.costs.squares import Squares, Tables
from vega_jax._regression.cuts import Cuts, nearest_allowed
from vega_jax._regression.model import LONG, Data, Model, Partition, between_rows
from vega_jax._regression.searches import moves, sweeps
from vega_jax._regression.searches.dynamic import prepared_if
from vega_jax._regression.searches.exhaustive import EveryPartition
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
    """The GA, then exact sweeps where segments may jump, then moves where they are tied together.

    A grid's answer is swept too. In a replicate, only the better is: of the GA's answer and the grid's or, if that
    has a band of 0, the expected breaks.
    """

    description = "a GA, refined by exact moves"
    refined = True
    cpu_batch = 16
    clear_within = 1 / 32
    grid: EveryPartition | None  # None where segments are joined
    tries: int = static()  # candidates of each kind of move
    rounds: Int[ArrayLike, ""]  # of sweeps, at most
    expected: Int[ArrayLike, " breaks"] | None = None

    def prepare(self, cost: Squares, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        cache = cost.precompute(data)
        evolving, shifting, moving = streams.split(stream, 3)
        evolve = self._evolution(cost, cache, capacity, evolving, data, cuts)
        if self.grid:
            on_grid = partial(self.grid.breaks, cost, capacity, cache.data, cuts, streams.uniform(shifting, ()))
            other_start = prepared_if(self._band > 0, on_grid, self.expected)

        def find(segments: Array) -> Answer:
            found = evolve(segments)
            if self.grid:
                starts = jnp.stack([found.breaks, nearest_allowed(cuts, other_start(segments), segments)])
                found = self._best_swept(cost, cache, cuts, starts, segments)
            if not cost.model.separable:
                found = moves.refine(cost, cache, cuts, moving, found, segments, self.tries)
            return Answer(found)

        return find

    def screening(self) -> "RefinedGenetic":
        return dataclasses.replace(self, rounds=np.int32(1))

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "RefinedGenetic":
        return dataclasses.replace(self, expected=expected)

    def work(self, segments: int) -> float:
        pairs = (
            min(self._band + self.grid.places / _FAR_SAVING, self.grid.places / 2) if self.grid and self._band else 0
        )
        return 1 + pairs * (segments - 2) / (_PAIRS_A_SEGMENT * segments)

    def is_exact(self, model: Model, rows: int) -> bool:
        return self.grid is not None and model.separable and bool(min(self.grid.places, self._band) >= rows)

    def footprint(self, capacity: int) -> Footprint:
        return super().footprint(capacity)._replace(tries=self.tries)

    @property
    def _band(self) -> Any:
        return 0 if self.grid is None or self.grid.band is None else self.grid.band

    def _best_swept(
        self, cost: Squares, cache: Tables, cuts: Cuts, starts: Int[Array, "2 breaks"], segments: Array
    ) -> Partition:
        dtype = cache.data.y.dtype
        if self.expected is not None or len(cache.data.x) > LONG:
            starts = starts[cost.evaluate(cache, between_rows(starts.T, dtype)).argmin()][None]
        swept = lax.map(lambda start: sweeps.refine(cost, cache, cuts, start, segments, self.rounds), starts)
        if cost.model.fixed:  # the sweeps held the fixed coefficients still, so they may have lost ground
            swept = jnp.concatenate([swept, starts[:1]])
        winner = cost.evaluate(cache, between_rows(swept.T, dtype)).argmin() if len(swept) > 1 else 0
        return between_rows(swept[winner], dtype)
