"""Joined lines as a chain. All that lies to one side of a knot is summed up in what it says of the height there.

That is a Kalman filter over the knots, so the work is linear in their number.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._partition import shortlist
from vega_jax._partition.problem import Positions, Problem, Segments, Tie, longest, look_up
from vega_jax._regression.costs.many import banded
from vega_jax._regression.costs.many.sums import Prefixes, Sums
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Data, Partition, Theta, edges

Values = Float[Array, "*#shape"]

_MOST_SWEEPS = 40
_NO_GAIN = 1e-7  # of the loss of one row


class Height(NamedTuple):
    """The curve's best value at a knot. Any other adds `weight` times its squared distance to the loss."""

    best: Values
    weight: Values


class _Line(NamedTuple):
    """The least-squares line of some rows, with the variances of its level at their centre and of its slope."""

    centre: Values
    level: Values
    slope: Values
    of_level: Values
    of_slope: Values

    def tied(self, height: Height, here: Values, there: Values) -> tuple[Values, Height]:
        """What the loss gains if the line meets a height `here`, and its height `there` once it does."""
        near, far = here - self.centre, there - self.centre
        miss = height.best - self.level - self.slope * near
        pull = height.weight / (1 + height.weight * (self.of_level + near * near * self.of_slope))
        covariance = self.of_level + near * far * self.of_slope
        variance = self.of_level + far * far * self.of_slope - pull * covariance**2
        best = self.level + self.slope * far + pull * covariance * miss
        return pull * miss**2, Height(best, ratio(jnp.ones_like(variance), variance))


class _Chain(NamedTuple):
    prefixes: Prefixes
    x: Float[Array, " rows"]  # from the same origin as theirs

    def line(self, start: Positions, stop: Positions) -> _Line:
        sums = self.prefixes.between(start, stop)
        per_weight = ratio(jnp.ones_like(sums[0, 0]), sums[0, 0])
        centre, level = sums[0, 1] * per_weight, sums[0, 2] * per_weight
        per_spread = ratio(jnp.ones_like(centre), sums[1, 1] - centre * sums[0, 1])
        return _Line(centre, level, (sums[1, 2] - centre * sums[0, 2]) * per_spread, per_weight, per_spread)


class JoinedLines(Sums):
    """`segment` is the loss of a line on its own, and `tie` what it adds by starting where the last one ended."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return banded.Banded(self.model).solve(data, partition)

    def tie(self, cache: tuple[Prefixes, Array], data: Data) -> Tie:
        chain = _chain(cache, data)

        def passed_on(height: Height, start: Positions, stop: Positions) -> tuple[Values, Height]:
            return chain.line(start, stop).tied(height, look_up(chain.x, start), look_up(chain.x, stop))

        return Tie(passed_on, Height(*jnp.zeros(2, data.y.dtype)))

    def settled(self, cache: tuple[Prefixes, Array], data: Data, problem: Problem, found: Segments) -> Partition:
        """Each knot at its best place between its neighbours, between rows too. Odd and even ones take turns."""
        chain = _chain(cache, data)
        size = jnp.minimum(found.size, len(found.bounds) - 1)
        total = (data.weights * data.y**2).sum()

        def turn(now: _Turn) -> _Turn:
            loss, moved = _moves(chain, problem, now.trial, size, now.number % 2)
            gained = loss < now.loss - _NO_GAIN * abs(loss + total) / data.n.astype(loss.dtype)
            best = jax.tree.map(lambda new, old: jnp.where(loss < now.loss, new, old), now.trial, now.best)
            return _Turn(best, jnp.minimum(loss, now.loss), moved, now.number + 1, jnp.where(gained, 0, now.idle + 1))

        def going(now: _Turn) -> Array:
            return (now.idle < 2) & (now.number < 2 * _MOST_SWEEPS)

        start = Partition(found.bounds[1:-1], jnp.ones(len(found.bounds) - 2, total.dtype))
        first = _Turn(start, jnp.full_like(total, jnp.inf), start, jnp.int32(0), jnp.int32(0))
        return lax.while_loop(going, turn, varying_like(first, total, found)).best


class _Turn(NamedTuple):
    best: Partition
    loss: Float[Array, ""]
    trial: Partition
    number: Int[Array, ""]
    idle: Int[Array, ""]  # turns since the last gain


def _chain(cache: tuple[Prefixes, Array], data: Data) -> _Chain:
    return _Chain(cache[0], data.x - (data.x[0] + data.x[-1]) / 2)


def _moves(chain: _Chain, problem: Problem, now: Partition, size: Array, parity: Array) -> tuple[Array, Partition]:
    """A partition's loss, and the same with every other knot at its best place."""
    bounds = edges(now.breaks, problem.n)
    knots = banded.knots(chain.x, bounds, now.shares)
    lines = chain.line(bounds[:-1], bounds[1:])
    gains, from_left, from_right = _heights(lines, knots, size)

    def at_gap(k: Positions, position: Positions) -> tuple[Values, Values]:
        """The loss that knot k + 1 can change, with it just before this row; and its best share of that gap."""
        start, stop = look_up(bounds, k), look_up(bounds, k + 2)
        ends = look_up(chain.x, jnp.maximum(position - 1, 0)), look_up(chain.x, position)
        sides = (chain.line(start, position), from_left, k), (chain.line(position, stop), from_right, k + 2)
        (left, left_0), (_, left_1), (right, right_0), (_, right_1) = (
            line.tied(Height(*(look_up(own, at) for own in heights)), look_up(knots, at), end)
            for line, heights, at in sides
            for end in ends
        )
        apart = left_0.best - right_0.best, left_1.best - right_1.best
        closing = [
            jump**2 * ratio(one.weight * other.weight, one.weight + other.weight)
            for jump, one, other in zip(apart, (left_0, left_1), (right_0, right_1))
        ]
        cross = apart[0] * apart[1] < 0
        share = jnp.where(cross, ratio(abs(apart[0]), abs(apart[0] - apart[1])), closing[1] <= closing[0])
        own = problem.loss(start, position) + problem.loss(position, stop)
        return own + left + right + jnp.where(cross, 0, jnp.minimum(*closing)), share

    k = np.arange(len(now.breaks), dtype=np.int32)
    stops = jnp.where((k % 2 == parity) & (k < size - 1), bounds[2:], bounds[:-2])
    best = shortlist.best_splits(problem, bounds[:-2], stops, lambda *own: at_gap(*own)[0])
    moved = Partition(best.positions, at_gap(jnp.asarray(k), best.positions)[1])
    loss = gains + problem.any_loss(bounds[:-1], bounds[1:]).sum()
    return loss, jax.tree.map(lambda new, old: jnp.where(best.losses < jnp.inf, new, old), moved, now)


def _heights(lines: _Line, knots: Float[Array, " segments+1"], size: Int[Array, ""]) -> tuple[Array, Height, Height]:
    """What joining the first `size` lines adds to their loss, and what each side says of the height at each knot."""

    def passed_on(heights: Height, segment: Array, here: Array, there: Array) -> tuple[Array, Height]:
        line, height = (
            _Line(*(look_up(own, segment) for own in lines)),
            Height(*(look_up(own, here) for own in heights)),
        )
        gain, onward = line.tied(height, look_up(knots, here), look_up(knots, there))
        return gain, Height(*(lax.dynamic_update_index_in_dim(*own, there, 0) for own in zip(heights, onward)))

    def step(number: Array, so_far: tuple[Array, Height, Height]) -> tuple[Array, Height, Height]:
        gains, from_left, from_right = so_far
        k = jnp.minimum(number, size - 1)
        gain, from_left = passed_on(from_left, k, k, k + 1)
        from_right = passed_on(from_right, size - 1 - k, size - k, size - 1 - k)[1]
        return gains + jnp.where(number < size, gain, 0), from_left, from_right

    unknown = Height(jnp.zeros_like(knots), jnp.zeros_like(knots))
    return lax.fori_loop(np.int32(0), longest(size), step, varying_like((0 * knots[0], unknown, unknown), lines))
