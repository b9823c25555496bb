"""Results as text and as tables."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vega_jax._analysis.axis import typical_step
from vega_jax._analysis.task import Task
from vega_jax._regression import scale

if TYPE_CHECKING:
    from vega_jax._analysis.intervals import Bootstrap
    from vega_jax._analysis.result import Fit

_WIDTH = 100


def term_names(task: Task) -> list[str]:
    """A name for each of a segment's coefficients."""
    factors, powers = ["", *task.series.covariates], ["intercept", "slope", "x^2", "x^3"]
    return [powers[p] if not f else factors[f] + ("", ":x", ":x^2", ":x^3")[p] for f, p in task.model.terms]


def segment_rows(fit: "Fit") -> list[dict[str, Any]]:
    """The rows of `Fit.to_frame`."""
    task, curve = fit._task, fit._curve
    series, bounds, coefficients = task.series, np.array([0, *curve.breaks, task.n]), curve.coefficients
    starts, ends = series.axis.values(series.x[bounds[:-1]]), series.axis.values(series.x[bounds[1:] - 1])
    breakpoints, slopes = (
        [pd.NaT if series.axis.origin else np.nan, *fit.breakpoints],
        scale.slopes(task.model, coefficients),
    )
    first, names, rows = min(task.model.degree + 1, 2), term_names(task), []
    for k in range(curve.segments):
        row = {"segment": k + 1, "breakpoint": breakpoints[k], "start": starts[k], "end": ends[k]}
        row |= {"rows": int(bounds[k + 1] - bounds[k]), "slope": slopes[k], "intercept": coefficients[k, 0]}
        for name, value in [*zip(names[first:], coefficients[k, first:]), *zip(series.fixed_covariates, curve.fixed)]:
            while name in row or name in ("series", "n", "n_segments", "rss", "error"):
                name += " coefficient"
            row[name] = value
        rows.append(row)
    return rows


def interval_rows(boot: "Bootstrap", level: float, as_x: bool = True) -> list[dict[str, Any]]:
    """The rows of `Bootstrap.to_frame`. Places are numbers on the axis unless `as_x`."""
    fit, task, rows = boot.fit, boot._task, []

    def add(name: str, labels: list[tuple[str, str]], estimates: Any) -> None:
        ends, errors = boot._interval(name, level).reshape(-1, 2), boot.standard_error(name).ravel()
        for (part, quantity), estimate, error, (low, high) in zip(labels, np.ravel(estimates), errors, ends):
            if name == "breakpoints" and as_x:
                estimate, low, high = pd.Index(task.series.axis.values(np.array([estimate, low, high])))
            rows.append(
                {
                    "of": part,
                    "quantity": quantity,
                    "estimate": estimate,
                    "standard_error": error,
                    "lower": low,
                    "upper": high,
                }
            )

    breaks = [f"break {k}" for k in range(1, fit.n_segments)]
    add("breakpoints", [(part, "place") for part in breaks], fit._curve.places)
    if not task.model.continuous:
        add("jumps", [(part, "jump") for part in breaks], fit.jumps)
    if task.model.degree:
        add("slope_changes", [(part, "slope change") for part in breaks], fit.slope_changes)
    rows.sort(key=lambda row: breaks.index(row["of"]))
    terms = [(f"segment {k + 1}", name) for k in range(fit.n_segments) for name in term_names(task)]
    add("coefficients", terms, fit._curve.coefficients)
    add("fixed_coefficients", [("all segments", name) for name in task.series.fixed_covariates], fit._curve.fixed)
    return rows


def places(task: Task, x: np.ndarray) -> list[str]:
    """Places on the axis, with as many digits as tell neighbouring rows apart."""
    series = task.series
    step = typical_step(series.x)
    if series.axis.origin is None:
        decimals = max(2 - math.floor(math.log10(step)), 0)
        return [np.format_float_positional(value, decimals, trim="-") for value in x]
    grain, form = (
        ("D", "%Y-%m-%d")
        if step > 0.9
        else ("min", "%Y-%m-%d %H:%M")
        if step > 6.9e-4
        else ("us", "%Y-%m-%d %H:%M:%S.%f")
    )
    clock = series.axis.clock(np.asarray(x, float))
    return [text.removesuffix(".000000") for text in (clock if grain == "D" else clock.round(grain)).strftime(form)]


def number(value: float) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def of_fit(fit: "Fit") -> str:
    """The text of `Fit.summary`."""
    return "\n\n".join([_heading(fit), _segments(fit), *_notes(fit.warnings)])


def of_bootstrap(boot: "Bootstrap", level: float) -> str:
    """The text of `Bootstrap.summary`."""
    task, lines = boot._task, []
    for row in interval_rows(boot, level, as_x=False):
        values, error = np.array([row["estimate"], row["lower"], row["upper"]]), number(row["standard_error"])
        if row["quantity"] == "place" and row["of"].startswith("break"):
            (estimate, low, high), error = (
                places(task, values),
                error + " days" * (task.series.axis.origin is not None),
            )
        else:
            estimate, low, high = map(number, values)
        lines.append([row["of"], row["quantity"], estimate, error, f"{low} to {high}"])
    for line, before in zip(lines[:0:-1], lines[-2::-1]):
        line[0] = "" if line[0] == before[0] else line[0]
    method = f"Bootstrap: {boot.replicates:,} replicates, resampled by {boot.resample} ({boot._reason})."
    caveat = "Percentile intervals, given the number of segments."
    if boot._papers:
        caveat += (
            "\nThe paper's shuffle keeps each segment's mean, so it understates the uncertainty of levels and jumps."
        )
    table = _table(["", "", "estimate", "std. error", f"{100 * level:g}% interval"], lines, left=2)
    return "\n\n".join([_heading(boot.fit), _segments(boot.fit), f"{method}\n{caveat}", table, *_notes(boot.warnings)])


def as_html(frame: pd.DataFrame) -> str:
    """A table for a notebook, in which names are neither markup nor mathematics."""
    return frame.to_html(index=False, na_rep="", classes=["tex2jax_ignore", "mathjax_ignore"]).replace(
        "$", "<span>$</span>"
    )


def _heading(fit: "Fit") -> str:
    task, k = fit._task, fit.n_segments
    series, model, options = task.series, task.model, task.options
    first, last = places(task, series.x[[0, -1]])
    form = ("levels", "lines", "quadratics", "cubics")[model.degree]
    parts = [f"joined {form}" if model.continuous else f"{form} with jumps", f"at least {task.min_size} rows a segment"]
    parts += [f"a season of {series.season.describe(series.axis)}"] * bool(series.season.waves)
    parts += ["weighted"] * bool((series.weights != 1).any())
    how = f"chosen by {options.criterion.upper()} from 1 to {task.most}" if options.segments == "auto" else "as given"
    lines = [
        f"Segmented regression of {series.name} on {series.axis.name}: {task.n:,} rows, {first} to {last}",
        f"Model: {', '.join(parts)}",
        f"Segments: {k}, {how}",
        f"Noise: {_noise(fit)}; residual sum of squares {number(fit.rss)}",
    ]
    if k == 1:
        lines.append("No break.")
    befores, afters = places(task, series.x[fit.break_indices - 1]), places(task, fit._curve.places)
    for i, (before, after) in enumerate(zip(befores, afters), 1):
        lines.append(
            f"Break {i}: "
            + (f"a knot at {after}" if model.continuous else f"after {before}; the new segment starts at {after}")
        )
    return "\n".join(map(printable, lines))


def _noise(fit: "Fit") -> str:
    if fit._task.options.errors == "iid":
        return "taken as independent"
    noise = fit._noise
    parts = [f"autoregressive of order {len(noise.partials)}" if len(noise.partials) else "no serial correlation found"]
    parts += ["shared at equal x"] * noise.shared + ["varying in size"] * bool(np.ptp(noise.shape.sizes))
    return ", ".join(parts + ["heavy-tailed"] * (noise.shape.tails < math.inf))


def _segments(fit: "Fit") -> str:
    task, series = fit._task, fit._task.series
    bounds, names = np.array([0, *fit.break_indices, task.n]), term_names(task)
    spans = zip(places(task, series.x[bounds[:-1]]), places(task, series.x[bounds[1:] - 1]), np.diff(bounds))
    rows = [
        [str(k + 1), a, b, f"{count:,}", *map(number, fit._curve.coefficients[k])]
        for k, (a, b, count) in enumerate(spans)
    ]
    lines = [
        _table(["segment", "from", "to", "rows", "level" if names == ["intercept"] else names[0], *names[1:]], rows)
    ]
    if series.axis.origin is not None and task.model.degree:
        lines.append(f"Slopes are per day, and intercepts are at {places(task, series.x[:1])[0]}.")
    lines += [
        printable(f"{name} (all segments): {number(value)}")
        for name, value in zip(series.fixed_covariates, fit._curve.fixed)
    ]
    return "\n".join(lines)


def _notes(warnings: list[str]) -> list[str]:
    return (
        ["\n".join(textwrap.fill(f"Warning: {note}", _WIDTH, subsequent_indent="  ") for note in warnings)]
        if warnings
        else []
    )


def _table(header: list[str], rows: list[list[str]], left: int = 0) -> str:
    lines = [[printable(cell) for cell in line] for line in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join(c.ljust(w) if i < left else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths)))
        for line in lines
    )
