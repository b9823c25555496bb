"""`criterion="auto"`: the score of each candidate fit of a series. The lowest wins.

A score is a deviance under one noise, plus a penalty for the breaks. Where that noise is persistent it could swallow
any break, so the deviance is also taken as a plot shows it.

Like the noise's model, all is in fixed shapes. `xp` is `numpy`, or `jax.numpy` under `vmap` over series.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._common.arrays import products, sums_between, when
from vega_jax._inference.noise import noise
from vega_jax._inference.noise.autoregression import Partials, Timeline
from vega_jax._inference.noise.noise import PERSISTENT, Fits, Noise
from vega_jax._inference.noise.noise_shape import Shape

Scores = Float[Any, " fits"]
Fit = Int[Any, ""]  # which of the candidates
About = Callable[[Shape, Partials | None], Noise]  # `noise.about_each` of them, given its `shape` and `held`

PLACE = 1.5  # the penalty for a break's place, in ln n
GENEROUS = 0.5  # of the penalty
# Discounts for many breaks. Beside wandering noise they are one hypothesis, and should not each pay as if alone.
_STRICT, _LENIENT = 0.3, 2.0

_FEWEST = 3  # independent rows in a segment; a random walk that is cut up has about one
_PLOT_POINTS, _PLOT_SEGMENTS = 300, 10
_PLOT_CORRELATION = 0.6
_PLOT_SHARE = 0.01  # of y's variance, at 100 points; more points on a smooth curve show little more


class Candidates(NamedTuple):
    """Fits with various breaks. Where the series has cycles, each is there without them and with them."""

    fits: Fits
    starts: Bool[Any, "fits rows"]  # of segments, but for the first
    waves: Int[Any, " fits"]  # the cycles' columns, which count among the parameters
    added: int  # the coefficients that a break adds
    degree: int
    spread: Float[Any, ""]  # y's variance, in the units of the residuals
    negligible: Float[Any, ""]  # the variance of a fit that is perfect, and not just within y's last digit

    @property
    def breaks(self) -> Int[Any, " fits"]:
        return self.starts.sum(-1)


class Verdict(NamedTuple):
    """What the rule makes of them. A candidate that may not be chosen has an infinite score."""

    scores: Scores
    by_plot: Bool[Any, ""]  # whether those are the plot's
    wanders: Bool[Any, ""]  # whether the winner by the noise is only a path cut into pieces
    by_noise: Scores  # under the pilot's autoregression
    jointly: Scores  # each under its `own`, with the lenient penalty; all are finite
    own: Noise


def penalties(
    xp: Any, breaks: Int[Any, "*fits"], parameters: Int[Any, "*fits"], added: int, n: Any, discount: float = _STRICT
) -> Float[Any, "*fits"]:
    """About (`PLACE` + `added`) ln n a break; less if there are many, and more if a fit leaves few rows free."""
    each = (PLACE + added) * xp.log(n) - discount * xp.log((breaks + 3) / 4)
    halfway = parameters - (breaks - 1) * (added + 1) / 2  # from one break to all
    return breaks * each * (1 + (halfway + 2) / xp.maximum(n - parameters, 0.5))


def surcharge(xp: Any, shape: Shape) -> Float[Any, ""]:
    """What penalties are multiplied by under heavy tails. Those tend to come in bursts, which the model lacks."""
    return 1 + 2 / shape.degrees(xp)


def generous(xp: Any, deviances: Scores, breaks: Int[Any, " fits"], added: int, n: Any) -> Fit:
    """The fit with every break that may count, from deviances that take the noise as independent."""
    return (deviances + GENEROUS * breaks * (PLACE + added) * xp.log(n)).argmin()


def independent_rows(n: Any, autocorrelation: Any) -> Any:
    """How many rows of independent noise would tell as much about a mean."""
    return n * (1 - autocorrelation) / (1 + autocorrelation)


def judge(
    xp: Any, times: Timeline, given: Candidates, generous: Fit, shape: Shape, about: About, pilot: Fit | None = None
) -> Verdict:
    """Score them all under one noise: with the `shape` and cycles beside the generous fit, and the pilot's correlation.

    Unless it is named, the pilot is the best fit when each has an autoregression of its own.
    """
    breaks, cyclic = given.breaks, given.waves > 0
    shape = shape.for_comparing(xp, times.real(xp))
    own = about(shape, None)
    jointly, strictly = (noise.bic(xp, times, own) + _charges(xp, given, times.n, d) for d in (_LENIENT, _STRICT))
    has_cycles = cyclic[_best_of(xp, jointly, breaks == breaks[generous])]
    allowed = cyclic == has_cycles  # or else a cycle could stand in for evenly spaced breaks

    # The lenient penalty settles whether there are few breaks or many, and the strict one how many.
    leniently = breaks[_best_of(xp, jointly, allowed)]
    rivals = (2 * breaks > leniently) | (breaks == leniently) if pilot is None else breaks == breaks[pilot]
    pilot = _best_of(xp, strictly, allowed & rivals)
    held = when(own.partials != 0, lambda: about(shape, own.partials[pilot]), own)
    by_noise = noise.bic(xp, times, held) + _charges(xp, given, times.n, _STRICT, surcharge(xp, shape))
    lost_already = by_noise[pilot] + abs(strictly - strictly[pilot])
    by_noise = xp.where(breaks > breaks[pilot], xp.maximum(by_noise, lost_already), by_noise)
    by_noise = xp.where(allowed, by_noise, np.inf)

    best = by_noise.argmin()
    wanders = _wanders(xp, times, given, best, shape)
    persistent = wanders | (own.autocorrelation[pilot] > PERSISTENT)
    verdict = Verdict(by_noise, persistent, wanders, by_noise, jointly, own)

    def beside_the_plot() -> Verdict:
        as_shown = xp.where(breaks < _PLOT_SEGMENTS, _as_shown(xp, times, given), np.inf)
        by_plot = (wanders | (breaks[as_shown.argmin()] > breaks[best])) & (breaks.min() < _PLOT_SEGMENTS)
        return verdict._replace(scores=xp.where(by_plot, as_shown, by_noise), by_plot=by_plot)

    return when(persistent, beside_the_plot, verdict)


def _best_of(xp: Any, scores: Scores, among: Bool[Any, " fits"]) -> Fit:
    return xp.where(among, scores, np.inf).argmin()


def _charges(xp: Any, given: Candidates, n: Any, discount: float, factor: Any = 1) -> Scores:
    of_breaks = penalties(xp, given.breaks, given.fits.parameters, given.added, n, discount)
    return factor * of_breaks + given.waves * xp.log(n)


def _wanders(xp: Any, times: Timeline, given: Candidates, fit: Fit, shape: Shape) -> Bool[Any, ""]:
    """Whether this fit leaves no noise that crosses it again and again in each segment, but a smooth path or a walk."""
    residuals, starts = given.fits.residuals[fit], given.starts[fit]
    variance = products(xp, residuals, residuals) / times.n
    left = residuals / shape.sizes * (variance > given.fits.least_variance)  # rounding has patterns of its own
    autocorrelation = noise.of_steps(xp, times, left, starts, given.degree)
    has_few = independent_rows(times.distinct, autocorrelation) < _FEWEST * (starts.sum() + 1)
    return (variance > given.negligible) & (autocorrelation > PERSISTENT) & has_few


def _as_shown(xp: Any, times: Timeline, given: Candidates) -> Scores:
    """By what a plot shows: a few hundred points, little autocorrelation, nothing finer than a tenth of y's spread."""
    bounds = xp.minimum(xp.arange(_PLOT_POINTS + 1) * -(-times.n // _PLOT_POINTS), times.n)
    counts = bounds[1:] - bounds[:-1]
    points = (counts > 0).sum()
    values = sums_between(xp, given.fits.residuals, bounds) / xp.maximum(counts, 1)
    squares, lagged = products(xp, values, values), products(xp, values[:, 1:], values[:, :-1])
    correlation = xp.clip(lagged / xp.where(squares > 0, squares, 1), 0, _PLOT_CORRELATION)
    innovations = (values[:, 1:] - correlation[:, None] * values[:, :-1]) * (counts[1:] > 0)
    squares = products(xp, innovations, innovations) + (1 - correlation**2) * values[:, 0] ** 2
    floor = _PLOT_SHARE * xp.sqrt(points / 100) * given.spread + given.negligible
    deviances = points * xp.log(squares / points + floor) - xp.log(1 - correlation**2)
    return deviances + _charges(xp, given, points, _STRICT)
