"""Warnings, in plain words, that only a bootstrap's replicates can give."""

from collections.abc import Iterator

import numpy as np

from vega_jax._inference.diagnostics.cautions import NO_JUMPS, numbered, of_fit
from vega_jax._inference.noise import subjects
from vega_jax._inference.noise.autoregression import Timeline
from vega_jax._inference.resampling.intervals import Replicates
from vega_jax._series import labels

_TRADED = 0.025  # of the replicates: enough to reach an end of a 95% interval
_SEE_THEM = 'Look at them with plot("breaks"), or --plot-kind breaks.'
_FEWEST_REPLICATES = 100
_FEWEST_SUBJECTS = 4
_AT_OPTIMUM = 0.95  # of the audited replicates


def of_bootstrap(boot: Replicates) -> list[str]:
    """The fit's warnings, and those that its replicates give."""
    notes = [*of_fit(boot.estimate), *_scattered_breaks(boot)]
    if any(part.noise.dependent for part in boot.estimate.parts) and not boot.resampling.serial:
        notes.append(
            f'"{boot.resampling.name}" ignores the residuals\' correlation, so these intervals are too narrow. '
            'Use resample="sieve".'
        )
    if boot.series.structure.subjects and boot.resampling.name != "subject":
        notes.append(
            f'"{boot.resampling.name}" takes one subject\'s rows as independent, so these intervals can be far off. '
            'Use resample="subject".'
        )
    elif boot.resampling.name == "subject" and (free := subjects.degrees_of_freedom(boot.series)[0]) < _FEWEST_SUBJECTS:
        notes.append(
            f"So few subjects ({free} degrees of freedom) have too few resamples for these intervals, which will be "
            "too narrow. Those of fit.table() allow for that."
        )
    at_end = np.isin(boot.curves.places, boot.series.x[[0, -1]]).any(1).mean()
    if boot.curves.model.continuous and at_end > _TRADED:
        notes.append(
            f"In {at_end:.0%} of the replicates a knot is at an end of the data, so its interval is open on that "
            "side: the flat part may begin beyond the data. Report only the other end."
        )
    if NO_JUMPS in notes and (boot.interval("jumps", 0.95).prod(-1) > 0).any():
        notes.remove(NO_JUMPS)
    if (audit := boot.audit) and audit.at_optimum < _AT_OPTIMUM and boot.local:
        notes.append(
            f"In {1 - audit.at_optimum:.0%} of the {audit.checked:,} audited replicates, some break would do better "
            "beyond its neighbours or moved with them. The intervals leave that out, so the weakest breaks are less "
            "sure than they look; a larger penalty or fewer segments would drop them."
        )
    elif (audit := boot.audit) and audit.at_optimum < _AT_OPTIMUM:
        model = boot.curves.model
        exact = model.separable and (model.plain or model.has_scales) and not boot.estimate.task.known
        fix = 'Fit with method="exact"' if exact else "Try fewer segments, or a larger min_size"
        fix = fix if exact or boot.estimate.curve.segments > 2 else "Take their ends as approximate"
        notes.append(
            f"Only {audit.at_optimum:.0%} of the {audit.checked:,} audited replicates were at their optimum. "
            f"The others may have breaks far from the best ones, which distorts the intervals. {fix}."
        )
    if boot.count < _FEWEST_REPLICATES:
        notes.append(f"{boot.count} replicates are too few for a 95% interval; use 1000 or more.")
    return notes


def _scattered_breaks(boot: Replicates) -> Iterator[str]:
    """Where the replicates disagree on which breaks there are."""
    series, fitted, drawn = boot.series, boot.estimate.curve.breaks, boot.curves.breaks
    times = Timeline.of(series.x)  # no break falls among the rows of one x, and that leaves no valley
    least = boot.estimate.task.min_size * len(times.firsts) // series.n
    splits = {k: split for k, rows in enumerate(drawn.T) if (split := _valley(times.index[rows], least))}
    if boot.local:
        if splits:
            which = numbered([k + 1 for k in splits])
            yield (
                f"The replicates of {which} fall in separate clusters, so those intervals mix different answers. "
                f"{_SEE_THEM}"
            )
        return
    if len(fitted) > 1:
        nearest = np.searchsorted((fitted[:-1] + fitted[1:]) / 2, drawn)
        traded = (nearest != np.arange(len(fitted))).mean(0) > _TRADED
        if traded.any():
            shares, near = boot.found_again()
            mixed = sorted({*np.flatnonzero(traded), *splits})
            each = ", ".join(
                f"{at} in {share:.0%}" for at, share in zip(labels.places(series, series.x[fitted]), shares)
            )
            yield (
                f"Replicates trade one break for another, and fall in separate clusters, so intervals at and beside "
                f"{numbered([k + 1 for k in mixed])} mix different answers. Within {near} rows, each break is found "
                f"again this often: {each}. Report those shares, or fit fewer segments."
            )
            return
    for k, split in splits.items():
        rows = drawn[:, k]
        sides = rows[times.index[rows] <= split], rows[times.index[rows] > split]
        places = labels.places(series, series.x[[int(np.median(side)) for side in sides]])
        each = " and ".join(f"{len(side) / len(rows):.0%} near {place}" for side, place in zip(sides, places))
        yield (
            f"The replicates of break {k + 1} fall in separate clusters ({each}). Its interval, and those "
            f"of the segments beside it, mix different answers. {_SEE_THEM}"
        )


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
