"""What a fit and its bootstrap look like."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vega_jax._analysis import curve, report
from vega_jax._analysis.axis import Vector, typical_step
from vega_jax._analysis.figures import BREAK, DATA, MEAN, label, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from vega_jax._analysis.intervals import Bootstrap
    from vega_jax._analysis.result import Fit

_MOST_POINTS = 50_000


def fitted(ax: "Axes", fit: "Fit") -> None:
    """The data, the segments and the breaks."""
    series, best = fit._task.series, fit._curve
    _scatter(ax, fit, series.y, "data")
    edges = np.concatenate([series.x[:1], best.places, series.x[-1:]])
    ends = edges[1:] if best.model.continuous else series.x[[*(best.breaks - 1), -1]]
    adjusted = bool(best.model.covariates or best.model.fixed)
    if adjusted:
        thin = slice(None, None, fit.n // _MOST_POINTS + 1)
        whole = (series.y - curve.residuals(fit._task, best))[thin]
        ax.plot(_on_axis(fit, series.x[thin]), whole, color=MEAN, alpha=0.35, linewidth=0.6, label="fitted values")
    for k, (start, end) in enumerate(zip(edges, ends)):
        x = np.linspace(start, end, 100)
        name = ("trend" if adjusted else "fitted mean") if k == 0 else None
        ax.plot(_on_axis(fit, x), best.mean(*_typical(fit, x), segment=k), color=MEAN, linewidth=2, label=name)
    _breaks(ax, fit)
    places = report.places(fit._task, best.places)
    title = "no break" if not places else f"break{'s' * (len(places) > 1)} at {', '.join(places)}"
    label(ax, series.axis.name, series.name, f"{series.name}: {title if len(places) < 5 else f'{len(places)} breaks'}")
    legend(ax)


def with_intervals(ax: "Axes", boot: "Bootstrap", level: float) -> None:
    """The fit, with an interval for each break and a band for the mean."""
    fit = boot.fit
    fitted(ax, fit)
    places = fit._task.series.x
    x = np.unique(places[np.linspace(0, fit.n - 1, 400).astype(int)])
    band = boot._band(_typical(fit, x), level)
    ax.fill_between(_on_axis(fit, x), *band.T, color=MEAN, alpha=0.18, linewidth=0, label=f"{100 * level:g}% band")
    for k, ends in enumerate(boot._interval("breakpoints", level)):
        name = f"{100 * level:g}% interval" if k == 0 else None
        ax.axvspan(*_on_axis(fit, ends), color=BREAK, alpha=0.2, linewidth=0, label=name, zorder=0)
    legend(ax)


def histograms(ax: "Axes", boot: "Bootstrap", level: float) -> None:
    """Where the replicates put each break."""
    fit, places = boot.fit, boot._curve.places
    series = fit._task.series
    label(ax, series.axis.name, "share of replicates", f"{series.name}: breaks in {boot.replicates:,} replicates")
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


def criterion(ax: "Axes", fit: "Fit") -> None:
    """The criterion against the number of segments."""
    scores = fit.criteria
    ax.plot(scores.index, scores.to_numpy(), "o-", color=DATA)
    ax.plot(fit.n_segments, scores[fit.n_segments], "o", color=MEAN, markersize=10, label="chosen")
    ax.set_xticks(scores.index[:: len(scores) // 21 + 1])
    label(
        ax, "segments", f"{scores.name.upper()} (lower is better)", f"{fit._task.series.name}: the number of segments"
    )
    legend(ax)


def residuals(ax: "Axes", fit: "Fit") -> None:
    """The residuals along x."""
    series = fit._task.series
    _scatter(ax, fit, curve.residuals(fit._task, fit._curve), "residual")
    ax.axhline(0, color=MEAN, linewidth=1)
    _breaks(ax, fit)
    label(ax, series.axis.name, "residual", f"{series.name}: residuals")
    legend(ax)


def _typical(fit: "Fit", x: Vector) -> tuple[Vector, np.ndarray, np.ndarray]:
    """Rows at x, with the covariates at their means and no season."""
    series = fit._task.series
    covariates, fixed = (columns.mean(1) for columns in series.columns[3:])
    fixed[len(series.fixed_covariates) :] = 0
    return x, np.repeat(covariates[:, None], len(x), 1), np.repeat(fixed[:, None], len(x), 1)


def _scatter(ax: "Axes", fit: "Fit", values: Vector, name: str) -> None:
    thinning = fit.n // _MOST_POINTS + 1
    x, size = _on_axis(fit, fit._task.series.x[::thinning]), float(np.clip(60 / fit.n**0.5, 1.5, 6))
    name += f" (1 in {thinning})" * (thinning > 1)
    ax.plot(x, values[::thinning], ".", color=DATA, markersize=size, label=name, rasterized=fit.n > 5000)


def _breaks(ax: "Axes", fit: "Fit", name: str = "break") -> None:
    """Mark the breaks, and make the x axis legible."""
    from matplotlib import dates

    for k, place in enumerate(_as_floats(fit, fit._curve.places)):
        ax.axvline(place, color="black", linestyle=":", linewidth=1, label=name if k == 0 else None)
    if fit._task.series.axis.origin is not None:
        ax.xaxis_date()
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=10))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _on_axis(fit: "Fit", x: Vector) -> Any:
    axis = fit._task.series.axis
    return x if axis.origin is None else axis.clock(x).to_numpy()


def _as_floats(fit: "Fit", x: Vector) -> Vector:
    from matplotlib import dates

    return x if fit._task.series.axis.origin is None else dates.date2num(_on_axis(fit, x))
