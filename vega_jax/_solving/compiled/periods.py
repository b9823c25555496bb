"""The cycles of a traced series, as `_inference.noise.cycles` finds them, but in fixed shapes.

A regression tests each period that the periodogram does not rule out.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import until_done, when
from vega_jax._inference.noise import cycles
from vega_jax._inference.noise.autoregression import Timeline
from vega_jax._regression import lstsq, waves
from vega_jax._series.axis import is_grid, typical_step
from vega_jax._series.designs import dense
from vega_jax._series.designs.blocks import unbroken_design
from vega_jax._series.designs.dense import Dense, Matrix
from vega_jax._series.task import Task

Times = Float[Array, " times"]
Periods = Float[Array, " periods"]  # 0 stands for none

_HOPE = 0.8  # standard deviations, by which the periodogram may understate a regression's evidence
_STANDS_OUT = 3.1  # the normal score of `FALSE_ALARMS`


class Clock(NamedTuple):
    """How a series' periods are counted."""

    time: Float[Array, " rows"]  # x, in the units of a period
    calendar: tuple[float, ...] = ()  # the periods that its dates suggest
    known: tuple[float, ...] = ()  # those that the model has


class _Cycle(NamedTuple):
    """The times of a series, and its values at them."""

    time: Times
    values: Times
    distinct: Int[Array, ""]
    step: Float[Array, ""]

    @property
    def tested(self) -> Bool[Any, " times"]:
        return (np.arange(len(self.time)) >= cycles.LAGS) & (np.arange(len(self.time)) < self.distinct)

    def waves(self, period: Any) -> Matrix:
        return wave_columns(self.time, period, self.step) * self.tested


def found_in(task: Task, times: Timeline, clock: Clock) -> Periods:
    """The periods that the model leaves out, strongest first."""
    series = task.series
    root, none = jnp.sqrt(series.weights), jnp.zeros(cycles.MOST_CYCLES, series.y.dtype)
    resid = unbroken_design(series, task.model).projected_out((series.y - series.y[0]) * root)

    def sought() -> Periods:
        time = clock.time[jnp.minimum(times.firsts, task.n - 1)] if times.has_ties else clock.time
        values = times.between(jnp, resid) / jnp.sqrt(jnp.maximum(times.counts, 1))
        steps, linked = jnp.diff(values), times.age[1:] >= 0
        limit = cycles.CLIP * _rough_median(abs(steps), linked)
        steps = jnp.where(limit > 0, jnp.clip(steps, -limit, limit), steps)
        own = _Cycle(time - time[0], jnp.append(0, jnp.cumsum(steps)), times.distinct, typical_step(time))
        known = jnp.asarray(clock.known, root.dtype)
        first = _strongest(own, clock.calendar, known)
        return jnp.stack(
            [first, when(first > 0, lambda: _strongest(own, clock.calendar, jnp.append(known, first)), 0.0)]
        )

    has_noise = (resid**2).sum() > task.negligible_loss
    return when(is_grid(series.x) & (times.distinct >= cycles.FEWEST_TIMES) & has_noise, sought, none)


def _rough_median(sizes: Times, counted: Bool[Array, " times"]) -> Float[Array, ""]:
    """To a part in 500, by halving the range of its logarithm. A sort would take six times as long."""
    largest = jnp.where(counted, sizes, 0).max()
    shares = jnp.where(counted, lstsq.ratio(sizes, largest), 1).astype(np.float32)
    bits, low = lax.bitcast_convert_type(shares, np.int32), jnp.int32(0)  # which are in the same order
    for shift in (26, 22, 18, 14):
        below = (bits < low + (np.arange(1, 16, dtype=np.int32) << shift)[:, None]).sum(1, dtype=np.int32)
        low += (2 * below <= counted.sum()).sum(dtype=np.int32) << shift
    return largest * lax.bitcast_convert_type(low, np.float32)


def wave_columns(time: Times, period: Any, step: Any) -> Matrix:
    """Those of `waves.waves`, and then zeros."""
    angles = 2 * np.pi * (time / jnp.where(period > 0, period, 1) % 1)
    first = jnp.stack([jnp.cos(angles), jnp.sin(angles)])

    def next_harmonic(own: Array, _: None) -> tuple[Array, Array]:  # far quicker than more sines
        return jnp.stack([own[0] * first[0] - own[1] * first[1], own[0] * first[1] + own[1] * first[0]]), own

    both = lax.scan(next_harmonic, first, length=waves.MOST_WAVES // 2)[1].reshape(-1, len(time))
    return both * (np.arange(len(both)) < wave_count(period, step))[:, None]


def wave_count(period: Any, step: Any) -> Int[Array, "*periods"]:
    return jnp.where(period > 0, waves.count(jnp, period / step), 0)


def _strongest(own: _Cycle, calendar: tuple[float, ...], known: Periods) -> Float[Array, ""]:
    """The period whose waves add most surely to an autoregression with a trend and the known cycles; or 0."""
    span, tested = own.time[-1], own.tested
    lagged = [jnp.roll(own.values, lag) for lag in range(1, cycles.LAGS + 1)]
    base = jnp.stack([jnp.ones_like(own.time), own.time / span, *lagged]) * tested
    free = tested.sum() - len(base) - wave_count(known, own.step).sum()
    base = jnp.concatenate([base, *map(own.waves, known)])
    target = own.values * tested
    innovations = Dense(base).projected_out(target)
    squares = (innovations**2).sum()
    spectrum = _Spectrum.of(own, innovations)
    natural = jnp.asarray(calendar, span.dtype)
    natural *= (natural > 1.9 * own.step) & (natural <= span / cycles.FEWEST_CALENDAR_REPEATS) & _is_new(natural, known)
    tops = spectrum.tops(jnp.log(tested.sum()))

    def best_of_all() -> Float[Array, ""]:
        others = spectrum.periods(tops, own.step)
        usable = (others > 1.9 * own.step) & (others <= span / cycles.FEWEST_REPEATS) & _is_new(others, known)
        periods = jnp.concatenate([natural, (others * usable).ravel()])
        masking = _masking(own, base, jnp.concatenate([natural, others[:, 0]]))
        masking = jnp.concatenate([masking[: len(natural)], masking[len(natural) :].repeat(others.shape[1])])
        looks = jnp.where((periods[:, None] == natural).any(1), 0, jnp.log(tested.sum()))  # among which it was chosen
        needed = jnp.sqrt(_STANDS_OUT**2 + 1.85 * looks) - _HOPE
        hopeful = (periods > 0) & (spectrum.evidence(periods, own.step, masking, free) > needed)

        def test(_: Any, now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            untested, scores = now
            at = untested.argmax()
            rest = Dense(jnp.concatenate([base, own.waves(periods[at])])).projected_out(innovations)
            score = _log_p((rest**2).sum() / squares, wave_count(periods[at], own.step), free) + looks[at]
            untested = untested.at[at].set(False)
            return (untested, scores.at[at].set(score)), ~untested.any()

        scores = jnp.zeros_like(periods)
        scores = when(hopeful, lambda: until_done(jnp, test, (hopeful, scores), len(periods))[1], scores)
        best = periods[scores.argmin()]
        for whole in natural[::-1]:  # half a year is part of a yearly cycle
            best = jnp.where((whole > 0) & cycles.divides(periods[scores.argmin()], whole), whole, best)
        return jnp.where(scores.min() <= math.log(cycles.FALSE_ALARMS), best, 0)

    is_noise = squares > max(1e-16, 1e4 * jnp.finfo(span.dtype).eps ** 2) * (target**2).sum()
    return when(is_noise & ((tops > 0).any() | (natural > 0).any()), best_of_all, 0 * span)


def _is_new(periods: Array, known: Periods) -> Bool[Array, "*periods"]:
    ratios = periods[..., None] / known
    return ((ratios > cycles.APART) | (ratios < 1 / cycles.APART)).all(-1)


def _masking(own: _Cycle, base: Matrix, periods: Periods) -> Periods:
    """The factor by which the lags shrink each period's power. They can all but cancel one clean wave."""
    angles = (2 * np.pi * (own.time / jnp.where(periods > 0, periods, 1)[:, None] % 1)).astype(np.float32)
    pairs = jnp.concatenate([jnp.cos(angles), jnp.sin(angles)]).astype(base.dtype) * own.tested
    left = pairs - lstsq.dot(dense.coefficients(base, pairs), base)
    whole, left = ((values**2).sum(1).reshape(2, -1).sum(0) for values in (pairs, left))
    return whole / jnp.maximum(left, 1e-9 * whole)


def _log_p(share: Array, columns: Array, free: Array) -> Array:
    """Of the F test, by the leading term of the beta distribution where that underflows."""
    a, b, share = (free - columns) / 2, columns / 2, jnp.clip(share, 1e-16, 1 - 1e-6)
    tail = special.betainc(jnp.maximum(a, 0.5), b, share)
    leading = a * jnp.log(share) + (b - 1) * jnp.log1p(-share) - jnp.log(a) - special.betaln(a, b)
    return jnp.where(a < b / 2, 0, jnp.where(tail > 1e-30, jnp.log(tail), leading))


class _Spectrum(NamedTuple):
    """A periodogram, over its mean."""

    power: Float[Array, " frequencies"]
    fine: Float[Array, ""]  # frequencies for each of the usual ones
    longest: Float[Array, ""]  # the period of the first after 0

    @classmethod
    def of(cls, own: _Cycle, innovations: Times) -> "_Spectrum":
        wanted, lags = (cycles.FINE - 1) * len(own.time), cycles.LAGS
        length = min(factor << (wanted // factor).bit_length() for factor in (1, 3, 5))  # for a quick transform
        slots = jnp.append(0, jnp.cumsum(jnp.round(jnp.diff(own.time[lags:]) / own.step))).astype(np.int32)
        values = (innovations[lags:] / abs(innovations).max()).astype(np.float32)
        waves = jnp.fft.rfft(jnp.zeros(length, np.float32).at[slots].add(values, mode="drop", indices_are_sorted=True))
        power = waves.real**2 + waves.imag**2
        power *= (slots[-1] <= 4 * (own.distinct - lags)) / power.mean()
        return cls(power, length / (slots[-1] + 1), length * (own.time[-1] - own.time[lags]) / slots[-1])

    def tops(self, chance: Array) -> Int[Array, " peaks"]:
        """The highest peaks that are over `chance` times the mean power, overall and an octave either side; then 0."""
        power, index = self.power, np.arange(len(self.power), dtype=np.int32)
        beside = jnp.pad(power, 1)
        high = (power > chance) & (power >= jnp.maximum(beside[:-2], beside[2:]))
        high &= index >= cycles.FEWEST_REPEATS * self.fine

        def next_highest(_: Any, now: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            high, tops = now
            top = jnp.where(high, power, 0).argmax().astype(np.int32)
            nearby = (top // 2 <= index) & (index < 2 * top)
            stands_out = 2 * (nearby & (chance * power < math.log(2) * power[top])).sum() > nearby.sum()
            tops = tops.at[(tops > 0).sum()].set(top * stands_out)
            high &= abs(index - top) > self.fine / 2
            return (high, tops), (tops[-1] > 0) | ~high.any()

        none = np.zeros(cycles.PEAKS, np.int32)
        return when(high, lambda: until_done(jnp, next_highest, (high, none), cycles.HIGHEST)[1], none)

    def periods(self, tops: Int[Array, " peaks"], step: Array) -> Float[Array, "peaks multiples"]:
        """The peaks and their multiples, as round numbers or whole steps where those keep the phase."""
        at = jnp.maximum(tops, 1)
        left, centre, right = (self.power.at[at + shift].get(mode="clip") for shift in (-1, 0, 1))
        summit = at + (at < len(self.power) - 1) * lstsq.ratio(right - left, 2 * (2 * centre - left - right))
        periods = (self.longest / summit)[:, None] * np.array(cycles.MULTIPLES)
        tolerance = (jnp.minimum(cycles.DRIFT, cycles.LEEWAY / jnp.sqrt(centre)) * self.fine / at)[:, None]
        digit = 10 ** (jnp.floor(jnp.log10(periods)) - 1)
        simplest = periods
        for unit in (step, digit):
            simple = jnp.round(periods / unit) * unit
            simplest = jnp.where(abs(simple / periods - 1) < tolerance, simple, simplest)
        counts = wave_count(periods, step)
        # A long cycle has only a few harmonics, so its multiples would win by chance.
        has_more = jnp.cumprod((counts > counts[:, :1]) | (np.arange(counts.shape[1]) == 0), 1)
        return simplest * has_more * (tops > 0)[:, None]

    def evidence(self, periods: Periods, step: Array, masking: Periods, free: Array) -> Periods:
        """Roughly the normal score of each period's F test, by Wilson and Hilferty's cube root."""
        columns = jnp.maximum(wave_count(periods, step), 1)
        harmonics = np.arange(1, waves.MOST_WAVES // 2 + 1)
        at = jnp.round(self.longest / jnp.where(periods > 0, periods, 1)[:, None] * harmonics).astype(np.int32)
        powers = self.power.at[at].get(mode="clip") * jnp.clip(columns[:, None] - 2 * (harmonics - 1), 0, 2)
        share = jnp.minimum(powers.sum(1) * masking / free, 1 - 1e-6)
        spread = 2 / (9 * columns)
        return (jnp.cbrt(-(free - columns / 2) * jnp.log1p(-share) / columns) - 1 + spread) / jnp.sqrt(spread)
