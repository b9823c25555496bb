"""The one model of the noise, and the likelihood of some fits under it.

The noise is an autoregression whose size may drift along x, with normal or Student-t innovations, and the rows of
one x may share some. Each part stays only if it lowers BIC, so plain noise gives the plain likelihood.

All is in fixed shapes, with a first axis for the fits. `xp` is `numpy`, or `jax.numpy` under `vmap` over series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._common.arrays import until_done, when
from vega_jax._inference.noise import autoregression
from vega_jax._inference.noise.autoregression import Partials, Timeline
from vega_jax._inference.noise.noise_shape import FEWEST, Grain, Shape, Student, best_shape

Stack = Float[Any, "fits rows"]

PERSISTENT = 0.5  # an autocorrelation from which the noise could swallow breaks
NEAR_UNIT_ROOT = 0.9  # and one from which it could be a random walk

_LARGEST_STEP = 3  # times the mean one
_SLOPE_BIAS = 4  # rows: what each fitted slope takes from the autocorrelation of a walk, times n


class Noise(NamedTuple):
    """The noise about each of some fits, or about one."""

    deviance: Float[Any, "*fits"]  # -2 log likelihood
    parameters: Int[Any, "*fits"]  # besides one variance
    partials: Partials
    shared: Bool[Any, "*fits"]  # whether the rows of one x have noise in common
    shape: Shape  # the same for all

    @property
    def dependent(self) -> Bool[Any, "*fits"]:
        return (self.partials != 0).any(-1) | self.shared

    @property
    def autocorrelation(self) -> Float[Any, "*fits"]:
        return autoregression.autocorrelation(self.partials)

    def at(self, fit: Int[Any, ""] | int) -> "Noise":
        return Noise(self.deviance[fit], self.parameters[fit], self.partials[fit], self.shared[fit], self.shape)


class Whitened(NamedTuple):
    """Residuals over the noise's sizes, and what a step of generalised least squares needs."""

    residuals: Stack
    noise: Noise
    innovations: Stack
    weights: Stack


class Fits(NamedTuple):
    """Some fits of one series."""

    residuals: Stack  # weighted, and 0 at the padding
    parameters: Int[Any, " fits"]  # the coefficients and the breaks
    fixed: Int[Any, " fits"]  # of those, the coefficients that no break changes
    least_variance: Float[Any, ""]  # below which all is rounding


Refit = Callable[[Whitened, Bool[Any, " fits"]], Stack]  # the residuals, after that step for the fits that need it


def shape_beside(
    xp: Any, times: Timeline, fits: Fits, which: Int[Any, ""], bounds: Int[Any, " segments+1"], grain: Grain = float
) -> Shape:
    """The size and tails of the innovations about one of the fits, which has these bounds.

    Among few x, noise that their rows share could stand in for any break. So it must show beside this fit.
    """
    one = Fits._make([*(own[which][None] for own in fits[:-1]), fits.least_variance])
    _, noise, innovations, _ = _whitened(xp, times, one, Shape(xp.ones(len(times.index))), None)
    is_noise = (one.residuals**2).sum() > times.n * fits.least_variance
    counted = xp.where(noise.shared[0], times.leading(xp), times.real(xp)) & is_noise
    return best_shape(xp, innovations[0], counted, bounds, grain)._replace(may_share=noise.shared[0] | ~times.are_few)


def about_each(xp: Any, times: Timeline, fits: Fits, shape: Shape, refit: Refit, held: Partials | None = None) -> Noise:
    """The best autoregression about each fit, or the one that is `held`, with the coefficients refitted under it."""
    found = _whitened(xp, times, fits._replace(residuals=fits.residuals / shape.sizes), shape, held)
    is_level = (shape.sizes == 1).all()
    is_plain = ~found.noise.dependent & is_level & ~shape.heavy
    # Sizes that step at the breaks would let a refit use a walk's offset in place of those, at no charge.
    may_refit = is_level | shape.drifts | (found.noise.autocorrelation < NEAR_UNIT_ROOT)

    def step(number: Any, found: Whitened) -> tuple[Whitened, Bool[Any, ""]]:
        needed = may_refit & ~is_plain
        residuals = when(needed, lambda: refit(found, needed), found.residuals)
        moved = residuals != found.residuals
        found = when(moved, lambda: _whitened(xp, times, fits._replace(residuals=residuals), shape, held), found)
        return found, ~shape.heavy  # heavy tails change the weights, and so take a second step

    return until_done(xp, step, found, 2).noise


def of_steps(xp: Any, times: Timeline, residuals: Float[Any, " rows"], starts: Bool[Any, " rows"], degree: Any) -> Any:
    """The lag-1 autocorrelation, from the steps within segments, which a fit changes little (Chakar et al., 2017).

    Those of independent noise alternate, and those of a random walk do not. The largest are clipped.
    """
    series = times.between(xp, residuals) / xp.sqrt(xp.maximum(times.counts, 1))
    within = ~starts[xp.minimum(times.firsts[1:], times.n - 1)] & (times.age[1:] > 0)
    steps = (series[1:] - series[:-1]) * within
    mean = abs(steps).sum() / xp.maximum(within.sum(), 1)
    steps = xp.clip(steps / xp.where(mean > 0, mean, 1), -_LARGEST_STEP, _LARGEST_STEP)
    later, earlier = steps[1:] * within[:-1], steps[:-1] * within[1:]
    estimate = ((later + earlier) ** 2).sum() * 2 / ((later**2 + earlier**2).sum() + 1e-30) - 1
    return xp.clip(xp.where(mean > 0, estimate, 0) + _SLOPE_BIAS * degree * (starts.sum() + 1) / times.distinct, 0, 1)


def _whitened(xp: Any, times: Timeline, fits: Fits, shape: Shape, held: Partials | None) -> Whitened:
    """Under the form with the lowest BIC: independent, an autoregression, or shared by the rows of one x alone."""
    residuals, real, leading = fits.residuals, times.real(xp), times.leading(xp)
    present = (leading * shape.presence).sum()
    is_noise = (residuals**2).sum(-1, keepdims=True) > times.n * fits.least_variance
    if held is None:
        partials = unbiased(xp, times, fits, times.partials(xp, times.between(xp, residuals)))
        partials, order = autoregression.of_best_order(xp, partials * is_noise, present)
    else:
        partials, order = held * is_noise, (held != 0).sum() * is_noise[:, 0]
    may_share = shape.may_share & (times.n - times.distinct >= FEWEST) & is_noise[:, 0]
    of_sizes = 2 * (xp.log(shape.sizes) * real).sum()

    def judged(innovations: Stack, counted: Bool[Any, " rows"], floor: Any) -> tuple[Any, Stack, Any]:
        squares, presence = innovations**2 * counted, counted * shape.presence
        student = Student.of(xp, squares, presence, shape.tails, floor)
        weights = 1 if xp is np and not shape.heavy else student.weights(xp, squares)
        return student.deviance(xp, squares, presence), weights * counted / student.variance, student.variance

    def form(partials: Partials, order: Any, shared: Any, innovations: Stack, log_determinant: Any) -> Whitened:
        deviance, weights, _ = judged(innovations, real, fits.least_variance)

        def in_two_parts() -> tuple[Any, Stack]:
            """The contrasts have one variance, and the times' means another."""
            within, of_contrasts, variance = judged(innovations, real & ~leading, fits.least_variance)
            floor = xp.where(times.shows_its_noise(fits.parameters)[:, None], fits.least_variance, variance)
            between, of_means, _ = judged(innovations, leading, floor)
            both = xp.where(shared[:, None], of_contrasts + of_means, weights)
            return xp.where(shared, within + between, deviance), both

        deviance, weights = when(times.has_ties and shared, in_two_parts, (deviance, weights))
        count = order + shared + shape.parameters
        noise = Noise(deviance + of_sizes - 2 * log_determinant, count, partials, shared, shape)
        return Whitened(residuals, noise, innovations, weights)

    def better(one: Whitened, other: Whitened) -> Whitened:
        wins = other.noise.dependent & (bic(xp, times, other.noise) < bic(xp, times, one.noise))

        def either(*pair: Any) -> Any:
            return xp.where(wins.reshape(-1, *[1] * (pair[0].ndim - 1)), pair[1], pair[0])

        noise = Noise._make([*map(either, one.noise[:-1], other.noise[:-1]), shape])
        return Whitened(residuals, noise, *map(either, one[2:], other[2:]))

    def rival(best: Whitened, partials: Partials, order: Any, shared: Any) -> Callable[[], Whitened]:
        return lambda: better(best, form(partials, order, shared, *times.whiten(xp, residuals, partials)))

    none = 0 * partials
    best = form(none, 0 * order, np.zeros(len(order), bool), residuals, 0)
    best = when(times.has_ties and may_share, rival(best, none, 0 * order, may_share), best)
    return when(order > 0, rival(best, partials, order, may_share & (order > 0)), best)


def unbiased(xp: Any, times: Timeline, fits: Fits, partials: Partials) -> Partials:
    """Spare breaks leave residuals that alternate, and an autoregression that believed them would call for more."""
    bias = 2 * (fits.parameters - fits.fixed)[:, None] / times.distinct
    return xp.where(partials < 0, xp.minimum(partials + bias * (1 + partials), 0), partials)


def bic(xp: Any, times: Timeline, noise: Noise) -> Float[Any, "*fits"]:
    """The deviance, with the noise's own parameters charged."""
    return noise.deviance + noise.parameters * xp.log(times.n)
