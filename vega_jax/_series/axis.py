"""The x axis: numbers, dates as days since the first, or elapsed time as seconds."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from vega_jax._common.arrays import median, module_of, when
from vega_jax._series.calendars import as_dates, as_seconds, days_since
from vega_jax._series.columns import Vector, as_numbers, name_of

_TWO_WEEKS = 14  # days
_NANOSECOND_DAYS = 100_000  # nearly the 292 years that 64 bits of nanoseconds span


@dataclasses.dataclass(frozen=True)
class Axis:
    """How x becomes a number. `origin` is the first date, if x holds dates."""

    origin: pd.Timestamp | None = None
    name: str = "x"
    elapsed: bool = False  # whether x holds durations

    @classmethod
    def of_some_dates(cls) -> "Axis":
        """For a traced series, of which it matters only that x holds dates."""
        return cls(pd.Timestamp(0))

    @property
    def dated(self) -> bool:
        return self.origin is not None

    @property
    def unit(self) -> str:
        """What a step of 1 is; nothing for plain numbers."""
        return "day" if self.dated else "second" if self.elapsed else ""

    def numbers(self, x: Any, option: str = "x") -> Vector:
        """Values of x, or of another option, on this axis."""
        if self.elapsed:
            spelt = all(isinstance(value, str) for value in x)
            if (seconds := as_seconds(pd.to_timedelta(x) if spelt else x)) is None:
                raise ValueError(
                    f"the fit was made on elapsed time, so {option} must hold durations too, such as '0:16:02'"
                )
            return seconds
        dates = as_dates(x)
        if self.origin is None:
            if dates is not None:
                raise ValueError(f"{option} holds dates, but the fit was made on numbers; pass numbers")
            return as_numbers(option, x)
        if dates is None and pd.api.types.infer_dtype(np.ravel(np.asarray(x, object))) == "string":
            dates = _spelt_dates(option, x)
        if dates is None:
            raise ValueError(f"the fit was made on dates, so {option} must hold dates too")
        if dates.tz is None and self.origin.tz is not None:
            dates = dates.tz_localize(self.origin.tz)
        if dates.tz is not None and self.origin.tz is None:
            raise ValueError(
                f"{option} has a time zone, and the fit's dates had none; remove it with tz_localize(None)"
            )
        return days_since(self.origin, dates)

    def place(self, option: str, value: Any) -> float:
        """One value of x, as a number."""
        try:
            (found,) = self.numbers([value])
        except (ValueError, TypeError):
            found = np.nan
        if np.isnan(found):
            kind = "date" if self.dated else "duration" if self.elapsed else "number"
            raise ValueError(f"{option} must be one {kind}, as x holds, not {value!r}")
        return float(found)

    def end_of(self, option: str, value: Any) -> float:
        """The same, where "1984" or "1984-06-30" stands for the last instant of that year or day."""
        place = self.place(option, value)
        is_day = isinstance(value, datetime.date) and not isinstance(value, datetime.datetime)
        is_partial = isinstance(value, str) and re.fullmatch(r"\d{4}(-\d\d?){0,2}", value)
        if not (self.dated and (is_day or is_partial or isinstance(value, pd.Period))):
            return place
        return float(np.nextafter(self.place(option, pd.Period(str(value) if is_day else value) + 1), -np.inf))

    def values(self, x: Float[np.ndarray, "*shape"]) -> np.ndarray:
        """Numbers as the user's x: timedelta64, datetime64, or Timestamps where there is a time zone."""
        if self.elapsed:
            return np.round(np.asarray(x) * 1e9).astype("m8[ns]")
        if self.origin is None:
            return x
        if self.origin.tz is None:
            return self._instants(x)
        return self._local(x.ravel()).to_numpy(object).reshape(x.shape)

    def clock(self, x: Vector) -> pd.DatetimeIndex:
        """The local calendar and clock at each x."""
        return self._local(x).tz_localize(None)

    def weekdays(self, x: Vector) -> list[bool]:
        """Whether any of sorted x is on a Monday, a Tuesday and so on; empty unless they are weeks of daily dates."""
        if not (self.dated and typical_step(x) == 1 and np.ptp(x) >= _TWO_WEEKS):
            return []
        return np.isin(np.arange(7), self.clock(x).day_of_week).tolist()

    def _local(self, x: Vector) -> pd.DatetimeIndex:
        assert self.origin is not None
        return pd.DatetimeIndex(self._instants(x), tz="UTC").tz_convert(self.origin.tz)

    def _instants(self, x: Float[np.ndarray, "*shape"]) -> np.ndarray:
        assert self.origin is not None
        unit = "ns" if self.origin.unit == "ns" and np.abs(x).max(initial=0) < _NANOSECOND_DAYS else "us"
        ticks = np.timedelta64(1, "D") / np.timedelta64(1, unit)  # type: ignore[call-overload]
        days = np.floor(x)
        offsets = days.astype("m8[D]") + np.round((x - days) * ticks).astype(f"m8[{unit}]")
        # Far from the origin, float64 days hold fewer digits than the unit has.
        grain = 10 ** np.ceil(np.log10(np.maximum(4 * np.spacing(np.abs(x)) * ticks, 1))).astype(np.int64)
        return self.origin.to_datetime64().astype(f"M8[{unit}]") + (
            (offsets.astype(np.int64) + grain // 2) // grain * grain
        ).astype(f"m8[{unit}]")


def _spelt_dates(option: str, texts: Any) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601", errors="coerce"))
    given = np.asarray(texts, object)
    if (unread := given[dates.isna() & ~pd.isna(given) & ~np.isin(given, ["", "NaT"])]).size:
        raise ValueError(f"{option} holds {unread[0]!r}; write dates as in '2010-03-31', or give Timestamps or Periods")
    return dates


def axis_of(x: Any) -> tuple[Axis, Vector]:
    """The axis of a column, and its numbers."""
    dates = as_dates(x)
    name = name_of(x, "x")
    if dates is None and (seconds := as_seconds(x)) is not None:
        if (abs(seconds) > _NANOSECOND_DAYS * 86_400).any():
            raise ValueError("x holds durations of over 270 years; give them as numbers")
        return Axis(None, name, elapsed=True), seconds
    if dates is None:
        return Axis(None, name), as_numbers("x", x)
    if dates.isna().all():
        return Axis(None, name), np.full(len(dates), np.nan)
    fine = (dates.nanosecond > 0).any() and np.nanmax(days_since(dates.min(), dates)) < _NANOSECOND_DAYS
    axis = Axis(dates.min().as_unit("ns" if fine else "us"), name)
    return axis, axis.numbers(dates)


def typical_step(x: Vector) -> Any:
    """The median gap between distinct values of sorted x."""
    xp = module_of(x)
    gaps = xp.diff(x)
    if xp is np:
        return float(median(np, gaps, gaps > 0))
    least = xp.where(gaps > 0, gaps, np.inf).min()  # which is usually the median too, and needs no sorting
    return when(2 * (gaps > least * (1 + 1e-9)).sum() >= (gaps > 0).sum(), lambda: median(xp, gaps, gaps > 0), least)


def is_grid(x: Vector) -> Any:
    """Whether sorted x keep to a regular step, as days, trading days and months do, gaps and ties aside."""
    xp = module_of(x)
    steps = xp.diff(x) / typical_step(x)
    whole = (steps > 0) & (abs(steps - xp.round(steps)) < 0.15)
    return ((steps == 0) | (steps > 0.85)).all() & (whole.sum() > 0.95 * (steps > 0).sum())
