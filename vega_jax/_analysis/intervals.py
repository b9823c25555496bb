"""The result of `bootstrap`: a row for each replicate, and the intervals that follow."""

import numbers
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from vega_jax._analysis import cautions, curve, figures, output, plots, report
from vega_jax._analysis.axis import Vector, is_grid
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.result import Fit, Quantities
from vega_jax._optimize.base import check_choice, check_count
from vega_jax._optimize.streams import Stream
from vega_jax._regression import kernels
from vega_jax._regression.resample import Scheme

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = (
    "breakpoints",
    "break_indices",
    "slopes",
    "intercepts",
    "jumps",
    "slope_changes",
    "rss",
    "coefficients",
    "fixed_coefficients",
)
_BAND_CELLS = 2_000_000  # replicates x places held at once
_draw = jax.jit(kernels.noise)


class Bootstrap(Quantities):
    """Bootstrap replicates of `fit`. `resample` names the scheme that was used."""

    def __init__(
        self, fit: Fit, curves: Curve, resample: str, reason: str, scheme: Scheme, stream: Stream, papers: bool
    ) -> None:
        self.fit, self.resample, self.replicates = fit, resample, len(curves.rss)
        self._task, self._curve = fit._task, curves
        self._reason, self._scheme, self._stream, self._papers = reason, scheme, stream, papers

    @property
    def rss(self) -> Float[np.ndarray, " replicates"]:
        """Each replicate's residual sum of squares."""
        return self._curve.rss.copy()

    @property
    def coefficients(self) -> Float[np.ndarray, "replicates segments p"]:
        """In the order of `fit.coefficients`."""
        return self._curve.coefficients

    @property
    def fixed_coefficients(self) -> Float[np.ndarray, "replicates fixed"]:
        """In the order of `fit.fixed_coefficients`."""
        return self._curve.fixed.copy()

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the fit or these intervals, in plain words."""
        return cautions.of_bootstrap(self)

    def interval(self, name: str = "breakpoints", level: float = 0.95) -> np.ndarray:
        """Percentile intervals of a quantity, with its shape and a last axis for the two ends."""
        ends = self._interval(name, level)
        return self._task.series.axis.values(ends) if name == "breakpoints" else ends

    def standard_error(self, name: str = "breakpoints") -> np.ndarray:
        """The standard deviation of a quantity over the replicates; in days for dates."""
        return self._values(name).std(0, ddof=min(self.replicates - 1, 1))

    def stability(self, window: Any) -> Float[np.ndarray, " breaks"]:
        """The share of replicates within `window` of each fitted break: in x's units, or days or a Timedelta."""
        if self._task.series.axis.origin is not None and (
            isinstance(window, np.timedelta64) or not isinstance(window, numbers.Real)
        ):
            window = pd.Timedelta(window) / pd.Timedelta(days=1)
        if not isinstance(window, numbers.Real) or not float(window) >= 0:
            raise ValueError(f"window must be a distance along x of 0 or more, not {window!r}")
        slack = 4 * np.spacing(np.abs(self._task.series.x).max())
        return np.mean(np.abs(self._curve.places - self.fit._curve.places) <= float(window) + slack, 0)

    def sample(self, i: int) -> Vector:
        """Replicate i's y, for the sorted, usable rows."""
        check_count("i", i, 0, self.replicates - 1)
        with jax.enable_x64():
            noise = np.asarray(_draw(self._stream, self._scheme, np.int32(i)))[: self._task.n]
        return self._task.series.y - curve.residuals(self._task, self.fit._curve) + noise * self._task.scale.units[0]

    def band(
        self, x: Any, level: float = 0.95, *, covariates: Any = None, fixed_covariates: Any = None
    ) -> Float[np.ndarray, "n 2"]:
        """A pointwise confidence band for the mean at x."""
        return self._band(self._columns_at(x, covariates, fixed_covariates), level)

    def prediction_interval(
        self, x: Any, level: float = 0.95, *, covariates: Any = None, fixed_covariates: Any = None, weights: Any = None
    ) -> Float[np.ndarray, "n 2"]:
        """Where a new observation at x would fall, given no further break. A weighted fit needs its `weights`."""
        series, columns = self._task.series, self._columns_at(x, covariates, fixed_covariates)
        if weights is None and np.ptp(series.weights):
            raise ValueError("the fit has weights, so a prediction interval needs weights= for the new rows")
        weights = np.broadcast_to(
            np.asarray(series.weights[0] if weights is None else weights, float), columns[0].shape
        )
        if not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("weights must be positive and finite")
        sizes, spent = self.fit._noise.shape.sizes, self._task.model.free_coefficients(self.fit.n_segments)
        pool = curve.residuals(self._task, self.fit._curve) * np.sqrt(series.weights) / sizes
        pool = np.quantile(pool, (np.arange(self.replicates) + 0.5) / self.replicates, method="weibull")
        shocks = np.random.default_rng(0).permutation(pool) * np.sqrt(len(sizes) / max(len(sizes) - spent, 1))
        local = sizes[np.minimum(np.searchsorted(series.x, columns[0]), len(sizes) - 1)] / np.sqrt(weights)
        return self._band(columns, level, lambda part: shocks[:, None] * local[part])

    def summary(self, level: float = 0.95) -> str:
        """The fit with its intervals, as text for a report."""
        return report.of_bootstrap(self, level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each quantity: its estimate, standard error and interval."""
        return pd.DataFrame(report.interval_rows(self, level))

    def to_csv(self, path: str | os.PathLike, level: float = 0.95) -> None:
        """Write `to_frame`, atomically, so that a spreadsheet reads every name as text."""
        output.write_csv(self.to_frame(level), path)

    def plot(
        self, kind: str = "fit", *, level: float = 0.95, ax: "Axes | None" = None, path: str | os.PathLike | None = None
    ) -> "Axes":
        """Draw the "fit" with its intervals and band, or histograms of the "breaks"; to `path` if given."""
        check_choice("kind", kind, ("fit", "breaks"))
        return figures.draw({"fit": plots.with_intervals, "breaks": plots.histograms}[kind], self, ax, path, level)

    def __repr__(self) -> str:
        return f"Bootstrap(replicates={self.replicates}, resample={self.resample!r}, fit={self.fit!r})"

    def _repr_html_(self) -> str:
        return report.as_html(self.to_frame())

    def _values(self, name: str) -> np.ndarray:
        check_choice("name", name, _NAMES)
        return self._curve.places if name == "breakpoints" else getattr(self, name)

    def _interval(self, name: str, level: float) -> np.ndarray:
        values, tails, x = self._values(name), _tails(level), self._task.series.x
        if not values.size:
            return np.zeros((*values.shape[1:], 2), values.dtype)
        if name != "break_indices" and (name != "breakpoints" or self._task.model.continuous):
            return np.moveaxis(np.quantile(values, tails, 0), 0, -1)
        low, high = (
            np.quantile(values, tails[0], 0, method="lower"),
            np.quantile(values, tails[1], 0, method="higher"),
        )
        if name == "breakpoints" and not self._papers and not is_grid(x):
            low = x[np.searchsorted(x, low) - 1]  # the jump may lie anywhere in the gap before its first row
        return np.stack([low, high], -1)

    def _band(
        self, columns: tuple[np.ndarray, ...], level: float, noise: Callable[[slice], Any] = lambda part: 0
    ) -> np.ndarray:
        tails, step = _tails(level), max(_BAND_CELLS // self.replicates, 1)
        result = np.empty((len(columns[0]), 2))
        for start in range(0, len(result), step):
            part = slice(start, start + step)
            x, covariates, fixed = (values[..., part] for values in columns)
            result[part] = np.quantile(self._curve.mean(x, covariates, fixed) + noise(part), tails, 0).T
        return np.where(np.isnan(columns[0])[:, None], np.nan, result)


def _tails(level: float) -> list[float]:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return [(1 - level) / 2, (1 + level) / 2]
