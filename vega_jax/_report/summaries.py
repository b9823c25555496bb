"""A fit and its bootstrap, as text for a report."""

import textwrap
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from vega_jax._inference.diagnostics import cautions, replicate_cautions
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling import known_breaks
from vega_jax._inference.resampling.intervals import Replicates, percentiles, quantiles_of, spread
from vega_jax._inference.selection import joinpoint
from vega_jax._report import headings, largest
from vega_jax._report.text import number, printable, table
from vega_jax._series import labels
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series

WIDTH = 100
_SMALL_SHARE = 0.1


def of_fit(estimate: Estimate, level: float = 0.95) -> str:
    """The text of `Fit.summary`."""
    return paragraphs(*_fit(estimate, level), notes(cautions.of_fit(estimate)))


def of_bootstrap(boot: Replicates, level: float) -> str:
    """The text of `Bootstrap.summary`."""
    name, reason, papers = boot.resampling
    name += " draws" if name == "independent" else ""
    method = [
        f"Bootstrap: {boot.count:,} replicates, resampled by {name} ({reason}).",
        *_searches(boot),
        "Percentile intervals, given the number of segments.",
    ]
    if boot.curves.model.has_scales:
        method.append("Those of places are widened to hold their mirror images about the estimate.")
    if papers:
        method.append(
            "The paper's shuffle keeps each segment's mean, so it understates the uncertainty of levels and jumps."
        )
    intervals = [_named(boot.estimate, part.series) + _intervals(part, level) for part in boot.parts]
    return paragraphs(
        *_fit(boot.estimate, level), "\n".join(method), *intervals, notes(replicate_cautions.of_bootstrap(boot))
    )


def _fit(estimate: Estimate, level: float) -> Iterator[str]:
    yield headings.of(estimate)
    for part in estimate.parts:
        if estimate.task.others:
            yield _named(estimate, part.series) + headings.noise(part)
        yield (_percent_changes(part, level) if part.task.model.on_rows else _segments(part))
        yield _evidence(part)
        yield _known(part, level)


def _named(estimate: Estimate, response: Series) -> str:
    return f"-- {printable(response.name)} --\n" if estimate.task.others else ""


def _searches(boot: Replicates) -> list[str]:
    """How the replicates were searched, and how well."""
    if boot.estimate.is_known.all():
        return []
    search = f"Each replicate's search: {boot.search.method}"
    audit = boot.audit
    if boot.search.proved:
        return [f"{search}; all are proved best."]
    search += f" ({boot.count:,} runs)."
    if audit is None:
        return [search, "Audit: turned off."]
    optimum = "the exact optimum" if audit.exact else "the best that a fit's whole effort finds"
    optimum = "the best that a wider search finds" if boot.local else optimum
    share, excess = (f"{100 * value:.3g}%" for value in (audit.at_optimum, audit.worst_excess))
    return [search, f"Audit: {share} of {audit.checked:,} checked are at {optimum}; worst excess loss {excess}."]


def paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def _readable(estimate: Estimate, curve: Curve) -> Float[np.ndarray, "*batch segments p"]:
    """The fit's coefficients, or its replicates', from the start of each fitted segment and in a unit that suits."""
    series = estimate.series.usable
    fitted = estimate.curve.among_usable(estimate.series)
    unit = labels.slope_unit(series)[1]
    coefficients = curve.from_starts(estimate.series, series.x[fitted.bounds(series)[:-1]])
    coefficients = coefficients * [unit**power for _, power in curve.model.terms]
    return coefficients if curve.scales is None else np.concatenate([coefficients, curve.scales[..., None]], -1)


def _term_names(estimate: Estimate) -> list[str]:
    model = estimate.task.model
    return ["level", *labels.terms(estimate.series, model)[1:], *["SD"] * model.has_scales]


def _segments(estimate: Estimate) -> str:
    series = estimate.series.usable
    curve = estimate.curve.among_usable(estimate.series)
    bounds = curve.bounds(series)
    coefficients = _readable(estimate, curve)
    listed = largest.segments(estimate)
    starts, ends = (labels.places(series, series.x[own]) for own in (bounds[listed], bounds[listed + 1] - 1))
    rows = [
        [str(k + 1), start, end, f"{bounds[k + 1] - bounds[k]:,}", *map(number, coefficients[k])]
        for k, start, end in zip(listed, starts, ends)
    ]
    lines = [table(["segment", "from", "to", "rows", *_term_names(estimate)], rows), *_units(estimate)]
    for name, value in zip(series.fixed_covariates, curve.fixed):
        lines.append(printable(f"{name} (all segments): {number(value)}"))
    return "\n".join(lines)


def _units(estimate: Estimate) -> list[str]:
    series, degree, sentences = estimate.series, estimate.task.model.degree, []
    if link := estimate.task.model.family.words.link:
        sentences.append(f"Coefficients are in {link}.")
    if degree:
        sentences.append(f"{'Levels and slopes' if degree > 1 else 'Levels'} are at each segment's start.")
    if degree and series.axis.unit:
        sentences.append(f"Slopes are per {labels.slope_unit(series.usable)[0]}.")
    if series.covariates or series.fixed_covariates:
        sentences.append("Levels have the covariates at their means.")
    return [" ".join(sentences)] if sentences else []


def _changes(estimate: Estimate, curve: Curve) -> dict[str, Float[np.ndarray, "*batch breaks"]]:
    """The sizes of the breaks that the model allows, by name."""
    of_scales = {"SD ratio": curve.scale_ratios} if curve.model.has_scales else {}
    if not curve.model.mean_changes:
        return of_scales
    jumps, slope_changes = curve.changes(estimate.series)
    sizes = {} if curve.model.continuous else {"jump": jumps}
    if sizes and (ratio := curve.model.family.words.ratio):
        sizes[ratio] = _ratio(jumps)
    if curve.model.degree:
        sizes["slope change"] = slope_changes * labels.slope_unit(estimate.series.usable)[1]
    return sizes | of_scales


def _evidence(estimate: Estimate) -> str:
    if estimate.is_known.all():
        return ""
    places = labels.places(estimate.series, estimate.curve.places)
    sizes = _changes(estimate, estimate.curve)
    rows = []
    for k in np.intersect1d(largest.breaks(estimate), np.flatnonzero(~estimate.is_known)):
        own = estimate.evidence[k]
        verdict = "yes" if own.stands_out else "no: may be a random walk" if own.may_be_walk else "no"
        share = f"{own.explained:.1%}" if own.explained < _SMALL_SHARE else f"{own.explained:.0%}"
        rows.append([str(k + 1), places[k], *(number(size[k]) for size in sizes.values()), share, verdict])
    return table(["break", "at", *sizes, "loss explained", "stands out from the noise"], rows)


def _ratio(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logs, 300))


def _known(estimate: Estimate, level: float) -> str:
    """The changes at the breaks that were given."""
    if not estimate.task.known or estimate.task.model.has_scales:
        return ""
    places = labels.places(estimate.series, estimate.curve.places)
    rows = []
    for k, name, *values in known_breaks.changes(estimate, level):
        shown = {name: np.array(values) * (1 if name == "jump" else labels.slope_unit(estimate.series.usable)[1])}
        if name == "jump" and (ratio := estimate.task.model.family.words.ratio):
            shown[ratio] = _ratio(np.array(values))
        for label, (value, low, high) in shown.items():
            rows.append([f"break {k}", places[k - 1], label, number(value), f"{number(low)} to {number(high)}"])
    noise = "take the noise as independent" if estimate.selection.iid else "allow for serial correlation"
    return table(["", "at", "", "estimate", f"{100 * level:g}% interval"], rows, left=3) + f"\nThese intervals {noise}."


def _percent_changes(estimate: Estimate, level: float) -> str:
    series, curve = estimate.series, estimate.curve
    ends = labels.places(series, np.array([series.x[0], *curve.places, series.x[-1]]))
    spans = [*([str(k), *own] for k, own in enumerate(zip(ends, ends[1:]), 1)), ["average", ends[0], ends[-1]]]
    values = joinpoint.percent_changes(series, curve, quantiles_of(level)[1])
    rows = [[*span, f"{own:.3f}", f"{low:.3f} to {high:.3f}"] for span, (own, low, high) in zip(spans, values)]
    return table(["segment", "from", "to", "annual percent change", f"{100 * level:g}% interval"], rows)


def _intervals(boot: Replicates, level: float) -> str:
    estimate, series, lines = boot.estimate, boot.series, []

    def add(part: str, name: str, value: float, drawn: Float[np.ndarray, " replicates"]) -> None:
        if not np.isfinite(drawn).all():  # a ratio to a standard deviation of 0
            return
        low, high = map(number, percentiles(drawn, level))
        lines.append([part, name, number(value), number(float(spread(drawn))), f"{low} to {high}"])

    ends = boot.interval("breakpoints", level)
    errors = boot.standard_error("breakpoints")
    sizes, drawn_sizes = _changes(estimate, estimate.curve), _changes(estimate, boot.curves)
    for k in largest.breaks(estimate):
        at, low, high = labels.places(series, np.array([estimate.curve.places[k], *ends[k]]))
        error = f"{number(errors[k])} {series.axis.unit}s" if series.axis.unit else number(errors[k])
        doubt = ["", "as given"] if estimate.is_known[k] and low == high else [error, f"{low} to {high}"]
        lines.append([f"break {k + 1}", "place", at, *doubt])
        for name in sizes:
            add("", name, sizes[name][k], drawn_sizes[name][:, k])
    coefficients, drawn = _readable(estimate, estimate.curve), _readable(estimate, boot.curves)
    shared = 0 if estimate.task.model.mean_changes else len(estimate.task.model.terms)
    for k in largest.segments(estimate):
        for i, name in enumerate(_term_names(estimate)):
            if i >= shared:
                add("" if i > shared else f"segment {k + 1}", name, coefficients[k, i], drawn[:, k, i])
    for i, name in enumerate(_term_names(estimate)[:shared]):
        add("" if i else "the one mean", name, coefficients[0, i], drawn[:, 0, i])
    for i, name in enumerate(series.fixed_covariates):
        add("" if i else "all segments", name, estimate.curve.fixed[i], boot.curves.fixed[:, i])
    return table(["", "", "estimate", "std. error", f"{100 * level:g}% interval"], lines, left=2)


def notes(warnings: list[str]) -> str:
    return "\n".join(textwrap.fill(f"Warning: {note}", WIDTH, subsequent_indent="  ") for note in warnings)
