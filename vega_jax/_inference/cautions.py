"""Warnings, in plain words, that an answer is fragile."""

import numpy as np

from vega_jax._inference import autoregression, cycles
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.intervals import Replicates
from vega_jax._series import labels

_NO_JUMPS = "No jump is clearly different from zero, so a continuous model (continuous=True) would serve."


def of_fit(estimate: Estimate) -> list[str]:
    """What can be seen without a bootstrap."""
    task, fitted, noise, selection = estimate.task, estimate.curve, estimate.noise, estimate.selection
    notes, k = [], fitted.segments
    if selection.automatic and k == task.most > 1:
        fix = "raise max_segments" if k == selection.max_segments else "lower min_size"
        notes.append(
            f"The number of segments is at its maximum of {k}, so there may be more: "
            f"{fix}, or look for a cycle or curvature."
        )
    lengths = np.diff(fitted.bounds(task.series))
    if k > 1 and (short := np.flatnonzero(lengths <= task.min_size) + 1).size:
        notes.append(
            f"A break is pressed against min_size: only {task.min_size} rows are in segment "
            f"{', '.join(map(str, short))}. "
            "That can mean outliers, or a change shorter than min_size allows."
        )
    if estimate.perfect:
        return notes
    held = [factor > 0 for factor, _ in task.model.terms]
    if (fitted.local[:, held] == 0).any() or (fitted.fixed[: len(task.series.fixed_covariates)] == 0).any():
        notes.append(
            "A covariate is collinear with other columns, so its effect cannot be told apart; "
            "its coefficient is given as 0."
        )
    if noise.dependent and selection.iid:
        notes.append('The residuals are correlated, and errors="iid" then finds too many breaks. Use errors="auto".')
    if (memory := autoregression.memory(noise.partials)) > 0.9:
        notes.append(
            f"The noise is near a unit root (its autoregression sums to {memory:.2f}). Such a series wanders "
            "without any break, so these may be spurious: consider fitting its differences."
        )
    if (period := cycles.period_of(task.series, estimate.residuals)) is not None:
        notes.append(f"The residuals have a cycle that the model leaves out; try season={period:.5g}.")
    if k > 1 and task.model.degree and not task.model.continuous and _jumps_are_small(estimate):
        notes.append(_NO_JUMPS)
    return notes


def of_bootstrap(boot: Replicates) -> list[str]:
    """The fit's warnings, and those that its replicates give."""
    task, notes = boot.estimate.task, of_fit(boot.estimate)
    for k, rows in enumerate(boot.curves.breaks.T):
        if (split := _valley(rows, task.min_size)) is not None:
            sides = rows[rows <= split], rows[rows > split]
            places = labels.places(task.series, task.series.x[[int(np.median(side)) for side in sides]])
            shares = " and ".join(f"{len(side) / len(rows):.0%} near {place}" for side, place in zip(sides, places))
            notes.append(
                f"The replicates of break {k + 1} fall in separate clusters ({shares}). Its interval, and those "
                "of the segments beside it, mix different answers."
            )
    if boot.estimate.noise.dependent and not boot.resampling.serial:
        notes.append(
            f'"{boot.resampling.name}" ignores the residuals\' correlation, so these intervals are too narrow. '
            'Use resample="sieve".'
        )
    if _NO_JUMPS in notes and (boot.interval("jumps", 0.95).prod(-1) > 0).any():
        notes.remove(_NO_JUMPS)
    if boot.count < 100:
        notes.append(f"{boot.count} replicates are too few for a 95% interval; use 1000 or more.")
    return notes


def _jumps_are_small(estimate: Estimate) -> bool:
    """Whether each jump is cheap to close: where it is, or by moving its break to where the segments cross.

    Cheap is three standard errors, since the search chose the jump for its size.
    """
    task, fitted, noise = estimate.task, estimate.curve, estimate.noise
    lengths, weights = np.diff(fitted.bounds(task.series)), task.series.weights
    variance = fitted.rss / task.n * np.prod((1 + noise.partials) / (1 - noise.partials))
    jumps, bends = fitted.changes(task.series)
    costs = weights.mean() * jumps**2 / ((task.model.degree + 1) ** 2 * (1 / lengths[1:] + 1 / lengths[:-1]))
    for k in np.flatnonzero(bends):
        places = fitted.places - (np.arange(len(jumps)) == k) * jumps[k] / bends[k]
        costs[k] = min(costs[k], weights @ fitted._replace(places=places).residuals(task.series) ** 2 - fitted.rss)
    return bool((costs < 9 * variance).all())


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
