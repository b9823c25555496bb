"""Gaussian descents, one after another: wide ones with a growing population, and narrow ones beside an elite."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import genes, steps, zoom
from vega_jax._optimize.adaptive.basins import Basins
from vega_jax._optimize.adaptive.constrained import lagrangian
from vega_jax._optimize.adaptive.constrained.lagrangian import Covariances
from vega_jax._optimize.adaptive.genes import Point
from vega_jax._optimize.adaptive.steps import Steps
from vega_jax._optimize.adaptive.zoom import Anchor
from vega_jax._optimize.base import Landscape, State
from vega_jax._optimize.objectives.feasibility import is_infeasible
from vega_jax._optimize.operators import Losses, Points, ranks
from vega_jax._optimize.streams import Stream

_WIDE, _NARROW = (0.06, 0.2), (0.01, 0.1)  # first steps, drawn on a log scale
_WIDE_SHARE = 0.3  # of the generations
_LEAST_GRAINS = 0.2  # the narrowest step in a whole number
_OUTCLASSED = 0.15  # a descent ends when its losses differ by this share of their height above the best
_PATIENCE, _WHOLE_PATIENCE = 30, 5  # updates without a gain; steps in whole numbers never converge by themselves
_SLIDING = 4  # times that patience with equalities, since a move along them shows no gain


class Descent(NamedTuple):
    """The present descent, and what the earlier ones hand down."""

    steps: Steps
    rounds: Int[Array, ""]  # generations pooled for each update: a population that grows in fixed shapes
    age: Int[Array, ""]
    clear: Int[Array, ""]  # generations since it began, or last met an infeasible point
    idle: Int[Array, ""]  # updates since the lowest loss last fell
    best: Point
    lowest: Float[Array, ""]
    before: Float[Array, ""]  # the lowest at the last update
    noise: Float[Array, "pool genes"]  # newest first
    losses: Float[Array, " pool"]
    narrow: Bool[Array, ""]
    wide_rounds: Int[Array, ""]  # of the last wide descent
    balance: Float[Array, ""]  # generations that wide descents have had beyond their share
    record: Float[Array, ""]  # the lowest loss of the earlier descents
    record_shape: Float[Array, "genes genes"]  # the shape of the steps that reached it
    covariances: Covariances | None  # with equalities


def first(points: Points, losses: Losses, pool: int, equalities: int) -> Descent:
    """A wide descent from the best of the first population."""
    best = points[losses.argmin()]
    around = steps.around(best, _WIDE[1])
    zero = jnp.zeros((), np.int32)
    unknown = jnp.full_like(losses[0], jnp.inf)
    return Descent(
        steps=around,
        rounds=zero + 1,
        age=zero,
        clear=zero,
        idle=zero,
        best=best,
        lowest=unknown,
        before=unknown,
        noise=jnp.zeros((pool, len(best)), points.dtype),
        losses=jnp.full(pool, jnp.inf, losses.dtype),
        narrow=jnp.asarray(False),
        wide_rounds=zero + 1,
        balance=jnp.zeros((), np.float32),
        record=unknown,
        record_shape=around.shape,
        covariances=jnp.zeros((1 + equalities,) * 2, points.dtype) if equalities else None,
    )


def learn(
    old: Descent, anchor: Anchor, problem: Landscape, noise: Points, state: State, measured: Any, reshape: bool
) -> tuple[Descent, Point, Bool[Array, ""]]:
    """Pool the state's first rows, which this noise gave. When the pool is full, adapt the steps.

    Also gives their shift, and whether the descent is over.
    """
    count = len(noise)
    free = genes.free(problem)
    points, losses = state.population[:count], state.losses[:count]
    best = jnp.where(losses.min() <= old.lowest, points[losses.argmin()], old.best)
    clear = jnp.where(is_infeasible(losses).any(), 0, old.clear + 1)
    descent = old._replace(age=old.age + 1, clear=clear, best=best, lowest=jnp.minimum(losses.min(), old.lowest))
    if old.covariances is not None:
        own = jax.tree.map(lambda each: each[:count], measured)
        covariances, losses = lagrangian.ranked(old.covariances, own, losses, old.steps.size, old.age)
        descent = descent._replace(covariances=covariances)
    noise, losses = jnp.concatenate([noise, old.noise[:-count]]), jnp.concatenate([losses, old.losses[:-count]])
    descent = descent._replace(noise=noise, losses=losses)
    pooled = count * old.rounds

    def update() -> tuple[Descent, Array, Array]:
        used = np.arange(len(losses), dtype=np.int32) < pooled
        order = ranks(jnp.where(used, losses, jnp.inf))
        new, shift = steps.adapt(old.steps, noise, steps.by_rank(order, pooled, noise.dtype), free.mask, reshape)
        if (grains := genes.grains(problem, steps.into_cube(new.centre))) is not None:
            new = steps.at_least(new, _LEAST_GRAINS * grains)
        better = used & (order <= jnp.maximum(pooled // 2, 2)) & jnp.isfinite(losses)
        low = jnp.where(better, losses, jnp.inf).min()
        high = jnp.where(better, losses, -jnp.inf).max()
        spread = jnp.where(better.sum() > 2, high - low, jnp.inf)
        idle = jnp.where(descent.lowest < old.before, 0, old.idle + 1)

        converged = zoom.is_resolved(anchor, new) | ~(new.size < 10)
        flat = (spread <= 2 * jnp.finfo(losses.dtype).eps * jnp.abs(low)) & (idle > 4)
        # Along a wall, losses differ little and the descent may still have far to go.
        outclassed = (clear > 10) & (spread > 0) & (spread < _OUTCLASSED * (low - state.best_loss))
        outclassed &= (anchor.scale == 0).all()  # a lucky point of the cube is no reason to stop going finer
        patience = _PATIENCE if grains is None else _WHOLE_PATIENCE
        patience *= 1 if old.covariances is None else _SLIDING
        stuck = (idle > patience * (1 + 2 * free.size / pooled)) | (descent.lowest == jnp.inf)
        new = jax.tree.map(lambda moved, kept: jnp.where(converged, kept, moved), new, old.steps)
        updated = descent._replace(steps=new, idle=idle, before=descent.lowest)
        return updated, jnp.where(converged, 0, shift), converged | flat | outclassed | stuck

    waiting = descent, jnp.zeros_like(noise[0]), jnp.asarray(False)
    return cond(descent.age % old.rounds == 0, update, lambda: waiting)


def restarted(
    stream: Stream, old: Descent, basins: Basins, best: Point, free: Bool[Array, " genes"], growth: int, steer: bool
) -> tuple[Descent, Basins]:
    """The next descent. A wide one starts afresh in a large cell; a narrow one inherits the best shape so far."""
    placing, sizing, choosing, leaning = streams.split(stream, 4)
    basins = basins.ended(old.best, old.lowest, steer)
    balance = old.balance + jnp.where(old.narrow, -_WIDE_SHARE, 1 - _WIDE_SHARE) * old.age.astype(np.float32)
    narrow = balance > 0
    remote = basins.remotest(streams.uniform(placing, (2 if steer else 1, 1, len(best)), best.dtype), free)[0]
    home = jnp.where(narrow, basins.favourite(choosing, best), remote)
    least, most = (jnp.where(narrow, *ends) for ends in zip(_NARROW, _WIDE))
    new = steps.around(home, most * (least / most) ** streams.uniform(sizing, ()))

    record_shape = jnp.where(old.lowest <= old.record, old.steps.shape, old.record_shape)
    inherited = record_shape + 1e-3 * new.shape  # which may have collapsed in some direction
    if steer:
        lean, has_others = basins.towards_others(leaning, home)
        inherited += jnp.where(has_others, lean + 3e-3 * new.shape, 0)
    wide_rounds = jnp.where(narrow, old.wide_rounds, jnp.minimum(2 * old.wide_rounds, growth))
    unknown = jnp.full_like(old.lowest, jnp.inf)
    zero = 0 * old.age
    following = old._replace(
        steps=new._replace(shape=jnp.where(narrow, inherited, new.shape)),
        rounds=jnp.where(narrow, 1, wide_rounds),
        age=zero,
        clear=zero,
        idle=zero,
        lowest=unknown,
        before=unknown,
        narrow=narrow,
        wide_rounds=wide_rounds,
        balance=balance,
        record=jnp.minimum(old.lowest, old.record),
        record_shape=record_shape,
    )
    return following, basins.began(remote, ~narrow)
