"""Warnings, in plain words, that a fit is fragile."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import numpy as np

from vega_jax._families._base import Robust
from vega_jax._inference import sizes
from vega_jax._inference.diagnostics import readings
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.noise import cycles, outliers
from vega_jax._inference.noise.noise import NEAR_UNIT_ROOT
from vega_jax._regression import fences
from vega_jax._regression.cuts import smallest_min_size
from vega_jax._regression.model import FEW_SEGMENTS
from vega_jax._series import labels
from vega_jax._series.axis import is_grid, typical_step
from vega_jax._series.designs.blocks import design_at

NO_JUMPS = "No jump is clearly different from zero, so a continuous model (continuous=True) would serve."
_CLEAR = 3  # standard errors
_UNEQUAL, _VERY_UNEQUAL = 1.5, 50  # ratios of two sizes of noise
_GAP = 3.5  # steps of x; more than a weekend
_UNEVEN = 3  # a ratio of two dispersions
_LARGE_SHARE = 0.25  # of the loss, from which breaks that were passed over are worth a warning
_CYCLE_SHARE = 0.05  # the same for a cycle
_MAINLY = 1 / 3  # from which a cycle is why the noise seems to wander


def of_fit(estimate: Estimate) -> list[str]:
    """What can be seen without a bootstrap."""
    notes = [*_spikes(estimate), *([] if estimate.task.model.on_rows else _limits(estimate))]
    season = estimate.series.season
    if season.searched and not season.waves and (cause := cycles.why_unseen(estimate.series.usable)):
        notes.append(f'season="auto" found no cycle, but {cause}. If you know the period, give it as season.')
    if not estimate.perfect:
        notes += [*_passed_over(estimate), *_weak_breaks(estimate), *readings.of_fit(estimate)]
    notes += [*_working_week(estimate), *_absent_groups(estimate), *_breaks_after_gaps(estimate)]
    names = [part.series.name for part in estimate.parts] if estimate.task.others else estimate.series.group_names
    for name, part in zip_longest(names, estimate.groups or estimate.parts):
        own = [
            *_fitted_outliers(part),
            *_gross_values(part),
            *_counts(part),
            *_rounded_quantile(part),
            *([] if part.perfect else [*_model(part.gaussian), *_variance(part)]),
        ]
        own = [note for note in own if note != NO_JUMPS or not part.task.model.has_scales]
        notes += own if name is None else [f"{name}: {note}" for note in own if note != NO_JUMPS]
    return notes


def _working_week(estimate: Estimate) -> Iterator[str]:
    season, (axis, times) = estimate.series.season, estimate.series.times
    if season.searched or not season.periods or 7 in season.periods:
        return
    if (days := sum(axis.weekdays(np.sort(times)))) in season.periods:
        yield f"season={days} counts calendar days, and not rows. For a week of {days} working days, use season=7."


def _absent_groups(estimate: Estimate) -> Iterator[str]:
    series = estimate.series
    for name, shown in zip(series.group_names, estimate.curve.shows_groups(series) if series.group_names else ()):
        if not shown.all():
            yield (
                f"Group {name} has too few rows in {numbered((np.flatnonzero(~shown) + 1).tolist(), 'segment')}, so "
                "its coefficients there, and the changes beside them, are not given. Drop the group, or give it rows."
            )


def _breaks_after_gaps(estimate: Estimate) -> Iterator[str]:
    series, curve = estimate.series, estimate.curve
    if not estimate.task.known or curve.model.continuous or not curve.model.degree or not is_grid(series.x):
        return
    for k in np.flatnonzero(estimate.is_known):
        ends = series.x[[curve.breaks[k] - 1, curve.breaks[k]]]
        if np.ptp(ends) > _GAP * typical_step(series.x):
            last, first = labels.places(series, ends)
            yield (
                f"No row lies between {last} and {first}, so the jump at break {k + 1} is measured at {first}. It "
                "includes what the change of slope added in the gap: subtract that for the jump at an earlier place."
            )


def _limits(estimate: Estimate) -> Iterator[str]:
    """Where `max_segments` or `min_size` decided."""
    task, curve, selection = estimate.task, estimate.curve, estimate.selection
    distinct = 1 + np.count_nonzero(np.diff(task.series.x))
    every_x_is_used = distinct < task.n and distinct < task.model.fewest_x(task.most + 1).sum()
    if selection.automatic and task.most == 1 < selection.most and every_x_is_used:
        yield (
            f"No break was searched for: {distinct} distinct x are too few for two segments of this model. Lower the "
            "degree, or give a known place as breaks."
        )
    elif selection.automatic and task.most == 1 < selection.most:
        yield (
            f"No break was searched for: {task.n} rows are too few for two segments of min_size={task.min_size}, "
            "or leave nothing to judge them by. Give more rows, a smaller min_size, or a simpler model."
        )
    if task.model.least_squares and task.blurs_its_penalty(curve):
        yield (
            "The loss is so large beside the penalty that rounding may have made or hidden breaks anywhere. "
            "Set any gross value to NaN, or raise the penalty."
        )
    if selection.penalty is not None:
        if task.most in (selection.most, FEW_SEGMENTS) and task.most - 1 <= curve.segments > 1:
            fix = "raise max_segments" if task.most == selection.most else "fit it in parts, as this model has no more"
            yield f"The number of segments is at or near its maximum of {task.most:,}, so there may be more: {fix}."
    elif selection.automatic and curve.segments == task.most > 1 and not estimate.perfect:
        fix = "raise max_segments" if task.most == selection.most else "lower min_size"
        fix = "fit it in parts" if task.most == FEW_SEGMENTS < selection.most else fix
        if not every_x_is_used and (task.most == selection.most or task.min_size > smallest_min_size(task.model)):
            yield (
                f"The number of segments is at its maximum of {task.most}, so there may be more: "
                f"{fix}, or look for a cycle or curvature."
            )
    searched = np.pad(~estimate.is_known, 1)
    short = np.flatnonzero((np.diff(curve.bounds(task.series)) <= task.min_size) & (searched[:-1] | searched[1:])) + 1
    if (other := estimate.shorter) is not None:
        yield (
            f"The default min_size={task.min_size} changed the answer. With min_size={other.min_size} there would be "
            f"{_breaks_at(estimate, other.places)}, and a loss {1 - other.loss / curve.loss:.1%} lower. Give "
            "min_size yourself, as the shortest change that matters."
        )
    elif task.model.continuous and np.isin(curve.places, task.series.x[[0, -1]]).any():
        yield (
            "A knot is at an end of the data, so they show no flat part there, and it could lie anywhere beyond. "
            "Fit without that segment, or observe a wider range of x."
        )
    elif curve.segments > 1 and short.size:
        yield (
            f"A break is pressed against min_size: only {task.min_size} rows are in segment "
            f"{labels.listed(list(map(str, short)))}. That can mean outliers, or a change shorter than min_size "
            "allows. Look at those rows, and compare a smaller min_size or a segment fewer."
        )


def _spikes(estimate: Estimate) -> Iterator[str]:
    series = estimate.series
    if (found := outliers.spikes(estimate.task)).any():
        yield (
            f"Isolated values far above their neighbours, at {labels.listed(labels.places(series, series.x[found]))}, "
            "were fitted like any other row. They may have made or moved a break, or caused other warnings. Set them "
            "to NaN and compare."
        )


def _fitted_outliers(estimate: Estimate) -> Iterator[str]:
    series = estimate.series
    if estimate.task.model.on_rows and estimate.outliers.any():
        where = labels.listed(labels.places(series, series.x[estimate.outliers]))
        yield f"Isolated outliers, at {where}, may have made or moved a knot. Set them to NaN and compare."
    elif estimate.selection.rule != "auto" and estimate.outliers.any():
        yield (
            f"Isolated outliers, at {labels.listed(labels.places(series, series.x[estimate.outliers]))}, were fitted "
            "like any other row, and may have made or moved a break. Drop fit.outliers and compare, or leave "
            "segments, penalty, criterion and errors at their defaults, which set them aside."
        )


def _gross_values(estimate: Estimate) -> Iterator[str]:
    """Where values far from all the others were fitted, and not set aside or ignored."""
    series, task = estimate.series, estimate.task
    if task.model.family.in_ratios:
        return

    def named(rows: np.ndarray, y: np.ndarray) -> str:
        return f"{y[rows][0]:g}, at {labels.listed(labels.places(series, series.x[rows]))}"

    advice = "If it marks a missing value, set it to NaN, or use --missing."
    far = fences.first_fences(np, series.y, series.weights > 0).beyond(series.y)
    if (vast := fences.overwhelming(series.y)).any():
        yield f"The fit takes in {named(vast, series.y)}, beside which the other values are lost to rounding. {advice}"
    elif (clipped := task.followed_by(estimate.curve)).any():
        yield (
            f"The fit turns towards {named(clipped, series.usable.y)}, which is too large to fit beside the other "
            f"values. The breaks and coefficients there are arbitrary. {advice}"
        )
    elif isinstance(task.model.family, Robust) and far.sum() < task.min_size:
        followed = far & (abs(estimate.residuals) < abs(series.y - np.median(series.y)) / 2)
        if followed.any():
            yield f"The fit follows {named(followed, series.y)}: its segment is too short to outweigh it. {advice}"


def _unbounded_terms(estimate: Estimate, open_: np.ndarray, skipped: list[int]) -> list[str]:
    """The covariates, and the season, that can move the rows that are certain and no other, outside these segments."""
    series, curve = estimate.series, estimate.curve
    counted = ~np.isin(np.repeat(np.arange(curve.segments), np.diff(curve.bounds(series))), skipped)
    if open_[counted].all() or estimate.has_many:
        return []
    design = design_at(series, curve.model, curve.breaks, curve.places)
    columns = design.dense()

    def needed(rows: np.ndarray, own: np.ndarray) -> int:
        """How many dimensions these columns add to the others."""
        return np.linalg.matrix_rank(columns[:, rows]) - np.linalg.matrix_rank(columns[~own][:, rows])

    names = [*series.fixed_covariates, *["the season"] * len(series.season.waves)]
    factors = [curve.model.terms[term][0] for term in design.links.any(1).argmax(1)]
    owners = np.array([*names, *(["", *series.covariates][factor] for factor in factors)])
    each = dict.fromkeys(filter(None, owners.tolist()))
    return [name for name in each if needed(counted & open_, owners == name) < needed(counted, owners == name)]


def _counts(estimate: Estimate) -> Iterator[str]:
    series, curve = estimate.series, estimate.curve
    if series.sizes is None:
        return
    cause = curve.model.family.words.unbounded
    bounds = curve.bounds(series)
    open_ = ~estimate.is_certain
    times = [len(np.unique(series.x[start:end][open_[start:end]])) for start, end in zip(bounds, bounds[1:])]
    if degenerate := [str(k + 1) for k in np.flatnonzero(times < curve.model.fewest_x(curve.segments))]:
        yield (
            f"In segment {labels.listed(degenerate)} the {cause}, or nearly, so no finite coefficients are best there. "
            "The loss and the fitted values hold; those coefficients, and the changes beside them, are arbitrary. "
            "Report the fitted values in their place."
        )
    if unbounded := _unbounded_terms(estimate, open_, skipped=[int(k) - 1 for k in degenerate]):
        yield (
            f"No finite coefficient is best for {labels.listed(unbounded)}: the {cause} in a category, or in other "
            "rows that can be fitted apart. The fitted values hold, but that coefficient and its interval are "
            "arbitrary. Merge the category with another, or drop its rows."
        )
    dispersions = estimate.noise.shape.sizes**2
    if (wider := curve.model.family.words.wider) and (ratio := dispersions.max() / dispersions.min()) > _UNEVEN:
        yield (
            f"The dispersion grows with the expected count, by a factor of {min(ratio, 1e6):,.0f}, so the largest "
            f'counts have too much say in this fit, and may hide breaks among the small ones. Use family="{wider}".'
        )
    if (abs(series.y * series.sizes - np.round(series.y * series.sizes)) > 1e-6).any():
        yield (
            "Some counts are not whole numbers. They are taken to vary at least as counts do; if they are rates, "
            "give the counts with their exposure or trials."
        )


def _rounded_quantile(estimate: Estimate) -> Iterator[str]:
    if not estimate.perfect and (step := estimate.coarse_step):
        yield (
            f"y moves in steps of {step:g}, and so does its quantile: a change of one step can be chance. The "
            "intervals of fit.table() allow for that, and a bootstrap's do not. For finer answers, add uniform noise "
            f"between {-step / 2:g} and {step / 2:g} to y."
        )


def _passed_over(estimate: Estimate) -> Iterator[str]:
    other = estimate.choice.passed_over
    if other is None or (share := estimate.task.explained(other.loss, estimate.loss)) < _LARGE_SHARE:
        return
    cause = f"{estimate.task.n:,} rows of such noise could do by chance"
    if estimate.task.model.has_scales:
        cause = "a few large values can do: heavy tails, or a burst shorter than min_size"
    yield (
        f"This is no proof that nothing changed: {_breaks_at(estimate, other.places)} would cut the loss by "
        f"{share:.0%}, which {cause}. "
        f"Use segments={len(other.places) + 1} to see that fit."
    )


def _weak_breaks(estimate: Estimate) -> Iterator[str]:
    each = zip(estimate.is_known, *(part.evidence for part in estimate.parts))
    doubted = {k: own for k, (known, *own) in enumerate(each, 1) if not known and not any(e.stands_out for e in own)}
    walks = [k for k, own in doubted.items() if any(evidence.may_be_walk for evidence in own)]
    weak = [k for k in doubted if k not in walks]
    autocorrelation = max(part.noise.autocorrelation for part in estimate.parts)
    if walks:
        yield (
            f"The series could be a random walk. Its path turns at {numbered(walks)}, but a walk can make "
            "such turns: read them as a description, and not as proof that something changed. To see whether its "
            "drift changed, fit its differences with degree=0."
        )
    elif (
        autocorrelation > NEAR_UNIT_ROOT
        and estimate.series.x_is_time
        and all(_cycles_share(part.gaussian) < _MAINLY for part in estimate.parts)
    ):
        yield (
            f"The noise is near a unit root (its autoregression sums to {autocorrelation:.2f}), so the series could be "
            "a random walk about this fit. Look for a step that it misses, or fit the differences too."
        )
    if weak:
        yield (
            f"The evidence for {numbered(weak)} is weak: noise like this can do as much. Compare fewer segments, "
            "or get a p-value from vj.test_break."
        )


def _cycles_share(estimate: Estimate) -> float:
    """Of the loss, that cycles which the model leaves out would remove."""
    if estimate.perfect or estimate.task.model.on_rows or not estimate.cycles:
        return 0.0
    return 1 - estimate.weighted_residuals.without(cycles.of(estimate.task).columns).rss / float(estimate.curve.loss)


def _model(estimate: Estimate) -> Iterator[str]:
    """Where another model would suit."""
    series, curve, model = estimate.series, estimate.curve, estimate.task.model
    of_covariates = [factor > 0 for factor, _ in model.terms]
    zeros = (curve.local[:, of_covariates] == 0).any() or (curve.fixed[: len(series.fixed_covariates)] == 0).any()
    if zeros and estimate.weighted_residuals.build_design().is_collinear():
        yield (
            "A covariate is collinear with other columns, so its effect cannot be told apart; "
            "its coefficient is given as 0. Drop it: it is the one with no error in fit.table()."
        )
    if estimate.noise.dependent and estimate.selection.iid:
        yield 'The residuals are correlated, and errors="iid" then finds too many breaks. Use errors="auto".'
    if estimate.noise.dependent and model.on_rows:
        yield (
            "The residuals are correlated, which the intervals of percent changes ignore. A bootstrap allows for it: "
            'see vj.bootstrap(fit).interval("slopes").'
        )
    if (share := _cycles_share(estimate)) > _CYCLE_SHARE:
        yield (
            f"The residuals have a cycle that the model leaves out, and that is {share:.0%} of the loss; "
            f"try {readings.season_option(estimate)}."
        )
    if (
        curve.segments > 1
        and model.degree
        and not (model.continuous or estimate.task.known or series.structure.subjects)
        and _jumps_are_small(estimate)
    ):
        yield NO_JUMPS


def _variance(estimate: Estimate) -> Iterator[str]:
    """Where the noise's size changes and the model's does not, or where the normal likelihood may mislead."""
    model, shape = estimate.task.model, estimate.noise.shape
    ratio = shape.sizes.max() / shape.sizes.min()
    if model.least_squares and not model.on_rows and ratio > _UNEQUAL and estimate.series.structure.is_plain:
        factor = f"about {ratio:.2g}" if ratio < _VERY_UNEQUAL else f"over {_VERY_UNEQUAL}"
        both = '; change="both" seeks both kinds of change at once' if model.separable and model.plain else ""
        advice = f'To find where, fit the residuals with change="variance"{both}.'
        if np.isin(estimate.series.y, (0, 1)).all():
            advice = 'That is natural where y is 0 or 1: use family="binomial".'
        yield f"The noise varies in size, by a factor of {factor}. {advice}"
    if (scales := estimate.curve.scales) is None:
        return
    if (still := np.flatnonzero(scales**2 < estimate.task.least_variance) + 1).size:
        yield (
            f"In {numbered(still.tolist(), 'segment')}, y varies by less than its resolution, or not at all. The loss "
            f"takes its standard deviation there as {np.sqrt(estimate.task.least_variance):.2g}, and sees no change "
            "below that. If those rows are a fill value or a stuck sensor, set them to NaN."
        )
    if sizes.still_vary(estimate.task, estimate.curve):
        yield (
            "The residuals still vary in size within the segments, so there are more changes, or gradual ones. "
            "Allow more segments and a smaller min_size, or give a penalty such as 3 ln n."
        )
    if (
        shape.heavy
        and estimate.curve.segments > 1
        and estimate.selection.rule != "auto"
        and estimate.selection.automatic
    ):
        yield (
            "The noise is heavy-tailed, and a normal likelihood takes a few large values for a change of variance. "
            "The default criterion allows for that: leave penalty, criterion and errors at their defaults."
        )


def _breaks_at(estimate: Estimate, places: list[float]) -> str:
    where = labels.listed(labels.places(estimate.series, np.array(places)), most=10)
    return f"breaks at {where}" if len(places) > 1 else f"a break at {where}"


def numbered(numbers: list[int], noun: str = "break") -> str:
    return f"{noun}{'s' * (len(numbers) > 1)} {labels.listed(list(map(str, numbers)), most=10)}"


def _jumps_are_small(estimate: Estimate) -> bool:
    """Whether each jump is cheap to close: where it is, or by moving its break to where the segments cross.

    Cheap is three standard errors, since the search chose the jump for its size. Correlated noise is no
    excuse for a jump that towers over the residuals.
    """
    task, fitted, noise = estimate.task, estimate.curve, estimate.noise
    lengths = np.diff(fitted.bounds(task.series))
    weights = task.series.weights
    variance = fitted.loss / task.n * np.prod((1 + noise.partials) / (1 - noise.partials))
    jumps, bends = fitted.changes(task.series)
    costs = weights.mean() * jumps**2 / ((task.model.degree + 1) ** 2 * (1 / lengths[1:] + 1 / lengths[:-1]))
    visible = weights.mean() * jumps**2 > _CLEAR**2 * fitted.loss / task.n
    limits = _CLEAR**2 * np.where(visible, fitted.loss / task.n, variance)

    def at_crossing(k: Any) -> float:
        places = fitted.places - (np.arange(len(jumps)) == k) * jumps[k] / bends[k]
        return weights @ fitted._replace(places=places).residuals(task.series) ** 2 - fitted.loss

    return all(bends[k] and at_crossing(k) < limits[k] for k in np.flatnonzero(~(costs < limits)))
