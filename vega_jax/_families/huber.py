"""Huber's loss: squares up to a residual of δ, and a line beyond."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from vega_jax._common.arrays import lower_median
from vega_jax._families._base import Robust, Rows, Vector, Words

_DELTA = 1.345  # standard deviations, which keeps 95% of least squares' efficiency under normal noise
_MEDIAN_STEP = 0.954  # between neighbours in normal noise of size 1
_LEAST_INSIDE = 0.1  # share of the residuals, within δ


class Huber(Robust):
    words = Words(loss="Huber loss", model="by Huber's loss with delta={tuning:.4g}", curve="centre")
    tuning_option = "delta"
    bend = 1.0

    def limits(self, tuning: Any) -> tuple[Any, Any]:
        return -tuning, tuning

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.clip(y - eta, -tuning, tuning)

    def scaled_tuning(self, tuning: Any, y_unit: Any, weight_unit: Any) -> Any:
        return tuning / y_unit

    def default_tuning(self, xp: Any, residuals: Rows, counted: Bool[Any, " n"]) -> Any:
        """From the steps between neighbours, which neither breaks nor spikes disturb."""
        both = counted[1:] & counted[:-1]
        steps = xp.where(both, xp.diff(residuals), xp.where(both.any(), xp.nan, 0))
        sizes = abs(steps - xp.nanmedian(steps))
        median, rounding = xp.nanmedian(sizes), max(1e-9, 100 * np.finfo(sizes.dtype).eps) * xp.nanmean(sizes)
        # Where most neighbours are equal: the median of the other steps, times their share.
        moves = sizes > rounding
        typical_move = xp.where(moves.any(), lower_median(xp, sizes, moves), 0)
        size = xp.where(median > rounding, median, typical_move * moves.sum() / xp.maximum(both.sum(), 1))
        return _DELTA * xp.where(size > 0, size, 1) / _MEDIAN_STEP

    def efficiency(self, xp: Any, residuals: Rows, weights: Rows, tuning: Any, coefficients: Any) -> tuple[Any, Any]:
        n = (weights > 0).sum()
        inside = xp.maximum(((abs(residuals) <= tuning * xp.sqrt(weights)) & (weights > 0)).sum() / n, _LEAST_INSIDE)
        power = xp.minimum(residuals**2, tuning**2 * weights).sum() / n
        return xp.sqrt(power) / inside, power / inside / 2

    def pool(self, residuals: Vector, tuning: float, parameters: int) -> Vector:
        """With the size that the fit took from them restored, by at most √2."""
        return residuals * np.sqrt(len(residuals) / max(len(residuals) - parameters, len(residuals) / 2))


FAMILY = Huber()
