"""Quasi-Newton descent by central differences, along directions that it makes conjugate.

This is BFGS in factored form (Powell, 1987), and each direction is scaled by the curvature that its own differences
show (Coope, 1989). Probes shrink with the steps, so wide ones see past ripples at first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import cond
from vega_jax._optimize.adaptive import steps
from vega_jax._optimize.adaptive.genes import Point, Subset
from vega_jax._optimize.adaptive.zoom import Anchor
from vega_jax._optimize.objectives import feasibility
from vega_jax._optimize.operators import Losses, Points

Each = Float[Array, " probes"]

_TRIALS = (1.0, 0.5, 2.0, 0.15, 0.03, 5.0, 0.75, 1.4)  # multiples of Newton's step
_FIRST_PROBE, _LONGEST_STEP = 0.02, 0.15  # of the cube
_PROBE_RISE = 0.02  # of the last gain: how far a probe should raise the loss
_ROUNDING = 1e3  # of the loss's precision: the least that it should
_TRUST = 0.25  # the weight, in logarithms, of a newly measured curvature beside the one that BFGS expects
_CRAWL = 1e-3  # of the height above the run's best: a smaller gain is a failure
_FAILURES = 3


class Newton(NamedTuple):
    """A descent that scores a pair of points along each probe, and then trials along the step that those suggest."""

    centre: Point  # in the space that `into_cube` folds
    loss: Float[Array, ""]
    probes: Float[Array, "probes genes"]
    sides: Float[Array, " 2*probes"]  # the losses at the centre plus and minus each probe
    taken: Int[Array, ""]  # of the sides
    slopes: Each
    curvatures: Each
    stride: Float[Array, ""]  # the last step, as a multiple of the first probe; 0 if there was none
    failures: Int[Array, ""]  # in a row
    anchor: Anchor

    @property
    def point(self) -> Point:
        return steps.into_cube(self.centre)

    @property
    def is_over(self) -> Bool[Array, ""]:
        """Whether narrower probes have stopped helping."""
        return (self.failures >= _FAILURES) | ~jnp.isfinite(self.probes).all()


def start(point: Point, loss: Float[Array, ""], order: Int[Array, " genes"]) -> Newton:
    """Probes along the genes, in this order."""
    probes = _FIRST_PROBE * (order[:, None] == np.arange(len(point), dtype=np.int32)[None]).astype(point.dtype)
    zero, flat = jnp.zeros((), np.int32), jnp.zeros(len(point), loss.dtype)
    return Newton(
        centre=steps.out_of_cube(point),
        loss=loss,
        probes=probes,
        sides=jnp.tile(flat, 2),
        taken=zero,
        slopes=flat,
        curvatures=flat,
        stride=flat[0],
        failures=zero,
        anchor=Anchor.unset(point),
    )


def propose(newton: Newton, genes: Subset, count: int) -> tuple[Points, Int[Array, ""]]:
    """Offsets from the centre, and how many of them are wanted."""
    side = newton.taken + np.arange(count, dtype=np.int32)
    probing = newton.taken < 2 * genes.size
    pairs = newton.probes[jnp.minimum(side // 2, len(newton.probes) - 1)] * (1 - 2 * (side % 2))[:, None]
    line = np.resize(_TRIALS, count).astype(pairs.dtype)[:, None] * _along(newton.probes, _step(newton))[None]
    wanted = jnp.minimum(jnp.where(probing, 2 * genes.size - newton.taken, len(_TRIALS)), count)
    return jnp.where(probing, pairs, line), wanted


def learn(newton: Newton, genes: Subset, losses: Losses, best: Float[Array, ""]) -> Newton:
    """Take in the losses of the proposed points. `best` is the lowest loss of the whole run."""

    def probed() -> Newton:
        row = np.arange(len(newton.sides), dtype=np.int32) - newton.taken
        sides = jnp.where(row >= 0, losses[jnp.clip(row, 0, len(losses) - 1)], newton.sides)
        after = newton._replace(sides=sides, taken=newton.taken + len(losses))
        return cond(after.taken >= 2 * genes.size, lambda: _modelled(after, genes), lambda: after)

    return cond(newton.taken < 2 * genes.size, probed, lambda: _stepped(newton, losses[: len(_TRIALS)], best))


def _modelled(newton: Newton, genes: Subset) -> Newton:
    """Slopes and curvatures from the sides. The change in slope makes each probe conjugate to the last step."""
    index = np.arange(len(newton.probes), dtype=np.int32)
    up, down = jnp.where(index < genes.size, _rises(newton), 0)
    slopes = (up - down) / 2
    measured = jnp.abs(up + down)
    change = slopes - newton.slopes
    convex = (change[0] > 0) & (newton.stride > 0)
    shares = jnp.where(convex & (index > 0), change / change[0], 0)
    probes = newton.probes - shares.astype(newton.probes.dtype)[:, None] * newton.probes[:1]
    slopes -= shares * slopes[0]
    expected = (newton.stride > 0) & (newton.curvatures > 0)
    curvatures = jnp.where(expected, newton.curvatures * (measured / newton.curvatures) ** _TRUST, measured)
    curvatures = jnp.where(convex & (index == 0), change[0] / newton.stride, curvatures)
    rounding = 4 * jnp.finfo(slopes.dtype).eps * jnp.abs(newton.loss)
    curvatures = jnp.maximum(curvatures, jnp.maximum(jnp.abs(slopes) * _lengths(probes) / _LONGEST_STEP, rounding))
    return newton._replace(probes=probes, slopes=slopes, curvatures=curvatures.astype(slopes.dtype))


def _rises(newton: Newton) -> Float[Array, "2 probes"]:
    """How far each side lies above the centre. A side beyond a wall is given a height that turns the step away."""
    sides = newton.sides.reshape(-1, 2).T
    walled = ~jnp.isfinite(sides) | (feasibility.is_infeasible(sides) & ~feasibility.is_infeasible(newton.loss))
    rises = jnp.where(walled, 0, sides - newton.loss)
    heights = jnp.where(walled.all(0), 100 * jnp.abs(rises).max(), 2 * jnp.abs(rises).sum(0))
    return jnp.where(walled, heights[None], rises)


def _stepped(newton: Newton, trials: Losses, best: Float[Array, ""]) -> Newton:
    """Move to the best trial, scale the probes to the gain, and turn one of them along the step."""
    eps = jnp.finfo(newton.centre.dtype).eps
    loss = jnp.minimum(trials.min(), newton.loss)
    gain = newton.loss - loss
    step = jnp.where(gain > 0, jnp.asarray(_TRIALS, gain.dtype)[trials.argmin()] * _step(newton), 0)
    shift = _along(newton.probes, step)
    rise = jnp.where(gain > 0, _PROBE_RISE * gain, newton.curvatures / 100)
    rise = jnp.maximum(rise, _ROUNDING * eps * jnp.abs(loss))
    shortest = 32 / _lengths(newton.probes / newton.anchor.resolution()[None])
    scales = jnp.clip(jnp.sqrt(rise / newton.curvatures), 1e-3, 10)
    scales = jnp.clip(jnp.where(newton.curvatures > 0, scales, 10), shortest, 0.1 / _lengths(newton.probes))
    stride, turning = _turning(step / scales)
    turning *= scales[None]
    worthwhile = gain > jnp.maximum(4 * eps * jnp.abs(loss), _CRAWL * (loss - best))
    return Newton(
        centre=newton.centre + shift,
        loss=loss,
        probes=jnp.matmul(turning.astype(shift.dtype), newton.probes, precision="highest"),
        sides=newton.sides,
        taken=0 * newton.taken,
        slopes=(turning * newton.slopes[None]).sum(1),
        curvatures=(turning**2 * newton.curvatures[None]).sum(1),
        stride=stride,
        failures=jnp.where(worthwhile, 0, newton.failures + 1),
        anchor=newton.anchor.moved(shift),
    )


def _turning(step: Each) -> tuple[Float[Array, ""], Float[Array, "probes probes"]]:
    """A step's length, and Powell's rotation: it puts the step first, and keeps earlier steps next in their order."""
    row, column = np.indices((len(step), len(step)), np.int32)
    norms = jnp.sqrt(jnp.where(column >= row, jnp.square(step)[None], 0).sum(1))
    along = jnp.where(column >= row, step[None], 0) / norms[:, None]
    cosines = jnp.append(1, step[:-1] / norms[:-1])[:, None]
    sines = jnp.append(0, norms[1:] / norms[:-1])[:, None]
    return norms[0], jnp.where(norms[:, None] > 0, cosines * along - sines * (column == row - 1), column == row)


def _step(newton: Newton) -> Each:
    """Newton's step, in multiples of the probes."""
    step = -newton.slopes / newton.curvatures
    return jnp.where(jnp.isfinite(step), step, 0)


def _along(probes: Float[Array, "probes genes"], multiples: Each) -> Point:
    return (multiples.astype(probes.dtype)[:, None] * probes).sum(0)


def _lengths(probes: Float[Array, "probes genes"]) -> Each:
    return jnp.sqrt(jnp.square(probes).sum(1))
