"""Summaries of runs of rows, which merge without ever subtracting large sums.

Prefix sums cancel on short segments, and a GA finds and chases those errors. A summary here is the
reduced least-squares problem of its rows, about an origin among them, with its residual sum of squares.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from vega_jax._regression import lstsq
from vega_jax._regression.lstsq import Reduced, ratio
from vega_jax._regression.model import Data, Model, columns


class Line(NamedTuple):
    """The reduced problem of a level or a line, spelt out."""

    origin: Float[Array, "*batch"]
    weight: Float[Array, "*batch"]
    mean_x: Float[Array, "*batch"]  # from the origin
    spread: Float[Array, "*batch"]  # sum of squares of x about its mean
    mean_y: Float[Array, "*batch"]
    slope: Float[Array, "*batch"]
    rss: Float[Array, "*batch"]


class General(NamedTuple):
    """The reduced problem of any design."""

    origin: Float[Array, "*batch"]
    reduced: Reduced
    rss: Float[Array, "*batch"]


Moments = Line | General


def of_rows(model: Model, data: Data) -> Moments:
    """Each row's summary on its own."""
    zero = jnp.zeros_like(data.x)
    if model.straight:
        return Line(data.x if model.degree else zero, data.weights, zero, zero, data.y, zero, zero)
    design = columns(model, zero, data.covariates)

    def first_row(values: Array) -> Array:
        return jnp.pad(values[..., None, :], [(0, 0)] * (values.ndim - 1) + [(0, len(design) - 1), (0, 0)])

    return General(data.x, Reduced(first_row(data.weights), first_row(design), first_row(data.y[None])), zero)


def merge(model: Model, a: Moments, b: Moments) -> Moments:
    """The summary of two runs together, in either order. A summary of zeros is the empty run."""
    if isinstance(a, Line) and isinstance(b, Line):
        return _merge_lines(a, b)
    assert isinstance(a, General) and isinstance(b, General)
    origin = jnp.where(a.reduced.weights[0] > 0, a.origin, b.origin)
    shape = jnp.broadcast_shapes(a.rss.shape, b.rss.shape)

    def stacked(first: Array, second: Array, axis: int) -> Array:
        return jnp.concatenate([jnp.broadcast_to(c, c.shape[: axis + 1] + shape) for c in (first, second)], axis)

    weights = stacked(a.reduced.weights, b.reduced.weights, 0)
    design = stacked(a.reduced.design, _shifted(model, b.reduced.design, b.origin - origin), 1)
    both, residuals = lstsq.eliminate(design, stacked(a.reduced.targets, b.reduced.targets, 1), weights)
    return General(origin, both, a.rss + b.rss + lstsq.sizes(residuals, weights)[0])


def with_row(runs: Line, row: Line) -> Line:
    """`merge` where the second is a single row: the loss gains a recursive residual, at half the work."""
    origin = jnp.where(runs.weight > 0, runs.origin, row.origin)
    share = ratio(row.weight, runs.weight + row.weight)
    run = row.origin - origin - runs.mean_x
    between = runs.weight * share
    spread = runs.spread + between * run * run
    tilt = ratio(between * run, spread)
    gain = between * jnp.where(spread > 0, ratio(runs.spread, spread), 1)
    rise = row.mean_y - runs.mean_y
    error = rise - runs.slope * run
    mean_x, mean_y = runs.mean_x + share * run, runs.mean_y + share * rise
    slope, rss = runs.slope + tilt * error, runs.rss + gain * error * error
    return Line(origin, runs.weight + row.weight, mean_x, spread, mean_y, slope, rss)


class Factors(NamedTuple):
    """What x alone says about one line through two runs."""

    run: Float[Array, "*batch"]  # from the first's mean to the second's
    tilt: Float[Array, "*batch"]  # of the first line, for each unit by which it misses the second's mean
    level: Float[Array, "*batch"]  # the weight of that miss
    bend: Float[Array, "*batch"]  # and of the difference between the slopes after it


def factors(a: Line, b: Line) -> Factors:
    """Each ends in a division, which XLA works out once and not again for each replicate. A guard would undo that."""
    tiny = float(jnp.finfo(a.weight.dtype).tiny) ** 0.75
    run = (b.origin - a.origin) + (b.mean_x - a.mean_x)
    between = a.weight * b.weight / (a.weight + b.weight + tiny)
    spread = a.spread + between * run * run + tiny
    return Factors(
        run, between * run / spread, between * (a.spread + tiny) / spread, spread * b.spread / (spread + b.spread)
    )


def misfit(a: Line, b: Line, own: Factors) -> Float[Array, "*batch"]:
    """What one line through both runs adds to their separate losses."""
    miss = b.mean_y - a.mean_y - a.slope * own.run
    bend = a.slope - b.slope + own.tilt * miss
    return own.level * miss * miss + own.bend * bend * bend


def only(wanted: Array, summaries: Moments) -> Moments:
    """The others become empty runs."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.broadcast_to(wanted, leaf.shape), leaf, 0), summaries)


def as_reduced(model: Model, moments: Moments) -> Reduced:
    """The reduced problem of either kind of summary."""
    if isinstance(moments, General):
        return moments.reduced
    one = jnp.ones_like(moments.weight)
    p = model.degree + 1
    design = jnp.stack([jnp.stack([one, 0 * one]), jnp.stack([moments.mean_x, one])])
    targets = jnp.stack([moments.mean_y, moments.slope])[None, :p]
    return Reduced(jnp.stack([moments.weight, moments.spread])[:p], design[:p, :p], targets)


@jax.jit
def _merge_lines(a: Line, b: Line) -> Line:
    """Pool three slopes: each run's own, and the one between their means. Every term of `rss` is a square."""
    origin = jnp.where(a.weight > 0, a.origin, b.origin)
    weight = a.weight + b.weight
    share = ratio(b.weight, weight)
    run, rise = (b.origin - origin) + (b.mean_x - a.mean_x), b.mean_y - a.mean_y
    between = a.weight * share
    spread = a.spread + b.spread + between * run * run
    slope = ratio(a.spread * a.slope + b.spread * b.slope + between * run * rise, spread)
    misfit = a.spread * (a.slope - slope) ** 2 + b.spread * (b.slope - slope) ** 2 + between * (rise - slope * run) ** 2
    return Line(origin, weight, a.mean_x + share * run, spread, a.mean_y + share * rise, slope, a.rss + b.rss + misfit)


def _shifted(model: Model, design: Float[Array, "p rows *batch"], shift: Float[Array, "*batch"]) -> Array:
    """The design for x + shift, by the binomial theorem."""

    def column(at: int, power: int) -> Any:
        lower = range(power + 1)
        return sum(math.comb(power, k) * design[at - k] * shift[None] ** k for k in lower)

    return jnp.stack([column(at, power) for at, (_, power) in enumerate(model.terms)])
