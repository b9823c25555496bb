"""What a search may ask of a cost. Partitions are allowed ones, with any batch axes last."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._optimize.streams import Stream
from vega_jax._partition.problem import Problem, Segments, Tie
from vega_jax._regression.model import Data, Model, Partition, Theta, between_rows

SOLVED_CELLS = 2**21  # candidates x rows that are held at once where each candidate is solved

Cache = Any  # of one series
Advance = Callable[[Any, Int[Array, ""]], tuple[Any, Float[Array, " places"]]]


@dataclasses.dataclass(frozen=True)
class Cost(abc.ABC):
    """A partition's least loss over θ. It is static: equal costs share a compiled program."""

    model: Model
    block: int = 1  # rows that it summarises together; no segment may be shorter

    @abc.abstractmethod
    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        """The best θ of one partition, with its loss. `eta`, the fit that it gives, can spare an iteration."""

    @abc.abstractmethod
    def precompute(self, data: Data) -> Cache:
        """The work that no partition changes."""

    @abc.abstractmethod
    def evaluate(self, cache: Cache, partitions: Partition) -> Float[Array, " batch"]:
        """The loss of each."""

    def as_additive(self, data: Data) -> tuple["Additive", Data]:
        """A sum over segments whose best breaks make a start for a search of this cost."""
        raise NotImplementedError

    def solve_each(self, data: Data, partitions: Partition) -> Float[Array, " batch"]:
        """The same losses the slow way, from all the rows."""
        each = Partition(partitions.breaks.T, partitions.shares.T)
        batch = min(max(SOLVED_CELLS // len(data.x), 1), len(each.breaks))
        return lax.map(lambda partition: self.model.total(self.solve(data, partition).loss), each, batch_size=batch)


class Additive(Cost):
    """A sum over segments, which a dynamic program minimises. It gives `segment`, or else `running`."""

    def segment(self, cache: Cache, start: Int[Array, " *batch"], stop: Int[Array, " *batch"]) -> Array:
        """The loss of rows `start` to `stop` - 1. It may be anything where they are not an allowed segment."""
        raise NotImplementedError

    def running(self, data: Data, places: Int[Array, " places"]) -> tuple[Advance, Any]:
        """For `dynamic.bellman`: the losses from every place to each in turn, and the memory to start with."""
        cache = self.precompute(data)
        return lambda _, end: (None, self.segment(cache, places, places[end].repeat(len(places)))), None

    def as_additive(self, data: Data) -> tuple["Additive", Data]:
        return self, data

    def tie(self, cache: Cache, data: Data) -> Tie | None:
        """What the searches for many breaks add to `segment`, where a segment depends on those before it."""
        return None

    def settled(self, cache: Cache, data: Data, problem: Problem, found: Segments) -> Partition:
        """Their answer, with any knots at their best places between rows."""
        return between_rows(found.bounds[1:-1], data.y.dtype)


class Exchange(NamedTuple):
    """The breaks that stay, and the places among which one or two more are wanted."""

    held: Partition
    used: Int[Array, ""]  # how many of them are not spare
    places: Partition
    paired: Bool[Array, ""]


class Gains(NamedTuple):
    """From a break at each place, and with a second at a later one."""

    alone: Float[Array, "places 1"]
    together: Float[Array, "places places"]
    shares: tuple[Float[Array, "places places"], ...] | None = None  # of each knot, where it has left its place


class Settled(NamedTuple):
    """Knots at their best places between the same rows, and what else the cost keeps of that fit."""

    shares: Float[Array, " breaks"]
    loss: Float[Array, ""]
    eta: Any = None  # at every row, like the scores
    scores: Any = None
    bends: Any = None  # changes of slope; 0 but for the straight lines of one response


class Move(NamedTuple):
    """A candidate, and what is known of it beside the current fit."""

    partition: Partition
    used: Int[Array, ""]  # how many of its breaks are not spare
    free: Bool[Array, " breaks"]  # the knots that need to settle
    back: Float[Array, " breaks"]  # the end of each gap, 1 or -1, that is known to be no better; or 0
    to_beat: Float[Array, ""]  # minus infinity, where it is known to fail


@dataclasses.dataclass(frozen=True)
class Local(Cost):
    """One that ranks a table of moves at once, and settles knots within their gaps. A local search minimises it."""

    exact_gains = False  # whether `gains` are those of the loss itself, and so need no fit to start from
    ranks_gaps: bool = False  # whether they place each knot within its gap
    starts_roughly: bool = False  # whether exchanges should leave the last row, and the last digits, to shift moves

    @abc.abstractmethod
    def gains(self, cache: Cache, fit: Settled, exchange: Exchange, stream: Stream) -> Gains:
        """The reduction in the loss from new breaks."""

    @abc.abstractmethod
    def settle(self, cache: Cache, fit: Settled, move: Move, rough: Bool[Array, ""]) -> Settled:
        """The move's fit; or, once it is clear that it fails, any. A `rough` one may stop early."""

    def unfitted(self, cache: Cache, shares: Float[Array, " breaks"]) -> Settled:
        """What stands for a fit before the first."""
        return Settled(shares, jnp.asarray(jnp.inf, shares.dtype))

    @abc.abstractmethod
    def resolution(self, cache: Cache, loss: Float[Array, ""]) -> Float[Array, ""]:
        """The least gain on this loss that is worth pursuing."""

    def may_gain(self, cache: Cache, fit: Settled, breaks: Int[Array, " breaks"], move: Move) -> Bool[Any, ""]:
        """False if the fit at `breaks` shows that shifting them so is no use."""
        return True
