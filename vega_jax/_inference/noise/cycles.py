"""Cycles in a series, found without knowing its breaks."""

import dataclasses
import itertools
import math
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Int

from vega_jax._inference import weighted_residuals
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._regression.model import LONG, Model
from vega_jax._regression.waves import waves
from vega_jax._series.axis import is_grid, typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.designs.blocks import Matrix, projected_out, regress
from vega_jax._series.season import YEAR, cycle_time, is_period, months_per_step, season_of
from vega_jax._series.series import Series
from vega_jax._series.task import Task

FEWEST_TIMES = 20
_MOST_TIMES = 1_000_000
_TESTED_TIMES = 20_000  # enough to confirm a cycle, if they are scattered over the series
MOST_CYCLES = 2  # such as a week and a year
FEWEST_REPEATS, FEWEST_CALENDAR_REPEATS = 6, 2.5
APART = 4.5  # the least ratio of two periods
LAGS = 3
FINE = 8  # frequencies of the periodogram for each of the usual ones
PEAKS, HIGHEST = 3, 100  # those that are tried, from among so many
MULTIPLES = (1, 2, 3, 4)  # a peak may be a harmonic
DRIFT = 0.25  # of a cycle over the whole series, within which a period may be rounded
LEEWAY = 1.6  # four standard errors of that drift, times the root of the peak's power over the mean
_SLIDE = 2  # rows
CLIP = 6  # median steps, beyond which a step is a jump or a spike
FALSE_ALARMS = 1e-3
_STRETCHES, _FEWEST_STRETCHES = 50, 4  # of the longest cycle, whose means show it; and of any other
_SUDDEN = 3  # times the steps two stretches away


class Cycles(NamedTuple):
    """Those that the model leaves out."""

    periods: tuple[float, ...]  # strongest first, in the units of the option `season`
    columns: Matrix  # their weighted waves


_known: weakref.WeakKeyDictionary[Series, dict[Model, Cycles]] = weakref.WeakKeyDictionary()


def of(task: Task) -> Cycles:
    """A task's cycles. They are found once, since the choice, the evidence and the warnings all ask."""
    series, known = task.series, _known.setdefault(task.series, {})
    if task.model not in known:
        periods = periods_in(task) if is_grid(series.x) and series.x_is_time and not series.structure.time else ()
        if periods and task.n > LONG:  # where scoring each fit with cycles too would double the time
            periods = _gradual(task, periods)
        waves = season_of(series.axis, series.x, periods).columns(series.axis, series.x)
        known[task.model] = Cycles(periods, waves * np.sqrt(series.weights))
    return known[task.model]


def why_unseen(series: Series) -> str | None:
    """What kept `periods_in` from looking for every cycle, if anything did."""
    if len(np.unique(series.x)) < FEWEST_TIMES:
        return f"it needs {FEWEST_TIMES} distinct x"
    if is_grid(series.x):
        return None
    if series.axis.dated:
        return "the dates are unevenly spaced, so only a day, a week and a year were tried"
    return "x is unevenly spaced, so no period could be tried"


def periods_in(task: Task) -> tuple[float, ...]:
    """The cycles that the model leaves out, strongest first. Where x is uneven, only the calendar's can be found."""
    series = task.series
    if task.n < FEWEST_TIMES:
        return ()
    months = months_per_step(series.axis, series.x)
    resid = weighted_residuals.unbroken(series, task.model)
    time, which = np.unique(cycle_time(series.axis, series.x, months), return_inverse=True)
    if len(time) < FEWEST_TIMES or resid.rss <= task.negligible_loss:
        return ()
    values = (np.bincount(which, resid.values) / np.bincount(which))[:_MOST_TIMES]
    time = time[:_MOST_TIMES] - time[0]
    calendar = calendar_of(months) if series.axis.dated else []
    known = series.season.periods
    values = _without_jumps(values)
    found: list[float] = []
    even = is_grid(series.x)
    while len(found) < MOST_CYCLES and (period := _strongest(time, values, calendar, [*known, *found], even)):
        found.append(period)
    enough = max(_TESTED_TIMES, int(np.searchsorted(time, 2 * max(found, default=0))))
    return tuple(period for period in found if is_period(series.axis, series.x[which < enough], period))


def residuals_beside(task: Task, resid: WeightedResiduals, cycles: Matrix) -> WeightedResiduals:
    """What a fit leaves once these waves are fitted too. A cycle pulls least squares' jumps off their rows, so those
    may move.
    """
    series, breaks, steady = task.series, resid.breaks, resid.without(cycles)
    if not len(cycles) or not len(breaks) or task.model.continuous or task.noise_sizes is not None:
        return steady
    eta = series.y - resid.values / np.sqrt(series.weights)
    moved = np.searchsorted(series.x, series.x[slid(task, breaks, eta, steady.values)])
    if (moved == breaks).all() or np.diff([0, *moved]).min() < 1:
        return steady
    other = weighted_residuals.at_breaks(series, task.model, moved, series.x[moved]).without(cycles)
    return min(steady, dataclasses.replace(other, parameters=steady.parameters), key=lambda own: own.rss)


def slid(task: Task, breaks: Int[Any, " breaks"], eta: Vector, steady: Vector) -> Int[Any, " breaks"]:
    """The rows near a fit's jumps that suit what it leaves beside the cycles. The series may be traced."""
    xp = task.xp
    lengths = xp.diff(breaks, prepend=0, append=task.n)
    near = xp.clip(breaks[:, None] + np.arange(-_SLIDE, _SLIDE), 0, task.n - 1)
    jumps = xp.diff(eta)[breaks - 1, None] * xp.sqrt(task.series.weights)[near]
    if_right = steady[near] - xp.where(near < breaks[:, None], jumps, 0)
    costs = xp.cumsum((if_right + jumps) ** 2 - if_right**2, 1)  # of rows that go left instead
    may_move = ((lengths == 0) | (lengths > 2 * _SLIDE)).all() & (breaks < task.n)
    return xp.where(may_move, breaks - _SLIDE + xp.pad(costs, [(0, 0), (1, 0)]).argmin(1), breaks)


def calendar_of(months: int) -> list[float]:
    """The periods that dates suggest."""
    return [12 / months] if months else [1.0, 7.0, YEAR]


def _without_jumps(values: Vector) -> Vector:
    steps = np.diff(values)
    limit = CLIP * np.median(np.abs(steps))
    return np.append(0, np.cumsum(np.clip(steps, -limit, limit))) if limit else values


def _gradual(task: Task, periods: tuple[float, ...]) -> tuple[float, ...]:
    """Without those that get most of their size from sudden steps, as when a machine is switched by a timer."""
    series = task.series
    time = cycle_time(series.axis, series.x, months_per_step(series.axis, series.x))
    width = max(max(periods) / _STRETCHES, typical_step(time))
    stretches, which = np.unique(np.round(time / width), return_inverse=True)
    steps = np.diff(np.bincount(which, weighted_residuals.unbroken(series, task.model).values) / np.bincount(which))
    sizes = abs(steps)
    nearby = np.maximum(np.roll(sizes, 2), np.roll(sizes, -2))
    sudden = (sizes > CLIP * np.median(sizes)) & (sizes > _SUDDEN * nearby)

    def is_gradual(period: float) -> bool:
        in_phase = steps * np.exp(2j * np.pi * stretches[1:] * width / period)
        return period < _FEWEST_STRETCHES * width or abs(in_phase[~sudden].sum()) > abs(in_phase.sum()) / 2

    return tuple(filter(is_gradual, periods))


def _strongest(time: Vector, values: Vector, calendar: list[float], known: list[float], even: bool) -> float | None:
    """The period whose waves add most surely to an autoregression with a trend and the known cycles."""
    step = typical_step(time)
    span = time[-1]

    def wave_columns(period: float, rows: Int[np.ndarray, " rows"]) -> Matrix:
        return np.array([wave.at(np, time[rows]) for wave in waves(period, period / step)])

    def base_columns(rows: Int[np.ndarray, " rows"]) -> Matrix:
        lagged = [values[rows - lag] for lag in range(1, LAGS + 1)]
        return np.vstack([np.ones(len(rows)), time[rows] / span, *lagged, *(wave_columns(p, rows) for p in known)])

    every = np.arange(LAGS, len(values))
    tested = np.sort(np.random.default_rng(0).choice(every, min(len(every), _TESTED_TIMES), replace=False))
    base, target = base_columns(tested), values[tested]
    coefficients = regress(base, target, np.ones(len(tested)))
    innovations = target - coefficients @ base
    if innovations @ innovations <= 1e-16 * (target @ target):
        return None

    def log_p(period: float) -> float:
        """Of the F test, counting the frequencies among which a period off the calendar was chosen."""
        columns = wave_columns(period, tested)
        spare = len(tested) - len(base) - len(columns)
        if spare < len(columns) / 2:
            return 0.0
        rest = projected_out(np.vstack([base, columns]), innovations)
        share = min(max(rest @ rest / (innovations @ innovations), 1e-16), 1)
        return _log_beta_tail(spare / 2, len(columns) / 2, share) + (0 if period in calendar else math.log(len(every)))

    natural = [p for p in calendar if 1.9 * step < p <= span / FEWEST_CALENDAR_REPEATS]
    peaks = _peaks(time[every], values[every] - coefficients @ base_columns(every), step) if even else []
    others = [p for p in peaks if 1.9 * step < p <= span / FEWEST_REPEATS]
    scores = {period: log_p(period) for period in [*natural, *others] if _is_new(period, known)}
    best = min(scores, key=scores.__getitem__, default=None)
    if best is None or scores[best] > math.log(FALSE_ALARMS):
        return None
    wholes = [p for p in natural if _is_new(p, known) and divides(best, p)]  # half a year is part of a yearly cycle
    return wholes[0] if wholes else best


def _is_new(period: float, known: list[float]) -> bool:
    """A period near a known one is that cycle, changing its size."""
    return all(max(period / other, other / period) > APART for other in known)


def divides(part: Any, whole: Any) -> Any:
    """Whether one period is a harmonic of another."""
    return (abs(np.array([*MULTIPLES, 6]) * part / whole - 1) < 0.02).any()


def _peaks(time: Vector, innovations: Vector, step: float) -> list[float]:
    """The periodogram's peaks and their multiples, as round numbers or whole steps where those keep the phase."""
    slots = np.append(0, np.cumsum(np.round(np.diff(time) / step))).astype(int)
    if slots[-1] > 4 * len(time):
        return []
    length = 2 * scipy.fft.next_fast_len(FINE * (slots[-1] + 1) // 2, real=True)
    power = np.abs(np.fft.rfft(np.bincount(slots, innovations), length)) ** 2
    power /= power.mean()
    periods = []
    time_step = (time[-1] - time[0]) / slots[-1]
    for top in itertools.islice(_tops(power, chance=math.log(len(time))), PEAKS):
        peak = length / _summit(power, top) * time_step
        tolerance = min(DRIFT, LEEWAY / math.sqrt(power[top])) * FINE / top
        for multiple in MULTIPLES:
            period = multiple * peak
            if multiple > 1 and len(waves(period, period / step)) <= len(waves(peak, peak / step)):
                break  # a long cycle has only a few harmonics, so its multiples would win by chance
            simple = [float(f"{period:.2g}"), round(period / step) * step]
            periods.append(float(f"{next((p for p in simple if abs(p / period - 1) < tolerance), period):.7g}"))
    return periods


def _tops(power: Vector, chance: float) -> Iterator[int]:
    """The peaks, highest first, that are over `chance` times the mean power, both overall and an octave either side.

    Breaks and wandering noise raise all the low frequencies, where a cycle raises one.
    """
    high = np.flatnonzero(power > chance)
    nearby = np.clip(high[:, None] + np.arange(-FINE // 2, FINE // 2 + 1), 0, len(power) - 1)
    tops = high[(high >= FEWEST_REPEATS * FINE) & (power[high] == power[nearby].max(1))]
    for top in tops[np.argsort(-power[tops])[:HIGHEST]]:
        if power[top] > chance * np.median(power[top // 2 : 2 * top : FINE // 2]) / math.log(2):
            yield top


def _summit(power: Vector, top: int) -> float:
    """Where a parabola through a peak and its neighbours is highest."""
    if top == len(power) - 1:
        return top
    left, centre, right = power[top - 1 : top + 2]
    return top + (right - left) / max(2 * (2 * centre - left - right), 1e-300)


def _log_beta_tail(a: float, b: float, share: float) -> float:
    """The log of the beta distribution function, by its leading term where that underflows."""
    if (tail := scipy.special.betainc(a, b, share)) > 1e-300:
        return math.log(tail)
    return a * math.log(share) + (b - 1) * math.log1p(-share) - math.log(a) - scipy.special.betaln(a, b)
