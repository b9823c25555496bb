"""What a fit and its bootstrap look like."""

from itertools import product, zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling.intervals import Replicates
from vega_jax._inference.selection import joinpoint
from vega_jax._inference.wald.errors import errors_of
from vega_jax._regression.fences import first_fences
from vega_jax._report import largest
from vega_jax._report.canvas import BREAK, DATA, GROUPS, MEAN, SPREAD, entry, label, legend
from vega_jax._series import labels
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 50_000
_POINTS_A_SEGMENT, _POINTS_A_BAND = 100, 25
_TICK = 0.03  # of the axes, for each of many breaks
_ALONG_X = 0.9999  # a correlation
_MOST_TICKS = 7  # of elapsed time
_CLOCK_STEPS = 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200, 86_400, 172_800, 604_800  # seconds
_LANE, _ALL_LANES, _BAR_GAP = 0.035, 0.25, 0.01  # shares of the axes


def fitted(ax: "Axes", fit: Estimate) -> None:
    """The data, the segments and the breaks."""
    series = fit.series.usable
    best = fit.curve.among_usable(fit.series)
    _scatter(ax, fit, _as_rates(fit, series.y), "data")
    if best.model.pooled.covariates or best.model.fixed:
        _fitted_values(ax, fit)
    for group, curve in enumerate(best.by_group(fit.series)):
        _trend(ax, fit, curve, group)
    if best.model.mean_changes and fit.task.known:
        _carried_on(ax, fit)
    _breaks(ax, fit)
    places = labels.places(series, best.places)
    title = f"{'breaks' if len(places) > 1 else 'break'} at {', '.join(places)}"
    if not places:
        title = "no break chosen" if fit.task.most > 1 else "one segment, with no search for breaks"
    name = name_of(fit)
    per = f" / {series.sizes_name}" if series.sizes_name else ""
    label(ax, series.axis.name, name + per, f"{name}: {title if len(places) < 5 else f'{len(places):,} breaks'}")
    legend(ax)


def _colour(group: int) -> str:
    return GROUPS[group % len(GROUPS)]


def _fitted_values(ax: "Axes", fit: Estimate) -> None:
    """With each row's own covariates and season: a thin line, or dots where rows are no single path along x."""
    series = fit.series.usable
    values = _shown(fit, fit.curve.fitted(series))
    for group, members in enumerate(series.members):
        rows = np.flatnonzero(members)[:: series.n // _MOST_POINTS + 1]
        is_path = series.x_is_time and np.diff(series.x[rows]).all()
        style: Any = {"linewidth": 0.6} if is_path else {"linestyle": "", "marker": "_", "markersize": 4}
        name = None if group else "fitted values"
        ax.plot(_on_axis(fit, series.x[rows]), values[rows], color=_colour(group), alpha=0.35, label=name, **style)


def _trend(ax: "Axes", fit: Estimate, curve: Curve, group: int) -> None:
    """One group's segments, at typical covariates."""
    series, many = fit.series.usable, largest.is_abridged(fit)
    edges = np.concatenate([series.x[:1], curve.places, series.x[-1:]])
    ends = edges[1:] if curve.model.continuous else series.x[[*(curve.breaks - 1), -1]]
    x: Any = np.linspace(edges[:-1], ends, max(min(_POINTS_A_SEGMENT, _MOST_POINTS // curve.segments), 2), axis=1)
    segment = np.arange(len(x)).repeat(x.shape[1])
    means: Any = _shown(fit, curve.mean(_trend_points(fit, x.ravel()), segment)).reshape(x.shape)
    if curve.scales is not None:
        _scale_band(ax, fit, x, means, curve.scales)
    if many:  # as one line, with a gap after each segment
        x, means = np.pad(x, [(0, 0), (0, 1)], "edge"), np.pad(means, [(0, 0), (0, 1)], constant_values=np.nan)
        x, means = x.reshape(1, -1), means.reshape(1, -1)
    for k, (own, mean, name) in enumerate(zip_longest(x, means, _trend_names(fit, group))):
        colour = _colour(k if curve.model.on_rows else group)
        ax.plot(_on_axis(fit, own), mean, color=colour, linewidth=1.2 if many else 2, label=name)


def _trend_names(fit: Estimate, group: int) -> list[str]:
    """For the legend: one for all the segments, or each one's annual percent change."""
    series, model = fit.series, fit.curve.model
    if model.on_rows:
        years = labels.places(series, np.array([series.x[0], *fit.curve.places, series.x[-1]]))
        changes = joinpoint.percent_changes(series, fit.curve, 0.975)[:-1, 0]
        return [f"{start} to {end}: {own:+.2f}% a year" for start, end, own in zip(years, years[1:], changes)]
    if series.group_names:
        return [entry(str(series.group_names[group]))]
    return ["trend" if model.covariates or model.fixed else f"fitted {model.family.describe(fit.task.tuning).curve}"]


def _scale_band(
    ax: "Axes", fit: Estimate, x: Float[np.ndarray, "segments points"], means: np.ndarray, scales: Vector
) -> None:
    """Where most rows of a typical weight should lie."""
    reach = 2 * scales[:, None] / np.sqrt(np.median(fit.series.weights))
    ends = (means - reach).ravel(), (means + reach).ravel()
    ax.fill_between(_on_axis(fit, x.ravel()), *ends, color=SPREAD, alpha=0.25, linewidth=0, label="mean ± 2 SD")


def name_of(fit: Estimate) -> str:
    """What is drawn: y, or the rate that a joinpoint fit's y is the logarithm of."""
    return fit.series.name[len("ln(") : -1] if fit.curve.model.on_rows else fit.series.name


def _carried_on(ax: "Axes", fit: Estimate) -> None:
    """After each known break, what the segment before it would have done, with a pointwise band."""
    series, errors, limits = fit.series, errors_of(fit), ax.get_ylim()
    bounds, known = fit.curve.bounds(series), np.flatnonzero(fit.is_known)
    stops = np.append(bounds[known[1:] + 1], series.n) - 1
    for count, ((k, stop), (group, curve)) in enumerate(
        product(zip(known, stops), enumerate(fit.curve.by_group(series)))
    ):
        points = _trend_points(fit, np.linspace(fit.curve.places[k], series.x[stop], _POINTS_A_BAND))
        x, mean = _on_axis(fit, points.x), curve.mean(points, segment=int(k))
        names = (None, None) if count else ("earlier trend, carried on", "its 95% band")
        ax.plot(x, _shown(fit, mean), "--", color=_colour(group), linewidth=1.2, label=names[0])
        halves = errors.of(errors.basis.curves.of_group(group).mean(points, int(k))).half_widths(0.95)
        ends = _shown(fit, mean - halves), _shown(fit, mean + halves)
        ax.fill_between(x, *ends, color=_colour(group), alpha=0.1, linewidth=0, label=names[1])
    span = (limits[1] - limits[0]) / 2
    ax.set_ylim(np.clip(ax.get_ylim(), limits[0] - span, limits[1] + span).tolist())


def _trend_points(fit: Estimate, x: Vector) -> Points:
    """Rows with typical covariates; but one that is x by another name, as for a common slope, goes along with x."""
    series = fit.series
    points = fit.series.typical_points(x)
    for row, column in zip(points.fixed, series.fixed_covariates.values()):
        if np.ptp(column) and abs(np.corrcoef(series.x, column)[0, 1]) > _ALONG_X:
            row[:] = np.interp(x, series.x, column)
    return points


def _shown(fit: Estimate, means: np.ndarray) -> np.ndarray:
    return _as_rates(fit, fit.curve.unlinked(means))


def _as_rates(fit: Estimate, values: np.ndarray) -> np.ndarray:
    """A joinpoint fit is made on logarithms, and drawn on the rates."""
    return np.exp(values) if fit.curve.model.on_rows else values


def with_intervals(ax: "Axes", boot: Replicates, level: float) -> None:
    """The fit, with an interval for each break and a band for the mean."""
    fit = boot.estimate
    fitted(ax, fit)
    places = fit.series.x
    x = np.unique(places[np.linspace(0, fit.series.n - 1, 2000 if largest.is_abridged(fit) else 400).astype(int)])
    if fit.curve.model.continuous:  # it bends between rows too
        x = np.unique([*x, *np.linspace(x[0], x[-1], 100), *fit.curve.places])
    for group in range(len(fit.series.members)):
        band = _as_rates(fit, boot.of_group(group).band(_trend_points(fit, x), level))
        legend_name = None if group else f"{100 * level:g}% band"
        ax.fill_between(_on_axis(fit, x), *band.T, color=_colour(group), alpha=0.18, linewidth=0, label=legend_name)
    intervals, name = boot.interval("breakpoints", level), f"{100 * level:g}% interval"
    if largest.is_abridged(fit):
        lows, highs = (_as_floats(fit, ends) for ends in intervals.T)
        heights = _TICK * (1 + np.arange(len(lows)) % 3) / 3  # so that neighbours seldom hide each other
        ax.hlines(
            heights, lows, highs, BREAK, linewidth=2, capstyle="round", transform=ax.get_xaxis_transform(), label=name
        )
    elif not fit.is_known.all():
        _interval_bars(ax, fit, intervals, name)
    legend(ax)


def _interval_bars(ax: "Axes", fit: Estimate, intervals: Float[np.ndarray, "breaks 2"], name: str) -> None:
    """A bar under the data for each break, with a dot at its estimate. Bars that would touch get separate lanes."""
    reached: list[float] = []  # how far each lane is taken
    lanes = []
    gap = _BAR_GAP * np.ptp(fit.series.x)
    for (low, high), place in zip(intervals, fit.curve.places):
        lanes.append(next((i for i, end in enumerate(reached) if end + gap < min(low, place)), len(reached)))
        reached[lanes[-1] : lanes[-1] + 1] = [max(high, place)]
    if not lanes:
        return
    height = min(_LANE, _ALL_LANES / len(reached))
    bottom, top = ax.get_ylim()
    ax.set_ylim(top - (top - bottom) / (1 - height * (len(reached) + 0.5)), top)
    for k, (ends, lane, place) in enumerate(zip(intervals, lanes, _as_floats(fit, fit.curve.places))):
        middle = height * (len(reached) - lane - 0.25)
        span = {"ymin": middle - height / 4, "ymax": middle + height / 4, "label": None if k else name}
        ax.axvspan(*_as_floats(fit, ends), color=BREAK, alpha=0.55, linewidth=1, **span)  # type: ignore[arg-type, misc]
        ax.plot(place, middle, "o", color=BREAK, markersize=4, transform=ax.get_xaxis_transform())


def histograms(ax: "Axes", boot: Replicates, level: float) -> None:
    """Where the replicates put each break."""
    fit, places = boot.estimate, boot.curves.places
    series = fit.series
    label(ax, series.axis.name, "share of replicates", f"{name_of(fit)}: breaks in {boot.count:,} replicates")
    if not places.size:
        ax.text(0.5, 0.5, "The fit has no break.", ha="center", transform=ax.transAxes)
        return
    step = typical_step(series.x)
    width = step * max(np.ceil(np.ptp(places) / step / 150), 1)
    bins = np.arange(places.min() - step / 2 - width, places.max() + 2 * width, width)
    each = (
        {"any break": places} if largest.is_abridged(fit) else {f"break {k}": own for k, own in enumerate(places.T, 1)}
    )
    for name, own in each.items():
        ax.stairs(np.histogram(own, bins)[0] / len(own), _as_floats(fit, bins), fill=True, alpha=0.65, label=name)
    _breaks(ax, fit, "estimate")
    legend(ax)


def criterion(ax: "Axes", fit: Estimate) -> None:
    """The criterion against the number of segments."""
    counts = list(fit.scores)
    chosen = fit.curve.segments
    ax.plot(counts, list(fit.scores.values()), "o-", color=DATA)
    ax.plot(chosen, fit.scores[chosen], "o", color=MEAN, markersize=10, label="chosen")
    ax.set_xticks(counts[:: len(counts) // 21 + 1])
    name = {"auto": "score", "penalty": "loss and penalties"}.get(fit.selection.rule, fit.selection.rule.upper())
    label(ax, "segments", f"{name} (lower is better)", f"{name_of(fit)}: the number of segments")
    legend(ax)


def residuals(ax: "Axes", fit: Estimate) -> None:
    """The residuals along x."""
    series = fit.series
    name = "residual" if series.centred else "Pearson residual"
    _scatter(
        ax,
        fit,
        fit.curve.residuals(series.usable) if series.centred else fit.weighted_residuals.values,
        "residual",
        True,
    )
    ax.axhline(0, color=MEAN, linewidth=1)
    _breaks(ax, fit)
    label(ax, series.axis.name, name, f"{name_of(fit)}: residuals")
    legend(ax)


def _scatter(ax: "Axes", fit: Estimate, values: Vector, name: str, name_groups: bool = False) -> None:
    values = _less_gross(ax, fit, values)
    thinning = fit.series.n // _MOST_POINTS + 1
    size = float(np.clip(60 / fit.series.n**0.5, 1.5, 6))
    name = f"{name} (1 in {thinning})" if thinning > 1 else name
    for group, members in enumerate(fit.series.usable.members):
        rows = np.flatnonzero(members)[::thinning]
        style: Any = {"color": _colour(group), "alpha": 0.45} if fit.series.group_names else {"color": DATA}
        shown = entry(str(fit.series.group_names[group])) if fit.series.group_names and name_groups else None
        style |= {"markersize": size, "rasterized": fit.series.n > 5000}
        x = _on_axis(fit, fit.series.usable.x[rows])
        ax.plot(x, values[rows], ".", label=shown or (None if group else name), **style)
    if np.isfinite(values[fit.outliers]).any():
        name = "outlier, left out" if fit.selection.rule == "auto" else "outlier"
        x = _on_axis(fit, fit.series.usable.x[fit.outliers])
        ax.plot(x, values[fit.outliers], "o", color="black", fillstyle="none", markeredgewidth=0.7, label=name)


def _less_gross(ax: "Axes", fit: Estimate, values: Vector) -> Vector:
    """Values that would flatten the plot, and that the fit ignores, are marked at its edge and become NaN."""
    whole, fences = fit.series.usable, fit.task.fences
    if fences is None:
        gross = ~fit.series.kept & first_fences(np, whole.y, whole.weights > 0).beyond(whole.y)
    else:
        gross = fences.beyond(whole.y)
    name: str | None = "off the scale"
    for side, edge, marker in ((whole.y > np.median(whole.y), 0.98, "^"), (whole.y < np.median(whole.y), 0.02, "v")):
        if (x := _on_axis(fit, whole.x[gross & side])).size:
            ax.plot(x, np.full(len(x), edge), marker, color="black", transform=ax.get_xaxis_transform(), label=name)
            name = None
    return np.where(gross, np.nan, values)


def _breaks(ax: "Axes", fit: Estimate, name: str = "break") -> None:
    """Mark the breaks, and make the x axis legible."""
    from matplotlib import dates, ticker

    places = _as_floats(fit, fit.curve.places)
    if largest.is_abridged(fit):  # lines across the plot would hide it
        bottom, top = ax.get_ylim()
        ax.vlines(
            places,
            1 - _TICK,
            1,
            "black",
            linewidth=float(np.clip(100 / len(places), 0.15, 0.6)),
            transform=ax.get_xaxis_transform(),
            label=name,
        )
        ax.set_ylim(bottom, bottom + (top - bottom) / (1 - _TICK))
    else:
        for k, place in enumerate(places):
            ax.axvline(place, color="black", linestyle=":", linewidth=1, label=name if k == 0 else None)
    if fit.series.axis.origin is not None:
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=10))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif fit.series.axis.elapsed:
        step = next((step for step in _CLOCK_STEPS if step / 5 < np.ptp(fit.series.x) / _MOST_TICKS <= step), None)
        ax.xaxis.set_major_locator(ticker.MultipleLocator(step) if step else ticker.MaxNLocator(_MOST_TICKS))
        ax.xaxis.set_major_formatter(lambda seconds, _: labels.duration(seconds))
    elif not (fit.series.x % 1).any():
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _on_axis(fit: Estimate, x: Vector) -> Any:
    axis = fit.series.axis
    return x if axis.origin is None else axis.clock(x).to_numpy()


def _as_floats(fit: Estimate, x: Vector) -> Vector:
    from matplotlib import dates

    return x if fit.series.axis.origin is None else dates.date2num(_on_axis(fit, x))
