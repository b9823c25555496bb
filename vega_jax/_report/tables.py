"""Results as the rows of a table."""

from typing import Any

import numpy as np
import pandas as pd

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Replicates, quantity
from vega_jax._series import labels

_LEADING = ["series", "n", "n_segments", "rss", "segment", "breakpoint", "start", "end", "rows", "slope", "intercept"]
_TRAILING = ["outliers", "error"]


def segment_rows(estimate: Estimate) -> list[dict[str, Any]]:
    """A row for each segment."""
    series, curve = estimate.series.usable, estimate.curve.among_usable(estimate.series)
    bounds, coefficients, slopes = curve.bounds(series), curve.coefficients, curve.slopes
    starts, ends = series.axis.values(series.x[bounds[:-1]]), series.axis.values(series.x[bounds[1:] - 1])
    breakpoints = [pd.NaT if series.axis.dated else np.nan, *series.axis.values(curve.places)]
    first, names, rows = min(curve.model.degree + 1, 2), labels.terms(series, curve.model), []
    for k in range(curve.segments):
        row = {"segment": k + 1, "breakpoint": breakpoints[k], "start": starts[k], "end": ends[k]}
        row |= {"rows": int(bounds[k + 1] - bounds[k]), "slope": slopes[k], "intercept": coefficients[k, 0]}
        for name, value in [*zip(names[first:], coefficients[k, first:]), *zip(series.fixed_covariates, curve.fixed)]:
            while name in row or name in (*_LEADING, *_TRAILING):
                name += " coefficient"
            row[name] = value
        rows.append(row)
    return rows


def of_many(outcomes: list[tuple[Any, Estimate | str]]) -> pd.DataFrame:
    """A row for each segment of each named series, or one with the reason that it has no fit."""
    rows: list[dict[str, Any]] = []
    for name, outcome in outcomes:
        if isinstance(outcome, str):
            rows.append({"series": name, "error": outcome})
        else:
            curve = outcome.curve
            whole = {"series": name, "n": outcome.series.usable.n, "n_segments": curve.segments}
            whole |= {"rss": float(curve.rss), "outliers": int(outcome.outliers.sum())}
            rows += [whole | row for row in segment_rows(outcome)]
    frame = pd.DataFrame(rows)
    frame = frame.reindex(columns=[*_LEADING, *frame.columns.difference(_LEADING + _TRAILING, sort=False), *_TRAILING])
    return frame.astype(dict.fromkeys(("n", "n_segments", "segment", "rows", "outliers"), "Int64") | {"error": object})


def of_evidence(estimate: Estimate) -> pd.DataFrame:
    """A row for each break."""
    series, curve, evidence = estimate.series, estimate.curve, estimate.evidence
    jumps, slope_changes = curve.changes(series)
    columns = {
        "breakpoint": series.axis.values(curve.places),
        "jump": jumps,
        "slope_change": slope_changes,
        "explained": np.array([own.explained for own in evidence], float),
        "stands_out": np.array([own.stands_out for own in evidence], bool),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, curve.segments, name="break"))


def interval_rows(boot: Replicates, level: float) -> list[dict[str, Any]]:
    """A row for each quantity, with its interval."""
    series, curve, rows = boot.series, boot.estimate.curve, []

    def add(name: str, parts: list[tuple[str, str]]) -> None:
        estimates, errors = quantity(name, curve, series).ravel(), boot.standard_error(name).ravel()
        ends = boot.interval(name, level).reshape(-1, 2)
        for (part, what), estimate, error, (low, high) in zip(parts, estimates, errors, ends):
            if name == "breakpoints":
                estimate, low, high = pd.Index(series.axis.values(np.array([estimate, low, high])))
            row = {"of": part, "quantity": what, "estimate": estimate}
            rows.append(row | {"standard_error": error, "lower": low, "upper": high})

    breaks = [f"break {k}" for k in range(1, curve.segments)]
    add("breakpoints", [(part, "place") for part in breaks])
    if not curve.model.continuous:
        add("jumps", [(part, "jump") for part in breaks])
    if curve.model.degree:
        add("slope_changes", [(part, "slope change") for part in breaks])
    rows.sort(key=lambda row: breaks.index(row["of"]))
    terms = labels.terms(series, curve.model)
    add("coefficients", [(f"segment {k + 1}", name) for k in range(curve.segments) for name in terms])
    add("fixed_coefficients", [("all segments", name) for name in series.fixed_covariates])
    return rows


def as_html(frame: pd.DataFrame) -> str:
    """A table for a notebook, in which names are neither markup nor mathematics."""
    html = frame.to_html(index=False, na_rep="", classes=["tex2jax_ignore", "mathjax_ignore"])
    return html.replace("$", "<span>$</span>")
