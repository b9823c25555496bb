"""The searches on shortlists of places, whose time hardly depends on the number of breaks."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float, Int

from vega_jax._optimize.streams import Stream
from vega_jax._partition import counted, search, shortlist
from vega_jax._partition.problem import Problem, Segments
from vega_jax._regression.costs.interface import Additive
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, between_rows, edges
from vega_jax._regression.searches import dynamic
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, static, value

_AUDIT_WORK = 100.0  # replicates' worth


class _ForMany(Search[Additive]):
    proved = False
    wide = True
    random = False
    every_count = False
    cpu_batch = 1

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(linear=True)


@value
class Penalised(_ForMany):
    """The least loss plus a penalty for each break. Beyond its capacity of segments, it gives only their number."""

    description = "penalised dynamic programming"
    penalty: Float[Any, ""]
    affordable: float = static()  # losses, for a proof

    def prepare(self, cost: Additive, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        problem = _problem(cost, capacity, data, cuts)
        return lambda _: _answer(*search.penalised(problem, self.penalty, self.affordable), data)


@value
class ByPenalty(_ForMany):
    """So many segments, from the penalty that gives them."""

    description = "penalised dynamic programming, for this number of segments"
    segments: Int[Any, ""]
    affordable: float = static()

    def prepare(self, cost: Additive, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        problem = _problem(cost, len(data.x), data, cuts)
        return lambda _: _answer(*search.with_count(problem, self.segments, capacity, self.affordable), data)


@value
class BetweenNeighbours(_ForMany):
    """For a replicate. So its k-th break is always a draw of the fit's k-th."""

    description = "each break between its neighbours"
    local = True
    further: bool = static()  # for an audit: whether breaks may then move anywhere
    expected: Int[ArrayLike, " breaks"] | None = None

    def prepare(self, cost: Additive, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        problem = _problem(cost, capacity, data, cuts)
        bounds = counted.between_neighbours(problem, edges(jnp.asarray(self.expected), data.n))
        if self.further:
            start = Segments(bounds, jnp.int32(capacity), jnp.asarray(jnp.inf, data.y.dtype))
            bounds = counted.refined(problem, problem.unmarked(), start).bounds
        return lambda _: Answer(between_rows(bounds[1:-1], data.y.dtype))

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
        problem = _problem(cost, capacity, data, cuts)
        places = shortlist.promising(problem, self.places)
        start = dynamic.bellman(cuts, places, capacity, *cost.running(data, places), data.y.dtype)[0]

        def find(segments: Int[Any, ""]) -> Answer:
            first = Segments(edges(start(segments), data.n), segments, jnp.asarray(jnp.inf, data.y.dtype))
            return Answer(between_rows(counted.refined(problem, problem.unmarked(), first).bounds[1:-1], data.y.dtype))

        return find

    def work(self, segments: int) -> float:
        return self.places**2


def _problem(cost: Additive, capacity: int, data: Data, cuts: Cuts) -> Problem:
    cache = cost.precompute(data)

    def loss(start: Any, stop: Any) -> Any:
        return cost.model.total(cost.segment(cache, start, stop))

    return Problem(loss, data.n, cuts.up, cuts.earliest, cuts.latest, capacity)


def _answer(found: Segments, proved: Any, data: Data) -> Answer:
    return Answer(between_rows(found.bounds[1:-1], data.y.dtype), None, found.size, proved)
