"""What a series' places and terms are called."""

import math

import numpy as np

from vega_jax._regression.model import Model
from vega_jax._series.axis import typical_step
from vega_jax._series.series import Series

_ABOUT_A_DAY, _ABOUT_A_MINUTE = 0.9, 6.9e-4  # in days


def places(series: Series, x: np.ndarray) -> list[str]:
    """Places on the axis, with as many digits as tell neighbouring rows apart."""
    step = typical_step(series.x)
    if not series.axis.dated:
        decimals = max(2 - math.floor(math.log10(step)), 0)
        return [np.format_float_positional(value, decimals, trim="-") for value in x]
    clock = series.axis.clock(np.asarray(x, float))
    if step > _ABOUT_A_DAY:
        return list(clock.strftime("%Y-%m-%d"))
    if step > _ABOUT_A_MINUTE:
        return list(clock.round("min").strftime("%Y-%m-%d %H:%M"))
    return [text.removesuffix(".000000") for text in clock.round("us").strftime("%Y-%m-%d %H:%M:%S.%f")]


def terms(series: Series, model: Model) -> list[str]:
    """A name for each of a segment's coefficients."""
    factors, powers = ["", *series.covariates], ["intercept", "slope", "x^2", "x^3"]
    return [powers[p] if not f else factors[f] + ("", ":x", ":x^2", ":x^3")[p] for f, p in model.terms]
