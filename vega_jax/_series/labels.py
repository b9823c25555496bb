"""What a series' places and terms are called."""

import math
from collections.abc import Iterable

import numpy as np

from vega_jax._regression.model import Model
from vega_jax._series.axis import typical_step
from vega_jax._series.series import Series

_ABOUT_A_DAY, _ABOUT_A_MINUTE = 0.9, 6.9e-4  # in days
_PLAIN = 1e-3, 1e16  # sizes of x that need no exponent
_UNITS = {"year": 365.25, "month": 365.25 / 12, "day": 1.0, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
_FEWEST_UNITS = 4  # in the span of the dates


def places(series: Series, x: np.ndarray) -> list[str]:
    """Places on the axis, with as many digits as tell neighbouring rows apart."""
    step = typical_step(series.x)
    if series.axis.elapsed:
        return [duration(value, max(math.ceil(-math.log10(step / 2)), 0)) for value in x]
    if not series.axis.dated:
        if not _PLAIN[0] <= np.abs(series.x).max() < _PLAIN[1]:
            digits = 2 + math.floor(math.log10(np.abs(series.x).max())) - math.floor(math.log10(step))
            return [np.format_float_scientific(value, min(digits, 16), trim="-") if value else "0" for value in x]
        decimals = max(2 - math.floor(math.log10(step)), 0)
        return [np.format_float_positional(value, decimals, trim="-") for value in x]
    clock = series.axis.clock(np.asarray(x, float))
    if step > _ABOUT_A_DAY:
        return list(clock.strftime("%Y-%m-%d"))
    if step > _ABOUT_A_MINUTE:
        return list(clock.round("min").strftime("%Y-%m-%d %H:%M"))
    return [text.removesuffix(".000000") for text in clock.round("us").strftime("%Y-%m-%d %H:%M:%S.%f")]


def duration(seconds: float, decimals: int = 9) -> str:
    """As h:mm:ss, with any fraction of a second."""
    whole, fraction = divmod(round(abs(seconds) * 10**decimals), 10**decimals)
    clock = f"{'-' if seconds < 0 else ''}{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"
    return f"{clock}.{fraction:0{decimals}}".rstrip("0") if fraction else clock


def slope_unit(series: Series) -> tuple[str, float]:
    """The unit of time that suits a series' slopes, and its length on the axis; none for numbers."""
    if not series.axis.unit:
        return "", 1.0
    lengths = {name: days / _UNITS[series.axis.unit] for name, days in _UNITS.items()}
    name = next((name for name, length in lengths.items() if np.ptp(series.x) >= _FEWEST_UNITS * length), "second")
    return name, lengths[name]


def listed(items: list[str], most: int = 6) -> str:
    """As in "a, b and c", or with a count of the rest."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join([", ".join(items[:-1]), items[-1]]) if len(items) > 1 else "".join(items)


def terms(series: Series, model: Model) -> list[str]:
    """A name for each of a segment's coefficients, in any one group."""
    return terms_with(series.covariates, model.pooled)


def terms_with(covariates: Iterable[str], model: Model) -> list[str]:
    """The same, from the covariates' names."""
    factors, powers = ["", *covariates], ["intercept", "slope", "x^2", "x^3"]
    return [powers[p] if not f else factors[f] + ("", ":x", ":x^2", ":x^3")[p] for f, p in model.terms]
