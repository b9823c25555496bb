"""Warnings that another account of the series is close: a cycle or steps, wandering or breaks, levels or lines."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from vega_jax._inference import weighted_residuals
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.noise.noise import PERSISTENT
from vega_jax._inference.selection import rule
from vega_jax._series import labels
from vega_jax._series.series import Series

_CLOSE = 2.0  # in a score


def of_fit(estimate: Estimate) -> Iterator[str]:
    """Each names the option that gives the other reading."""
    if estimate.selection.rule != "auto":
        return
    if other := estimate.choice.other:
        yield _of_the_noise(estimate, *other)
    model = estimate.task.model
    if (
        model.straight
        and model.separable
        and not (model.has_scales or model.flat or estimate.task.others)
        and estimate.series.structure.is_plain
    ):
        yield from _of_the_degree(estimate.gaussian)


def season_option(estimate: Estimate) -> str:
    """The option that adds the cycles that the model leaves out."""
    periods = sorted({*estimate.series.season.periods, *estimate.cycles})
    listed = ", ".join(f"{period:g}" for period in periods)
    return f"season={listed if len(periods) == 1 else f'[{listed}]'}"


def _of_the_noise(estimate: Estimate, kind: str, segments: int) -> str:
    breaks = "no break" if segments == 1 else "one break" if segments == 2 else f"{segments - 1:,} breaks"
    option = f"segments={segments}"
    if kind == "cycle":
        option = f"{season_option(estimate) if estimate.cycles else 'a season'} and {option}"
    account = {
        "cycle": f"a cycle, with {breaks}",
        "steps": f"{breaks}, with no cycle",
        "wandering": f"noise that wanders, with {breaks}",
        "breaks": f"{breaks}, in noise that wanders less",
    }[kind]
    return f"Another reading fits about as well: {account}. Use {option} to see it."


def _of_the_degree(estimate: Estimate) -> Iterator[str]:
    """Where a line could stand for all the steps, or levels would break elsewhere than the lines do."""
    task, series, breaks = estimate.task, estimate.series, estimate.curve.breaks
    autocorrelation = max(float(estimate.noise.autocorrelation), 0)
    if autocorrelation > PERSISTENT or (series.y == series.y[0]).all():
        return

    def score(degree: int, rows: Int[np.ndarray, " breaks"]) -> float:
        model = dataclasses.replace(task.model, degree=degree)
        resid = weighted_residuals.at_breaks(series, model, rows, series.x[rows])
        deviance = rule.independent_rows(task.n, autocorrelation) * np.log(max(resid.rss, task.negligible_loss))
        return float(
            deviance + degree * np.log(task.n) + rule.penalties(np, len(rows), resid.parameters, degree + 1, task.n)
        )

    own = score(task.model.degree, breaks)
    if not task.model.degree:
        if len(breaks) and score(1, breaks[:0]) < own + _CLOSE:
            yield "Another reading fits about as well: one straight line, with no break. Use degree=1 to see it."
        return
    moved = _best_level_breaks(series, breaks)
    if score(0, moved) < min(own + _CLOSE, score(0, breaks) - rule.PLACE * np.log(task.n)):
        differing = labels.listed(labels.places(series, series.x[np.setdiff1d(moved, breaks)]))
        yield f"Another reading fits about as well: levels, with a break at {differing}. Use degree=0 to see it."


def _best_level_breaks(series: Series, breaks: Int[np.ndarray, " breaks"]) -> Int[np.ndarray, " breaks"]:
    """Each where levels would have it between its neighbours; or the best one, if there is none."""
    bounds = np.array([0, *(breaks if len(breaks) else [0]), series.n])
    centred = series.y - series.y.mean()
    totals, sums = (np.append(0, np.cumsum(own)) for own in (series.weights, series.weights * centred))
    for k in range(1, len(bounds) - 1):
        start, stop = bounds[k - 1], bounds[k + 1]
        rows = np.arange(start + 2, stop - 1)
        if (rows := rows[series.x[rows] > series.x[rows - 1]]).size:
            parts = ((sums[rows] - sums[end]) ** 2 / abs(totals[rows] - totals[end]) for end in (start, stop))
            bounds[k] = rows[np.add(*parts).argmax()]
    return bounds[1:-1][bounds[1:-1] > 0]
