"""Cycles that a model leaves in its residuals."""

import numpy as np

from vega_jax._series.axis import is_grid, typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.season import months_per_step
from vega_jax._series.series import Series

_FINE = 4  # frequencies of the periodogram for each of the usual ones


def period_of(series: Series, residuals: Vector) -> float | None:
    """The period, in `season`'s units, of a sharp peak in the residuals' periodogram."""
    x = series.x
    if series.n < 48 or not is_grid(x):
        return None
    step = typical_step(x)
    slots = np.concatenate([[0], np.cumsum(np.round(np.diff(x) / step))]).astype(int)
    if not 48 <= slots[-1] <= 4 * series.n:
        return None
    values = np.bincount(slots, residuals)
    power = np.abs(np.fft.rfft(values, _FINE * len(values))) ** 2
    peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    peaks = peaks[(peaks >= 5 * _FINE) & (power[peaks] > 0.03 * power.sum() / _FINE)]
    for peak in sorted(peaks, key=power.__getitem__, reverse=True):
        reach = min(peak - _FINE, 25 * _FINE)
        if power[peak] > 6 * np.log(len(values)) * np.median(power[peak - reach : peak + reach + 1]):
            unit = 1 if months_per_step(series.axis, x) else step
            steps = _FINE * len(values) / peak
            # The peak may be a harmonic of a whole number of steps, or of a year.
            year = [365.25 / unit] if series.axis.dated else []
            cycles = [(c, h) for h in (1, 2, 3) for c in (*year, round(h * steps))]
            return unit * next((c for c, h in cycles if abs(h * steps / c - 1) < 0.01), steps)
    return None
