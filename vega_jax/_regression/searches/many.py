"""The searches on shortlists of places, whose time hardly depends on the number of breaks."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._optimize.streams import Stream
from vega_jax._partition import counted, search, shortlist
from vega_jax._partition.problem import Positions, Problem, Segments
from vega_jax._partition.search import Best
from vega_jax._regression.costs.interface import Additive, Cache
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, between_rows, edges
from vega_jax._regression.searches import dynamic
from vega_jax._regression.searches.interface import Answer, C, Finder, Footprint, Search, static, value

_AUDIT_WORK = 100.0  # replicates' worth


class OnePartition(Search[C]):
    """A search that gives one partition, and not one for each number of segments."""

    proved = False
    wide = True
    random = False
    every_count = False
    cpu_batch = 1

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(linear=True)


class ForMany(OnePartition[Additive]):
    """One that works on a sum over segments."""

    @abc.abstractmethod
    def best(self, problem: Problem) -> Best:
        """With breaks on rows."""

    def prepare(self, cost: Additive, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        cache = cost.precompute(data)
        problem = _problem(cost, cache, capacity, data, cuts)

        def find(_: Any) -> Answer:
            found, proved = self.best(problem)
            return Answer(cost.settled(cache, data, problem, found), None, found.size, proved)

        return find

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "ForMany":
        return self


@value
class Penalised(ForMany):
    """The least loss plus a penalty for each break. Beyond its capacity of segments, it gives only their number."""

    description = "penalised dynamic programming"
    penalty: Float[Any, ""]
    turns: Int[Any, ""]
    affordable: float = static()  # losses, for a proof

    def best(self, problem: Problem) -> Best:
        return search.penalised(problem, self.penalty, self.affordable, self.turns)


@value
class ByPenalty(ForMany):
    """So many segments, from the penalty that gives them."""

    description = "penalised dynamic programming, for this number of segments"
    segments: Int[Any, ""]
    affordable: float = static()

    def best(self, problem: Problem) -> Best:
        roomy = problem._replace(capacity=len(problem.up))
        return search.with_count(roomy, self.segments, problem.capacity, self.affordable)


@value
class BetweenNeighbours(ForMany):
    """For a replicate. So its k-th break is always a draw of the fit's k-th."""

    description = "each break between its neighbours"
    local = True
    further: bool = static()  # for an audit: whether breaks may then move anywhere
    expected: Int[ArrayLike, " breaks"] | None = None

    def best(self, problem: Problem) -> Best:
        bounds = edges(jnp.asarray(self.expected), problem.n)
        if problem.tie is None:  # knots move as they settle
            bounds = counted.between_neighbours(problem, bounds)
        found = Segments(bounds, jnp.int32(problem.capacity), jnp.full_like(problem.whole, jnp.inf))
        return Best(counted.refined(problem, problem.unmarked(), found) if self.further else found, jnp.asarray(False))

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "BetweenNeighbours":
        return dataclasses.replace(self, expected=expected)

    def work(self, segments: int) -> float:
        return _AUDIT_WORK if self.further else 1.0


@value
class Shortlisted(Search[Additive]):
    """Each number of segments, among evenly spread places and those that windows suggest; and then refined."""

    description = "dynamic programming on a shortlist"
    proved = False
    wide = True
    random = False
    cpu_batch = 1
    places: int = static()

    def prepare(self, cost: Additive, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        problem = _problem(cost, cost.precompute(data), capacity, data, cuts)
        places = shortlist.promising(problem, self.places)
        start = dynamic.bellman(cuts, places, capacity, *cost.running(data, places), data.y.dtype)[0]

        def find(segments: Int[Any, ""]) -> Answer:
            first = Segments(edges(start(segments), data.n), segments, jnp.asarray(jnp.inf, data.y.dtype))
            return Answer(between_rows(counted.refined(problem, problem.unmarked(), first).bounds[1:-1], data.y.dtype))

        return find

    def work(self, segments: int) -> float:
        return self.places**2


def problem_of(loss: Callable[[Positions, Positions], Array], capacity: int, data: Data, cuts: Cuts) -> Problem:
    """The allowed segments of a series, under this loss."""
    return Problem(loss, data.n, cuts.up, cuts.earliest, cuts.latest, capacity)


def _problem(cost: Additive, cache: Cache, capacity: int, data: Data, cuts: Cuts) -> Problem:
    def loss(start: Positions, stop: Positions) -> Array:
        return cost.model.total(cost.segment(cache, start, stop))

    return problem_of(loss, capacity, data, cuts)._replace(tie=cost.tie(cache, data))
