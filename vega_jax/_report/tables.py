"""Results as the rows of a table."""

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling.intervals import Replicates, quantiles_of, quantity
from vega_jax._inference.selection import joinpoint
from vega_jax._regression import scale
from vega_jax._regression.model import Model
from vega_jax._series import labels
from vega_jax._series.curve import Curve
from vega_jax._series.many.stack import Fitted, Stack
from vega_jax._series.series import Series

_LEADING = ["series", "n", "n_segments", "rss", "segment", "breakpoint", "start", "end", "rows", "slope", "intercept"]
_TRAILING = ["outliers", "error"]


def segment_rows(estimate: Estimate, level: float = 0.95) -> list[dict[str, Any]]:
    """A row for each segment, of each group if there are any."""
    series = estimate.series.usable
    curve = estimate.curve.among_usable(estimate.series)
    if not series.group_names:
        return _segment_rows(series, curve, level)
    counts = (np.add.reduceat(1 * rows, curve.bounds(series)[:-1]) for rows in series.members)
    return [
        {"group": name} | row | {"rows": int(count)}
        for name, own, its_counts in zip(series.group_names, curve.by_group(estimate.series), counts)
        for row, count in zip(_segment_rows(series, own, level, ["group"]), its_counts)
    ]


def _segment_rows(series: Series, curve: Curve, level: float, taken: Sequence[str] = ()) -> list[dict[str, Any]]:
    bounds = curve.bounds(series)
    coefficients, slopes = curve.coefficients, curve.slopes
    starts, ends = series.axis.values(series.x[bounds[:-1]]), series.axis.values(series.x[bounds[1:] - 1])
    breakpoints = [pd.NaT if series.axis.unit else np.nan, *series.axis.values(curve.places)]
    names = _further_names(series.covariates, series.fixed_covariates, curve.model, taken)
    further = _beyond_the_slope(coefficients, curve.model)
    rows = []
    for k in range(curve.segments):
        row = {"segment": k + 1, "breakpoint": breakpoints[k], "start": starts[k], "end": ends[k]}
        row |= {"rows": int(bounds[k + 1] - bounds[k]), "slope": slopes[k], "intercept": coefficients[k, 0]}
        if curve.scales is not None:
            row["scale"] = curve.scales[k]
        rows.append(row | dict(zip(names, [*further[k], *curve.fixed])))
    if curve.model.on_rows:
        *each, average = joinpoint.percent_changes(series, curve, quantiles_of(level)[1])
        for row, own in zip(rows, each):
            for name, values in (("percent_change", own), ("average_percent_change", average)):
                row |= dict(zip((name, f"{name}_lower", f"{name}_upper"), values))
    return rows


def _further_names(
    covariates: Iterable[str], fixed: Iterable[str], model: Model, taken: Sequence[str] = ()
) -> list[str]:
    """The columns of the coefficients beyond the slope, but for the seasons'. None takes another column's name."""
    taken = [*taken, *_LEADING, *_TRAILING, *(() if model.least_squares else ("loss",)), *["scale"] * model.has_scales]
    names: list[str] = []
    for name in [*_beyond_the_slope(np.array(labels.terms_with(covariates, model), object), model), *fixed]:
        while name in taken or name in names:
            name += " coefficient"
        names.append(name)
    return names


def _beyond_the_slope(terms: np.ndarray, model: Model) -> np.ndarray:
    return terms[..., min(model.degree + 1, 2) :]


def of_many(outcomes: list[tuple[Any, Estimate | str]], level: float = 0.95) -> pd.DataFrame:
    """A row for each segment of each named series, or one with the reason that it has no fit."""
    rows: list[dict[str, Any]] = []
    for name, outcome in outcomes:
        if isinstance(outcome, str):
            rows.append({"series": name, "error": outcome})
            continue
        for part in outcome.parts:
            whole = {"series": name, "n": part.series.usable.n, "n_segments": part.curve.segments}
            whole |= {"rss": part.rss, "outliers": int(part.outliers.sum())}
            whole |= {} if part.task.model.least_squares else {"loss": part.loss}
            whole |= {"response": part.series.name} if outcome.task.others else {}
            rows += [whole | row for row in segment_rows(part, level)]
    return _in_columns(pd.DataFrame(rows))


def of_stack(numbers: np.ndarray, fitted: Fitted, stack: Stack, model: Model) -> pd.DataFrame:
    """The same for the fits of a stack, whose series have these numbers. Those with no rows are left out."""
    which, segment = np.nonzero(np.arange(fitted.rows.shape[1]) < (fitted.segments * (fitted.n > 0))[:, None])

    def on_axis(places: np.ndarray) -> pd.Series:
        return pd.Series(stack.axis.values(places[which, segment])).infer_objects()

    start, coefficients = on_axis(fitted.starts), fitted.coefficients[which, segment]
    whole = {"series": numbers, "n": fitted.n, "n_segments": fitted.segments, "rss": fitted.rss}
    whole |= {"outliers": fitted.outliers} | ({} if model.least_squares else {"loss": fitted.loss})
    own = {"segment": segment + 1, "start": start, "end": on_axis(fitted.ends), "rows": fitted.rows[which, segment]}
    own |= {"breakpoint": (start if fitted.knots is None else on_axis(fitted.knots)).where(segment > 0)}
    own |= {"slope": scale.slopes(model, coefficients), "intercept": coefficients[:, 0]}
    further = *_beyond_the_slope(coefficients, model).T, *fitted.fixed[which].T
    own |= dict(zip(_further_names(stack.covariates, stack.fixed, model), further))
    return _in_columns(pd.DataFrame({name: values[which] for name, values in whole.items()} | own))


def of_errors(numbers: np.ndarray, causes: np.ndarray, message: Callable[[Any], str]) -> pd.DataFrame:
    """The same for series with no fit, of which many share a cause."""
    distinct, which = np.unique(causes, return_inverse=True)
    return _in_columns(pd.DataFrame({"series": numbers, "error": np.array([*map(message, distinct)], object)[which]}))


def joined(parts: list[pd.DataFrame], names: Sequence[Any]) -> pd.DataFrame:
    """Such tables of numbered series as one, in order and with their names."""
    frame = parts[0]
    if len(parts) > 1:  # a column that a part leaves blank has no say in the type
        frame = pd.concat([own.dropna(axis=1, how="all") for own in parts if len(own)], ignore_index=True)
        for name in frame.columns.symmetric_difference(pd.Index([c for own in parts for c in own]).unique()):
            frame[name] = next(own[name] for own in parts if name in own).iloc[:0].reindex(frame.index)
        frame = _in_columns(frame.sort_values("series", kind="stable", ignore_index=True))
    numbers = frame["series"].to_numpy()
    return frame.assign(series=numbers if isinstance(names, range) else pd.Series(list(names)).array[numbers])


def _in_columns(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.reindex(columns=[*_LEADING, *frame.columns.difference(_LEADING + _TRAILING, sort=False), *_TRAILING])
    return frame.astype(dict.fromkeys(("n", "n_segments", "segment", "rows", "outliers"), "Int64") | {"error": object})


def of_evidence(estimate: Estimate) -> pd.DataFrame:
    """A row for each break. With groups, the sizes are each group's, and the rest is about them all."""
    series = estimate.series
    return by_group(series, [_evidence(estimate, own) for own in estimate.curve.by_group(series)])


def by_group(series: Series, tables: list[Any]) -> Any:
    """Each group's, under an outer index; or the one table of a fit without groups."""
    return pd.concat(dict(zip(series.group_names, tables)), names=["group"]) if series.group_names else tables[0]


def _evidence(estimate: Estimate, curve: Curve) -> pd.DataFrame:
    series, evidence = estimate.series.pooled, estimate.evidence
    jumps, slope_changes = curve.changes(series)
    columns = {
        "breakpoint": series.axis.values(curve.places),
        "jump": jumps,
        "slope_change": slope_changes,
        **({"scale_ratio": curve.scale_ratios} if curve.model.has_scales else {}),
        "explained": np.array([own.explained for own in evidence], float),
        "stands_out": np.array([own.stands_out for own in evidence], bool),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, curve.segments, name="break"))


def interval_rows(boot: Replicates, level: float) -> list[dict[str, Any]]:
    """A row for each quantity, with its interval."""
    series, curve, rows = boot.series, boot.estimate.curve, []

    def add(name: str, parts: list[tuple[str, str]]) -> None:
        each = series.group_names if series.group_names and name != "breakpoints" else [None]
        estimates, errors = quantity(name, curve, series).ravel(), boot.standard_error(name).ravel()
        ends = boot.interval(name, level).reshape(-1, 2)
        for ((part, what), group), estimate, error, (low, high) in zip(product(parts, each), estimates, errors, ends):
            if name == "breakpoints":
                estimate, low, high = pd.Index(series.axis.values(np.array([estimate, low, high])))
            row = {"of": part, **({"group": group} if series.group_names else {}), "quantity": what}
            rows.append(row | {"estimate": estimate, "standard_error": error, "lower": low, "upper": high})

    breaks = [f"break {k}" for k in range(1, curve.segments)]
    add("breakpoints", [(part, "place") for part in breaks])
    if curve.model.mean_changes and not curve.model.continuous:
        add("jumps", [(part, "jump") for part in breaks])
    if curve.model.breaking_degree:
        add("slope_changes", [(part, "slope change") for part in breaks])
    rows.sort(key=lambda row: breaks.index(row["of"]))
    terms = labels.terms(series, curve.model)
    add("coefficients", [(f"segment {k + 1}", name) for k in range(curve.segments) for name in terms])
    if curve.model.has_scales:
        add("scales", [(f"segment {k + 1}", "scale") for k in range(curve.segments)])
    add("fixed_coefficients", [("all segments", name) for name in series.fixed_covariates])
    return rows


def as_html(frame: pd.DataFrame) -> str:
    """A table for a notebook, in which names are neither markup nor mathematics."""
    html = frame.to_html(index=False, na_rep="", classes=["tex2jax_ignore", "mathjax_ignore"])
    return html.replace("$", "<span>$</span>")
