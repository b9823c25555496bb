"""A fit and its bootstrap, as text for a report."""

import textwrap

import numpy as np

from vega_jax._inference import cautions
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Replicates
from vega_jax._report.tables import interval_rows
from vega_jax._report.text import number, printable, table
from vega_jax._series import labels

_WIDTH = 100


def of_fit(estimate: Estimate) -> str:
    """The text of `Fit.summary`."""
    return _paragraphs(_heading(estimate), _segments(estimate), _notes(cautions.of_fit(estimate)))


def of_bootstrap(boot: Replicates, level: float) -> str:
    """The text of `Bootstrap.summary`."""
    name, reason, papers = boot.resampling
    method = [
        f"Bootstrap: {boot.count:,} replicates, resampled by {name} ({reason}).",
        "Percentile intervals, given the number of segments.",
    ]
    if papers:
        method.append(
            "The paper's shuffle keeps each segment's mean, so it understates the uncertainty of levels and jumps."
        )
    return _paragraphs(
        _heading(boot.estimate),
        _segments(boot.estimate),
        "\n".join(method),
        _intervals(boot, level),
        _notes(cautions.of_bootstrap(boot)),
    )


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def _heading(estimate: Estimate) -> str:
    task, series, curve, selection = estimate.task, estimate.series, estimate.curve, estimate.selection
    first, last = labels.places(series, series.x[[0, -1]])
    how = f"chosen by {selection.criterion.upper()} from 1 to {task.most}" if selection.automatic else "as given"
    lines = [
        f"Segmented regression of {series.name} on {series.axis.name}: {series.n:,} rows, {first} to {last}",
        f"Model: {_model(estimate)}",
        f"Segments: {curve.segments}, {how}",
        f"Noise: {_noise(estimate)}; residual sum of squares {number(float(curve.rss))}",
    ]
    if curve.segments == 1:
        lines.append("No break.")
    befores, afters = labels.places(series, series.x[curve.breaks - 1]), labels.places(series, curve.places)
    for i, (before, after) in enumerate(zip(befores, afters), 1):
        where = f"a knot at {after}" if task.model.continuous else f"after {before}; the new segment starts at {after}"
        lines.append(f"Break {i}: {where}")
    return "\n".join(map(printable, lines))


def _model(estimate: Estimate) -> str:
    task, series = estimate.task, estimate.series
    form = ("levels", "lines", "quadratics", "cubics")[task.model.degree]
    parts = [f"joined {form}" if task.model.continuous else f"{form} with jumps"]
    parts.append(f"at least {task.min_size} rows a segment")
    if series.season.waves:
        parts.append(f"a season of {series.season.describe(series.axis)}")
    if series.weighted:
        parts.append("weighted")
    return ", ".join(parts)


def _noise(estimate: Estimate) -> str:
    if estimate.selection.iid:
        return "taken as independent"
    noise = estimate.noise
    parts = [f"autoregressive of order {len(noise.partials)}" if len(noise.partials) else "no serial correlation found"]
    if noise.shared:
        parts.append("shared at equal x")
    if np.ptp(noise.shape.sizes):
        parts.append("varying in size")
    if noise.shape.heavy:
        parts.append("heavy-tailed")
    return ", ".join(parts)


def _segments(estimate: Estimate) -> str:
    series, curve = estimate.series, estimate.curve
    bounds, names = curve.bounds(series), labels.terms(series, curve.model)
    starts, ends = labels.places(series, series.x[bounds[:-1]]), labels.places(series, series.x[bounds[1:] - 1])
    rows = [
        [str(k + 1), starts[k], ends[k], f"{count:,}", *map(number, curve.coefficients[k])]
        for k, count in enumerate(np.diff(bounds))
    ]
    lines = [table(["segment", "from", "to", "rows", *(["level"] if names == ["intercept"] else names)], rows)]
    if series.axis.dated and curve.model.degree:
        lines.append(f"Slopes are per day, and intercepts are at {starts[0]}.")
    for name, value in zip(series.fixed_covariates, curve.fixed):
        lines.append(printable(f"{name} (all segments): {number(value)}"))
    return "\n".join(lines)


def _intervals(boot: Replicates, level: float) -> str:
    lines, previous = [], None
    for row in interval_rows(boot, level, as_x=False):
        values, error = np.array([row["estimate"], row["lower"], row["upper"]]), number(row["standard_error"])
        if row["quantity"] == "place" and row["of"].startswith("break"):
            estimate, low, high = labels.places(boot.series, values)
            error = f"{error} days" if boot.series.axis.dated else error
        else:
            estimate, low, high = map(number, values)
        lines.append(["" if row["of"] == previous else row["of"], row["quantity"], estimate, error, f"{low} to {high}"])
        previous = row["of"]
    return table(["", "", "estimate", "std. error", f"{100 * level:g}% interval"], lines, left=2)


def _notes(warnings: list[str]) -> str:
    return "\n".join(textwrap.fill(f"Warning: {note}", _WIDTH, subsequent_indent="  ") for note in warnings)
