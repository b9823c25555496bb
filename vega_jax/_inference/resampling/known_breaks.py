"""Intervals for the changes at breaks that were given. Those are linear in the noise, so no replicates are needed."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from vega_jax._inference import working
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling import schemes
from vega_jax._inference.resampling.intervals import quantiles_of
from vega_jax._series.columns import Vector
from vega_jax._series.design import Design

_WIDTHS = np.geomspace(0.01, 100, 4000)  # in typical standard errors, among which an interval's is looked up


class Change(NamedTuple):
    """On the link's scale."""

    number: int  # of its break, from 1
    quantity: str  # "jump" or "slope change"
    estimate: float
    low: float
    high: float


def changes(estimate: Estimate, level: float) -> list[Change]:
    """Those that the model allows at each known break."""
    gaussian, curve = estimate.gaussian, estimate.curve
    upper = quantiles_of(level)[1]
    design = gaussian.weighted_residuals.build_design()
    sizes = curve.changes(estimate.series)
    found = []
    columns = design.dense()
    units = np.maximum(np.linalg.norm(columns, axis=1), 1e-300)
    influences = np.linalg.pinv(columns.T / units, 1e-9) / units[:, None]
    reach = _Reach(estimate, len(columns), upper)
    for k in np.flatnonzero(estimate.is_known):
        for order, name in enumerate(("jump", "slope change")):
            if curve.model.degree if order else not curve.model.continuous:
                half = reach(_contrast(gaussian, design, int(k), order) @ influences)
                found.append(Change(int(k) + 1, name, *(sizes[order][k] + np.array([0, -half, half]))))
    return found


def _contrast(gaussian: Estimate, design: Design, k: int, order: int) -> Float[np.ndarray, " columns"]:
    """What each column adds to the jump, or to the change of slope, at break k."""
    series, terms = gaussian.series, gaussian.curve.model.terms
    widths = np.diff([series.x[0], *gaussian.curve.places, series.x[-1]])
    widths = np.where(widths > 0, widths, 1)  # as in the design
    factors = np.array([1, *series.scaled.covariates.mean(1)])[[factor for factor, _ in terms]]
    powers = np.array([power for _, power in terms])
    after = design.links[:, k + 1] @ (factors * (powers == order)) / widths[k + 1] ** order
    before = design.links[:, k] @ (factors * powers**order) / widths[k] ** order
    return np.append(np.zeros(len(design.shared)), after - before)


class _Reach:
    """Half the interval of a sum of the weighted noise: under the sieve's autoregressions, or as independent."""

    def __init__(self, estimate: Estimate, coefficients: int, upper: float) -> None:
        self.gaussian, self.upper, series = estimate.gaussian, upper, estimate.series
        self.free = max(series.n - coefficients, 1)
        self.counts = series.sizes is not None
        self.sieve = None if estimate.selection.iid else schemes.sieve(self.gaussian, series.n, for_test=False)
        spread = working.dispersion(estimate.task, estimate.curve) if self.counts and not series.weighted else 1
        self.floor = 1 / np.sqrt(np.clip(spread, 1e-6, 1))  # counts vary at least as their family does

    def __call__(self, influence: Vector) -> float:
        series = self.gaussian.series
        if self.sieve is None:
            quantile = scipy.special.ndtri(self.upper) if self.counts else scipy.special.stdtrit(self.free, self.upper)
            return self.floor * quantile * np.sqrt(influence @ influence * self.gaussian.curve.loss / self.free)
        innovations, polynomials, (times, places, sizes, within) = self.sieve
        influence = influence * np.sqrt(series.weights) * series.scale.y_unit
        spectrum = np.fft.fft(np.bincount(places, influence * sizes), 2 * int(times) + polynomials.shape[1])
        gains = np.mean(abs(spectrum / np.fft.fft(polynomials, len(spectrum))) ** 2, 1)
        errors = np.sqrt(
            gains * np.var(innovations[: int(times)]) + np.sum(np.bincount(places, influence * within) ** 2)
        )
        if not (typical := errors.mean()):
            return 0.0
        shares = scipy.special.ndtr(_WIDTHS[:, None] * typical / errors).mean(1)
        return float(self.floor * typical * np.interp(self.upper, shares, _WIDTHS))
