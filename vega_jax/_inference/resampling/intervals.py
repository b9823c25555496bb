"""Bootstrap replicates as a plain record, and the intervals that follow from them."""

import dataclasses
import numbers
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from vega_jax._common.checks import check_choice
from vega_jax._inference.estimate import Estimate, Method
from vega_jax._inference.noise import subjects
from vega_jax._inference.resampling.schemes import Resampling
from vega_jax._inference.sizes import scales_at_rows
from vega_jax._series.axis import is_grid
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Points, Series

_BAND_CELLS = 2_000_000  # replicates x places held at once

_QUANTITIES = {
    "breakpoints": lambda curve, series: curve.places,
    "break_indices": lambda curve, series: curve.among_usable(series).breaks,
    "slopes": lambda curve, series: curve.slopes,
    "intercepts": lambda curve, series: curve.coefficients[..., 0],
    "jumps": lambda curve, series: curve.changes(series)[0],
    "slope_changes": lambda curve, series: curve.changes(series)[1],
    "rss": lambda curve, series: curve.loss,
    "loss": lambda curve, series: curve.loss,
    "coefficients": lambda curve, series: curve.coefficients,
    "fixed_coefficients": lambda curve, series: curve.fixed,
    "scales": lambda curve, series: curve.scales,
}
_OF_ALL_GROUPS = "breakpoints", "break_indices", "rss", "loss"


def quantity(name: str, curve: Curve, series: Series) -> np.ndarray:
    """A copy of what a curve, or each of a batch, estimates. Places are numbers on the axis.

    What differs between groups has a last axis for them.
    """
    check_choice("name", name, tuple(_QUANTITIES))
    if name == "scales" and curve.scales is None:
        raise ValueError('this fit has one variance, and so no scales; fit it with change="variance" or "both"')
    if series.group_names and name not in _OF_ALL_GROUPS:
        return np.stack([_QUANTITIES[name](own, series.pooled) for own in curve.by_group(series)], -1)
    return np.array(_QUANTITIES[name](curve, series))


class Audit(NamedTuple):
    """How well the replicates were searched, from some that were solved again."""

    checked: int
    at_optimum: float  # the share of them whose loss was within a millionth of the best
    worst_excess: float  # the most by which a loss was higher, as a share of the best
    exact: bool  # whether the best is proved; otherwise it is what a fit's whole effort finds


@dataclasses.dataclass(frozen=True, eq=False)
class Replicates:
    """The plain record behind a `Bootstrap`."""

    estimate: Estimate
    curves: Curve
    resampling: Resampling
    search: Method
    audit: Audit | None
    local: bool = False  # whether each break stayed between its neighbours

    @property
    def series(self) -> Series:
        return self.estimate.series

    @property
    def count(self) -> int:
        return len(self.curves.loss)

    @property
    def parts(self) -> list["Replicates"]:
        """Each response on its own."""
        pairs = zip(self.estimate.parts, self.curves.parts)
        return [dataclasses.replace(self, estimate=estimate, curves=curves) for estimate, curves in pairs]

    def of_group(self, group: int) -> "Replicates":
        """One group's, at pooled rows."""
        if not self.series.group_names:
            return self
        curves = self.curves.by_group(self.series)[group]
        return dataclasses.replace(self, estimate=self.estimate.groups[group], curves=curves)

    def standard_error(self, name: str) -> np.ndarray:
        return self.spread(self._drawn(name))

    def spread(self, values: Float[np.ndarray, "replicates *shape"]) -> Float[np.ndarray, "*shape"]:
        """The standard error of each quantity. A resample of a few subjects varies less than a new sample would."""
        free, count = subjects.degrees_of_freedom(self.series) if self.resampling.name == "subject" else (1, 1)
        return spread(values) * np.sqrt(count / free)

    def percentiles(
        self, values: Float[np.ndarray, "replicates *shape"], level: float
    ) -> Float[np.ndarray, "*shape 2"]:
        """The central interval of each quantity."""
        return np.moveaxis(np.quantile(values, self.quantiles(level), 0), 0, -1)

    def quantiles(self, level: float) -> list[float]:
        """At its two ends. Among subjects they are moved out to where Student's interval ends (Hesterberg, 2015)."""
        if self.resampling.name != "subject":
            return quantiles_of(level)
        free, count = subjects.degrees_of_freedom(self.series)
        return list(scipy.special.ndtr(scipy.special.stdtrit(free, quantiles_of(level)) * np.sqrt(count / free)))

    def _drawn(self, name: str) -> np.ndarray:
        values, task = quantity(name, self.curves, self.series), self.estimate.task
        return values + task.excess if name in ("rss", "loss") and task.model.has_scales else values

    def interval(self, name: str, level: float) -> np.ndarray:
        """Percentiles, with a last axis for the two ends. Those of a jump's place are rows."""
        values = self._drawn(name)
        quantiles = self.quantiles(level)
        if not values.size:
            return np.zeros((*values.shape[1:], 2), values.dtype)
        on_rows = name == "break_indices" or (name == "breakpoints" and not self.curves.model.continuous)
        if not on_rows:
            return self.percentiles(values, level)
        # Rows that were set aside beside a jump could be on either side of it.
        x, usable = self.series.x, self.series.usable.x
        low = np.quantile(self.curves.breaks, quantiles[0], 0, method="lower")
        high = np.quantile(self.curves.breaks, quantiles[1], 0, method="higher")
        if (
            self.curves.model.has_scales
        ):  # a break errs mostly towards the larger variance, so the truth lies the other way
            twice = 2 * self.estimate.curve.breaks
            low, high = np.clip([np.minimum(low, twice - high), np.maximum(high, twice - low)], 1, len(x) - 1)
        low, high = np.searchsorted(usable, x[low - 1], "right"), np.searchsorted(usable, x[high])
        if name == "break_indices":
            return np.stack([low, high], -1)
        if not self.resampling.papers and not is_grid(x):
            # A jump that was searched for may lie anywhere in the gap before its first row.
            low = np.where(np.isin(usable[low], self.estimate.task.known), low, low - 1)
        low, high = usable[low], usable[high]
        return np.stack([low, high], -1)

    def stability(self, window: float) -> Float[np.ndarray, " breaks"]:
        """The share of replicates within `window` of each fitted break."""
        slack = 4 * np.spacing(np.abs(self.series.x).max())
        return np.mean(np.abs(self.curves.places - self.estimate.curve.places) <= window + slack, 0)

    def found_again(self) -> tuple[Float[np.ndarray, " breaks"], int]:
        """For each fitted break, the share of replicates with any break near it; and the rows that count as near."""
        near = self.estimate.task.min_size
        fitted = self.estimate.curve.breaks
        found = [
            np.searchsorted(own, fitted + near, "right") > np.searchsorted(own, fitted - near)
            for own in self.curves.breaks
        ]
        return np.mean(found, 0), near

    def band(self, points: Points, level: float) -> Float[np.ndarray, "n 2"]:
        """Pointwise percentiles of the mean."""
        return self.curves.unlinked(self._percentiles(points, level, np.zeros(self.count), np.zeros(len(points.x))))

    def prediction_interval(self, points: Points, weights: Vector, level: float) -> Float[np.ndarray, "n 2"]:
        """Percentiles of the mean plus a residual, at the noise's size near each point."""
        estimate, series = self.estimate, self.series
        if not series.centred:
            raise ValueError(
                f'family="{self.curves.model.family.name}" has no prediction_interval; band gives the mean\'s'
            )
        sizes = estimate.noise.shape.sizes
        if estimate.task.model.has_scales:
            sizes = sizes * scales_at_rows(estimate.task, estimate.curve)
        spent = estimate.task.model.free_coefficients(estimate.curve.segments)
        pool = estimate.residuals * np.sqrt(series.weights) / sizes
        pool = np.quantile(pool, (np.arange(self.count) + 0.5) / self.count, method="weibull")
        shocks = np.random.default_rng(0).permutation(pool) * np.sqrt(series.n / max(series.n - spent, 1))
        nearest = np.minimum(np.searchsorted(series.x, points.x), series.n - 1)
        return self._percentiles(points, level, shocks, sizes[nearest] / np.sqrt(weights))

    def _percentiles(self, points: Points, level: float, shocks: Vector, sizes: Vector) -> Float[np.ndarray, "n 2"]:
        quantiles = self.quantiles(level)
        step = max(_BAND_CELLS // self.count, 1)
        result = np.empty((len(points.x), 2))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            means = self.curves.mean(Points(*(values[..., part] for values in points)))
            result[part] = np.quantile(means + shocks[:, None] * sizes[part], quantiles, 0).T
        return np.where(np.isnan(points.x)[:, None], np.nan, result)


def spread(values: Float[np.ndarray, "replicates *shape"]) -> Float[np.ndarray, "*shape"]:
    """The standard error of each quantity."""
    return (values - values[0]).std(0, ddof=min(len(values) - 1, 1))


def percentiles(values: Float[np.ndarray, "replicates *shape"], level: float) -> Float[np.ndarray, "*shape 2"]:
    """The central interval of each quantity."""
    return np.moveaxis(np.quantile(values, quantiles_of(level), 0), 0, -1)


def quantiles_of(level: float) -> list[float]:
    """The quantiles at the two ends of an interval."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return [(1 - level) / 2, (1 + level) / 2]
