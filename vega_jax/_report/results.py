"""The tables that a paper reports: coefficients, changes, effects and percent changes, each with its interval."""

from typing import Any

import numpy as np
import pandas as pd

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling.intervals import quantiles_of
from vega_jax._inference.selection import joinpoint
from vega_jax._inference.wald import known_breaks
from vega_jax._inference.wald.coefficients import Term, coefficients
from vega_jax._inference.wald.known_breaks import Whose
from vega_jax._series.series import Series

GIVEN = "given the breaks"


def of_coefficients(estimate: Estimate, level: float) -> pd.DataFrame:
    """A row for each coefficient, and for each knot that was searched for."""
    series, rows = estimate.series, []
    for term, value, error, p_value, low, high in coefficients(estimate, level):
        if term.power is None and series.axis.unit:
            value, low, high = places(series, np.array([value, low, high]))
        row = {"segment": None if term.segment is None else term.segment + 1, "term": term.name, "estimate": value}
        row |= {"std_error": error, "p_value": p_value, "low": low, "high": high, "unit": unit_of(estimate, term)}
        group = None if term.group is None else series.group_names[term.group]
        rows.append(({"group": group} if series.group_names else {}) | row)
    frame = pd.DataFrame(rows).astype({"segment": "Int64"})
    if series.group_names:
        frame["group"] = pd.Series([row["group"] for row in rows], dtype=object)
    return frame.rename_axis(columns=GIVEN)


def places(series: Series, x: np.ndarray) -> pd.Index:
    """In x's own type. One that is missing, or far beyond any calendar, is NaT."""
    is_known = abs(x - series.x[0]) < 100 * np.ptp(series.x) if series.axis.unit else ~np.isnan(x)
    return pd.Index(series.axis.values(np.where(is_known, x, series.x[0]))).where(is_known)


def unit_of(estimate: Estimate, term: Term) -> str:
    """That of a coefficient."""
    series = estimate.series
    if term.power is None:
        return f"{series.axis.name}; its error is in {series.axis.unit}s" if series.axis.unit else series.axis.name
    indicators = {f"{name}[{level}]" for name, levels in series.levels.items() for level in levels}
    per = [
        f"unit of {name}"
        for name in {*series.covariates, *series.fixed_covariates} - indicators
        if term.name in (name, *(f"{name}:x{power}" for power in ("", "^2", "^3")))
    ]
    if term.power:
        per.append((series.axis.unit or f"unit of {series.axis.name}") + ("", "", " squared", " cubed")[term.power])
    return " per ".join([estimate.task.model.family.words.link or series.name, *per])


def name_of(series: Series, whose: Whose) -> Any:
    """A group's label, or "treated vs control"."""
    names = series.group_names
    return names[whose.group] if whose.control is None else f"{names[whose.group]} vs {names[whose.control]}"


def _at_known_breaks(estimate: Estimate, rows: list[Any]) -> pd.DataFrame:
    series = estimate.series
    frame = pd.DataFrame(rows).rename(columns={"number": "break", "whose": "group"})
    frame["group"] = pd.Series(
        [name_of(series, own.whose) if series.group_names else None for own in rows], dtype=object
    )
    frame.insert(1, "breakpoint", series.axis.values(estimate.curve.places[frame["break"] - 1]))
    return frame if series.group_names else frame.drop(columns="group")


def of_changes(estimate: Estimate, level: float) -> pd.DataFrame:
    """A row for each change at a known break. Under a link they are given as ratios too."""
    frame = _at_known_breaks(estimate, known_breaks.changes(estimate, level))
    if estimate.task.model.family.words.ratio:
        with np.errstate(over="ignore"):
            frame[["ratio", "ratio_low", "ratio_high"]] = np.exp(frame[["estimate", "low", "high"]])
    last = {name: frame.pop(name) for name in ("std_error", "p_value")}
    units = [unit_of(estimate, Term(None, None, "", int(own != "jump"))) for own in frame["quantity"]]
    return frame.assign(**last, unit=units)


def of_effects(estimate: Estimate, start: float, end: float, level: float) -> pd.DataFrame:
    """A row for each known break's total."""
    frame = _at_known_breaks(estimate, known_breaks.effects(estimate, start, end, level))
    ends = {name: places(estimate.series, frame[name].to_numpy()) for name in ("start", "end")}
    return frame.assign(**ends, unit=f"{estimate.series.name}, summed over the rows")


def of_percent_changes(estimate: Estimate, level: float) -> pd.DataFrame:
    """A row for each segment, and one for their average."""
    series, curve = estimate.series, estimate.curve
    values = joinpoint.percent_changes(series, curve, quantiles_of(level)[1])
    index = pd.Index([*range(1, len(values)), "average"], name="segment")
    first, last = series.x[0], series.x[-1]
    starts, ends = np.array([[first, *curve.places, first], [*curve.places, last, last]])
    frame = pd.DataFrame(values, index, ["estimate", "low", "high"])
    return frame.assign(start=series.axis.values(starts), end=series.axis.values(ends))
