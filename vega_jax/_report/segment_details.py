"""What a summary says of each segment, as further columns of the command line's table."""

from typing import Any

import numpy as np

from vega_jax._inference.diagnostics import cautions
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.wald import known_breaks
from vega_jax._inference.wald.coefficients import Term, coefficients
from vega_jax._report import headings, results, summaries

Row = dict[str, Any]


def rows(estimate: Estimate, level: float) -> list[Row]:
    """In the order of `tables.segment_rows`, for each response."""
    warnings = {"warnings": " ".join(cautions.of_fit(estimate))}
    return [row | warnings for part in estimate.parts for group in _by_group(part, level) for row in group]


def _by_group(estimate: Estimate, level: float) -> list[list[Row]]:
    series, curve = estimate.series, estimate.curve
    starts = series.usable.x[curve.among_usable(series).bounds(series.usable)[:-1]]
    found = []
    for own in curve.by_group(series):
        each: list[Row] = [{"level": value} for value in own.from_starts(series, starts)[:, 0]]
        for name, sizes in summaries.sizes_of_breaks(estimate, own, unit=1).items():
            for row, size in zip(each[1:], sizes):
                row[_column(name)] = size
        for row, evidence, is_known in zip(each[1:], estimate.evidence, estimate.is_known):
            row |= {} if is_known else {"explained": evidence.explained, "stands_out": evidence.stands_out}
        found.append(each)
    if estimate.task.known and not curve.model.has_scales:
        _add_known_breaks(found, estimate, level)
    if summaries.has_coefficients(estimate):
        _add_errors(found, estimate, level)
    whole: Row = {"slope_unit": results.unit_of(estimate, Term(None, None, "", 1))} if curve.model.degree else {}
    whole |= {_column(headings.name_of_share(estimate)): estimate.explained}
    return [[row | whole for row in each] for each in found]


def _column(name: str) -> str:
    return {"R²": "r_squared", "SD ratio": "scale_ratio"}.get(name, name.replace(" ", "_"))


def _add_known_breaks(found: list[list[Row]], estimate: Estimate, level: float) -> None:
    def add(own: Any, name: str, values: Any) -> None:
        name += "" if own.whose.control is None else "_vs_control"
        found[own.whose.group][own.number] |= dict(zip((name, f"{name}_low", f"{name}_high"), values))

    ratio = estimate.task.model.family.words.ratio
    for change in known_breaks.changes(estimate, level):
        values = np.array([change.estimate, change.low, change.high])
        add(change, _column(change.quantity), values)
        if ratio and change.quantity == "jump":
            add(change, _column(ratio), summaries.ratio_of(values))
    for effect in known_breaks.effects(estimate, -np.inf, np.inf, level):
        add(effect, "effect", (effect.estimate, effect.low, effect.high))


def _add_errors(found: list[list[Row]], estimate: Estimate, level: float) -> None:
    for term, _, *values in coefficients(estimate, level, from_starts=True):
        name = "breakpoint" if term.power is None else "level" if term.name == "intercept" else term.name
        if name in estimate.series.season.names:
            continue
        cells = dict(zip(("std_error", "p_value", "low", "high"), values))
        if term.power is None:
            cells = {
                "std_error": values[0],
                **dict(zip(("low", "high"), results.places(estimate.series, np.array(values[2:])))),
            }
        for each in found if term.group is None else [found[term.group]]:
            for row in each if term.segment is None else [each[term.segment]]:
                row |= {f"{name}_{what}": value for what, value in cells.items()}
