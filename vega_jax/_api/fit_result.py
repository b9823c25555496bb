"""The result of `fit`."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from vega_jax._api.options import Options, to_saved
from vega_jax._api.quantities import Quantities
from vega_jax._common.checks import check_choice, check_flag
from vega_jax._files import saved_fit, writers
from vega_jax._files.saved_fit import SavedFit
from vega_jax._inference import working
from vega_jax._inference.diagnostics import cautions
from vega_jax._inference.estimate import Estimate, Method
from vega_jax._inference.resampling.intervals import quantiles_of
from vega_jax._inference.wald import known_breaks
from vega_jax._inference.wald.forecasts import NewRows, forecasts
from vega_jax._regression.settings import sizes_for
from vega_jax._report import canvas, fit_plots, results, summaries, tables
from vega_jax._series import labels
from vega_jax._series.columns import Vector, for_each_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Quantities):
    """A segmented regression, as `fit`, `joinpoint` and `load` return it.

    Arrays have an entry for each break or segment, in the order of x. With groups or several responses, what differs
    between them has a last axis for them. Under a family with a link, coefficients and jumps are on the link's scale.

    Example:
        >>> flow = vj.datasets.load_nile().set_index("year").volume
        >>> fit = vj.fit(flow, degree=0)
        >>> fit.n_segments, fit.intercepts.round()
        (2, array([1098.,  850.]))
    """

    def __init__(self, estimate: Estimate, options: Options) -> None:
        super().__init__(estimate.series, estimate.curve)
        self._estimate, self._options = estimate, options

    @property
    def n(self) -> int:
        """The usable rows, outliers included."""
        return self._series.usable.n

    @property
    def n_segments(self) -> int:
        """The number of segments; 1 means no break."""
        return self._curve.segments

    @property
    def min_size(self) -> int:
        """The fewest rows that a segment was allowed."""
        return self._estimate.task.min_size

    @property
    def rss(self) -> float:
        """The residual sum of squares, weighted if there are weights, and without any outliers set aside."""
        return self._estimate.rss

    @property
    def loss(self) -> float:
        """What was minimised: `rss`, a deviance, a quantile's or Huber's loss, or -2 ln L if the variance changes."""
        return self._estimate.loss

    @property
    def dispersion(self) -> float | None:
        """Pearson's: the variance about the fit over the family's variance function. None without a link."""
        return None if self._series.centred else working.dispersion(self._estimate.task, self._curve)

    @property
    def shape_parameter(self) -> float | None:
        """The negative binomial's, by maximum likelihood: a count of mean m has a variance of m + m² over this."""
        return self._estimate.task.tuning if self._curve.model.family.has_shape else None

    @property
    def fitted(self) -> Vector:
        """The mean at each row, in the caller's order, with NaN for dropped rows."""
        series, curve = self._series.usable, self._curve
        return series.in_callers_order(curve.unlinked(curve.fitted(series)) * series.multipliers)

    @property
    def residuals(self) -> Vector:
        """y less `fitted`."""
        series = self._series.usable
        return series.in_callers_order(self._curve.residuals(series) * series.multipliers)

    @property
    def criteria(self) -> pd.Series:
        """The criterion for each number of segments tried; lower is better. Under "auto" only differences matter."""
        return pd.Series(self._estimate.scores, name=self._options.selection.rule).rename_axis("segments")

    @property
    def groups(self) -> list[Any]:
        """Their labels, in the order of the last axis that arrays then have; empty without groups."""
        return list(self._series.group_names)

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each segment, in each of any groups, and a column for each term that changes at a break."""
        index = pd.RangeIndex(1, self.n_segments + 1, name="segment")
        terms = labels.terms(self._series, self._curve.model)
        each = [pd.DataFrame(own.coefficients, index, terms) for own in self._curve.by_group(self._series)]
        return tables.by_group(self._series, each)

    @property
    def fixed_coefficients(self) -> pd.Series:
        """The coefficients of the fixed covariates, and of the season's waves; of each group if there are any."""
        series = self._series
        names = [*series.fixed_covariates, *series.season.names]
        return tables.by_group(series, [pd.Series(own.fixed.copy(), names) for own in self._curve.by_group(series)])

    @property
    def ar_order(self) -> int:
        """The order of the noise's autoregression; always 0 with `errors="iid"`."""
        return 0 if self._options.selection.iid else max(len(own.noise.partials) for own in self._estimate.each_series)

    @property
    def evidence(self) -> pd.DataFrame:
        """A row for each break: its size, the share of the loss that it explains, and whether it stands out."""
        return tables.of_evidence(self._estimate)

    @property
    def outliers(self) -> Int[np.ndarray, " outliers"]:
        """The positions of isolated outliers, in the caller's order. The default criterion leaves them out."""
        return np.sort(self._series.usable.rows[self._estimate.outliers])

    @property
    def search(self) -> Method:
        """How the breaks were found, as `.method`; and as `.proved`, whether none can have a lower loss."""
        return self._estimate.choice.search

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt this fit, in plain words."""
        return cautions.of_fit(self._estimate)

    def predict(
        self,
        x: Any,
        covariates: Any = None,
        fixed_covariates: Any = None,
        *,
        exposure: Any = None,
        trials: Any = None,
        groups: Any = None,
        time: Any = None,
        counterfactual: bool = False,
    ) -> Vector:
        """The fitted mean, or quantile, at new x. Beyond the data, the first and last segments go on.

        Args:
            x: One value or several, of the kind that was fitted. Dates may be text, such as "2021-06-30".
            covariates, fixed_covariates: Their values at each x, if the fit has them.
            exposure, trials: For counts, one number or one for each x. By default, 1.
            groups: If the fit has groups, one label or one for each x.
            time: If the fit has a season in a `time` of its own, that of each x.
            counterfactual: Carry the trend before each known break on up to the next, as if the break had not happened.

        Returns:
            A value for each x, on y's scale; NaN where an input is missing, or a step of the season had no rows.

        Raises:
            ValueError: If a column that the fit needs is missing, or `counterfactual` is asked of a fit without
                `breaks`.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> fit.predict([1880, 1950]).round()
            array([1098.,  850.])
        """
        check_flag("counterfactual", counterfactual)
        series, points = self._series, self._series.new_points(x, covariates, fixed_covariates, time, groups)
        segments = None
        if counterfactual:
            self._check_known("counterfactual=True")
            segments = known_breaks.earlier_segments(self._estimate, points.x)
        each = [own.mean(points, segments) for own in self._curve.by_group(series)]
        eta = np.array(each)[series.structure.codes_of(groups, len(points.x)), np.arange(len(points.x))]
        mean = np.where(np.isnan(points.x), np.nan, self._curve.unlinked(eta)) * self._sizes(exposure, trials, len(eta))
        return mean[0] if np.ndim(x) == 0 else mean

    def forecast(
        self,
        x: Any,
        level: float = 0.95,
        *,
        covariates: Any = None,
        fixed_covariates: Any = None,
        exposure: Any = None,
        trials: Any = None,
        weights: Any = None,
        groups: Any = None,
        time: Any = None,
    ) -> pd.DataFrame:
        """Predict rows after the last, with intervals, given no further break.

        The last residuals are carried on by the noise's autoregression, so the interval widens with the horizon.

        Args:
            x: The new rows' x. Unless the fit has `subject` or `time`, they must come after its last row.
            level: The share that an interval should cover, between 0 and 1.
            covariates, fixed_covariates, exposure, trials, weights, groups, time: Their values in the new rows,
                wherever the fit had them.

        Returns:
            A table indexed by x, with the `mean`, a prediction interval from `low` to `high`, and any `group`.
            What the rows cannot tell, as after a segment of zero counts, is NaN.

        Raises:
            ValueError: If a row is not after the last, or lacks a column that the fit had.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> fit.forecast([1971, 1980]).round(-1)
                     mean    low    high
            year
            1971.0  830.0  520.0  1110.0
            1980.0  850.0  550.0  1130.0
        """
        series, family = self._series, self._curve.model.family
        quantiles_of(level)
        points = series.new_points(x, covariates, fixed_covariates, time, groups)
        if series.sizes is not None and (series.sizes != 1).any() and sizes_for(family, exposure, trials) is None:
            raise ValueError(f"the fit has {family.size_option}, so a forecast needs {family.size_option}= too")
        count = len(points.x)
        new = NewRows(
            points,
            series.later_times(points.x, time),
            series.new_weights(weights, count),
            self._sizes(exposure, trials, count),
        )
        codes = series.structure.codes_of(groups, count)
        index = pd.Index(results.places(series, points.x), name=series.axis.name)
        found = pd.DataFrame(forecasts(self._estimate, new, codes, level), index, ["mean", "low", "high"])
        return found.assign(group=[series.group_names[code] for code in codes]) if series.group_names else found

    def _sizes(self, exposure: Any, trials: Any, count: int) -> Vector:
        family = self._curve.model.family
        sizes = sizes_for(family, exposure, trials)
        return np.ones(count) if sizes is None else for_each_row(str(family.size_option), sizes, count)

    def seasonal_effect(self, x: Any) -> Vector:
        """What the season adds to the mean. It averages 0 over a cycle.

        Args:
            x: Values of x, or times if the fit has a `time` of its own.

        Returns:
            A value for each, on the link's scale; 0 if the fit has no season; NaN at a step that had no rows.

        Example:
            >>> sea = vj.datasets.load_elnino()
            >>> vj.fit(sea.date, sea.sst, 1, season=12).seasonal_effect(["2000-03-01", "2000-09-01"]).round(1)
            array([ 3.2, -2.5])
        """
        series, axis = self._series, self._series.times.axis
        times = axis.numbers(x)
        columns = series.season.columns(axis, times)
        each = [own.fixed[len(series.fixed_covariates) :] @ columns for own in self._curve.by_group(series)]
        effects = np.where(series.season.is_unseen(*series.times, series.members, times), np.nan, each)
        return effects.T if series.group_names else effects[0]

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient and searched knot, with its standard error, p-value and interval, given the breaks.

        The errors allow for the noise that was found, and need no replicates.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            A table of `segment`, `term`, `estimate`, `std_error`, `p_value`, `low`, `high` and `unit`, and any `group`.
            `segment` is NA for a term that does not break. An error is NaN where the rows cannot show it.

        Raises:
            ValueError: If `level` is not between 0 and 1, or the model is too large for errors without replicates.

        References:
            Bell and McCaffrey (2002), Survey Methodology 28, for the errors among subjects.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> fit.table()[["estimate", "low", "high"]].to_numpy().round(-1)
            array([[1100., 1040., 1160.],
                   [ 850.,  810.,  890.]])
        """
        return results.of_coefficients(self._estimate, level)

    def changes(self, level: float = 0.95) -> pd.DataFrame:
        """The jump and the change of slope at each known break, with errors as in `table`.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            A table with a row for each `break` and `quantity`, and under a link its `ratio` too. With groups there are
            rows for each, and then for each less the control, named like "treated vs control".

        Raises:
            ValueError: If the fit has no known `breaks`, or its variance changes.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> vj.fit(flow, degree=0, breaks=[1899]).changes()[["quantity", "estimate"]].round()
              quantity  estimate
            0     jump    -248.0
        """
        self._check_known("changes")
        return results.of_changes(self._estimate, level)

    def effect(self, start: Any = None, end: Any = None, level: float = 0.95) -> pd.DataFrame:
        """For each known break, the fitted total of y less that of the earlier trend carried on, with an interval.

        Against a control, the earlier trend also takes the control's departure from its own.

        Args:
            start, end: The first and last x to sum over. By default, from the break up to the next known one. An `end`
                such as "1984" runs to the end of that year.
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            A table with a row for each break and group: its `rows`, the `estimate` from `low` to `high`, and the total
            under the earlier trend as `counterfactual`.

        Raises:
            ValueError: If the fit has no known `breaks`, its variance changes, or no row lies from `start` to `end`.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> vj.fit(flow, degree=0, breaks=[1899]).effect(end=1908)[["rows", "estimate"]].round()
               rows  estimate
            0    10   -2478.0
        """
        self._check_known("effect")
        first = -np.inf if start is None else self._series.axis.place("start", start)
        last = np.inf if end is None else self._series.axis.end_of("end", end)
        found = results.of_effects(self._estimate, first, last, level)
        if not found["rows"].any():
            raise ValueError("no row after a known break lies from start to end; both are places on x, among the data")
        return found

    def _check_known(self, what: str) -> None:
        if not self._estimate.task.known:
            raise ValueError(f"{what} needs a fit with breaks=; where they were searched for, use vj.bootstrap(fit)")
        if self._curve.model.has_scales:
            raise ValueError(f'{what} takes one variance; where that changes, use vj.bootstrap(fit).interval("scales")')

    def percent_change(self, level: float = 0.95) -> pd.DataFrame:
        """The annual percent change in each segment of a `joinpoint` fit, and their average.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            A table of `estimate`, `low`, `high`, `start` and `end`, whose last row is the "average".

        Raises:
            ValueError: If the fit is not from `joinpoint`.

        References:
            Clegg et al. (2009), Statistics in Medicine 28, for the average.

        Example:
            >>> rates = [10, 11, 12.2, 13.3, 14.6, 16.2]
            >>> vj.joinpoint(range(2000, 2006), rates).percent_change().round(1)
                     estimate  low  high   start     end
            segment
            1            10.0  9.7  10.4  2000.0  2005.0
            average      10.0  9.7  10.4  2000.0  2005.0
        """
        if not self._curve.model.on_rows:
            raise ValueError("percent_change needs a fit from vj.joinpoint; for counts, it is 100 (exp(slopes) - 1)")
        return results.of_percent_changes(self._estimate, level)

    def summary(self) -> str:
        """The fit as text for a report.

        Returns:
            The model and its assumptions, the segments, the evidence for each break, the coefficients, and any
            warnings.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> print(fit.summary().splitlines()[0])
            Segmented regression of volume on year: 100 rows, 1871 to 1970
        """
        return summaries.of_fit(self._estimate)

    def to_frame(self) -> pd.DataFrame:
        """The segments as a table.

        Returns:
            A row for each segment: its first and last x, its rows, and its coefficients.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> fit.to_frame()[["start", "end", "rows"]]
                start     end  rows
            0  1871.0  1898.0    28
            1  1899.0  1970.0    72
        """
        return pd.DataFrame(tables.segment_rows(self._estimate))

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write `to_frame` as UTF-8 CSV, whole or not at all. A spreadsheet reads every name in it as text.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            ValueError: If it cannot be written.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> fit.to_csv("segments.csv")
        """
        writers.write_csv(self.to_frame(), path)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its data as JSON, whole or not at all. `load` reads it back, in this release and any later
        one.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            ValueError: If it cannot be written.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> fit.save("nile.json")
        """
        options = to_saved(self._options, self._estimate.task)
        choice = self._estimate.choice._replace(scores=self._estimate.scores, shorter=self._estimate.shorter)
        curve = self._curve._replace(loss=self._curve.loss + self._estimate.task.excess)
        saved_fit.write(SavedFit(self._series, options, curve, choice, self._estimate.task.others), path)

    def plot(self, kind: str = "fit", *, ax: "Axes | None" = None, path: str | os.PathLike | None = None) -> "Axes":
        """Draw the fit.

        Args:
            kind: "fit" for the data and the segments, "criterion" for the score of each number of segments, or
                "residuals".
            ax: The matplotlib axes to draw on. By default, a new figure.
            path: A file to save the figure to, such as "fit.png".

        Returns:
            The axes.

        Raises:
            ImportError: Without matplotlib, which the `plot` extra installs.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> fit = vj.fit(flow, degree=0)
            >>> ax = fit.plot(path="nile.png")
        """
        artists = {"fit": fit_plots.fitted, "criterion": fit_plots.criterion, "residuals": fit_plots.residuals}
        check_choice("kind", kind, tuple(artists))
        return canvas.draw(lambda ax: artists[kind](ax, self._estimate), ax, path)

    def __repr__(self) -> str:
        places = ", ".join(labels.places(self._series, self._curve.places))
        name = "rss" if self._curve.model.least_squares else "loss"
        return f"Fit(n={self.n}, n_segments={self.n_segments}, breakpoints=[{places}], {name}={self.loss:.6g})"

    def _repr_html_(self) -> str:
        return tables.as_html(self.to_frame())


def estimate_of(fit: Fit) -> Estimate:
    """The plain record that the layers below work on."""
    return fit._estimate


def options_of(fit: Fit) -> Options:
    """The options that it was made with."""
    return fit._options


def with_search(fit: Fit, **settings: Any) -> Fit:
    """The same fit, and so the same replicates, to be searched another way."""
    options = dataclasses.replace(fit._options, settings=dataclasses.replace(fit._options.settings, **settings))
    return type(fit)(fit._estimate, options)
