"""What a fit and its bootstrap look like."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Replicates
from vega_jax._report.canvas import BREAK, DATA, MEAN, label, legend
from vega_jax._series import labels
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 50_000


def fitted(ax: "Axes", fit: Estimate) -> None:
    """The data, the segments and the breaks."""
    series, best = fit.series, fit.curve
    _scatter(ax, fit, series.y, "data")
    edges = np.concatenate([series.x[:1], best.places, series.x[-1:]])
    ends = edges[1:] if best.model.continuous else series.x[[*(best.breaks - 1), -1]]
    adjusted = bool(best.model.covariates or best.model.fixed)
    if adjusted:
        thin = slice(None, None, fit.series.n // _MOST_POINTS + 1)
        whole = fit.fitted[thin]
        ax.plot(_on_axis(fit, series.x[thin]), whole, color=MEAN, alpha=0.35, linewidth=0.6, label="fitted values")
    for k, (start, end) in enumerate(zip(edges, ends)):
        x = np.linspace(start, end, 100)
        name = ("trend" if adjusted else "fitted mean") if k == 0 else None
        ax.plot(_on_axis(fit, x), best.mean(series.typical_points(x), segment=k), color=MEAN, linewidth=2, label=name)
    _breaks(ax, fit)
    places = labels.places(series, best.places)
    title = "no break" if not places else f"{'breaks' if len(places) > 1 else 'break'} at {', '.join(places)}"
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
    for k, ends in enumerate(boot.interval("breakpoints", level)):
        name = f"{100 * level:g}% interval" if k == 0 else None
        ax.axvspan(*_on_axis(fit, ends), color=BREAK, alpha=0.2, linewidth=0, label=name, zorder=0)
    legend(ax)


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
    name = fit.selection.criterion.upper()
    label(ax, "segments", f"{name} (lower is better)", f"{fit.series.name}: the number of segments")
    legend(ax)


def residuals(ax: "Axes", fit: Estimate) -> None:
    """The residuals along x."""
    series = fit.series
    _scatter(ax, fit, fit.residuals, "residual")
    ax.axhline(0, color=MEAN, linewidth=1)
    _breaks(ax, fit)
    label(ax, series.axis.name, "residual", f"{series.name}: residuals")
    legend(ax)


def _scatter(ax: "Axes", fit: Estimate, values: Vector, name: str) -> None:
    thinning = fit.series.n // _MOST_POINTS + 1
    x, size = _on_axis(fit, fit.series.x[::thinning]), float(np.clip(60 / fit.series.n**0.5, 1.5, 6))
    name = f"{name} (1 in {thinning})" if thinning > 1 else name
    ax.plot(x, values[::thinning], ".", color=DATA, markersize=size, label=name, rasterized=fit.series.n > 5000)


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
