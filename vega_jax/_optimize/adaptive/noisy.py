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

# Sizes and rates are those at full pace.
_WIDEST = 0.2  # of the cube: the first step, and the longest
_LEAST_GRAINS = 0.3  # the narrowest step in a whole number
_RECENT = 0.1  # the weight of a generation in a running mean
_SURPRISE = 3  # times the recent spread of the losses: the most that one generation's counts for
_RESHAPING = 0.8  # of the rate at which the steps' shape would be learnt without noise; less in few dimensions
_RESIZING = 0.2  # the rate for their size
_FELT = 0.55  # the correlation of a step's length with its loss that the size aims at
_REPACING = 0.1  # the rate for the pace
_AGREEMENT = 0.25  # standard deviations by which recent moves must agree to keep the pace up
_BY_VALUE = 0.2  # the pace below which values take over from ranks
_FAR_OUT = 10  # times the usual gap: a draw so far above the median is a rare loss, which ranks would ignore
_CAUTION = 0.6  # the disagreement that slows the descent after one, in standard deviations
_FADING = 0.005  # the rate at which it is forgotten
_OUTSIDE = 0.6  # a larger share of infeasible points pushes the centre back; a smaller one is ignored
_FORGETTING = 0.15  # of the average


class _Memory(NamedTuple):
    steps: Steps
    pace: Scalar  # multiplies every rate of learning; at most 1
    spread: Scalar  # the mean absolute deviation of recent generations' losses
    scatter: Scalar  # the mean absolute difference between successive draws at the answer
    usual: Scalar  # the gap from the least of a recent generation's losses to their median
    doubt: Scalar  # in ranks: 1 after a draw at the answer that was far out, and fading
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
        best = points[losses.argmin()]
        first = steps.around(best, _WIDEST)
        zero, no_loss = jnp.zeros((), points.dtype), jnp.zeros((), losses.dtype)
        return _Memory(first, zero + 1, no_loss, no_loss, no_loss, zero, first.centre, zero)

    def _evolve(self, stream: Stream, state: State, problem: Any) -> State:
        stepping, drawing = streams.split(stream, 2)
        old, count = state.memory, len(state.losses) - 1
        noise = streams.normal(stepping, (count, problem.genes), problem.dtype) * genes.free(problem).mask[None]
        proposed = jnp.concatenate([old.average[None], old.steps.centre[None] + steps.offsets(old.steps, noise)])
        points, losses = problem._drawing(drawing).evaluate(steps.into_cube(proposed))

        memory = self._learnt(_with_draws(old, losses, state.losses[0]), problem, noise, losses[1:])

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
        dimension, pace = jnp.maximum(genes.free(problem).size, 1).astype(noise.dtype), old.pace
        outside = is_infeasible(losses)
        of_all, of_feasible = _standard_ranks(losses, noise.dtype)
        values, spread = _standard_values(losses, old.spread, pace * (1 - 0.8 * old.doubt))

        # Ranks are safer while the descent is fast, but under skewed noise only values lead to the least mean.
        trust = (1 - old.doubt) * jnp.minimum(pace / _BY_VALUE, 1) ** 2
        scores = trust * of_feasible + (1 - trust) * values.astype(noise.dtype)
        growth = _growth(old, dimension, noise, jnp.where(outside.any(), of_all, scores))
        scores = jnp.where(outside.mean() > _OUTSIDE, of_all, scores)
        new = self._stepped(old._replace(spread=spread), problem, noise, losses, scores, growth)

        agreement = jnp.clip((jnp.square(new.path).sum() - dimension) / (2 * dimension) ** 0.5, -3, 3)
        surplus = (1 - old.doubt) * (agreement - _AGREEMENT) - _CAUTION * old.doubt
        speeding = jnp.where(scores.any(), _REPACING * pace * surplus / dimension**0.5, 0)
        averaged = old.averaged * (1 - _FORGETTING * pace**2 / dimension**0.5) + 1
        return old._replace(
            steps=new,
            pace=jnp.minimum(pace * jnp.exp(speeding), 1),
            spread=spread,
            average=old.average + jnp.minimum(2 / averaged, 1) * (new.centre - old.average),
            averaged=averaged,
        )

    def _stepped(
        self, old: _Memory, problem: Landscape, noise: Points, losses: Losses, scores: Losses, growth: Scalar
    ) -> Steps:
        """A share of what the steps would learn without noise. Their centre moves towards the low scores."""
        free = genes.free(problem)
        dimension = jnp.maximum(free.size, 1).astype(noise.dtype)
        length = jnp.sqrt(jnp.square(scores).mean())
        weights = steps.by_rank(ranks(losses), jnp.int32(len(losses)), noise.dtype)
        moving = jnp.where(length > 0, -scores / len(scores) / jnp.where(length > 0, length, 1), weights.good)
        full, shift = steps.adapt(old.steps, noise, weights._replace(moving=moving), free.mask, self.adapt_shape)
        full = select(length > 0, full, old.steps)
        shift *= jnp.where((old.spread > 0) | (length > 0), length, 1)  # it wanders until some losses differ

        width = jnp.clip(old.steps.size * jnp.exp(growth), jnp.finfo(noise.dtype).eps, _WIDEST * old.pace**0.5)
        shape = old.steps.shape + _RESHAPING * old.pace * dimension / (dimension + 3) * (full.shape - old.steps.shape)
        shape *= jnp.sqrt(dimension / jnp.square(shape).sum())
        new = Steps(old.steps.centre + old.pace * shift, width, shape, full.path)
        if (grains := genes.grains(problem, steps.into_cube(new.centre))) is not None:
            new = steps.at_least(new, _LEAST_GRAINS * grains)
        return new


def _with_draws(old: _Memory, losses: Losses, last: Scalar) -> _Memory:
    """What a generation says of the noise. Its first loss is a draw at the answer, as `last` was."""
    median = jnp.where(ranks(losses) == len(losses) // 2, losses, 0).sum()
    jump, gap = abs(losses[0] - last), median - losses.min()
    scatter = old.scatter + _RECENT * old.pace.astype(losses.dtype) * (jump - old.scatter)
    usual = jnp.where(old.usual > 0, old.usual + 3 * _RECENT * (jnp.minimum(gap, 4 * old.usual) - old.usual), gap)
    doubt = jnp.where(losses[0] - median > _FAR_OUT * usual, 1, old.doubt * (1 - _FADING * old.pace))
    has_all = ~is_infeasible(jnp.stack([losses[0], last, median])).any()
    return select(has_all, old._replace(scatter=scatter, usual=usual, doubt=doubt), old)


def _standard_ranks(losses: Losses, dtype: Any) -> tuple[Losses, Losses]:
    """Among all the points, and among the feasible ones. They have a mean of 0 and a variance near 1."""
    outside, is_worse = is_infeasible(losses), (losses[:, None] > losses[None]).astype(dtype)
    pairs = 3**0.5 * (is_worse - is_worse.T)
    return pairs.mean(1), jnp.where(outside[:, None] | outside[None], 0, pairs).mean(1)


def _standard_values(losses: Losses, spread: Scalar, pace: Scalar) -> tuple[Losses, Scalar]:
    """The feasible losses' deviations, on the scale of earlier generations', and the spread with them."""
    counts = ~is_infeasible(losses)
    mean = jnp.where(counts, losses, 0).sum() / jnp.maximum(counts.sum(dtype=losses.dtype), 1)
    deviations = jnp.where(counts, losses - mean, 0)
    own = abs(deviations).mean()
    spread = jnp.maximum(spread, own / _SURPRISE)
    values = 0.7 * deviations / jnp.where(spread > 0, spread, 1)
    return values, spread + 4 * _RECENT * pace.astype(spread.dtype) * (own - spread)


def _growth(memory: _Memory, dimension: Scalar, noise: Points, scores: Losses) -> Scalar:
    """Of the log size. Steps grow until the loss feels their length, and shrink if it varies by more than noise."""
    felt = (scores * (jnp.square(noise).sum(1) - dimension)).mean() / (2 * dimension) ** 0.5  # a correlation
    excess = jnp.where(memory.spread > memory.scatter, jnp.minimum(jnp.log(memory.spread / memory.scatter), 2), 0)
    pull = len(scores) ** 0.5 * (_FELT * memory.pace**0.25 - felt) - excess.astype(noise.dtype)
    return _RESIZING * (memory.pace / dimension) ** 0.5 * pull
