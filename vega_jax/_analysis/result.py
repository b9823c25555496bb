"""The result of `fit`."""

import functools
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from vega_jax._analysis import cautions, choice, curve, figures, output, plots, record, report
from vega_jax._analysis.axis import Vector
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.noise import Noise
from vega_jax._analysis.series import Columns, named_columns, stacked
from vega_jax._analysis.task import Task
from vega_jax._optimize.base import check_choice
from vega_jax._regression import scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Quantities:
    """What a fit estimates. In a bootstrap, each has a leading axis of replicates."""

    _task: Task
    _curve: Curve

    @property
    def break_indices(self) -> Int[np.ndarray, "*replicates breaks"]:
        """The sorted, usable rows left of each break."""
        return self._curve.breaks.copy()

    @property
    def breakpoints(self) -> np.ndarray:
        """The first x of each new segment or, for a continuous model, the knots. Dates where x held dates."""
        return self._task.series.axis.values(self._curve.places.copy())

    @property
    def slopes(self) -> Float[np.ndarray, "*replicates segments"]:
        """Each segment's own coefficient of x; per day for dates."""
        return scale.slopes(self._curve.model, self._curve.coefficients)

    @property
    def intercepts(self) -> Float[np.ndarray, "*replicates segments"]:
        """Each segment's value at x = 0, or at the first date."""
        return self._curve.coefficients[..., 0]

    @property
    def jumps(self) -> Float[np.ndarray, "*replicates breaks"]:
        """How far the mean steps at each break, with any covariates at their means."""
        return self._curve.changes(self._task.series.columns[3].mean(1))[0]

    @property
    def slope_changes(self) -> Float[np.ndarray, "*replicates breaks"]:
        """The slope just after each break, less the slope just before."""
        return self._curve.changes(self._task.series.columns[3].mean(1))[1]

    def _columns_at(self, x: Any, covariates: Any, fixed: Any) -> tuple[Vector, np.ndarray, np.ndarray]:
        """New rows, as the arguments of `Curve.mean`."""
        series = self._task.series
        places = series.axis.numbers([x] if np.ndim(x) == 0 else x)
        breaking = _matching("covariates", covariates, series.covariates, len(places))
        shared = _matching("fixed_covariates", fixed, series.fixed_covariates, len(places))
        season = series.season.columns(series.axis, np.where(np.isnan(places), series.x[0], places))
        return places, breaking, np.concatenate([shared, season])


def _matching(name: str, given: Any, fitted: Columns, n: int) -> Float[np.ndarray, "columns n"]:
    """New values of a fit's covariates, matched by name where they have names."""
    if given is not None and not fitted:
        raise ValueError(f"the fit has no {name}; leave them out")
    if isinstance(given, pd.DataFrame | dict):
        labelled = {str(label): column for label, column in given.items()}
        given = {label: labelled[label] for label in fitted if label in labelled}
    columns = named_columns(name, given, n)
    if len(columns) != len(fitted):
        raise ValueError(f"the fit needs {name}= with a value of {', '.join(map(repr, fitted))} for each x")
    return stacked(columns, n)


class Fit(Quantities):
    """A segmented regression, from `fit` or `load`."""

    def __init__(self, task: Task, best: Curve, criteria: dict[int, float] | None) -> None:
        self._task, self._curve, self._criteria = task, best, criteria

    @property
    def n(self) -> int:
        """The usable rows."""
        return self._task.n

    @property
    def n_segments(self) -> int:
        """The number of segments; 1 means no break."""
        return self._curve.segments

    @property
    def min_size(self) -> int:
        """The fewest rows that a segment was allowed."""
        return self._task.min_size

    @property
    def rss(self) -> float:
        """The residual sum of squares, weighted if there are weights."""
        return float(self._curve.rss)

    @property
    def fitted(self) -> Vector:
        """The mean at each row, in the caller's order, with NaN for dropped rows."""
        x, _, _, covariates, fixed = self._task.series.columns
        return self._task.series.in_callers_order(self._curve.mean(x, covariates, fixed))

    @property
    def residuals(self) -> Vector:
        """y less `fitted`."""
        return self._task.series.in_callers_order(curve.residuals(self._task, self._curve))

    @property
    def criteria(self) -> pd.Series:
        """The criterion for each number of segments tried."""
        self._criteria = self._criteria or choice.criteria(self._task, {self.n_segments: self._curve})
        return pd.Series(self._criteria, name=self._task.options.criterion).rename_axis("segments")

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each segment, and a column for each term that changes at a break."""
        index = pd.RangeIndex(1, self.n_segments + 1, name="segment")
        return pd.DataFrame(self._curve.coefficients, index, report.term_names(self._task))

    @property
    def fixed_coefficients(self) -> pd.Series:
        """The coefficients of the fixed covariates, and of the season's waves."""
        series = self._task.series
        return pd.Series(self._curve.fixed.copy(), [*series.fixed_covariates, *series.season.names])

    @property
    def ar_order(self) -> int:
        """The order of the noise's autoregression; always 0 with `errors="iid"`."""
        return 0 if self._task.options.errors == "iid" else len(self._noise.partials)

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt this fit, in plain words."""
        return cautions.of_fit(self._task, self._curve, self._noise)

    @functools.cached_property
    def _noise(self) -> Noise:
        return choice.noise_of(self._task, self._curve)

    def predict(self, x: Any, covariates: Any = None, fixed_covariates: Any = None) -> Vector:
        """The mean at new x. Beyond the data, the first and last segments go on."""
        columns = self._columns_at(x, covariates, fixed_covariates)
        mean = np.where(np.isnan(columns[0]), np.nan, self._curve.mean(*columns))
        return mean[0] if np.ndim(x) == 0 else mean

    def seasonal_effect(self, x: Any) -> Vector:
        """The season's share of the mean at x. It averages 0 over a cycle."""
        series = self._task.series
        columns = series.season.columns(series.axis, series.axis.numbers(x))
        return self._curve.fixed[len(series.fixed_covariates) :] @ columns

    def summary(self) -> str:
        """The fit as text for a report."""
        return report.of_fit(self)

    def to_frame(self) -> pd.DataFrame:
        """A row for each segment: its first and last x, its rows, and its coefficients."""
        return pd.DataFrame(report.segment_rows(self))

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `to_frame`, atomically, so that a spreadsheet reads every name as text."""
        output.write_csv(self.to_frame(), path)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its data as versioned JSON, atomically. `load` reads it back."""
        output.write_json(record.encode(self._task, self._curve, self.criteria.to_dict()), path)

    def plot(self, kind: str = "fit", *, ax: "Axes | None" = None, path: str | os.PathLike | None = None) -> "Axes":
        """Draw the "fit", the "criterion" against the number of segments, or the "residuals"; to `path` if given."""
        check_choice("kind", kind, ("fit", "criterion", "residuals"))
        return figures.draw(
            {"fit": plots.fitted, "criterion": plots.criterion, "residuals": plots.residuals}[kind], self, ax, path
        )

    def __repr__(self) -> str:
        places = ", ".join(report.places(self._task, self._curve.places))
        return f"Fit(n={self.n}, n_segments={self.n_segments}, breakpoints=[{places}], rss={self.rss:.6g})"

    def _repr_html_(self) -> str:
        return report.as_html(self.to_frame())
