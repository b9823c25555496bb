"""Seasons on the user's axis, where a period counts days, or calendar steps for monthly and quarterly dates."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from vega_jax._regression.model import LONG
from vega_jax._regression.waves import Wave, waves
from vega_jax._series.axis import Axis, typical_step
from vega_jax._series.calendars import days_since
from vega_jax._series.columns import Vector

YEAR = 365.25
ABOUT_A_YEAR = 360  # from which a period is in days, even where dates are monthly
MONTHLY = 27.5  # days between rows, from which periods count months
SHORTEST_PERIOD = 1.75  # steps of x

_REPEATS = 10  # the start of a long series shows which waves are independent, if it holds so many cycles
_NEARLY_A_STEP = 0.75


@dataclasses.dataclass(frozen=True)
class Season:
    """Columns that are independent on the fitted rows, and average 0 over a cycle."""

    waves: tuple[Wave, ...] = ()
    means: tuple[float, ...] = ()
    start: float = 0.0  # where every cycle has phase 0
    months: int = 0  # in one step of a period; 0 where periods are in x's own units
    searched: bool = False  # whether its periods, if any, were found by season="auto"

    def columns(self, axis: Axis, x: Vector) -> Float[np.ndarray, "waves n"]:
        """The seasonal design at x."""
        if not self.waves:
            return np.zeros((0, len(x)))
        time = cycle_time(axis, x, self.months) - self.start
        return np.stack([wave.at(np, time) - mean for wave, mean in zip(self.waves, self.means)])

    def is_unseen(
        self, axis: Axis, fitted: Vector, members: list[Bool[np.ndarray, " n"]], x: Vector
    ) -> Bool[np.ndarray, "groups new"]:
        """Whether x is at a step of a cycle that has a free effect but no fitted row, as a Sunday among weekdays."""
        found = np.zeros((len(members), len(x)), bool)
        if not self.waves:
            return found
        old, new = (cycle_time(axis, own, self.months) - self.start for own in (fitted, x))
        step = typical_step(np.sort(old))
        for period, (group, rows) in itertools.product(self.periods, enumerate(members)):
            seen = np.unique(phases(np, old[rows], period))
            turns = np.array([wave.harmonic * period / wave.period for wave in self.waves])
            if len(seen) <= 1 + np.isclose(turns, turns.round()).sum():  # another period may hold some of its waves
                distances = abs((new[:, None] - seen + period / 2) % period - period / 2)
                found[group] |= distances.min(1, initial=np.inf) > _NEARLY_A_STEP * step
        return found

    @property
    def periods(self) -> tuple[float, ...]:
        return tuple(dict.fromkeys(wave.period for wave in self.waves))

    @property
    def names(self) -> list[str]:
        """A name for each column."""
        return [f"season {wave.period:g} {'sin' if wave.sine else 'cos'} {wave.harmonic}" for wave in self.waves]

    def describe(self, axis: Axis) -> str:
        """The periods, with their unit."""
        unit = {0: f" {axis.unit}s" if axis.unit else "", 1: " months", 3: " quarters"}.get(self.months, " steps")
        return " and ".join(f"{period:g}{unit}" for period in self.periods)


def season_of(axis: Axis, x: Vector, periods: tuple[float, ...], harmonics: tuple[int, ...] = ()) -> Season:
    """The columns for these periods on sorted x, with so many harmonics of each, or else the usual number."""
    if not periods:
        return Season()
    months = months_per_step(axis, x)
    time = np.unique(cycle_time(axis, x, months))
    step = typical_step(time)
    start, time = float(time[0]), time - time[0]
    seen = time[:LONG] if _REPEATS * max(periods) < time[:LONG][-1] else time
    kept, means, basis = [], [], [np.full(len(seen), len(seen) ** -0.5)]
    for period, wanted in itertools.zip_longest(periods, harmonics):
        if months and period >= ABOUT_A_YEAR:
            period = round(period / YEAR * 12) / months
        if period < SHORTEST_PERIOD * step or period > time[-1]:
            raise ValueError(
                f"season={period:g} must lie between two steps of x ({2 * step:g}) and its whole span ({time[-1]:g}); "
                "a period is in x's units: seconds of elapsed time, days of dates, or their months or quarters"
            )
        cycles = [days for days in (1, 7, YEAR) if abs(period * step / days - 1) < 0.01]
        if axis.origin is not None and not months and abs(step - 1) > 0.1 and cycles and period not in (1, 7):
            raise ValueError(
                f"season={period:g} would mean {period:g} days, not rows; for that cycle use season={cycles[0]:g}"
            )
        seen_phases = np.unique(phases(np, time, period))
        if wanted and 2 * wanted > round(period / step):
            raise ValueError(
                f"harmonics={wanted} is too many: a cycle of {round(period / step)} steps has at most half as many"
            )
        for wave in waves(period, period / step, wanted):
            column = wave.at(np, seen)
            for unit in basis:
                column = column - (column @ unit) * unit
            if column @ column > 1e-6 * len(seen):
                basis.append(column / np.sqrt(column @ column))
                kept.append(wave)
                means.append(round(float(wave.at(np, seen_phases).mean()), 7))
    return Season(tuple(kept), tuple(means), start, months)


def phases(xp: Any, time: Vector, period: float) -> Vector:
    """How far into its cycle each time is, rounded so that equal ones compare so."""
    return xp.round(time % period / period, 9) % 1 * period


def is_period(axis: Axis, x: Vector, period: float) -> bool:
    """Whether `season_of` would take it."""
    try:
        return bool(season_of(axis, x, (period,)).waves)
    except ValueError:
        return False


def months_per_step(axis: Axis, x: Vector) -> int:
    """The months between rows where dates are monthly or sparser; otherwise 0."""
    if axis.origin is None or typical_step(x) < MONTHLY:
        return 0
    steps = np.diff(cycle_time(axis, np.unique(x), 1)).astype(int)
    return int(np.gcd.reduce(steps)) if steps.min() > 0 else 0


def cycle_time(axis: Axis, x: Vector, months: int) -> Vector:
    """x in the units of a period, on the local clock."""
    if axis.origin is None or not (months or axis.origin.tz):
        return x
    clock = axis.clock(x)
    if months:
        return np.asarray(12 * clock.year + clock.month, float) / months
    return days_since(axis.origin.tz_localize(None), clock)
