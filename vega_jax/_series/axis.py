"""The x axis: numbers, or dates as days since the first."""

import dataclasses
import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from vega_jax._series.columns import Vector, as_numbers, name_of, one_column


def as_dates(values: Any) -> pd.DatetimeIndex | None:
    """A column of dates as an index; None if it holds something else."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        return pd.DatetimeIndex(values)
    array = one_column("x", values)
    if array.dtype.kind == "O" and (present := array[~pd.isna(array)]).size:
        if all(isinstance(value, pd.Period) for value in present):
            return pd.PeriodIndex(array).to_timestamp()
        if not all(isinstance(value, datetime.date | np.datetime64) for value in present):
            return None
        zones = {str(getattr(value, "tzinfo", None)) for value in present}
        if len(zones) > 1 and "None" in zones:
            raise ValueError("x mixes dates with and without a time zone; give them all one, or none")
        return pd.DatetimeIndex(pd.to_datetime(array, utc=len(zones) > 1))
    return pd.DatetimeIndex(array) if array.dtype.kind == "M" else None


@dataclasses.dataclass(frozen=True)
class Axis:
    """How x becomes a number. `origin` is the first date, or None where x is a number already."""

    origin: pd.Timestamp | None = None
    name: str = "x"

    @property
    def dated(self) -> bool:
        return self.origin is not None

    def numbers(self, x: Any) -> Vector:
        """Values of x on this axis."""
        dates = as_dates(x)
        if self.origin is None:
            if dates is not None:
                raise ValueError("x holds dates, but the fit was made on numbers; pass numbers")
            return as_numbers("x", x)
        if dates is None and all(isinstance(value, str) for value in x):
            dates = pd.DatetimeIndex(pd.to_datetime(x, format="ISO8601"))
        if dates is None:
            raise ValueError("the fit was made on dates, so x must hold dates too")
        if dates.tz is None and self.origin.tz is not None:
            dates = dates.tz_localize(self.origin.tz)
        if dates.tz is not None and self.origin.tz is None:
            raise ValueError("x has a time zone, and the fit's dates had none; remove it with tz_localize(None)")
        return np.asarray((dates - self.origin) / pd.Timedelta(days=1), np.float64)

    def values(self, x: Float[np.ndarray, "*shape"]) -> np.ndarray:
        """Numbers as the user's x: datetime64, or Timestamps where there is a time zone."""
        if self.origin is None:
            return x
        unit = "ns" if self.origin.unit == "ns" else "us"
        ticks = np.timedelta64(1, "D") / np.timedelta64(1, unit)  # type: ignore[call-overload]
        days = np.floor(x)
        offsets = days.astype("m8[D]") + np.round((x - days) * ticks).astype(f"m8[{unit}]")
        # Far from the origin, float64 days hold fewer digits than the unit has.
        grain = 10 ** np.ceil(np.log10(np.maximum(4 * np.spacing(np.abs(x)) * ticks, 1))).astype(np.int64)
        dates = self.origin.to_datetime64() + ((offsets.astype(np.int64) + grain // 2) // grain * grain).astype(
            f"m8[{unit}]"
        )
        if self.origin.tz is None:
            return dates
        return pd.DatetimeIndex(dates.ravel(), tz="UTC").tz_convert(self.origin.tz).to_numpy(object).reshape(x.shape)

    def clock(self, x: Vector) -> pd.DatetimeIndex:
        """The local calendar and clock at each x."""
        return pd.DatetimeIndex(self.values(x)).tz_localize(None)


def axis_of(x: Any) -> tuple[Axis, Vector]:
    """The axis of a column, and its numbers."""
    dates, name = as_dates(x), name_of(x, "x")
    if dates is None:
        return Axis(None, name), as_numbers("x", x)
    if dates.isna().all():
        return Axis(None, name), np.full(len(dates), np.nan)
    axis = Axis(dates.min().as_unit("ns" if (dates.nanosecond > 0).any() else "us"), name)
    return axis, axis.numbers(dates)


def typical_step(x: Vector) -> float:
    """The median gap between distinct values of sorted x."""
    gaps = np.diff(x)
    return float(np.median(gaps[gaps > 0]))


def is_grid(x: Vector) -> bool:
    """Whether sorted x keep to a regular step, as days, trading days and months do, gaps and ties aside."""
    steps = np.diff(np.unique(x)) / typical_step(x)
    return bool(steps.min() > 0.85 and np.mean(np.abs(steps - np.round(steps)) < 0.15) > 0.95)
