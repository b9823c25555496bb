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
from vega_jax._partition import shortlist
from vega_jax._partition.problem import Positions, listed, look_up
from vega_jax._regression import lstsq
from vega_jax._regression.costs import masked
from vega_jax._regression.costs.many.banded import Banded, Fitted
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Partition, between_rows, edges, segment_of_rows
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, value
from vega_jax._regression.searches.many import BetweenNeighbours, ByPenalty, ForMany, Penalised, problem_of

T = TypeVar("T")

# For breaks, round by round, since the working response's squares are only roughly in the loss's units.
_EAGERNESS = np.array([1.0, 2.0, 0.5, 4.0])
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
class Alternating(Search[Banded]):
    """It fits the loss at some breaks, and searches the working response of that fit for others."""

    proved = False
    wide = True
    random = False
    every_count = False
    cpu_batch = 1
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

    def footprint(self, capacity: int) -> Footprint:
        return Footprint(linear=True)


class _Descent:
    """One series' search. Each move gives a partition, and all share the one fit that follows."""

    def __init__(self, proposer: ForMany, cost: Banded, capacity: int, stream: Stream, data: Data, cuts: Cuts) -> None:
        self.proposer, self.cost, self.stream, self.data, self.cuts = proposer, cost, stream, data, cuts
        self.capacity, self.model, self.rowwise = capacity, cost.model, cost.precompute(data)
        self.penalty = proposer.penalty if isinstance(proposer, Penalised) else None
        self.losses = self.model.family.losses(jnp, data.y, data.tuning)
        self.of_replicate = isinstance(proposer, BetweenNeighbours)
        self.segments = proposer.segments if isinstance(proposer, ByPenalty) else capacity
        self.opening = ["expected"] if self.of_replicate else ["pieces", "propose", "unbroken"]
        self.round = ["propose"]
        if not self.model.plain:
            self.round += ["cross"] if self.model.continuous else ["shift", "cross"]
            self.round += [] if self.of_replicate else ["thin", "cross", "thin", "cross"]
        self.moves = np.array(
            self.opening + self.round * (_ROUNDS_OF_A_REPLICATE if self.of_replicate else _MOST_ROUNDS)
        )

    def run(self) -> Answer:
        names, schedule = np.unique(self.moves, return_inverse=True)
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
            return _State(
                best, jnp.where(total < now.total, total, now.total), latest, base, now.number + 1, gained, wanted
            )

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
        proposer = self.proposer.near(about.partition.breaks)
        if isinstance(proposer, Penalised):
            proposer = dataclasses.replace(proposer, penalty=proposer.penalty / jnp.asarray(_EAGERNESS)[turn])
        elif isinstance(proposer, ByPenalty):
            segments = (proposer.segments * jnp.asarray(_EAGERNESS ** (1 / 3))[turn]).astype(np.int32)
            proposer = dataclasses.replace(proposer, segments=jnp.minimum(segments, self.capacity))
        assert self.cost.surrogate is not None
        found = proposer.prepare(self.cost.surrogate, self.capacity, self.stream, working, self.cuts)(None)
        assert found.segments is not None
        bounds = edges(found.partition.breaks, self.data.n)
        allowed = ((self.cuts.earliest[bounds[:-1]] <= bounds[1:]) | (bounds[:-1] == self.data.n)).all()
        partition = _either(allowed & (found.segments <= self.capacity), found.partition, self._partition(self.data.n))
        return partition, jnp.where(turn == 0, found.segments, now.wanted)

    def shift(self, now: _State) -> tuple[Partition, Array]:
        """Each of the latest breaks where the curves on its two sides, as they are, have the least loss."""
        fit, data = now.latest, self.data
        segment, before = segment_of_rows(fit.partition.breaks, len(data.x)), edges(fit.partition.breaks, data.n)

        def rises_under(neighbour: int) -> Float[Array, " rows"]:
            other = jnp.clip(segment + neighbour, 0, self.capacity - 1)
            eta = masked.mean_in(self.model, fit.theta, other, data.x, data.covariates, data.fixed)
            rises = data.weights * (self.losses(self.rowwise.at_real_rows(eta)) - self.losses(fit.eta))
            most = 2 * fit.theta.loss + 1e-9  # a curve may run far off beyond its segment
            return lstsq.from_the_start(jnp.pad(jnp.where(rises < most, rises, most)[:-1], (1, 0)))

        later, earlier = rises_under(-1), rises_under(1)
        problem = problem_of(lambda start, stop: 0 * look_up(later, start + stop), self.capacity, data, self.cuts)

        def rise(k: Positions, position: Positions) -> Array:
            own = look_up(before, k + 1)
            onward, back = (
                look_up(later, position) - look_up(later, own),
                look_up(earlier, own) - look_up(earlier, position),
            )
            return jnp.where(position >= own, onward, back)

        def half(parity: Array, bounds: Array) -> Array:
            starts, stops = jnp.maximum(bounds, before)[:-2], jnp.minimum(bounds, before)[2:]
            stops = jnp.where((np.arange(len(stops)) % 2 == parity) & (bounds[1:-1] < data.n), stops, starts)

            def allowed(k: Positions, position: Positions) -> Array:
                return rise(k, position) + problem.loss(starts[k], position) + problem.loss(position, stops[k])

            best = shortlist.best_splits(problem, starts, stops, allowed)
            return bounds.at[1:-1].set(jnp.where(best.losses < 0, best.positions, bounds[1:-1]))

        return self._partition(lax.fori_loop(0, 2, half, before)[1:-1]), now.wanted

    def thin(self, now: _State) -> tuple[Partition, Array]:
        """Every other one of the base's breaks: the odd ones, or the even."""
        breaks, shares = now.base.partition
        kept = 2 * jnp.arange(len(breaks), dtype=np.int32) + self._thinnings_left(now) % 2
        return Partition(
            jnp.where(kept < len(breaks), look_up(breaks, kept), self.data.n), look_up(shares, kept)
        ), now.wanted

    def cross(self, now: _State) -> tuple[Partition, Array]:
        """The better of the base and the latest, between each two breaks that they share.

        For a given number of segments it first takes a few more, and the thinnings then drop the weakest.
        """
        data, parents = self.data, (now.base, now.latest)
        inside = np.arange(len(data.x), dtype=np.int32) < data.n
        marks = [jnp.zeros(len(data.x), bool).at[own.partition.breaks].set(True) & inside for own in parents]
        shares = [jnp.ones_like(data.y).at[own.partition.breaks].set(own.partition.shares) for own in parents]
        more = marks[1].astype(np.int32) - marks[0]
        rises = data.weights * (self.losses(now.latest.eta) - self.losses(now.base.eta))
        stretch = lstsq.from_the_start((marks[0] & marks[1]).astype(np.int32))
        rises, more = (jax.ops.segment_sum(own, stretch, self.capacity) for own in (rises, more))
        if self.penalty is None:
            spare = jnp.minimum(-(-self.segments // _SPARE_SHARE), (self.capacity - self.segments) // 2)
            wanted = self.segments + self._thinnings_left(now) * spare - self._size(now.base.partition)
            better = _trades(rises, more, wanted)[stretch]
        else:
            better = (rises + self.penalty * more < 0)[stretch]
        breaks = listed(jnp.where(better, marks[1], marks[0]), data.n).positions[: self.capacity - 1]
        return Partition(breaks, jnp.where(better, shares[1], shares[0])[breaks]), now.wanted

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


def _trades(
    rises: Float[Array, " stretches"], more: Int[Array, " stretches"], wanted: Int[Array, ""]
) -> Bool[Array, " stretches"]:
    """The stretches that are better under the highest penalty that leaves so many more breaks."""
    order = jnp.argsort(jnp.where(more == 0, jnp.inf, -rises / more))  # by the penalty at which each is a tie
    # Under a very low penalty all that add breaks are taken. As it rises, each in turn changes sides.
    counts = jnp.maximum(more, 0).sum() - jnp.cumsum(abs(more)[order])
    switched = jnp.zeros(len(more), bool).at[order].set(counts >= wanted)
    return jnp.where(more == 0, rises < 0, switched == (more < 0))
