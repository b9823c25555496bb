"""The result of `bootstrap`: a row for each replicate, and the intervals that follow."""

import numbers
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from vega_jax._api.fit_result import Fit
from vega_jax._api.quantities import Quantities
from vega_jax._common.checks import check_choice, check_count
from vega_jax._files import writers
from vega_jax._inference.diagnostics import replicate_cautions
from vega_jax._inference.estimate import Method
from vega_jax._inference.resampling.intervals import Audit, Replicates
from vega_jax._report import canvas, fit_plots, summaries, tables
from vega_jax._series.columns import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Bootstrap(Quantities):
    """Bootstrap replicates of `fit`. `resample` names the scheme that was used."""

    def __init__(
        self, fit: Fit, record: Replicates, sample: Callable[[int], Vector], counts: Callable[[int], Vector]
    ) -> None:
        super().__init__(record.series, record.curves)
        self.fit, self.resample, self.replicates = fit, record.resampling.name, record.count
        self._record, self._sample, self._counts = record, sample, counts

    @property
    def rss(self) -> Float[np.ndarray, " replicates"]:
        """Each replicate's residual sum of squares; under another loss, its `loss`."""
        return self.loss

    @property
    def loss(self) -> Float[np.ndarray, " replicates"]:
        """What was minimised in each replicate."""
        task = self._record.estimate.task
        return np.array(task.loss(self._record.curves)) + (task.excess if task.model.has_scales else 0)

    @property
    def coefficients(self) -> Float[np.ndarray, "replicates segments p"]:
        """In the order of `fit.coefficients`."""
        return self._quantity("coefficients")

    @property
    def fixed_coefficients(self) -> Float[np.ndarray, "replicates fixed"]:
        """In the order of `fit.fixed_coefficients`."""
        return self._quantity("fixed_coefficients")

    @property
    def found_again(self) -> Float[np.ndarray, " breaks"]:
        """For each fitted break, the share of replicates that have any break within `min_size` rows of it."""
        return self._record.found_again()[0]

    @property
    def search(self) -> Method:
        """How each replicate's breaks were found, like `fit.search`."""
        return self._record.search

    @property
    def audit(self) -> Audit | None:
        """Of `.checked` replicates, the share `.at_optimum`, and the `.worst_excess` of a loss; None if turned off."""
        return self._record.audit

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the fit or these intervals, in plain words."""
        return replicate_cautions.of_bootstrap(self._record)

    def interval(self, name: str = "breakpoints", level: float = 0.95) -> np.ndarray:
        """Percentile intervals of a quantity, with its shape and a last axis for the two ends."""
        ends = self._record.interval(name, level)
        return self._series.axis.values(ends) if name == "breakpoints" else ends

    def standard_error(self, name: str = "breakpoints") -> np.ndarray:
        """The standard deviation of a quantity over the replicates; in days for dates, seconds for durations."""
        return self._record.standard_error(name)

    def stability(self, window: Any) -> Float[np.ndarray, " breaks"]:
        """The share of replicates within `window` of each fitted break: in the axis's units, or a Timedelta."""
        if (unit := self._series.axis.unit) and (
            isinstance(window, np.timedelta64) or not isinstance(window, numbers.Real)
        ):
            window = pd.Timedelta(window) / pd.Timedelta(f"1 {unit}")
        if not isinstance(window, numbers.Real) or not float(window) >= 0:
            raise ValueError(f"window must be a distance along x of 0 or more, not {window!r}")
        return self._record.stability(float(window))

    def sample(self, i: int) -> Vector:
        """Replicate i's y, for the sorted, usable rows."""
        check_count("i", i, 0, self.replicates - 1)
        if self.resample == "subject":
            raise ValueError("these replicates draw whole subjects, and keep their y; see subject_counts(i)")
        return self._sample(i)

    def subject_counts(self, i: int) -> pd.Series:
        """How often each subject is in replicate i."""
        check_count("i", i, 0, self.replicates - 1)
        if self.resample != "subject" or not (subjects := self._series.structure.subjects):
            raise ValueError("these replicates draw no subjects; see sample(i), or fit with subject=")
        return pd.Series(self._counts(i), pd.Index(subjects.levels, name=subjects.name), name="count")

    def band(
        self,
        x: Any,
        level: float = 0.95,
        *,
        covariates: Any = None,
        fixed_covariates: Any = None,
        groups: Any = None,
        time: Any = None,
    ) -> Float[np.ndarray, "n 2"]:
        """A pointwise confidence band for the mean at x; for counts, of one unit or trial."""
        points = self._series.new_points(x, covariates, fixed_covariates, time)
        return self._by_group(lambda own: own.band(points, level), groups, len(points.x))

    def prediction_interval(
        self,
        x: Any,
        level: float = 0.95,
        *,
        covariates: Any = None,
        fixed_covariates: Any = None,
        weights: Any = None,
        groups: Any = None,
        time: Any = None,
    ) -> Float[np.ndarray, "n 2"]:
        """Where a new observation at x would fall, given no further break. A weighted fit needs its `weights`.

        It ignores the residuals nearby. For the next rows of a correlated series, `Fit.forecast` is sharper.
        """
        points = self._series.new_points(x, covariates, fixed_covariates, time)
        weights = self._series.new_weights(weights, len(points.x))
        return self._by_group(lambda own: own.prediction_interval(points, weights, level), groups, len(points.x))

    def _by_group(self, ends: Callable[[Replicates], np.ndarray], groups: Any, n: int) -> Float[np.ndarray, "n 2"]:
        codes, found = self._series.structure.codes_of(groups, n), np.zeros((n, 2))
        for group in np.unique(codes):
            found[codes == group] = ends(self._record.of_group(group))[codes == group]
        return found

    def summary(self, level: float = 0.95) -> str:
        """The fit with its intervals, as text for a report."""
        return summaries.of_bootstrap(self._record, level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each quantity: its estimate, standard error and interval."""
        return pd.DataFrame(tables.interval_rows(self._record, level))

    def to_csv(self, path: str | os.PathLike, level: float = 0.95) -> None:
        """Write `to_frame`, atomically, so that a spreadsheet reads every name as text."""
        writers.write_csv(self.to_frame(level), path)

    def plot(
        self, kind: str = "fit", *, level: float = 0.95, ax: "Axes | None" = None, path: str | os.PathLike | None = None
    ) -> "Axes":
        """Draw the "fit" with its intervals and band, or histograms of the "breaks"; to `path` if given."""
        artists = {"fit": fit_plots.with_intervals, "breaks": fit_plots.histograms}
        check_choice("kind", kind, tuple(artists))
        return canvas.draw(lambda ax: artists[kind](ax, self._record, level), ax, path)

    def __repr__(self) -> str:
        return f"Bootstrap(replicates={self.replicates}, resample={self.resample!r}, fit={self.fit!r})"

    def _repr_html_(self) -> str:
        return tables.as_html(self.to_frame())
