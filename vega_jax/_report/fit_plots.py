"""What a fit and its bootstrap look like."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Replicates
from vega_jax._report.canvas import BREAK, DATA, MEAN, label, legend
from vega_jax._series import labels
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 50_000
_LANE, _ALL_LANES, _BAR_GAP = 0.035, 0.25, 0.01  # shares of the axes


def fitted(ax: "Axes", fit: Estimate) -> None:
    """The data, the segments and the breaks."""
    series, best = fit.series.usable, fit.curve.among_usable(fit.series)
    _scatter(ax, fit, series.y, "data")
    edges = np.concatenate([series.x[:1], best.places, series.x[-1:]])
    ends = edges[1:] if best.model.continuous else series.x[[*(best.breaks - 1), -1]]
    adjusted = bool(best.model.covariates or best.model.fixed)
    if adjusted:
        thin = slice(None, None, fit.series.n // _MOST_POINTS + 1)
        whole = best.fitted(series)[thin]
        ax.plot(_on_axis(fit, series.x[thin]), whole, color=MEAN, alpha=0.35, linewidth=0.6, label="fitted values")
    for k, (start, end) in enumerate(zip(edges, ends)):
        x = np.linspace(start, end, 100)
        name = ("trend" if adjusted else "fitted mean") if k == 0 else None
        ax.plot(
            _on_axis(fit, x), best.mean(fit.series.typical_points(x), segment=k), color=MEAN, linewidth=2, label=name
        )
    _breaks(ax, fit)
    places = labels.places(series, best.places)
    title = f"{'breaks' if len(places) > 1 else 'break'} at {', '.join(places)}"
    if not places:
        title = "no break chosen" if fit.task.most > 1 else "one segment, with no search for breaks"
    label(ax, series.axis.name, series.name, f"{series.name}: {title if len(places) < 5 else f'{len(places)} breaks'}")
    legend(ax)


def with_intervals(ax: "Axes", boot: Replicates, level: float) -> None:
    """The fit, with an interval for each break and a band for the mean."""
    fit = boot.estimate
    fitted(ax, fit)
    places = fit.series.x
    x = np.unique(places[np.linspace(0, fit.series.n - 1, 400).astype(int)])
    band = boot.band(fit.series.typical_points(x), level)
    ax.fill_between(_on_axis(fit, x), *band.T, color=MEAN, alpha=0.18, linewidth=0, label=f"{100 * level:g}% band")
    _interval_bars(ax, fit, boot.interval("breakpoints", level), f"{100 * level:g}% interval")
    legend(ax)


def _interval_bars(ax: "Axes", fit: Estimate, intervals: Float[np.ndarray, "breaks 2"], name: str) -> None:
    """A bar under the data for each break, with a dot at its estimate. Bars that would touch get separate lanes."""
    reached: list[float] = []  # how far each lane is taken
    lanes, gap = [], _BAR_GAP * np.ptp(fit.series.x)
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
    label(ax, series.axis.name, "share of replicates", f"{series.name}: breaks in {boot.count:,} replicates")
    if not places.size:
        ax.text(0.5, 0.5, "The fit has no break.", ha="center", transform=ax.transAxes)
        return
    step = typical_step(series.x)
    width = step * max(np.ceil(np.ptp(places) / step / 150), 1)
    bins = np.arange(places.min() - step / 2 - width, places.max() + 2 * width, width)
    for k, column in enumerate(places.T):
        ax.stairs(
            np.histogram(column, bins)[0] / len(column),
            _as_floats(fit, bins),
            fill=True,
            alpha=0.65,
            label=f"break {k + 1}",
        )
    _breaks(ax, fit, "estimate")
    legend(ax)


def criterion(ax: "Axes", fit: Estimate) -> None:
    """The criterion against the number of segments."""
    counts, chosen = list(fit.scores), fit.curve.segments
    ax.plot(counts, list(fit.scores.values()), "o-", color=DATA)
    ax.plot(chosen, fit.scores[chosen], "o", color=MEAN, markersize=10, label="chosen")
    ax.set_xticks(counts[:: len(counts) // 21 + 1])
    name = "score" if fit.selection.rule == "auto" else fit.selection.rule.upper()
    label(ax, "segments", f"{name} (lower is better)", f"{fit.series.name}: the number of segments")
    legend(ax)


def residuals(ax: "Axes", fit: Estimate) -> None:
    """The residuals along x."""
    series = fit.series
    _scatter(ax, fit, fit.curve.residuals(series.usable), "residual")
    ax.axhline(0, color=MEAN, linewidth=1)
    _breaks(ax, fit)
    label(ax, series.axis.name, "residual", f"{series.name}: residuals")
    legend(ax)


def _scatter(ax: "Axes", fit: Estimate, values: Vector, name: str) -> None:
    thinning = fit.series.n // _MOST_POINTS + 1
    x, size = _on_axis(fit, fit.series.usable.x[::thinning]), float(np.clip(60 / fit.series.n**0.5, 1.5, 6))
    name = f"{name} (1 in {thinning})" if thinning > 1 else name
    ax.plot(x, values[::thinning], ".", color=DATA, markersize=size, label=name, rasterized=fit.series.n > 5000)
    if fit.outliers.any():
        name = "outlier, left out" if fit.selection.rule == "auto" else "outlier"
        x = _on_axis(fit, fit.series.usable.x[fit.outliers])
        ax.plot(x, values[fit.outliers], "o", color="black", fillstyle="none", markeredgewidth=0.7, label=name)


def _breaks(ax: "Axes", fit: Estimate, name: str = "break") -> None:
    """Mark the breaks, and make the x axis legible."""
    from matplotlib import dates

    for k, place in enumerate(_as_floats(fit, fit.curve.places)):
        ax.axvline(place, color="black", linestyle=":", linewidth=1, label=name if k == 0 else None)
    if fit.series.axis.origin is not None:
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=10))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _on_axis(fit: Estimate, x: Vector) -> Any:
    axis = fit.series.axis
    return x if axis.origin is None else axis.clock(x).to_numpy()


def _as_floats(fit: Estimate, x: Vector) -> Vector:
    from matplotlib import dates

    return x if fit.series.axis.origin is None else dates.date2num(_on_axis(fit, x))
