"""The default algorithm for a noisy objective: one Gaussian descent, which slows down as its moves stop agreeing.

That idea is from Nomura, Akimoto and Ono (2023). No draw is trusted alone: the answer is an average of the centres.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from vega_jax._common.contexts import select
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import genes, steps
from vega_jax._optimize.adaptive.genes import Point
from vega_jax._optimize.adaptive.steps import Steps
from vega_jax._optimize.base import Algorithm, Landscape, State, algorithm, size
from vega_jax._optimize.objectives.feasibility import is_infeasible
from vega_jax._optimize.operators import Losses, Points, ranks
from vega_jax._optimize.streams import Stream

Scalar = Float[Array, ""]

_WIDEST = 0.2  # of the cube: the first step, and the longest
_LEAST_GRAINS = 0.3  # the narrowest step in a whole number
_RECENT = 0.1  # the weight of a generation in a running mean
_SURPRISE = 5  # times the recent spread of the losses: the most that one generation's counts for
_RESHAPING = 0.6  # of the rate at which the steps' shape would be learnt without noise
_RESIZING = 0.2  # the rate for their size
_FELT = 0.55  # the correlation of a step's length with its loss that the size aims at, at full pace
_REPACING = 0.1  # the rate for the pace
_AGREEMENT = 0.25  # standard deviations by which recent moves must agree to keep the pace up
_BY_VALUE = 0.2  # the pace below which values take over from ranks
_OUTSIDE = 0.6  # a larger share of infeasible points pushes the centre back; a smaller one is ignored
_FORGETTING = 0.15  # of the average, at full pace


class _Memory(NamedTuple):
    steps: Steps
    pace: Scalar  # multiplies every rate of learning; at most 1
    spread: Scalar  # the mean absolute deviation of recent generations' losses
    scatter: Scalar  # the mean absolute difference between successive draws at the answer
    average: Point  # of the centres, in the space that `into_cube` folds
    averaged: Scalar  # how many generations that rests on


@algorithm
class NoisyDescent(Algorithm):
    """Each generation's first point is the answer so far. `best_loss` is a running mean of the draws there."""

    population_size: int | None = size(None)
    adapt_shape: bool = size(True)

    def _size(self, genes: int) -> int:
        return self.population_size or max(5 + int(3 * math.log(genes)), 9)

    def _cost(self, genes: int) -> int:
        return self._size(genes)

    def _default_generations(self, genes: int) -> int:
        return min(1000 * max(genes, 3), 200_000) // self._size(genes)

    def _first_memory(self, points: Points, losses: Losses, problem: Landscape) -> _Memory:
        first = steps.around(points[losses.argmin()], _WIDEST)
        zero, no_loss = jnp.zeros((), points.dtype), jnp.zeros((), losses.dtype)
        return _Memory(first, zero + 1, no_loss, no_loss, first.centre, zero)

    def _evolve(self, stream: Stream, state: State, problem: Any) -> State:
        stepping, drawing = streams.split(stream, 2)
        old, count = state.memory, len(state.losses) - 1
        noise = streams.normal(stepping, (count, problem.genes), problem.dtype) * genes.free(problem).mask[None]
        proposed = jnp.concatenate([old.average[None], old.steps.centre[None] + steps.offsets(old.steps, noise)])
        points, losses = problem._drawing(drawing).evaluate(steps.into_cube(proposed))

        has_both = ~is_infeasible(losses[0]) & ~is_infeasible(state.losses[0])
        scatter = old.scatter + jnp.where(has_both, _RECENT * (abs(losses[0] - state.losses[0]) - old.scatter), 0)
        memory = self._learnt(old._replace(scatter=scatter), problem, noise, losses[1:])

        # If the average breaks a constraint, the nearest point that does not stands for it; that may be the old answer.
        seen, drawn = jnp.concatenate([points, state.best[None]]), jnp.append(losses, state.best_loss)
        nearest = jnp.where(is_infeasible(drawn), jnp.inf, jnp.square(seen - points[:1]).sum(1)).argmin()
        share = (1 / (1 + memory.averaged / 2)).astype(losses.dtype)
        mean = (1 - share) * state.best_loss + share * drawn[nearest]
        best, best_loss = seen[nearest], jnp.where(is_infeasible(state.best_loss), drawn[nearest], mean)
        after = state._replace(population=points, losses=losses, best=best, best_loss=best_loss, memory=memory)
        return after._replace(evaluations=state.evaluations + len(losses))

    def _learnt(self, old: _Memory, problem: Landscape, noise: Points, losses: Losses) -> _Memory:
        """From the losses of the steps that this standard normal noise gave."""
        free = genes.free(problem)
        dimension, pace = jnp.maximum(free.size, 1).astype(noise.dtype), old.pace
        values, spread = _standardised(losses, old.spread)
        scores, moving = _scores_and_moves(losses, values.astype(noise.dtype), pace)

        weights = steps.by_rank(ranks(losses), jnp.int32(len(losses)), noise.dtype)
        length = jnp.sqrt(jnp.square(moving).sum() * len(losses))
        weights = weights._replace(moving=select(length > 0, moving / jnp.where(length > 0, length, 1), weights.good))
        full, shift = steps.adapt(old.steps, noise, weights, free.mask, self.adapt_shape)
        full = select(length > 0, full, old.steps)
        shift *= jnp.where(spread > 0, length, 1)  # it wanders until some losses differ

        growth = _RESIZING * (pace / dimension) ** 0.5 * _growth(old, dimension, noise, scores)
        width = jnp.clip(old.steps.size * jnp.exp(growth), jnp.finfo(noise.dtype).eps, _WIDEST)
        shape = old.steps.shape + _RESHAPING * pace * (full.shape - old.steps.shape)
        new = Steps(old.steps.centre + pace * shift, width, shape, full.path)
        if (grains := genes.grains(problem, steps.into_cube(new.centre))) is not None:
            new = steps.at_least(new, _LEAST_GRAINS * grains)

        agreement = jnp.clip((jnp.square(new.path).sum() - dimension) / (2 * dimension) ** 0.5, -3, 3)
        speeding = jnp.where(length > 0, _REPACING * pace * (agreement - _AGREEMENT) / dimension**0.5, 0)
        averaged = old.averaged * (1 - _FORGETTING * pace**2 / dimension**0.5) + 1
        average = old.average + jnp.minimum(2 / averaged, 1) * (new.centre - old.average)
        return _Memory(new, jnp.minimum(pace * jnp.exp(speeding), 1), spread, old.scatter, average, averaged)


def _standardised(losses: Losses, spread: Scalar) -> tuple[Losses, Scalar]:
    """The feasible losses' deviations, in units of the earlier generations' spread, and the spread with them."""
    counts = ~is_infeasible(losses)
    deviations = jnp.where(
        counts, losses - jnp.where(counts, losses, 0).sum() / jnp.maximum(counts.sum(dtype=losses.dtype), 1), 0
    )
    own = abs(deviations).mean()
    spread = jnp.maximum(spread, own / _SURPRISE)
    return jnp.where(spread > 0, deviations / spread, 0), spread + 2 * _RECENT * (own - spread)


def _scores_and_moves(losses: Losses, values: Losses, pace: Scalar) -> tuple[Losses, Losses]:
    """Standardised ranks, and each step's weight in the centre's move.

    Ranks are safer while the descent is fast, but under skewed noise only values lead to the least mean.
    """
    outside, is_worse = is_infeasible(losses), (losses[:, None] > losses[None]).astype(values.dtype)
    pairs = 3**0.5 * (is_worse - is_worse.T)
    scores, among_feasible = pairs.mean(1), jnp.where(outside[:, None] | outside[None], 0, pairs).mean(1)
    trust = jnp.minimum(pace / _BY_VALUE, 1) ** 2
    blend = trust * among_feasible + (1 - trust) * values
    return scores, -jnp.where(outside.mean() > _OUTSIDE, scores, blend) / len(losses)


def _growth(memory: _Memory, dimension: Scalar, noise: Points, scores: Losses) -> Scalar:
    """Of the log size. Steps grow until the loss feels their length, and shrink if it varies by more than noise."""
    felt = (scores * (jnp.square(noise).sum(1) - dimension)).mean() / (2 * dimension) ** 0.5  # a correlation
    excess = jnp.where(memory.spread > memory.scatter, jnp.minimum(jnp.log(memory.spread / memory.scatter), 2), 0)
    return len(scores) ** 0.5 * (_FELT * memory.pace**0.25 - felt) - excess.astype(noise.dtype)
