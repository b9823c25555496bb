"""Warnings, in plain words, that an answer is fragile."""

from typing import TYPE_CHECKING

import numpy as np

from vega_jax._analysis import autoregression, curve, report
from vega_jax._analysis.axis import is_grid, typical_step
from vega_jax._analysis.curve import Curve
from vega_jax._analysis.noise import Noise
from vega_jax._analysis.season import months_per_step
from vega_jax._analysis.task import Task

if TYPE_CHECKING:
    from vega_jax._analysis.intervals import Bootstrap

_FINE = 4  # frequencies of the periodogram for each of the usual ones
_NO_JUMPS = "No jump is clearly different from zero, so a continuous model (continuous=True) would serve."


def of_fit(task: Task, fitted: Curve, noise: Noise) -> list[str]:
    """What can be seen without a bootstrap."""
    notes, k, options = [], fitted.segments, task.options
    if options.segments == "auto" and k == task.most > 1:
        fix = "raise max_segments" if k == options.max_segments else "lower min_size"
        notes.append(
            f"The number of segments is at its maximum of {k}, so there may be more: "
            f"{fix}, or look for a cycle or curvature."
        )
    lengths = np.diff([0, *fitted.breaks, task.n])
    if k > 1 and (short := np.flatnonzero(lengths <= task.min_size) + 1).size:
        notes.append(
            f"A break is pressed against min_size: only {task.min_size} rows are in segment "
            f"{', '.join(map(str, short))}. "
            "That can mean outliers, or a change shorter than min_size allows."
        )
    if fitted.rss <= task.least_rss:
        return notes
    held = [factor > 0 for factor, _ in task.model.terms]
    if (fitted.local[:, held] == 0).any() or (fitted.fixed[: len(task.series.fixed_covariates)] == 0).any():
        notes.append(
            "A covariate is collinear with other columns, so its effect cannot be told apart; "
            "its coefficient is given as 0."
        )
    if noise.dependent and options.errors == "iid":
        notes.append('The residuals are correlated, and errors="iid" then finds too many breaks. Use errors="auto".')
    if (memory := 1 - autoregression.polynomial(noise.partials).sum()) > 0.9:
        notes.append(
            f"The noise is near a unit root (its autoregression sums to {memory:.2f}). Such a series wanders "
            "without any break, so these may be spurious: consider fitting its differences."
        )
    if (period := _cycle(task, fitted)) is not None:
        notes.append(f"The residuals have a cycle that the model leaves out; try season={period:.5g}.")
    if k > 1 and task.model.degree and not task.model.continuous and _jumps_are_small(task, fitted, noise):
        notes.append(_NO_JUMPS)
    return notes


def of_bootstrap(boot: "Bootstrap") -> list[str]:
    """The fit's warnings, and those that its replicates give."""
    task, fit = boot._task, boot.fit
    notes = of_fit(task, fit._curve, fit._noise)
    for k, rows in enumerate(boot._curve.breaks.T):
        if (split := _valley(rows, task.min_size)) is not None:
            sides = rows[rows <= split], rows[rows > split]
            places = report.places(task, task.series.x[[int(np.median(side)) for side in sides]])
            shares = " and ".join(f"{len(side) / len(rows):.0%} near {place}" for side, place in zip(sides, places))
            notes.append(
                f"The replicates of break {k + 1} fall in separate clusters ({shares}). Its interval, and those "
                "of the segments beside it, mix different answers."
            )
    if fit._noise.dependent and boot.resample in ("shuffle", "wild"):
        notes.append(
            f'"{boot.resample}" ignores the residuals\' correlation, so these intervals are too narrow. '
            'Use resample="sieve".'
        )
    if _NO_JUMPS in notes and (boot.interval("jumps").prod(-1) > 0).any():
        notes.remove(_NO_JUMPS)
    if boot.replicates < 100:
        notes.append(f"{boot.replicates} replicates are too few for a 95% interval; use 1000 or more.")
    return notes


def _jumps_are_small(task: Task, fitted: Curve, noise: Noise) -> bool:
    """Whether each jump is cheap to close: where it is, or by moving its break to where the segments cross.

    Cheap is three standard errors, since the search chose the jump for its size.
    """
    lengths, weights = np.diff([0, *fitted.breaks, task.n]), task.series.weights
    variance = fitted.rss / task.n * np.prod((1 + noise.partials) / (1 - noise.partials))
    jumps, bends = fitted.changes(task.series.columns[3].mean(1))
    costs = weights.mean() * jumps**2 / ((task.model.degree + 1) ** 2 * (1 / lengths[1:] + 1 / lengths[:-1]))
    for k in np.flatnonzero(bends):
        places = fitted.places - (np.arange(len(jumps)) == k) * jumps[k] / bends[k]
        costs[k] = min(costs[k], weights @ curve.residuals(task, fitted._replace(places=places)) ** 2 - fitted.rss)
    return bool((costs < 9 * variance).all())


def _cycle(task: Task, fitted: Curve) -> float | None:
    """The period, in `season`'s units, of a sharp peak in the residuals' periodogram."""
    x = task.series.x
    if task.n < 48 or not is_grid(x):
        return None
    step = typical_step(x)
    slots = np.concatenate([[0], np.cumsum(np.round(np.diff(x) / step))]).astype(int)
    if not 48 <= slots[-1] <= 4 * task.n:
        return None
    series = np.bincount(slots, curve.residuals(task, fitted))
    power = np.abs(np.fft.rfft(series, _FINE * len(series))) ** 2
    peaks = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
    peaks = peaks[(peaks >= 5 * _FINE) & (power[peaks] > 0.03 * power.sum() / _FINE)]
    for peak in sorted(peaks, key=power.__getitem__, reverse=True):
        reach = min(peak - _FINE, 25 * _FINE)
        if power[peak] > 6 * np.log(len(series)) * np.median(power[peak - reach : peak + reach + 1]):
            unit = 1 if months_per_step(task.series.axis, x) else step
            steps = _FINE * len(series) / peak
            # The peak may be a harmonic of a whole number of steps, or of a year.
            year = [365.25 / unit] * (task.series.axis.origin is not None)
            cycles = [(c, h) for h in (1, 2, 3) for c in (*year, round(h * steps))]
            return unit * next((c for c, h in cycles if abs(h * steps / c - 1) < 0.01), steps)
    return None


def _valley(rows: np.ndarray, min_size: int) -> float | None:
    """A place with 2.5% or more of the replicates on each side, and few of them near it compared with both."""
    low, high = np.quantile(rows, [0.01, 0.99])
    if len(rows) < 100 or high - low < max(min_size, 8):
        return None
    width = max(int(high - low) // 16, 2)
    counts = np.convolve(np.bincount((rows - rows.min()) // width), [1, 1, 1], "same")
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    places = rows.min() + (np.arange(len(counts)) + 0.5) * width
    share = np.searchsorted(np.sort(rows), places) / len(rows)
    deep = (share >= 0.025) & (share <= 0.975) & (counts < 0.25 * peaks - np.sqrt(peaks))
    return float(places[np.where(deep, counts, np.inf).argmin()]) if deep.any() else None
