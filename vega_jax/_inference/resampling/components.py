"""The noise of several groups, as a sum of series that are independent of one another.

Groups that were observed together may share shocks, which a comparison of them is free of. Their residuals are turned
into min/max autocorrelation factors (Switzer and Green, 1984), which are uncorrelated at one time and a step apart.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vega_jax._inference.estimate import Estimate
from vega_jax._series.columns import Vector

_COMPLETE = 0.8  # of the times, at which each group must have a row
_FEWEST_TIMES = 12
_NEGLIGIBLE = 1e-9  # of a variance of 1


class Component(NamedTuple):
    """One of those series."""

    estimate: Estimate  # by least squares; its residuals are the series
    rows: Int[np.ndarray, " n"]  # of that estimate, for each row of the whole fit
    loadings: Vector  # how much of it each row of the whole fit has


def of(estimate: Estimate) -> list[Component]:
    """Without groups there is one. Their noise is in the units of the working response."""
    series = estimate.series
    if not estimate.task.has_series_in_groups:
        return [Component(estimate.gaussian, np.arange(series.n), np.ones(series.n))]
    each = [own.gaussian for own in estimate.groups]
    apart = [Component(own, np.cumsum(rows) * rows - rows, 1.0 * rows) for own, rows in zip(each, series.members)]
    times, firsts, index = np.unique(series.times.values, return_index=True, return_inverse=True)
    if series.structure.unordered or len(times) < _FEWEST_TIMES or any(own.perfect for own in each):
        return apart
    if not all(_COMPLETE * len(times) <= rows.sum() == len(np.unique(index[rows])) for rows in series.members):
        return apart

    table, sizes = np.full((len(each), len(times)), np.nan), np.zeros(series.n)
    for cells, own, rows in zip(table, each, series.members):
        relative = own.noise.shape.sizes / np.sqrt(own.series.weights)
        sizes[rows] = relative * np.sqrt(np.mean(np.square(own.residuals / relative)))
        cells[index[rows]] = own.residuals / sizes[rows]
    factors, loadings = _factors(_filled(table))
    codes, kept = np.argmax(series.members, 0), np.sort(firsts)
    rows = np.searchsorted(kept, firsts[index])
    return [
        Component(_leaving(factor[index[kept]], estimate.gaussian, kept), rows, own[codes] * sizes)
        for factor, own in zip(factors, loadings.T)
    ]


def _filled(table: Float[np.ndarray, "groups times"]) -> Float[np.ndarray, "groups times"]:
    """A missing cell is as far from the others of its time as its neighbours are from theirs."""
    means, steps = np.nanmean(table, 0), np.arange(table.shape[1])
    return means + np.array([np.interp(steps, steps[~np.isnan(own)], own[~np.isnan(own)]) for own in table - means])


def _factors(
    table: Float[np.ndarray, "groups times"],
) -> tuple[Float[np.ndarray, "factors times"], Float[np.ndarray, "groups factors"]]:
    variances, directions = np.linalg.eigh(table @ table.T / table.shape[1])
    sizes, directions = np.sqrt(variances[variances > _NEGLIGIBLE]), directions[:, variances > _NEGLIGIBLE]
    white = (directions / sizes).T @ table
    lagged = white[:, 1:] @ white[:, :-1].T
    turn = np.linalg.eigh(lagged + lagged.T)[1]
    return turn.T @ white, directions * sizes @ turn


def _leaving(values: Vector, gaussian: Estimate, rows: Int[np.ndarray, " times"]) -> Estimate:
    """A fit with one group's columns at these rows, which leaves these residuals."""
    ones, curve = np.ones(len(rows)), gaussian.curve.of_group(0)
    series = dataclasses.replace(gaussian.series.pooled.taken(rows), y=values, weights=ones, whole=None)
    task = dataclasses.replace(gaussian.task, series=series, model=curve.model, noise_sizes=ones)
    breaks = np.clip(np.searchsorted(series.x, curve.places), 1, series.n - 1)
    zero = curve._replace(breaks=breaks, local=0 * curve.local, fixed=0 * curve.fixed, loss=np.asarray(values @ values))
    return Estimate(task, gaussian.selection, zero)
