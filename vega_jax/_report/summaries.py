"""A fit and its bootstrap, as text for a report."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from vega_jax._inference.diagnostics import cautions, replicate_cautions
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling.intervals import Replicates, quantiles_of
from vega_jax._inference.selection import joinpoint
from vega_jax._inference.wald import errors, known_breaks
from vega_jax._inference.wald.coefficients import coefficients
from vega_jax._inference.wald.known_breaks import Whose
from vega_jax._report import headings, largest, results
from vega_jax._report.text import number, printable, table
from vega_jax._series import labels
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series

WIDTH = 100
_SMALL_SHARE = 0.1
_MOST_CELLS = 2_000_000  # rows times parameters


def of_fit(estimate: Estimate, level: float = 0.95) -> str:
    """The text of `Fit.summary`."""
    return paragraphs(*_fit(estimate, level, with_errors=True), notes(cautions.of_fit(estimate)))


def of_bootstrap(boot: Replicates, level: float) -> str:
    """The text of `Bootstrap.summary`."""
    name, reason, papers = boot.resampling
    name += " draws" if name == "independent" else ""
    method = [
        f"Bootstrap: {boot.count:,} replicates, resampled by {name} ({reason}).",
        *_searches(boot),
        "Percentile intervals, given the number of segments.",
    ]
    if name == "subject":
        method.append("They and the standard errors are widened for the number of subjects, as Student's are.")
    if boot.curves.model.has_scales:
        method.append("A break's interval is widened to be symmetric, since it errs towards the larger variance.")
    if papers:
        method.append(
            "The paper's shuffle keeps each segment's mean, so it understates the uncertainty of levels and jumps.\n"
            'For those, leave errors and resample at "auto".'
        )
    intervals = [_named(boot.estimate, part.series) + _intervals(part, level) for part in boot.parts]
    return paragraphs(
        *_fit(boot.estimate, level), "\n".join(method), *intervals, notes(replicate_cautions.of_bootstrap(boot))
    )


def _fit(estimate: Estimate, level: float, with_errors: bool = False) -> Iterator[str]:
    yield headings.of(estimate)
    for part in estimate.parts:
        if estimate.task.others:
            yield _named(estimate, part.series) + headings.noise(part)
        yield (_percent_changes(part, level) if part.task.model.on_rows else _segments(part))
        yield _evidence(part)
        yield _known(part, level)
        yield _coefficients(part, level) if with_errors and not part.task.model.on_rows else ""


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
    listed = largest.segments(estimate)
    starts, ends = (labels.places(series, series.x[own]) for own in (bounds[listed], bounds[listed + 1] - 1))
    rows, fixed = [], []
    for group, own, members in zip(_groups(series), curve.by_group(estimate.series), series.members):
        coefficients, counts = _readable(estimate, own), np.add.reduceat(1 * members, bounds[:-1])
        rows += [
            [*group, str(k + 1), start, end, f"{counts[k]:,}", *map(number, coefficients[k])]
            for k, start, end in zip(listed, starts, ends)
        ]
        where = " of ".join(["all segments", *group])
        fixed += [
            printable(f"{name} ({where}): {number(value)}") for name, value in zip(series.fixed_covariates, own.fixed)
        ]
    header = [*_group_heading(series), "segment", "from", "to", "rows", *_term_names(estimate)]
    return "\n".join([table(header, rows, left=len(_group_heading(series))), *_units(estimate), *fixed])


def _groups(series: Series) -> list[list[str]]:
    """The cell that names each group; or no cell, once."""
    return [[str(name)] for name in series.group_names] or [[]]


def _group_heading(series: Series) -> list[str]:
    return [series.structure.groups.name] if series.structure.groups else []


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


def sizes_of_breaks(estimate: Estimate, curve: Curve, unit: float) -> dict[str, Float[np.ndarray, "*batch breaks"]]:
    """Those that the model allows in one group's curve, by name. Slopes are for this length of x."""
    of_scales = {"SD ratio": curve.scale_ratios} if curve.model.has_scales else {}
    if not curve.model.mean_changes:
        return of_scales
    jumps, slope_changes = curve.changes(estimate.series.pooled)
    sizes = {} if curve.model.continuous else {"jump": jumps}
    if sizes and (ratio := curve.model.family.words.ratio):
        sizes[ratio] = ratio_of(jumps)
    if curve.model.degree:
        sizes["slope change"] = slope_changes * unit
    return sizes | of_scales


def _changes(estimate: Estimate, curve: Curve) -> list[dict[str, Float[np.ndarray, "*batch breaks"]]]:
    """The same for each group, in the unit that suits."""
    unit = labels.slope_unit(estimate.series.usable)[1]
    return [sizes_of_breaks(estimate, own, unit) for own in curve.by_group(estimate.series)]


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
        for i, (group, each) in enumerate(zip(_groups(estimate.series), sizes)):
            first, last = ([str(k + 1), places[k]], [share, verdict]) if not i else (["", ""], ["", ""])
            rows.append([*first, *group, *(number(size[k]) for size in each.values()), *last])
    header = ["break", "at", *_group_heading(estimate.series), *sizes[0], "loss explained", "stands out from the noise"]
    return table(header, rows)


def ratio_of(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logs, 300))


def _known(estimate: Estimate, level: float) -> str:
    """The changes at the breaks that were given, and their totals."""
    series, model = estimate.series, estimate.task.model
    if not estimate.task.known or model.has_scales:
        return ""
    places, (name, length) = labels.places(series, estimate.curve.places), labels.slope_unit(series.usable)
    found: list[tuple[int, Whose, str, Any]] = []
    for k, whose, quantity, *values in known_breaks.changes(estimate, level):
        if quantity != "jump":
            found.append((k, whose, quantity + f" per {name}" * bool(name), np.array(values[:3]) * length))
            continue
        found.append((k, whose, quantity, values[:3]))
        if model.family.words.ratio:
            found.append((k, whose, model.family.words.ratio, ratio_of(np.array(values[:3]))))
    for own in known_breaks.effects(estimate, -np.inf, np.inf, level):
        found.append((own.number, own.whose, f"total over {own.rows:,} rows", (own.estimate, own.low, own.high)))
    order = known_breaks.compared(series)
    rows = [
        [f"break {k}", places[k - 1], *([str(results.name_of(series, whose))] if series.group_names else [])]
        + [label, number(value), _between(number(low), number(high))]
        for k, whose, label, (value, low, high) in sorted(found, key=lambda own: (own[0], order.index(own[1])))
    ]
    header = ["", "at", *_group_heading(series), "", "estimate", f"{100 * level:g}% interval"]
    note = f"Totals are against the earlier trend. These intervals {errors.assumption(estimate)}."
    return f"{table(header, rows, left=len(header) - 2)}\n{note}"


def _between(low: str, high: str) -> str:
    return low if low == "n/a" else f"{low} to {high}"


def has_coefficients(estimate: Estimate) -> bool:
    """Whether a summary gives their errors. Among many breaks or rows, it would be long or slow."""
    return not largest.is_abridged(estimate) and estimate.series.n * estimate.curve.parameters <= _MOST_CELLS


def _coefficients(estimate: Estimate, level: float) -> str:
    """`Fit.table`, in the units of the segments' table, and without the seasons."""
    series = estimate.series
    if not has_coefficients(estimate):
        return "Standard errors of the coefficients are in fit.table()."
    length, rows = labels.slope_unit(series.usable)[1], []
    for term, value, error, p_value, low, high in coefficients(estimate, level, from_starts=True):
        if term.name in series.season.names:
            continue
        if term.power is None:
            shown = results.places(series, np.array([low, high])).notna().all()
            at, *ends = labels.places(series, np.array([value, low, high] if shown else [value]))
            cells = [
                at,
                number(error) + f" {series.axis.unit}s" * bool(series.axis.unit),
                "",
                " to ".join(ends) or "n/a",
            ]
        else:
            at, size, *ends = (number(own * length**term.power) for own in (value, error, low, high))
            cells = [at, size, "<0.0001" if p_value < 1e-4 else f"{p_value:.2g}".replace("nan", "n/a"), _between(*ends)]
        group = [""] * len(_group_heading(series)) if term.group is None else _groups(series)[term.group]
        part = "all" if term.segment is None else f"{term.segment} to " * (term.power is None) + str(term.segment + 1)
        rows.append([*group, part, "level" if term.name == "intercept" else term.name, *cells])
    header = [*_group_heading(series), "segment", "term", "estimate", "std. error", "p", f"{100 * level:g}% interval"]
    note = f"These {errors.assumption(estimate)}, and are {results.GIVEN}."
    if not estimate.is_known.all():
        left_out = "how many there are" if estimate.task.model.continuous else "where they are"
        note += f"\nThey leave out the doubt about {left_out}, so p-values are too small beside a weak break."
    return f"{table(header, rows, left=len(header) - 4)}\n{note}"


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
        if not np.isfinite(drawn).all():  # a ratio to a standard deviation of 0, or a group that a segment lacks
            return
        low, high = map(number, boot.percentiles(drawn, level))
        lines.append([part, name, number(value), number(float(boot.spread(drawn))), f"{low} to {high}"])

    ends = boot.interval("breakpoints", level)
    spreads = boot.standard_error("breakpoints")
    prefixes = ["".join(f"{name}: " for name in group) for group in _groups(series)]
    sizes, drawn_sizes = _changes(estimate, estimate.curve), _changes(estimate, boot.curves)
    for k in largest.breaks(estimate):
        at, low, high = labels.places(series, np.array([estimate.curve.places[k], *ends[k]]))
        error = f"{number(spreads[k])} {series.axis.unit}s" if series.axis.unit else number(spreads[k])
        doubt = ["", "as given"] if estimate.is_known[k] and low == high else [error, f"{low} to {high}"]
        lines.append([f"break {k + 1}", "place", at, *doubt])
        for prefix, own, its_drawn in zip(prefixes, sizes, drawn_sizes):
            for name in own:
                add("", prefix + name, own[name][k], its_drawn[name][:, k])
    shared = 0 if estimate.task.model.mean_changes else len(estimate.task.model.terms)
    for prefix, curve, curves in zip(prefixes, estimate.curve.by_group(series), boot.curves.by_group(series)):
        values, drawn = _readable(estimate, curve), _readable(estimate, curves)
        for k in largest.segments(estimate):
            for i, name in enumerate(_term_names(estimate)):
                if i >= shared:
                    add("" if i > shared else f"segment {k + 1}", prefix + name, values[k, i], drawn[:, k, i])
        for i, name in enumerate(_term_names(estimate)[:shared]):
            add("" if i else "the one mean", name, values[0, i], drawn[:, 0, i])
        for i, name in enumerate(series.fixed_covariates):
            add("" if i else "all segments", prefix + name, curve.fixed[i], curves.fixed[:, i])
    return table(["", "", "estimate", "std. error", f"{100 * level:g}% interval"], lines, left=2)


def notes(warnings: list[str]) -> str:
    return "\n".join(textwrap.fill(f"Warning: {note}", WIDTH, subsequent_indent="  ") for note in warnings)
