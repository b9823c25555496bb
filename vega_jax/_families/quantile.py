"""A quantile τ, by the check loss."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool

from vega_jax._common.arrays import median, quantile, special_functions, when
from vega_jax._families._base import SPIKE, Robust, Rows, Vector, Words

_KERNEL_POINTS = 15


class Quantile(Robust):
    words = Words(loss="check loss", model="for the {tuning:g} quantile")
    tuning_option = "tau"
    most_tuning = 1.0
    is_quantile = True
    power = 1
    best_level = "observed"
    bend = 0.0

    def describe(self, tuning: float | None) -> Words:
        return super().describe(tuning)._replace(curve="median" if tuning == 0.5 else f"{tuning:g} quantile")

    def limits(self, tuning: Any) -> tuple[Any, Any]:
        return tuning - 1, tuning

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.where(y < eta, tuning - 1, tuning)

    def score_variance(self, xp: Any, seen: Any, tuning: Any, grain: Any) -> Any:
        return tuning * (1 - tuning)

    def divergence(self, xp: Any, means: Rows, variance: Any, tuning: Any) -> Rows:
        """The likelihood ratio of the share of rows above the curve, which holds far out in a tail too."""
        above, entropy = xp.clip(means + 1 - tuning, 0, 1), special_functions(xp).rel_entr
        return 2 * xp.maximum(entropy(above, 1 - tuning) + entropy(1 - above, tuning), 0)

    def efficiency(self, xp: Any, residuals: Rows, weights: Rows, tuning: Any, coefficients: Any) -> tuple[Any, Any]:
        n = (weights > 0).sum()
        ranks = xp.argsort(xp.argsort(xp.where(weights > 0, abs(residuals), np.inf)))
        sparsity = _sparsity(xp, residuals, (ranks >= _on_the_fit(xp, n, coefficients)) & (weights > 0), tuning)
        variance = tuning * (1 - tuning)
        return xp.sqrt(variance) * sparsity, variance * sparsity * xp.sqrt(weights).sum() / n / 2

    def pool(self, residuals: Vector, tuning: float, parameters: int) -> Vector:
        """Each spread over a normal kernel, with Silverman's bandwidth.

        A quantile's error depends on the noise's density there, of which a few residuals give a ragged picture.
        """
        residuals = residuals[np.argsort(abs(residuals))[_on_the_fit(np, len(residuals), parameters) :]]
        spread = min(residuals.std(), np.ptp(np.quantile(residuals, [0.25, 0.75])) / 1.349)
        kernel = scipy.special.ndtri((np.arange(_KERNEL_POINTS) + 0.5) / _KERNEL_POINTS)
        smoothed = np.add.outer(residuals, 1.06 * spread * len(residuals) ** -0.2 * kernel).ravel()
        return smoothed - np.quantile(smoothed, tuning)


FAMILY = Quantile()


def _on_the_fit(xp: Any, n: Any, parameters: Any) -> Any:
    """A fit passes through a row for each parameter."""
    return xp.minimum(parameters, n // 2)


def _sparsity(xp: Any, residuals: Rows, counted: Bool[Any, " n"], tau: Any) -> Any:
    """One over the noise's density at its quantile, with Hall and Sheather's bandwidth."""
    score, sizes = special_functions(xp).ndtri(tau), abs(residuals) * counted
    width = (1.96**2 * 1.5 * xp.exp(-(score**2)) / (2 * np.pi) / (2 * score**2 + 1) / counted.sum()) ** (1 / 3)
    low, high = xp.maximum(tau - width, 0), xp.minimum(tau + width, 1)
    sparsity = (quantile(xp, residuals, counted, high) - quantile(xp, residuals, counted, low)) / (high - low)
    sparsity = xp.maximum(sparsity, 2 * median(xp, sizes, counted))

    def among_ties() -> Any:
        """Most rows lie on the fit."""
        ordinary = counted & (sizes <= SPIKE * median(xp, sizes, sizes > 0))
        return np.pi * (sizes * ordinary).sum() / ordinary.sum()

    return when((sparsity == 0) & sizes.any(), among_ties, sparsity)
