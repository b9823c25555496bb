"""Sequential quadratic programming from central differences: Newton's descent where there are constraints.

The loss may not exist beyond an inequality, so the descent keeps far enough inside for its probes. An iteration scores
the probes, then steps of several lengths, and then those again, corrected by how the constraints bent (Fletcher, 1982).
Some trials change whole numbers, and the corrections move the other genes to suit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond, select
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import genes
from vega_jax._optimize.adaptive.constrained import quadratic
from vega_jax._optimize.adaptive.genes import Point
from vega_jax._optimize.objectives import feasibility
from vega_jax._optimize.objectives.feasibility import Measured
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.streams import Stream

Values = Float[Array, "*batch 1+constraints"]  # the loss, NaN beyond an inequality; the inequalities; the equalities
Each = Float[Array, " constraints"]
Matrix = Float[Array, "genes genes"]

_LENGTHS = (1.0, 0.3, 3.0, 0.08, 0.015, 10.0, 0.6, 1.7)  # of the trials, as multiples of Newton's step
_UNMOVED, _MOST_TRIALS = 3, 12  # with whole numbers: the trials that keep them, and all
_ROUNDS, _MOST_ROUNDS = 2, 4  # of trials in an iteration; there is one more with whole numbers
_FIRST_STEP = 0.2  # of the cube
_PROBE = 0.45  # the power of the last digit that gives a probe's first width, as a share of the gene's size
_NARROWEST = 500  # last digits of that size
_SIZES = (0.03, 10)  # of a gene's range: the least and most that count as its size
_ROOM = 1.2  # times what a probe adds to a constraint: how far inside it a step aims
_DOUBT = 0.2  # of a correction, by which it aims further inside
_CLOSER = 0.1  # multiplies that room, and the probes, when there is no more to gain without
_SHORTER = 0.03  # multiplies the steps when even the shortest fails
_DAMPING = 0.2  # Powell's: the least share of its curvature that a direction keeps
_WEIGHT = 1.5  # times its multiplier: the price of missing an equality
_SHIFT = 0.6  # the standard deviation of a change in whole numbers
_CRAWL = 1e-3  # of the height above the run's best: a smaller gain is a failure
_FAILURES = 3
_KINK = 100  # times the gain: a greater promise shows that the slopes do not hold


class Iterate(NamedTuple):
    point: Point
    values: Values
    loss: Float[Array, ""]  # as the run ranks it


class Model(NamedTuple):
    """The slopes at the centre, and BFGS's estimate of the Lagrangian's curvature."""

    slopes: Float[Array, "1+constraints genes"]
    hessian: Matrix
    inverse: Matrix
    multipliers: Each
    prices: Each  # of missing the equalities
    is_scaled: Bool[Array, ""]  # whether the curvature is in the loss's units yet


class Sqp(NamedTuple):
    centre: Iterate
    model: Model
    sides: Float[Array, "2*genes+1 1+constraints"]  # the values at each gene's probes, and then at the centre
    taken: Int[Array, ""]  # of those
    is_new: Bool[Array, ""]  # whether the centre has no values yet
    round: Int[Array, ""]  # 0 while probing
    trials: Points
    shifts: Points  # the trials' changes in whole numbers
    offsets: Float[Array, "trials constraints"]  # the constraints at each trial, less what their slopes explain
    winner: Iterate  # of this iteration, so far
    stride: Point  # the last iteration's step
    is_secant: Bool[Array, ""]  # whether that step shows a curvature
    promise: Float[Array, ""]  # the gain that the model expects of this iteration
    closeness: Float[Array, ""]  # the share of the first room that is left
    failures: Int[Array, ""]  # in a row
    is_at_kink: Bool[Array, ""]  # whether those began with a step that promised much

    @property
    def loss(self) -> Float[Array, ""]:
        return self.centre.loss

    @property
    def point(self) -> Point:
        return self.centre.point

    @property
    def is_over(self) -> Bool[Array, ""]:
        """Whether shorter steps, and steps nearer to the constraints, have stopped helping."""
        return (self.failures >= _FAILURES) | ~jnp.isfinite(self.model.inverse).all()


def start(point: Point, loss: Float[Array, ""], problem: Problem, count: int) -> Sqp:
    """A descent that has `count` points a generation."""
    rows, smooth = sum(problem._rules.counts), genes.continuous(problem).mask
    count = min(count, len(_LENGTHS) if problem._space.integer is None else _MOST_TRIALS)

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, point.dtype)

    centre, round_ = Iterate(point, zeros(1 + rows), loss), jnp.diag(smooth.astype(point.dtype))
    no, zero, trials = jnp.asarray(False), jnp.zeros((), np.int32), zeros(count, len(point))
    model = Model(zeros(1 + rows, len(point)), round_, round_, zeros(rows), zeros(rows), no)
    return Sqp(
        centre=centre,
        model=model,
        sides=zeros(2 * len(point) + 1, 1 + rows),
        taken=zero,
        is_new=~no,
        round=zero,
        trials=trials,
        shifts=trials,
        offsets=zeros(count, rows),
        winner=centre,
        stride=0 * point,
        is_secant=no,
        promise=zeros(),
        closeness=zeros() + 1,
        failures=zero,
        is_at_kink=no,
    )


def propose(own: Sqp, problem: Problem, count: int) -> tuple[Points, Int[Array, ""]]:
    """Points, and how many of them are wanted."""
    smooth, point = genes.continuous(problem), own.centre.point
    side = own.taken + np.arange(count, dtype=np.int32)
    changed = smooth.order[jnp.minimum(side // 2, len(point) - 1)][:, None] == np.arange(len(point), dtype=np.int32)
    probes = jnp.where(changed & (side < 2 * smooth.size)[:, None], _ends(own, problem)[side % 2], point[None])
    points = jnp.where(own.round == 0, probes, probes.at[: len(own.trials)].set(own.trials))
    wanted = jnp.where(own.round == 0, 2 * smooth.size + own.is_new - own.taken, len(own.trials))
    return points, jnp.minimum(wanted, count)


def learn(stream: Stream, own: Sqp, problem: Problem, measured: Measured, losses: Losses, best: Array) -> Sqp:
    """Take in what was measured at the proposed points. `best` is the lowest loss of the whole run."""
    values = jnp.column_stack([feasibility.within_limits(measured), measured.limits, measured.misses])
    values, count = values.astype(own.sides.dtype), len(own.trials)
    smooth = genes.continuous(problem).size

    def probed() -> tuple[Sqp, Array]:
        row = np.arange(len(own.sides), dtype=np.int32) - own.taken
        sides = jnp.where((row >= 0)[:, None], values[jnp.clip(row, 0, len(values) - 1)], own.sides)
        after = own._replace(sides=sides, taken=own.taken + len(values))
        is_done = after.taken >= 2 * smooth + own.is_new
        return cond(is_done, lambda: _modelled(stream, after, problem), lambda: after), 0 * own.offsets

    def tried() -> tuple[Sqp, Array]:
        seen = jax.tree.map(_appended, own.winner, Iterate(own.trials, values[:count], losses[:count]))
        winner = jax.tree.map(lambda each: each[_merits(own.model, problem, seen.values).argmin()], seen)
        offsets = values[:count, 1:] - _product(own.trials - own.centre.point, own.model.slopes[1:].T)
        offsets = jnp.where(jnp.isfinite(offsets), offsets, own.offsets)
        after = own._replace(round=own.round + 1, winner=winner, offsets=offsets)
        is_last = own.round >= _ROUNDS + (problem._space.integer is not None)
        is_last &= jnp.isfinite(values[0, 0]) | ~jnp.isfinite(own.centre.values[0]) | (own.round >= _MOST_ROUNDS)
        return select(is_last, _stepped(after, problem, best), after), abs(offsets - own.offsets)

    after, corrections = cond(own.round == 0, probed, tried)
    return cond(after.round > 0, lambda: _aimed(after, problem, corrections), lambda: after)


def _widths(point: Point, problem: Problem) -> Point:
    """Of each gene's first probes."""
    place, width = genes.place_and_width(problem, point)
    return jnp.finfo(point.dtype).eps ** _PROBE * jnp.clip(abs(place) / jnp.where(width != 0, abs(width), 1), *_SIZES)


def _ends(own: Sqp, problem: Problem) -> Float[Array, "2 genes"]:
    """Where each gene's two probes put it."""
    narrowest = _NARROWEST * jnp.finfo(own.point.dtype).eps ** (1 - _PROBE)
    widths = _widths(own.point, problem) * jnp.maximum(own.closeness, narrowest)
    return jnp.clip(own.point + jnp.stack([widths, -widths]), 0, 1)


def _modelled(stream: Stream, own: Sqp, problem: Problem) -> Sqp:
    """Slopes from the probes. A side with no value gives way to the centre, and with neither the old slope stays."""
    smooth, old = genes.continuous(problem), own.model
    centre = own.centre._replace(values=jnp.where(own.is_new, own.sides[2 * smooth.size], own.centre.values))
    sides = own.sides[:-1].reshape(len(centre.point), 2, -1)[jnp.cumsum(smooth.mask) - 1].T
    exists = jnp.isfinite(sides)
    rises = jnp.diff(jnp.where(exists, sides, centre.values[:, None, None]), axis=1)[:, 0]
    slopes = rises / jnp.diff(jnp.where(exists, _ends(own, problem), centre.point), axis=1)[:, 0]
    slopes = jnp.where(smooth.mask & jnp.isfinite(slopes), slopes, old.slopes)

    change = (jnp.append(1, old.multipliers)[:, None] * (slopes - old.slopes)).sum(0)
    model = select(own.is_secant, _updated(old, own.stride, change), old)
    steepness = _lengths(slopes[0])
    scales = ~old.is_scaled & jnp.isfinite(centre.values[0]) & (steepness > 0)
    model = _stiffened(model, jnp.where(scales, steepness / _FIRST_STEP, 1))
    return own._replace(
        centre=centre,
        model=model._replace(slopes=slopes, is_scaled=old.is_scaled | scales),
        is_new=jnp.asarray(False),
        round=own.round + 1,
        shifts=_shifts(stream, own, problem),
        offsets=jnp.broadcast_to(centre.values[1:], own.offsets.shape),
        winner=centre,
    )


def _updated(model: Model, stride: Point, change: Point) -> Model:
    """BFGS with Powell's damping, after this step changed the Lagrangian's gradient so."""
    expected = (model.hessian * stride).sum(1)
    before, found = (stride * expected).sum(), (stride * change).sum()
    share = jnp.where(found < _DAMPING * before, (1 - _DAMPING) * before / (before - found), 1)
    change = share * change + (1 - share) * expected
    undoing = change / (stride * change).sum()
    hessian = model.hessian + jnp.outer(undoing, change) - jnp.outer(expected / before, expected)
    moved = (model.inverse * undoing).sum(1)
    half = jnp.outer(stride, ((undoing * moved).sum() + 1 / (stride * change).sum()) / 2 * stride - moved)
    return select(before > 0, model._replace(hessian=hessian, inverse=model.inverse + half + half.T), model)


def _stiffened(model: Model, factor: Array) -> Model:
    return model._replace(hessian=model.hessian * factor, inverse=model.inverse / factor)


def _shifts(stream: Stream, own: Sqp, problem: Problem) -> Points:
    """Changes in a few whole numbers for each of the later trials. One goes on twice as far as the last step did."""
    point = own.centre.point
    if (grains := genes.grains(problem, point)) is None:
        return own.shifts
    draws = jnp.where(grains > 0, streams.normal(stream, own.shifts.shape, point.dtype), 0)
    shifts = jnp.round(_SHIFT * draws)
    shifts = grains * jnp.where(
        (shifts == 0) & (abs(draws) == abs(draws).max(1, keepdims=True)), jnp.sign(draws), shifts
    )
    shifts = jnp.where(abs(point + shifts - 0.5) > 0.5, -shifts, shifts)
    onward = jnp.where(grains > 0, 2 * own.stride, 0)
    shifts = shifts.at[-1].set(jnp.where(onward.any(), onward, shifts[-1]))
    return shifts.at[:_UNMOVED].set(0)


def _aimed(own: Sqp, problem: Problem, corrections: Float[Array, "trials constraints"]) -> Sqp:
    """The next trials. Each minimises the model within the box, and the constraints as seen from its last place."""
    model, (point, values, _) = own.model, own.centre
    is_limit = np.arange(len(values) - 1) < problem._rules.counts[0]
    normals = jnp.concatenate([model.slopes[1:], jnp.eye(len(point), dtype=point.dtype)])
    moves = _product(normals, model.inverse)
    products = _product(moves, normals.T)
    free_step = -(model.inverse * jnp.where(jnp.isfinite(values[0]), model.slopes[0], 0)).sum(1)
    free_rises = (normals * free_step).sum(1)
    room = _room(own, problem)

    def trial(length: Array, shift: Point, offset: Each, correction: Each) -> tuple[Point, Each]:
        broken = jnp.where(is_limit, jnp.maximum(values[1:], 0), values[1:])
        mended = jnp.minimum(length, jnp.where(is_limit, 2, 1))
        goals = (1 - mended) * broken - jnp.where(is_limit, room + _DOUBT * correction, 0) - offset
        low, high = jnp.append(jnp.where(is_limit, -jnp.inf, goals), -point), jnp.append(goals, 1 - point)
        pushes = quadratic.multipliers(products, length * free_rises, low, high)
        step = length * free_step - (pushes[:, None] * moves).sum(0)
        return jnp.clip(point + shift + jnp.where(jnp.isfinite(step), step, 0), 0, 1), pushes[: len(goals)]

    lengths = jnp.where(own.shifts.any(1), 1, np.resize(_LENGTHS, len(own.trials)).astype(point.dtype))
    trials, pushes = jax.vmap(trial)(lengths, own.shifts, own.offsets, corrections)
    prices = jnp.maximum(_WEIGHT * abs(pushes[0]), model.prices / 2)
    priced = model._replace(multipliers=pushes[0], prices=prices)
    promise = (model.slopes[0] * (point - trials[0])).sum()
    model, promise = select((own.round == 1) & jnp.isfinite(values[0]), (priced, promise), (model, own.promise))
    return own._replace(trials=trials, model=model, promise=promise)


def _room(own: Sqp, problem: Problem) -> Each:
    """How far inside each inequality to aim. It shrinks as the descent ends, for the last digits."""
    return _ROOM * own.closeness * abs(own.model.slopes[1:] * _widths(own.point, problem)).max(1)


def _merits(model: Model, problem: Problem, values: Values) -> Losses:
    """The loss with a price on the equalities. Points with no loss come last, by distance from the constraints."""
    limits, steepness = problem._rules.counts[0], _lengths(model.slopes[1:])
    broken = jnp.concatenate([jnp.maximum(values[:, 1 : 1 + limits], 0), abs(values[:, 1 + limits :])], 1)
    distances = (broken / jnp.where(steepness > 0, steepness, 1)).sum(1)
    priced = values[:, 0] + (model.prices * broken).sum(1)
    merits = feasibility.ranked(priced, jnp.where(jnp.isfinite(priced), 0, distances))
    return jnp.where(jnp.isnan(merits), jnp.inf, merits)


def _stepped(own: Sqp, problem: Problem, best: Array) -> Sqp:
    """Move to the iteration's winner."""
    old, new = _merits(own.model, problem, jnp.stack([own.centre.values, own.winner.values]))
    has_losses = jnp.isfinite(own.centre.values[0]) & jnp.isfinite(own.winner.values[0])
    cost_of_room = (own.model.multipliers * _room(own, problem))[: problem._rules.counts[0]].sum()
    least = jnp.maximum(4 * jnp.finfo(new.dtype).eps * abs(new), _CRAWL * (new - best))
    is_cramped = has_losses & (cost_of_room > jnp.maximum(least, old - new))
    is_worthwhile = jnp.where(has_losses, old - new > least, new < (1 - 10 * _CRAWL) * old)
    is_too_long = ~(new < old) & ~(is_cramped & (own.promise < cost_of_room))
    # It has settled above the run's best, and has no whole numbers to try.
    is_outclassed = has_losses & (jnp.maximum(old - new, abs(own.promise)) + cost_of_room < 10 * _CRAWL * (new - best))
    is_outclassed &= problem._space.integer is None
    stride = own.winner.point - own.centre.point
    return own._replace(
        centre=own.winner,
        model=_stiffened(own.model, jnp.where(is_too_long, 1 / _SHORTER, 1)),
        taken=0 * own.taken,
        round=0 * own.round,
        stride=stride,
        is_secant=has_losses
        & (abs(stride) > _widths(own.point, problem)).any()
        & ~jnp.where(genes.continuous(problem).mask, 0, stride).any(),
        closeness=own.closeness * jnp.where(is_cramped | ~(is_worthwhile | has_losses), _CLOSER, 1),
        failures=jnp.where(is_worthwhile, 0, own.failures + (is_too_long | ~is_cramped)) + 2 * is_outclassed,
        is_at_kink=jnp.where(
            own.failures == 0, has_losses & (own.promise > _KINK * jnp.maximum(least, old - new)), own.is_at_kink
        ),
    )


def _appended(one: Array, many: Array) -> Array:
    return jnp.concatenate([one[None], many])


def _lengths(vectors: Array) -> Array:
    """Along the last axis, without squaring large numbers."""
    largest = abs(vectors).max(-1, keepdims=True)
    return largest[..., 0] * jnp.sqrt(jnp.square(vectors / jnp.where(largest > 0, largest, 1)).sum(-1))


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
