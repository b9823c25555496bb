"""Many breaks under a loss that sums do not give. Least squares propose partitions, and the loss itself judges them.

A break mostly concerns its neighbours. So between two breaks that a proposal shares with the best partition so far,
the better of the two is taken, whatever happens elsewhere.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.streams import Stream
from vega_jax._partition.problem import Positions, look_up
from vega_jax._regression.costs.many.banded import Banded, Fitted
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Partition, between_rows, edges
from vega_jax._regression.searches import offspring
from vega_jax._regression.searches.interface import Answer, Finder, value
from vega_jax._regression.searches.many import BetweenNeighbours, ByPenalty, ForMany, OnePartition, Penalised

T = TypeVar("T")

# For breaks, round by round, since the working response's squares are only roughly in the loss's units.
_EAGERNESS = np.array([1.0, 2.0, 0.5, 4.0])
_LAVISH = 27.0  # likewise, in a start. The number of breaks goes as about its cube root
_MOST_ROUNDS, _ROUNDS_OF_A_REPLICATE = 16, 2
_SPARE_SHARE = 16  # segments, for each break that a thinning drops
_PIECE = 25  # rows of each segment, in a start that leaves few breaks to disturb the fixed terms or the weights
_NO_GAIN = 1e-4  # of the loss, for each segment


class _State(NamedTuple):
    best: Fitted
    total: Float[Array, ""]  # its loss and penalties
    latest: Fitted
    base: Fitted  # that the latest is crossed with: the best, unless a trade of breaks is half done
    number: Int[Array, ""]  # of the move
    gained: Int[Array, ""]  # that of the last move that gained
    wanted: Int[Array, ""]  # the segments that a penalty asks for, which may be beyond the capacity


@value
class Alternating(OnePartition[Banded]):
    """It fits the loss at some breaks, and searches the working response of that fit for others."""

    proposer: ForMany

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{self.proposer.description}, in turn with refits"

    @property
    def local(self) -> bool:  # type: ignore[override]
        return self.proposer.local

    def prepare(self, cost: Banded, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> Finder:
        return lambda _: _Descent(self.proposer, cost, capacity, stream, data, cuts).run()

    def near(self, expected: Int[ArrayLike, " breaks"]) -> "Alternating":
        return dataclasses.replace(self, proposer=self.proposer.near(expected))

    def work(self, segments: int) -> float:
        return self.proposer.work(segments)


class _Descent:
    """One series' search. Each move gives a partition, and all share the one fit that follows."""

    def __init__(self, proposer: ForMany, cost: Banded, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> None:
        self.proposer, self.cost, self.stream, self.data, self.cuts = proposer, cost, stream, data, cuts
        self.capacity, self.model, self.rowwise = capacity, cost.model, cost.precompute(data)
        self.penalty = proposer.penalty if isinstance(proposer, Penalised) else None
        self.of_replicate = isinstance(proposer, BetweenNeighbours)
        self.segments = proposer.segments if isinstance(proposer, ByPenalty) else capacity
        # With too few breaks, fixed terms take on the work of the rest, and then hide them.
        more = ["lavish"] if self.model.fixed else []
        self.opening = ["expected"] if self.of_replicate else ["pieces", *more, "propose", "unbroken", *more]
        self.round = ["propose"]
        if not self.model.plain:
            self.round += ["cross"] if self.model.continuous else ["shift", "cross"]
            self.round += [] if self.of_replicate else ["thin", "cross", "thin", "cross"]
        rounds = _ROUNDS_OF_A_REPLICATE if self.of_replicate else _MOST_ROUNDS
        self.moves = np.array(self.opening + rounds * self.round)

    def run(self) -> Answer:
        names, schedule = np.unique(np.where(self.moves == "lavish", "propose", self.moves), return_inverse=True)
        patience = len(self.round) * (len(_EAGERNESS) if self._varies_its_proposals else 1)

        def move(now: _State) -> _State:
            moves = [getattr(self, name) for name in names]
            partition, wanted = lax.switch(jnp.asarray(schedule, np.int32)[now.number], moves, now)
            latest = self.cost.fit(self.rowwise, partition, roughly=True)
            size = self._size(partition)
            if self.penalty is None:
                total = jnp.where(size == self.segments, latest.theta.loss, jnp.inf)
            else:
                total = latest.theta.loss + self.penalty * size
            total = jnp.where(self._is(now, "pieces"), jnp.inf, total)
            best = base = _either(total < now.total, latest, now.best)
            if self.penalty is None:
                base = _either(self._is(now, "cross"), latest, _either(self._is(now, "thin"), now.base, best))
            gained = jnp.where(total < now.total - _NO_GAIN * abs(total) / size, now.number, now.gained)
            return _State(best, jnp.fmin(total, now.total), latest, base, now.number + 1, gained, wanted)

        def going(now: _State) -> Array:
            idle = now.number - jnp.maximum(now.gained, len(self.opening) + len(self.round) - 1)
            return (now.number < len(schedule)) & (idle <= patience)

        blank = jax.eval_shape(lambda: self.cost.fit(self.rowwise, self._partition(self.data.n)))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        first = _State(blank, jnp.asarray(jnp.inf, self.data.y.dtype), blank, blank, *jnp.zeros(3, np.int32))
        last = lax.while_loop(going, move, varying_like(first, self.data))
        size = jnp.where(last.wanted > self.capacity, last.wanted, self._size(last.best.partition))
        return Answer(last.best.partition, None, size, jnp.asarray(False))

    def expected(self, now: _State) -> tuple[Partition, Array]:
        assert isinstance(self.proposer, BetweenNeighbours)
        return self._partition(jnp.asarray(self.proposer.expected)), now.wanted

    def pieces(self, now: _State) -> tuple[Partition, Array]:
        length = jnp.maximum(jnp.maximum(2 * self.cuts.min_size, _PIECE), -(-self.data.n // self.capacity))
        numbers = jnp.minimum(np.arange(1, self.capacity, dtype=np.int32), self.data.n // length + 1)
        return self._partition(look_up(self.cuts.up, jnp.minimum(numbers * length, self.data.n))), now.wanted

    def unbroken(self, now: _State) -> tuple[Partition, Array]:
        return self._partition(self.data.n), now.wanted

    def propose(self, now: _State) -> tuple[Partition, Array]:
        """The best partition for the working response: of a start, or later of the best fit."""
        about = _either(now.number <= len(self.opening), now.latest, now.best)
        working = self.cost.working_response(self.rowwise, about)
        turn = self._round(now) % len(_EAGERNESS) * self._varies_its_proposals
        eagerness = jnp.where(self._is(now, "lavish"), _LAVISH, jnp.asarray(_EAGERNESS)[turn])
        proposer = self.proposer.near(about.partition.breaks)
        if isinstance(proposer, Penalised):
            proposer = dataclasses.replace(
                proposer, penalty=proposer.penalty / jnp.minimum(eagerness, _EAGERNESS.max())
            )
        elif isinstance(proposer, ByPenalty):
            segments = (proposer.segments * jnp.cbrt(eagerness)).astype(np.int32)
            room = jnp.maximum(self.data.n // (2 * self.cuts.min_size), proposer.segments)
            proposer = dataclasses.replace(proposer, segments=jnp.minimum(segments, jnp.minimum(room, self.capacity)))
        assert self.cost.surrogate is not None
        found = proposer.prepare(self.cost.surrogate, self.capacity, self.stream, working, self.cuts)(None)
        assert found.segments is not None
        bounds = edges(found.partition.breaks, self.data.n)
        allowed = ((self.cuts.earliest[bounds[:-1]] <= bounds[1:]) | (bounds[:-1] == self.data.n)).all()
        partition = _either(allowed & (found.segments <= self.capacity), found.partition, self._partition(self.data.n))
        return partition, jnp.where(eagerness == 1, found.segments, now.wanted)

    def shift(self, now: _State) -> tuple[Partition, Array]:
        return offspring.shifted(self.rowwise, self.cuts, now.latest), now.wanted

    def thin(self, now: _State) -> tuple[Partition, Array]:
        return offspring.thinned(now.base.partition, self.data.n, self._thinnings_left(now) % 2), now.wanted

    def cross(self, now: _State) -> tuple[Partition, Array]:
        """For a given number of segments it first takes a few more, and the thinnings then drop the weakest."""

        def choose(rises: offspring.Rises, more: offspring.More) -> offspring.Taken:
            if self.penalty is not None:
                return rises + self.penalty * more < 0
            spare = jnp.minimum(-(-self.segments // _SPARE_SHARE), (self.capacity - self.segments) // 2)
            wanted = self.segments + self._thinnings_left(now) * spare
            return offspring.trades(rises, more, wanted - self._size(now.base.partition))

        return offspring.crossed(self.rowwise, now.base, now.latest, choose), now.wanted

    @property
    def _varies_its_proposals(self) -> bool:
        return not self.of_replicate and not self.model.plain

    def _is(self, now: _State, move: str) -> Bool[Array, ""]:
        return jnp.asarray(self.moves == move)[now.number]

    def _thinnings_left(self, now: _State) -> Int[Array, ""]:
        """In this round, from this move on."""
        left = [self.round[i:].count("thin") for i in range(len(self.round))]
        return jnp.asarray(left, np.int32)[(now.number - len(self.opening)) % len(self.round)]

    def _round(self, now: _State) -> Int[Array, ""]:
        return jnp.maximum(now.number - len(self.opening), 0) // len(self.round)

    def _size(self, partition: Partition) -> Int[Array, ""]:
        return 1 + (partition.breaks < self.data.n).sum(dtype=np.int32)

    def _partition(self, breaks: Positions) -> Partition:
        return between_rows(jnp.broadcast_to(breaks, self.capacity - 1), self.data.y.dtype)


def _either(condition: Bool[Array, ""], one: T, other: T) -> T:
    return jax.tree.map(lambda *own: jnp.where(condition, *own), one, other)
