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
    """The replicates of a fit, as `bootstrap` returns them. Its arrays are those of `Fit`, with a first axis for the
    replicates.

    Attributes:
        fit: The `Fit` that was resampled.
        replicates: How many there are.
        resample: The name of the scheme that drew them.

    Example:
        >>> flow = vj.datasets.load_nile().set_index("year").volume
        >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
        >>> boot.resample, boot.breakpoints.shape
        ('shuffle', (1000, 1))
    """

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
        """Percentile intervals of a quantity, given the number of segments.

        Args:
            name: "breakpoints", "break_indices", "slopes", "intercepts", "jumps", "slope_changes", "coefficients",
                "fixed_coefficients", "scales", "rss" or "loss".
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            An array with the quantity's shape, and a last axis for the two ends.

        Raises:
            ValueError: If the fit has no such quantity, or `level` is not between 0 and 1.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.interval("jumps", 0.9).round(-2)
            array([[-300., -200.]])
        """
        ends = self._record.interval(name, level)
        return self._series.axis.values(ends) if name == "breakpoints" else ends

    def standard_error(self, name: str = "breakpoints") -> np.ndarray:
        """The standard deviation of a quantity over the replicates.

        Args:
            name: One of those that `interval` takes.

        Returns:
            An array with the quantity's shape. For breakpoints it is in days if x holds dates, and seconds if
            durations.

        Raises:
            ValueError: If the fit has no such quantity.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.standard_error("jumps").round(-1)
            array([30.])
        """
        return self._record.standard_error(name)

    def stability(self, window: Any) -> Float[np.ndarray, " breaks"]:
        """How often each break stays near its estimate.

        Args:
            window: A distance along x: a number, or for dates and durations a Timedelta.

        Returns:
            For each break, the share of replicates that put it within `window` of the fit's.

        Raises:
            ValueError: If `window` is negative, or no distance.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.stability(2).round(1)
            array([0.9])
        """
        if (unit := self._series.axis.unit) and (
            isinstance(window, np.timedelta64) or not isinstance(window, numbers.Real)
        ):
            window = pd.Timedelta(window) / pd.Timedelta(f"1 {unit}")
        if not isinstance(window, numbers.Real) or not float(window) >= 0:
            raise ValueError(f"window must be a distance along x of 0 or more, not {window!r}")
        return self._record.stability(float(window))

    def sample(self, i: int) -> Vector:
        """The data of one replicate, drawn again from its key.

        Args:
            i: Its number, from 0.

        Returns:
            Its y, at the rows that were fitted, sorted by x.

        Raises:
            ValueError: If there is no such replicate, or whole subjects were drawn; see `subject_counts`.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.sample(0).shape
            (100,)
        """
        check_count("i", i, 0, self.replicates - 1)
        if self.resample == "subject":
            raise ValueError("these replicates draw whole subjects, and keep their y; see subject_counts(i)")
        return self._sample(i)

    def subject_counts(self, i: int) -> pd.Series:
        """Which subjects one replicate drew.

        Args:
            i: Its number, from 0.

        Returns:
            How often each subject is in it, by label.

        Raises:
            ValueError: If there is no such replicate, or the replicates do not draw subjects.

        Example:
            >>> firms = vj.datasets.load_grunfeld()
            >>> boot = vj.bootstrap(vj.fit(firms.year, firms.invest, 1, subject=firms.firm), 100)
            >>> print(boot.subject_counts(0).sum())
            11
        """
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
        """A pointwise confidence band for the mean; for counts, that of one unit of exposure or one trial.

        Args:
            x: Where to take it.
            level: The share that an interval should cover, between 0 and 1.
            covariates, fixed_covariates, groups, time: As in `Fit.predict`.

        Returns:
            A row for each x, with the two ends.

        Raises:
            ValueError: If a column that the fit needs is missing.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.band([1950]).round(-2)
            array([[800., 900.]])
        """
        points = self._series.new_points(x, covariates, fixed_covariates, time, groups)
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
        """Where a new observation would fall, given no further break.

        It ignores the residuals nearby. For the next rows of a correlated series, `Fit.forecast` is sharper.

        Args:
            x: Where it is observed.
            level: The share that an interval should cover, between 0 and 1.
            covariates, fixed_covariates, groups, time: As in `Fit.predict`.
            weights: Those of the new rows, if the fit has weights.

        Returns:
            A row for each x, with the two ends.

        Raises:
            ValueError: If a column that the fit needs is missing, or its family has a link; then use `Fit.forecast`.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.prediction_interval([1971]).round(-2)
            array([[ 600., 1100.]])
        """
        points = self._series.new_points(x, covariates, fixed_covariates, time, groups)
        weights = self._series.new_weights(weights, len(points.x))
        return self._by_group(lambda own: own.prediction_interval(points, weights, level), groups, len(points.x))

    def _by_group(self, ends: Callable[[Replicates], np.ndarray], groups: Any, n: int) -> Float[np.ndarray, "n 2"]:
        codes, found = self._series.structure.codes_of(groups, n), np.zeros((n, 2))
        for group in np.unique(codes):
            found[codes == group] = ends(self._record.of_group(group))[codes == group]
        return found

    def summary(self, level: float = 0.95) -> str:
        """The fit with its intervals, as text for a report.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            The fit, how it was resampled and audited, each quantity's interval, and any warnings.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> "1,000 replicates" in boot.summary()
            True
        """
        return summaries.of_bootstrap(self._record, level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals as a table.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            A row for each `quantity` `of` a break or segment, with its `estimate`, `standard_error`, `lower` and
            `upper`.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.to_frame()[["of", "quantity"]]
                      of   quantity
            0    break 1      place
            1    break 1       jump
            2  segment 1  intercept
            3  segment 2  intercept
        """
        return pd.DataFrame(tables.interval_rows(self._record, level))

    def to_csv(self, path: str | os.PathLike, level: float = 0.95) -> None:
        """Write `to_frame` as UTF-8 CSV, whole or not at all. A spreadsheet reads every name in it as text.

        Args:
            path: The file, which is replaced if it exists.
            level: The share that an interval should cover, between 0 and 1.

        Raises:
            ValueError: If it cannot be written.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> boot.to_csv("intervals.csv")
        """
        writers.write_csv(self.to_frame(level), path)

    def plot(
        self, kind: str = "fit", *, level: float = 0.95, ax: "Axes | None" = None, path: str | os.PathLike | None = None
    ) -> "Axes":
        """Draw the fit with its uncertainty.

        Args:
            kind: "fit" for a band about the mean and a bar under each break, or "breaks" for histograms of their
                places.
            level: The share that an interval should cover, between 0 and 1.
            ax: The matplotlib axes to draw on. By default, a new figure.
            path: A file to save the figure to, such as "fit.png".

        Returns:
            The axes.

        Raises:
            ImportError: Without matplotlib, which the `plot` extra installs.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> boot = vj.bootstrap(vj.fit(flow, degree=0), 1000)
            >>> ax = boot.plot("breaks", path="breaks.png")
        """
        artists = {"fit": fit_plots.with_intervals, "breaks": fit_plots.histograms}
        check_choice("kind", kind, tuple(artists))
        return canvas.draw(lambda ax: artists[kind](ax, self._record, level), ax, path)

    def __repr__(self) -> str:
        return f"Bootstrap(replicates={self.replicates}, resample={self.resample!r}, fit={self.fit!r})"

    def _repr_html_(self) -> str:
        return tables.as_html(self.to_frame())
