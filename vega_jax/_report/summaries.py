"""A fit and its bootstrap, as text for a report."""

import textwrap

import numpy as np
from jaxtyping import Float

from vega_jax._inference import cautions
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Replicates, percentiles, spread
from vega_jax._report.text import number, printable, table
from vega_jax._series import labels
from vega_jax._series.curve import Curve

_WIDTH = 100
_SMALL_SHARE = 0.1


def of_fit(estimate: Estimate) -> str:
    """The text of `Fit.summary`."""
    return _paragraphs(_heading(estimate), _segments(estimate), _evidence(estimate), _notes(cautions.of_fit(estimate)))


def of_bootstrap(boot: Replicates, level: float) -> str:
    """The text of `Bootstrap.summary`."""
    name, reason, papers = boot.resampling
    method = [
        f"Bootstrap: {boot.count:,} replicates, resampled by {name} ({reason}).",
        *_searches(boot),
        "Percentile intervals, given the number of segments.",
    ]
    if papers:
        method.append(
            "The paper's shuffle keeps each segment's mean, so it understates the uncertainty of levels and jumps."
        )
    return _paragraphs(
        _heading(boot.estimate),
        _segments(boot.estimate),
        _evidence(boot.estimate),
        "\n".join(method),
        _intervals(boot, level),
        _notes(cautions.of_bootstrap(boot)),
    )


def _searches(boot: Replicates) -> list[str]:
    """How the replicates were searched, and how well."""
    if boot.curves.segments == 1:
        return []
    search, audit = f"Each replicate's search: {boot.search.method}", boot.audit
    if boot.search.proved:
        return [f"{search}; all are proved best."]
    search += f" ({boot.count:,} runs)."
    if audit is None:
        return [search, "Audit: turned off."]
    optimum = "the exact optimum" if audit.exact else "the best that a fit's whole effort finds"
    share, excess = (f"{100 * value:.3g}%" for value in (audit.at_optimum, audit.worst_excess))
    return [search, f"Audit: {share} of {audit.checked:,} checked are at {optimum}; worst excess loss {excess}."]


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def _heading(estimate: Estimate) -> str:
    series, curve = estimate.series.usable, estimate.curve.among_usable(estimate.series)
    first, last = labels.places(series, series.x[[0, -1]])
    lines = [
        f"Segmented regression of {series.name} on {series.axis.name}: {series.n:,} rows, {first} to {last}",
        f"Model: {_model(estimate)}",
        f"Segments: {curve.segments}, {_how_chosen(estimate)}",
        f"Noise: {_noise(estimate)}; residual sum of squares {number(float(curve.rss))}",
    ]
    if estimate.task.most > 1:
        lines.insert(-1, f"Search: {estimate.choice.search}")
    if estimate.outliers.any():
        places = labels.places(series, series.x[estimate.outliers])
        treatment = "left out of the fit" if estimate.selection.rule == "auto" else "fitted like any other row"
        lines.append(f"Outliers: {len(places):,}, {treatment}, at {labels.listed(places)}")
    if curve.segments == 1:
        lines.append(_no_break(estimate))
    befores, afters = labels.places(series, series.x[curve.breaks - 1]), labels.places(series, curve.places)
    for i, (before, after) in enumerate(zip(befores, afters), 1):
        where = f"a knot at {after}" if curve.model.continuous else f"after {before}; the new segment starts at {after}"
        lines.append(f"Break {i}: {where}")
    return "\n".join(map(printable, lines))


def _how_chosen(estimate: Estimate) -> str:
    selection, most = estimate.selection, estimate.task.most
    if not selection.automatic:
        return "as given"
    if most == 1:
        return "the most allowed"
    if selection.rule != "auto":
        return f"chosen by {selection.rule.upper()} from 1 to {most}"
    against = "on a plot" if estimate.choice.by_plot else "from the noise"
    allowing = ", allowing for a cycle" if estimate.cycles else ""
    return f"chosen from 1 to {most} by what stands out {against}{allowing}"


def _no_break(estimate: Estimate) -> str:
    other = estimate.choice.passed_over
    if estimate.task.most == 1:
        return "Breaks were not searched for."
    if other is None or estimate.perfect:
        return "No break was chosen."
    where = labels.listed(labels.places(estimate.series, np.array(other.places)))
    share = 1 - other.rss / estimate.curve.rss
    return f"No break was chosen. The best candidate, at {where}, explains {share:.0%} of the loss."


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


def _readable(estimate: Estimate, curve: Curve) -> Float[np.ndarray, "*batch segments p"]:
    """The fit's coefficients, or its replicates', from the start of each fitted segment and in a unit that suits."""
    series, fitted = estimate.series.usable, estimate.curve.among_usable(estimate.series)
    unit = labels.slope_unit(series)[1]
    coefficients = curve.from_starts(estimate.series, series.x[fitted.bounds(series)[:-1]])
    return coefficients * [unit**power for _, power in curve.model.terms]


def _term_names(estimate: Estimate) -> list[str]:
    return ["level", *labels.terms(estimate.series, estimate.task.model)[1:]]


def _segments(estimate: Estimate) -> str:
    series, curve = estimate.series.usable, estimate.curve.among_usable(estimate.series)
    bounds, coefficients = curve.bounds(series), _readable(estimate, curve)
    starts, ends = labels.places(series, series.x[bounds[:-1]]), labels.places(series, series.x[bounds[1:] - 1])
    rows = [
        [str(k + 1), starts[k], ends[k], f"{count:,}", *map(number, coefficients[k])]
        for k, count in enumerate(np.diff(bounds))
    ]
    lines = [table(["segment", "from", "to", "rows", *_term_names(estimate)], rows), *_units(estimate)]
    for name, value in zip(series.fixed_covariates, curve.fixed):
        lines.append(printable(f"{name} (all segments): {number(value)}"))
    return "\n".join(lines)


def _units(estimate: Estimate) -> list[str]:
    series, degree, sentences = estimate.series, estimate.task.model.degree, []
    if degree:
        sentences.append(f"{'Levels and slopes' if degree > 1 else 'Levels'} are at each segment's start.")
    if degree and series.axis.dated:
        sentences.append(f"Slopes are per {labels.slope_unit(series.usable)[0]}.")
    if series.covariates or series.fixed_covariates:
        sentences.append("Levels have the covariates at their means.")
    return [" ".join(sentences)] if sentences else []


def _changes(estimate: Estimate, curve: Curve) -> dict[str, Float[np.ndarray, "*batch breaks"]]:
    """The sizes of the breaks that the model allows, by name."""
    jumps, slope_changes = curve.changes(estimate.series)
    sizes = {} if curve.model.continuous else {"jump": jumps}
    if curve.model.degree:
        sizes["slope change"] = slope_changes * labels.slope_unit(estimate.series.usable)[1]
    return sizes


def _evidence(estimate: Estimate) -> str:
    if not estimate.evidence:
        return ""
    places, sizes, rows = labels.places(estimate.series, estimate.curve.places), _changes(estimate, estimate.curve), []
    for k, own in enumerate(estimate.evidence):
        verdict = "yes" if own.stands_out else "no: may be wandering" if own.may_be_walk else "no"
        share = f"{own.explained:.1%}" if own.explained < _SMALL_SHARE else f"{own.explained:.0%}"
        rows.append([str(k + 1), places[k], *(number(size[k]) for size in sizes.values()), share, verdict])
    return table(["break", "at", *sizes, "loss explained", "stands out from the noise"], rows)


def _intervals(boot: Replicates, level: float) -> str:
    estimate, series, lines = boot.estimate, boot.series, []

    def add(part: str, name: str, value: float, drawn: Float[np.ndarray, " replicates"]) -> None:
        low, high = map(number, percentiles(drawn, level))
        lines.append([part, name, number(value), number(float(spread(drawn))), f"{low} to {high}"])

    ends, errors = boot.interval("breakpoints", level), boot.standard_error("breakpoints")
    sizes, drawn_sizes = _changes(estimate, estimate.curve), _changes(estimate, boot.curves)
    for k, place in enumerate(estimate.curve.places):
        at, low, high = labels.places(series, np.array([place, *ends[k]]))
        error = f"{number(errors[k])} days" if series.axis.dated else number(errors[k])
        lines.append([f"break {k + 1}", "place", at, error, f"{low} to {high}"])
        for name in sizes:
            add("", name, sizes[name][k], drawn_sizes[name][:, k])
    coefficients, drawn = _readable(estimate, estimate.curve), _readable(estimate, boot.curves)
    for k in range(estimate.curve.segments):
        for i, name in enumerate(_term_names(estimate)):
            add("" if i else f"segment {k + 1}", name, coefficients[k, i], drawn[:, k, i])
    for i, name in enumerate(series.fixed_covariates):
        add("" if i else "all segments", name, estimate.curve.fixed[i], boot.curves.fixed[:, i])
    return table(["", "", "estimate", "std. error", f"{100 * level:g}% interval"], lines, left=2)


def _notes(warnings: list[str]) -> str:
    return "\n".join(textwrap.fill(f"Warning: {note}", _WIDTH, subsequent_indent="  ") for note in warnings)
