"""What a fit and its bootstrap look like."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.resampling.intervals import Replicates
from vega_jax._regression.fences import first_fences
from vega_jax._report import largest
from vega_jax._report.canvas import BREAK, DATA, MEAN, SPREAD, label, legend
from vega_jax._series import labels
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector
from vega_jax._series.series import Points

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 50_000
_POINTS_A_SEGMENT = 100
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
    edges = np.concatenate([series.x[:1], best.places, series.x[-1:]])
    ends = edges[1:] if best.model.continuous else series.x[[*(best.breaks - 1), -1]]
    adjusted = bool(best.model.covariates or best.model.fixed)
    statistic = best.model.family.describe(fit.task.tuning).curve
    if adjusted:
        thin = slice(None, None, fit.series.n // _MOST_POINTS + 1)
        whole = _shown(fit, best.fitted(series)[thin])
        ax.plot(_on_axis(fit, series.x[thin]), whole, color=MEAN, alpha=0.35, linewidth=0.6, label="fitted values")
    many = largest.is_abridged(fit)
    name = "trend" if adjusted else f"fitted {statistic}"
    x: Any = np.linspace(edges[:-1], ends, max(min(_POINTS_A_SEGMENT, _MOST_POINTS // best.segments), 2), axis=1)
    means: Any = _shown(fit, best.mean(_trend_points(fit, x.ravel()), np.arange(len(x)).repeat(x.shape[1]))).reshape(
        x.shape
    )
    if best.scales is not None:
        _scale_band(ax, fit, x, means, best.scales)
    if many:  # as one line, with a gap after each segment
        x, means = np.pad(x, [(0, 0), (0, 1)], "edge"), np.pad(means, [(0, 0), (0, 1)], constant_values=np.nan)
        x, means = x.reshape(1, -1), means.reshape(1, -1)
    for k, (own, mean) in enumerate(zip(x, means)):
        ax.plot(_on_axis(fit, own), mean, color=MEAN, linewidth=1.2 if many else 2, label=None if k else name)
    if best.model.mean_changes:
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
    """After each known break, what the segment before it would have done."""
    series, curve = fit.series, fit.curve
    limits = ax.get_ylim()
    bounds = curve.bounds(series)
    for count, k in enumerate(np.flatnonzero(fit.is_known)):
        rows = slice(bounds[k + 1] - 1, bounds[k + 2], series.n // _MOST_POINTS + 1)
        points = _trend_points(fit, series.x[rows])
        mean = _shown(fit, curve.mean(points, segment=int(k)))
        name = None if count else "earlier trend, carried on"
        ax.plot(_on_axis(fit, points.x), mean, "--", color=MEAN, linewidth=1.2, label=name)
    span = limits[1] - limits[0]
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
    band = _as_rates(fit, boot.band(_trend_points(fit, x), level))
    ax.fill_between(_on_axis(fit, x), *band.T, color=MEAN, alpha=0.18, linewidth=0, label=f"{100 * level:g}% band")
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
        ax, fit, fit.curve.residuals(series.usable) if series.centred else fit.weighted_residuals.values, "residual"
    )
    ax.axhline(0, color=MEAN, linewidth=1)
    _breaks(ax, fit)
    label(ax, series.axis.name, name, f"{name_of(fit)}: residuals")
    legend(ax)


def _scatter(ax: "Axes", fit: Estimate, values: Vector, name: str) -> None:
    values = _less_gross(ax, fit, values)
    thinning = fit.series.n // _MOST_POINTS + 1
    x = _on_axis(fit, fit.series.usable.x[::thinning])
    size = float(np.clip(60 / fit.series.n**0.5, 1.5, 6))
    name = f"{name} (1 in {thinning})" if thinning > 1 else name
    ax.plot(x, values[::thinning], ".", color=DATA, markersize=size, label=name, rasterized=fit.series.n > 5000)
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
