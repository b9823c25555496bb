"""A quantile τ, by the check loss."""

from typing import Any

import numpy as np
import scipy

from vega_jax._families._base import SPIKE, Robust, Rows, Vector, Words

_KERNEL_POINTS = 15


class Quantile(Robust):
    words = Words(loss="check loss", model="for the {tuning:g} quantile")
    tuning_option = "tau"
    power = 1
    best_level = "observed"
    bend = 0.0

    def describe(self, tuning: float | None) -> Words:
        return super().describe(tuning)._replace(curve="median" if tuning == 0.5 else f"{tuning:g} quantile")

    def limits(self, tuning: Any) -> tuple[Any, Any]:
        return tuning - 1, tuning

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.where(y < eta, tuning - 1, tuning)

    def score_variance(self, seen: float, tuning: Any, grain: float) -> float:
        return float(tuning * (1 - tuning))

    def divergence(self, means: Vector, variance: float, tuning: Any) -> Vector:
        """The likelihood ratio of the share of rows above the curve, which holds far out in a tail too."""
        above = np.clip(means + 1 - tuning, 0, 1)
        halves = scipy.special.rel_entr(above, 1 - tuning) + scipy.special.rel_entr(1 - above, tuning)
        return 2 * np.maximum(halves, 0)

    def efficiency(self, residuals: Vector, weights: Vector, tuning: float, coefficients: int) -> tuple[float, float]:
        sparsity = _sparsity(_off_the_fit(residuals, coefficients), tuning)
        variance = tuning * (1 - tuning)
        return np.sqrt(variance) * sparsity, variance * sparsity * np.sqrt(weights).mean() / 2

    def pool(self, residuals: Vector, tuning: float, parameters: int) -> Vector:
        """Each spread over a normal kernel, with Silverman's bandwidth.

        A quantile's error depends on the noise's density there, of which a few residuals give a ragged picture.
        """
        residuals = _off_the_fit(residuals, parameters)
        spread = min(residuals.std(), np.ptp(np.quantile(residuals, [0.25, 0.75])) / 1.349)
        kernel = scipy.special.ndtri((np.arange(_KERNEL_POINTS) + 0.5) / _KERNEL_POINTS)
        smoothed = np.add.outer(residuals, 1.06 * spread * len(residuals) ** -0.2 * kernel).ravel()
        return smoothed - np.quantile(smoothed, tuning)


FAMILY = Quantile()


def _off_the_fit(residuals: Vector, parameters: int) -> Vector:
    """A fit passes through a row for each parameter."""
    return residuals[np.argsort(abs(residuals))[min(parameters, len(residuals) // 2) :]]


def _sparsity(residuals: Vector, tau: float) -> float:
    """One over the noise's density at its quantile, with Hall and Sheather's bandwidth."""
    score = scipy.special.ndtri(tau)
    width = (1.96**2 * 1.5 * np.exp(-(score**2)) / (2 * np.pi) / (2 * score**2 + 1) / len(residuals)) ** (1 / 3)
    low = max(tau - width, 0)
    high = min(tau + width, 1)
    sparsity = np.ptp(np.quantile(residuals, [low, high])) / (high - low)
    sizes = abs(residuals)
    if (sparsity := max(sparsity, 2 * np.median(sizes))) or not sizes.any():
        return float(sparsity)
    return float(np.pi * sizes[sizes <= SPIKE * np.median(sizes[sizes > 0])].mean())  # most rows are tied on the fit
