"""Columns of dates, on the calendar that they were given in, and the days between them; and columns of durations."""

import contextlib
import datetime
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._series.columns import Vector, one_column
from vega_jax._series.containers import as_pandas

_MICROSECONDS = 86_400 * 10**6  # in a day
_PROBES = 3  # changes of offset that a zone must match before all rows are tried
_USUAL_ZONES = (
    "Europe/London",
    "Europe/Berlin",
    "America/New_York",
    "America/Chicago",
    "America/Denver",
    "America/Los_Angeles",
)


def as_dates(values: Any) -> pd.DatetimeIndex | None:
    """A column of dates as an index; None if it holds something else."""
    values = as_pandas(values)
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        return pd.DatetimeIndex(values)
    array = one_column("x", values)
    if isinstance(values, np.ma.MaskedArray) and array.dtype.kind in "MO":
        array = array.copy()
        array[np.ma.getmaskarray(values).ravel()] = None
    if array.dtype.kind == "O" and (present := array[~pd.isna(array)]).size:
        if all(isinstance(value, pd.Period) for value in present):
            return pd.PeriodIndex(array).to_timestamp()
        if all(isinstance(value, datetime.date | np.datetime64) for value in present):
            return _of_objects(array)
    return pd.DatetimeIndex(array) if array.dtype.kind == "M" else None


def as_seconds(values: Any) -> Vector | None:
    """A column of durations, or of times of day, in seconds; None if it holds something else."""
    array = one_column("x", as_pandas(values))
    if array.dtype.kind == "O" and (present := array[~pd.isna(array)]).size:
        if not all(isinstance(value, datetime.timedelta | datetime.time | np.timedelta64) for value in present):
            return None
        since_midnight = [str(own.replace(tzinfo=None)) if isinstance(own, datetime.time) else own for own in array]
        array = pd.to_timedelta(since_midnight).to_numpy()
    if array.dtype.kind != "m":
        return None
    seconds = array / np.timedelta64(1, "s")
    return np.where(np.ma.getmaskarray(values).ravel(), np.nan, seconds) if np.ma.isMA(values) else seconds


def _of_objects(array: np.ndarray) -> pd.DatetimeIndex:
    stamps = [pd.NaT if pd.isna(value) else pd.Timestamp(value) for value in array]
    zones = {str(stamp.tzinfo): stamp.tzinfo for stamp in stamps if stamp is not pd.NaT}
    if len(zones) > 1 and "None" in zones:
        raise ValueError("x mixes dates with and without a time zone; give them all one, or none")
    unit = "ns" if any(stamp.nanosecond > 0 for stamp in stamps) else "us"

    def as_index(values: list[pd.Timestamp]) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(np.array([value.to_datetime64() for value in values], f"M8[{unit}]"))

    if len(zones) > 1:
        offsets = [None if stamp is pd.NaT else stamp.utcoffset() for stamp in stamps]
        return on_own_calendar(as_index([stamp.tz_localize(None) for stamp in stamps]), offsets)
    (zone,) = zones.values()
    return as_index(stamps) if zone is None else as_index(stamps).tz_localize("UTC").tz_convert(zone)


def on_own_calendar(clocks: pd.DatetimeIndex, offsets: list[datetime.timedelta | None]) -> pd.DatetimeIndex:
    """Local times with their offsets from UTC, as one column whose dates are the local ones.

    Where the offset changes, as in summer, the column takes a zone that has just those offsets. Failing that it takes
    the first offset; or, if that would change a date and the clocks are in the instants' order, the clocks alone.
    """
    present = clocks.notna()
    given = [offset for offset, there in zip(offsets, present) if there and offset is not None]
    if len(given) < present.sum():
        return clocks
    shifts = np.array([offset or datetime.timedelta(0) for offset in offsets], "m8[us]")
    instants = pd.DatetimeIndex(clocks.to_numpy() - shifts).tz_localize("UTC")
    fixed = instants.tz_convert(datetime.timezone(given[0]))
    if len(set(given)) == 1:
        return fixed
    if zone := _zone_with(instants[present], shifts[present]):
        return instants.tz_convert(zone)
    same_dates = (fixed.tz_localize(None).normalize() == clocks.normalize())[present].all()
    in_order = clocks[present][instants[present].argsort()].is_monotonic_increasing
    return clocks if in_order and not same_dates else fixed


def _zone_with(instants: pd.DatetimeIndex, offsets: np.ndarray) -> str | None:
    """A zone whose offsets at these instants are the given ones."""
    changes = np.flatnonzero(np.diff(offsets))[:_PROBES]
    probes = [(instants[i].to_pydatetime(warn=False), offsets[i]) for i in (*changes, *(changes + 1))]
    for name in (*_USUAL_ZONES, *sorted(zoneinfo.available_timezones())):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError):
            zone = zoneinfo.ZoneInfo(name)
            if all(instant.astimezone(zone).utcoffset() == offset for instant, offset in probes):
                local = instants.tz_convert(name).tz_localize(None).to_numpy()
                if (local - instants.tz_localize(None).to_numpy() == offsets).all():
                    return name
    return None


def days_since(origin: pd.Timestamp, dates: pd.DatetimeIndex) -> Vector:
    """The days from one date to others. Subtracting them in pandas would overflow after 292 years."""
    instants = (dates.tz_convert(None) if dates.tz else dates).to_numpy()
    start = origin.to_datetime64()
    microseconds = instants.astype("M8[us]").astype(np.int64) - start.astype("M8[us]").astype(np.int64)
    nanoseconds = np.asarray(dates.nanosecond, float) - origin.nanosecond
    return np.where(dates.isna(), np.nan, (microseconds + nanoseconds / 1000) / _MICROSECONDS)
