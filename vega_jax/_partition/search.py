"""The best partition for a penalty, a path of penalties, or a number of segments.

Windows of every width suggest places, and a dynamic program takes the best mix of them. The segments that it finds
suggest more places, and so on until nothing gains. Where segments are short enough, every place is tried at last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._partition import counted, pelt, shortlist
from vega_jax._partition.problem import Marks, Problem, Segments, listed, look_up

Strengths = Float[Array, " positions"]
Turns = Int[Array, ""] | int

# A generous penalty goes first. Its breaks include those that will pay in full only once they are well placed.
_GENEROUS, _GENEROUS_TURNS = 0.6, 2
_SCREENED = 2 / 3  # of a penalty, which a place must gain in some window
MOST_TURNS = 30
_DOUBLINGS = 5  # of what a proof may take
_NO_GAIN = 1e-4  # of a penalty

# A number of segments is sought along the penalties `unit * sinh(step)`, which fall by a constant factor, pass
# through 0, and then reward breaks.
_FIRST_STEP, _STRIDE, _FINEST_STRIDE, _MOST_STEPS = 18.0, 1.5, 0.02, 48


class Best(NamedTuple):
    """What a search found."""

    segments: Segments
    proved: Bool[Array, ""]  # whether every place was tried


class _Turn(NamedTuple):
    best: Best
    earlier: Segments
    marks: Marks
    number: Int[Array, ""]
    going: Bool[Array, ""]


def penalised(problem: Problem, penalty: Float[Array, ""], affordable: float, turns: Turns = MOST_TURNS) -> Best:
    """The least loss plus `penalty` for each break. It is proved if that takes about `affordable` losses or fewer.

    The shortlist grows for at most so many `turns`, and a proof takes two.
    """
    found = _path(problem, shortlist.strengths(problem), penalty[None], affordable, turns)
    return jax.tree.map(lambda leaf: leaf[0], found)


def path(problem: Problem, penalties: Float[Array, " penalties"], affordable: float) -> Best:
    """The same for each of some increasing penalties. They share the windows, and each starts from the one before."""
    return _path(problem, shortlist.strengths(problem), penalties, affordable)


def _path(
    problem: Problem,
    strengths: Strengths,
    penalties: Float[Array, " penalties"],
    affordable: float,
    most_turns: Turns = MOST_TURNS,
) -> Best:
    exact = problem.tie is None
    if len(problem.up) ** 2 / 2 <= affordable:
        every = listed(problem.everywhere(), problem.n)
        return lax.map(lambda penalty: Best(pelt.best_among(problem, every, penalty), jnp.asarray(exact)), penalties)

    def stage(before: _Turn, given: tuple[Array, Array]) -> tuple[_Turn, Best]:
        penalty, generous = given

        def can_prove(found: Segments, turns: Array) -> Array:
            """Where turn after turn still gains, as for steps along a slope, a proof is worth more."""
            return ~generous & (
                _losses_to_prove(found) <= np.float32(affordable) * (1 << jnp.clip(turns - 1, 0, _DOUBLINGS))
            )

        def turn(now: _Turn) -> _Turn:
            current = now.best.segments
            proving = (now.number > 0) & can_prove(current, now.number - 1)
            marks = shortlist.around(problem, now.marks, current, now.earlier, now.number)
            places = listed(marks | (proving & problem.everywhere()), problem.n)
            found = pelt.best_among(problem, places, penalty)
            gain = current.loss - found.loss + penalty * (current.size - found.size)
            unfinished = (gain > _NO_GAIN * abs(penalty)) | can_prove(found, now.number)
            going = unfinished & ~proving & (now.number + 1 < jnp.where(generous, _GENEROUS_TURNS, most_turns))
            if not exact:
                found = jax.tree.map(lambda *own: jnp.where((gain >= 0) | (now.number == 0), *own), found, current)
            return _Turn(Best(found, proving & exact), current, marks, now.number + 1, going)

        marks = before.marks | (problem.everywhere() & (strengths > _SCREENED * penalty))
        first = _Turn(before.best, before.earlier, marks, jnp.int32(0), jnp.asarray(True))
        last = lax.while_loop(lambda now: now.going, turn, varying_like(first, before, penalty))
        return last, last.best

    whole = problem.unbroken()
    start = _Turn(
        Best(whole, jnp.asarray(False)), whole.unexplored(), problem.unmarked(), jnp.int32(0), jnp.asarray(True)
    )
    stages = jnp.append(_GENEROUS * penalties[:1], penalties), np.arange(len(penalties) + 1) == 0
    return jax.tree.map(lambda leaf: leaf[1:], lax.scan(stage, varying_like(start, strengths, penalties), stages)[1])


def _losses_to_prove(found: Segments) -> Float[Array, ""]:
    """About how many losses PELT needs, since it prunes a start soon after the next break."""
    fits = found.size < len(found.bounds)
    return jnp.where(fits, jnp.square(jnp.diff(found.bounds).astype(np.float32)).sum() / 2, 0)


class _Bracket(NamedTuple):
    low: Float[Array, ""]  # a step that gives enough segments, or minus infinity
    high: Float[Array, ""]  # one that gives too few
    best: Best
    number: Int[Array, ""]


def with_count(problem: Problem, segments: Int[Array, ""], most: int, affordable: float) -> Best:
    """The least loss in so many segments, up to `most`. The problem needs the capacity for as many as could fit.

    A penalty is sought that gives that many, or a few more. The weakest are dropped, and the rest refined.
    """
    strengths = shortlist.strengths(problem)
    unit = jnp.where(strengths.max() > 0, 2 * strengths.max(), 1) / float(np.sinh(_FIRST_STEP))

    def narrow(now: _Bracket) -> _Bracket:
        step = jnp.where(now.low > -jnp.inf, (now.low + now.high) / 2, now.high - _STRIDE)
        trial = jax.tree.map(lambda leaf: leaf[0], _path(problem, strengths, (unit * jnp.sinh(step))[None], affordable))
        if_enough = _Bracket(step, now.high, trial, now.number + 1)
        if_not = _Bracket(now.low, step, now.best, now.number + 1)
        return jax.tree.map(lambda *own: jnp.where(trial.segments.size >= segments, *own), if_enough, if_not)

    def wide(now: _Bracket) -> Array:
        apart = now.high - now.low > _FINEST_STRIDE * jnp.minimum(abs(now.high), 1)
        return (now.best.segments.size != segments) & apart & (now.number < _MOST_STEPS)

    none = Best(problem.unbroken(), jnp.asarray(True))
    first = _Bracket(jnp.full_like(unit, -jnp.inf), jnp.full_like(unit, _FIRST_STEP), none, jnp.int32(0))
    last = lax.while_loop(wide, narrow, varying_like(first, strengths, segments))
    generous, proved = last.best
    marks = shortlist.around(problem, problem.unmarked(), generous, generous.unexplored(), 0 * segments)
    found = counted.refined(problem, marks, _strongest(problem, generous, segments, most))
    return Best(found, proved & (generous.size == segments))


def _strongest(problem: Problem, found: Segments, segments: Int[Array, ""], most: int) -> Segments:
    """So many segments, from the breaks whose removal would cost most. Their loss is not worked out."""
    before, own, after = found.bounds[:-2], found.bounds[1:-1], found.bounds[2:]
    gains = problem.any_loss(before, after) - problem.any_loss(before, own) - problem.any_loss(own, after)
    ranked = own[jnp.argsort(jnp.where(own < problem.n, -gains, jnp.inf))]
    number = jnp.arange(most - 1, dtype=np.int32)
    kept = jnp.sort(jnp.where(number < segments - 1, look_up(ranked, number), problem.n))
    return Segments(jnp.concatenate([0 * problem.n[None], kept, problem.n[None]]), segments, jnp.inf + found.loss)
