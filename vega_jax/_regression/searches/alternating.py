"""Many breaks under a loss that sums do not give. Least squares propose partitions, and the loss itself judges them.

A break mostly concerns its neighbours. So between two breaks that a proposal shares with the best partition so far,
the better of the two is taken, whatever happens elsewhere.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize.streams import Stream
from vega_jax._partition import shortlist
from vega_jax._partition.problem import Positions, listed, look_up
from vega_jax._regression import lstsq
from vega_jax._regression.costs import masked
from vega_jax._regression.costs.banded import Banded, Fitted
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.model import Data, Partition, between_rows, edges, segment_of_rows
from vega_jax._regression.searches.interface import Answer, Finder, Footprint, Search, value
from vega_jax._regression.searches.many import BetweenNeighbours, ForMany, Penalised, problem_of

# Of the working response's weights, round by round. Its squares are only roughly in the loss's units.
_EAGERNESS = np.array([1.0, 2.0, 0.5, 4.0])
_MOST_ROUNDS, _ROUNDS_OF_A_REPLICATE = 16, 2
_PIECE = 25  # rows of each segment, in a start that leaves few breaks to disturb the fixed terms or the weights
_NO_GAIN = 1e-4  # of the loss, for each segment


class _State(NamedTuple):
    best: Fitted
    total: Float[Array, ""]  # its loss and penalties
    latest: Fitted
    number: Int[Array, ""]  # of the move
    gained: Int[Array, ""]  # that of the last move that gained
    wanted: Int[Array, ""]  # the segments of the last proposal, which may be beyond the capacity


_Move = Callable[[_State], tuple[Partition, Int[Array, ""]]]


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
        self.opening = ["expected"] if self.of_replicate else ["pieces", "propose", "unbroken"]
        self.round = ["propose"]
        if not self.model.plain:
            self.round += ["cross"] if self.model.continuous else ["shift", "cross"]
            self.round += ["thin", "cross"] if self.penalty is not None else []

    def run(self) -> Answer:
        names = sorted({*self.opening, *self.round})
        rounds = _ROUNDS_OF_A_REPLICATE if self.of_replicate else _MOST_ROUNDS
        schedule = jnp.asarray([names.index(name) for name in self.opening + rounds * self.round], np.int32)
        patience = len(self.round) * (len(_EAGERNESS) if self._varies_its_proposals else 1)

        def move(now: _State) -> _State:
            partition, wanted = lax.switch(schedule[now.number], [getattr(self, name) for name in names], now)
            latest = self.cost.fit(self.rowwise, partition, roughly=True)
            size = self._size(partition)
            total = latest.theta.loss + (0 if self.penalty is None else self.penalty * size)
            total = jnp.where(self._counts(now.number), total, jnp.inf)
            best = jax.tree.map(lambda new, old: jnp.where(total < now.total, new, old), latest, now.best)
            gained = total < now.total - _NO_GAIN * abs(total) / size
            onward = now.number + 1, jnp.where(gained, now.number, now.gained), wanted
            return _State(best, jnp.minimum(total, now.total), latest, *onward)

        def going(now: _State) -> Array:
            idle = now.number - jnp.maximum(now.gained, len(self.opening) + len(self.round) - 1)
            return (now.number < len(schedule)) & (idle <= patience)

        blank = jax.eval_shape(lambda: self.cost.fit(self.rowwise, self._partition(self.data.n)))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        first = _State(blank, jnp.asarray(jnp.inf, self.data.y.dtype), blank, *jnp.zeros(3, np.int32))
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
        of_a_start = now.number <= len(self.opening)
        about = jax.tree.map(lambda *own: jnp.where(of_a_start, *own), now.latest, now.best)
        working = self.cost.working_response(self.rowwise, about)
        eagerness = jnp.asarray(1, working.weights.dtype)
        if self._varies_its_proposals:
            eagerness = jnp.asarray(_EAGERNESS, eagerness.dtype)[self._round(now) % len(_EAGERNESS)]
        working = working._replace(weights=working.weights * eagerness)
        assert self.cost.surrogate is not None
        proposer = self.proposer.near(about.partition.breaks)
        found = proposer.prepare(self.cost.surrogate, self.capacity, self.stream, working, self.cuts)(None)
        assert found.segments is not None
        fits = found.segments <= self.capacity
        partition = jax.tree.map(lambda *own: jnp.where(fits, *own), found.partition, self._partition(self.data.n))
        return partition, jnp.where(eagerness == 1, found.segments, now.wanted)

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
        """Every other one of the best breaks."""
        breaks, shares = now.best.partition
        kept = 2 * jnp.arange(len(breaks), dtype=np.int32) + self._round(now) % 2
        return Partition(
            jnp.where(kept < len(breaks), look_up(breaks, kept), self.data.n), look_up(shares, kept)
        ), now.wanted

    def cross(self, now: _State) -> tuple[Partition, Array]:
        """The better of the best and the latest, between each two breaks that they share.

        Without a penalty, those must be the same in number too, which keeps the number of segments.
        """
        data, parents = self.data, (now.best, now.latest)
        inside = np.arange(len(data.x), dtype=np.int32) < data.n
        marks = [jnp.zeros(len(data.x), bool).at[own.partition.breaks].set(True) & inside for own in parents]
        shares = [jnp.ones_like(data.y).at[own.partition.breaks].set(own.partition.shares) for own in parents]
        more = marks[1].astype(np.int32) - marks[0]
        shared = marks[0] & marks[1]
        rises = data.weights * (self.losses(now.latest.eta) - self.losses(now.best.eta))
        if self.penalty is None:
            shared &= lstsq.from_the_start(more) == 0
        else:
            rises += self.penalty * more
        stretch = lstsq.from_the_start(shared.astype(np.int32))
        better = jax.ops.segment_sum(rises, stretch, self.capacity, indices_are_sorted=True)[stretch] < 0
        breaks = listed(jnp.where(better, marks[1], marks[0]), data.n).positions[: self.capacity - 1]
        return Partition(breaks, jnp.where(better, shares[1], shares[0])[breaks]), now.wanted

    @property
    def _varies_its_proposals(self) -> bool:
        return self.penalty is not None and not self.model.plain

    def _counts(self, number: Int[Array, ""]) -> Array:
        """Whether a move's partition could be the answer."""
        barred = ["pieces"] + ["unbroken"] * (self.penalty is None)
        return ~jnp.isin(number, np.flatnonzero(np.isin(self.opening, barred)).astype(np.int32))

    def _round(self, now: _State) -> Int[Array, ""]:
        return jnp.maximum(now.number - len(self.opening), 0) // len(self.round)

    def _size(self, partition: Partition) -> Int[Array, ""]:
        return 1 + (partition.breaks < self.data.n).sum(dtype=np.int32)

    def _partition(self, breaks: Positions) -> Partition:
        return between_rows(jnp.broadcast_to(breaks, self.capacity - 1), self.data.y.dtype)
