"""The lines that open a summary: the data, the model, the search and the breaks."""

from collections.abc import Iterator

import numpy as np

from vega_jax._inference import working
from vega_jax._inference.estimate import Estimate
from vega_jax._report import largest
from vega_jax._report.text import number, printable
from vega_jax._series import labels

_UNEVEN = 1.4  # a ratio of two sizes of noise


def of(estimate: Estimate) -> str:
    """The heading."""
    series = estimate.series.usable
    curve = estimate.curve.among_usable(estimate.series)
    first, last = labels.places(series, series.x[[0, -1]])
    names = labels.listed([part.series.name for part in estimate.parts])
    lines = [
        f"Segmented regression of {names} on {series.axis.name}: {series.n:,} rows, {first} to {last}",
        f"Model: {_model(estimate)}",
        *_rows(estimate),
        f"Segments: {curve.segments:,}, {_how_chosen(estimate)}",
        _shared_loss(estimate) if estimate.task.others else noise(estimate),
    ]
    if estimate.task.searched:
        lines.insert(-1, f"Search: {estimate.choice.search}")
    if (estimate.selection.rule == "auto" or not estimate.task.others) and estimate.outliers.any():
        places = labels.places(series, series.x[estimate.outliers])
        treatment = "left out of the fit" if estimate.selection.rule == "auto" else "fitted like any other row"
        lines.append(f"Outliers: {len(places):,}, {treatment}, at {labels.listed(places)}")
    if curve.segments == 1:
        lines.append(_no_break(estimate))
    if largest.is_abridged(estimate):
        return "\n".join(map(printable, [*lines, *_overview(estimate)]))
    befores, afters = labels.places(series, series.x[curve.breaks - 1]), labels.places(series, curve.places)
    for i, (before, after) in enumerate(zip(befores, afters), 1):
        where = f"a knot at {after}" if curve.model.continuous else f"after {before}; the new segment starts at {after}"
        lines.append(f"Break {i}{', as given' if estimate.is_known[i - 1] else ''}: {where}")
    return "\n".join(map(printable, lines))


def _rows(estimate: Estimate) -> Iterator[str]:
    """What the rows were taken to be."""
    series, structure = estimate.series, estimate.series.structure
    if groups := structure.groups:
        names = labels.listed(
            [f"{own}{' (the control)' * (i == structure.control)}" for i, own in enumerate(groups.levels)], 12
        )
        yield f"Groups, by {groups.name}: {names}; each has its own coefficients, and all share the breaks"
    if subjects := structure.subjects:
        yield f"Rows: of {len(subjects.levels):,} subjects ({subjects.name}), taken as independent of one another"
    elif structure.unordered:
        yield "Rows: taken as separate units, with no order in time"
    elif not estimate.selection.iid and not estimate.task.model.on_rows:
        kind = "a series for each group" if groups else "one series"
        yield f"Rows: taken as {kind}, in the order of {series.times.axis.name}"


def name_of_share(estimate: Estimate) -> str:
    """That of `Estimate.explained`."""
    family = estimate.task.model.family
    return "R²" if family.least_squares else "loss explained" if family.centred else "deviance explained"


def _shared_loss(estimate: Estimate) -> str:
    unit = "the variance of each response's noise" if estimate.task.variances else "each response's own variances"
    return f"Loss: {number(estimate.loss)}, in {unit}"


def _overview(estimate: Estimate) -> list[str]:
    """In place of a line for each of many breaks."""
    series, curve = estimate.series, estimate.curve
    first, last = labels.places(series, curve.places[[0, -1]])
    shortest, usual, longest = np.quantile(np.diff(curve.bounds(series)), [0, 0.5, 1], method="lower")
    standing = np.any([[own.stands_out for own in part.evidence] for part in estimate.parts], 0).sum()
    return [
        f"Breaks: {curve.segments - 1:,}, from {first} to {last}; {standing:,} stand out from the noise",
        f"Rows in a segment: {shortest:,} to {longest:,}, with a median of {usual:,}",
        "Below are the largest breaks. The rest are in fit.evidence and fit.to_frame(), or in --json and --table.",
    ]


def _how_chosen(estimate: Estimate) -> str:
    selection, most = estimate.selection, estimate.task.most
    if not selection.automatic:
        return "as given"
    if most == 1:
        return "the most allowed"
    if selection.penalty is not None:
        return f"chosen by a penalty of {number(selection.penalty)} for each break"
    among = f" from {estimate.task.fewest} to {most}" if selection.max_segments else ""
    if selection.rule != "auto":
        return f"chosen by {selection.rule.upper()}{among}"
    against = "to describe a wandering path" if estimate.choice.by_plot else "against a model of the noise"
    allowing = ", allowing for a cycle" if estimate.choice.with_cycles and estimate.cycles else ""
    return f"chosen{among} by the default rule, {against}{allowing}"


def _no_break(estimate: Estimate) -> str:
    other = estimate.choice.passed_over
    if estimate.task.most == 1:
        return "Breaks were not searched for."
    if other is None or estimate.perfect:
        return "No break was chosen."
    where = labels.listed(labels.places(estimate.series, np.array(other.places)))
    share = estimate.task.explained(other.loss, estimate.loss)
    return f"No break was chosen. The best candidate, at {where}, explains {share:.0%} of the loss."


def _model(estimate: Estimate) -> str:
    task, series = estimate.task, estimate.series
    form = ("levels", "lines", "quadratics", "cubics")[task.model.degree]
    parts = [f"joined {form}" if task.model.continuous else f"{form} with jumps"]
    if not task.model.mean_changes:
        parts = [f"changes of variance about one {form[:-1]}"]
    elif task.model.has_scales:
        parts.append("each with its own variance")
    if flat := [str(k + 1) for k in sorted(task.model.flat_segments(estimate.curve.segments))]:
        parts.append(f"flat in segment {labels.listed(flat)}")
    if not task.model.family.least_squares:
        parts.append(_family(estimate))
    if task.model.on_rows:
        parts.append("with knots on observed x")
    elif task.searched or not task.known:
        parts.append(f"at least {task.min_size} row{'s' * (task.min_size > 1)} a segment")
    if series.season.waves:
        parts.append(f"a season of {series.season.describe(series.times.axis)}")
    elif series.season.searched:
        parts.append("no season found")
    if series.weighted:
        parts.append("weighted")
    return ", ".join(parts)


def _family(estimate: Estimate) -> str:
    words = estimate.task.model.family.describe(estimate.task.tuning)
    name = estimate.series.sizes_name
    return f"{words.model} {words.sizes.format(name=name)}" if name else words.model


def noise(estimate: Estimate) -> str:
    """The line on one response's noise and loss."""
    model = estimate.task.model
    parts = [
        _noise(estimate),
        f"{'-2 log likelihood' if model.has_scales else model.family.words.loss} {number(estimate.loss)}",
    ]
    share = estimate.explained
    parts.append(f"{name_of_share(estimate)} {f'{share:.3f}' if model.family.least_squares else f'{share:.1%}'}")
    if not estimate.series.centred:
        parts.insert(1, f"dispersion {working.dispersion(estimate.task, estimate.curve):.3g}")
    return f"Noise: {'; '.join(parts)}"


def _noise(estimate: Estimate) -> str:
    if estimate.selection.iid:
        return "taken as independent"
    if estimate.series.structure.subjects:
        return "correlated in any way within a subject"
    if estimate.task.has_series_in_groups:
        each: dict[str, list[str]] = {}
        for name, own in zip(estimate.series.group_names, estimate.groups):
            each.setdefault(_noise(own), []).append(str(name))
        return "; ".join(f"in {labels.listed(names)}, {words}" for words, names in each.items())
    noise = estimate.noise
    parts = [f"autoregressive of order {len(noise.partials)}"] if len(noise.partials) else []
    if noise.shared:
        parts.append(f"correlated among the rows of one {'time' if estimate.series.structure.time else 'x'}")
    parts = parts or ["taken as independent" if estimate.series.structure.unordered else "no serial correlation found"]
    sizes = noise.shape.sizes
    if estimate.series.centred and np.ptp(sizes):
        parts.append("varying in size")
    elif sizes.max() > _UNEVEN * sizes.min():
        parts.append("more dispersed in the larger counts")
    if noise.shape.heavy:
        parts.append("heavy-tailed")
    return ", ".join(parts)
