"""Noise that is independent between subjects, and may be correlated in any way within each.

A fall in the sum of squares is judged by the variance of the noise along the change in the fit that brings it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._series.columns import Vector
from vega_jax._series.series import Series

_MOST_CORRELATION = 0.95
_BY_CHANCE = 2  # times the model's variance, which that among a few subjects may reach
_LAGS = 2 ** np.arange(8)  # whose sums reach any lag at which that much correlation is still felt


class SubjectNoise(NamedTuple):
    """Residuals by subject and then by time, as a level for each subject plus an AR(1) within it."""

    order: Int[np.ndarray, " n"]
    codes: Int[np.ndarray, " n"]
    residuals: Vector
    between: float  # the variance of the levels
    within: float
    correlation: float
    parameters: int  # of the fit that left them

    @classmethod
    def of(cls, series: Series, resid: WeightedResiduals, least_variance: float) -> "SubjectNoise":
        """By the variogram at one step and at two."""
        assert series.structure.subjects
        order = np.lexsort([series.times.values, series.structure.subjects.codes])
        codes = np.unique(series.structure.subjects.codes[order], return_inverse=True)[1]
        values = resid.values[order]
        total = max(float(np.mean(values**2)), least_variance)
        pairs = [(values[lag:] - values[:-lag])[codes[lag:] == codes[:-lag]] for lag in (1, 2)]
        one, two = (float(np.mean(own**2)) / 2 if own.size else total for own in pairs)
        has_order = pairs[1].size and one > 0 and not series.structure.unordered
        correlation = float(np.clip(two / one - 1, 0, _MOST_CORRELATION)) if has_order else 0.0
        within = float(np.clip(one / (1 - correlation), least_variance, total))
        return cls(order, codes, values, total - within, within, correlation, resid.parameters)

    def chi_square(self, gain: float, change: Vector) -> float:
        """What a `gain` in the sum of squares is worth, if this change in the residuals brings it.

        The variance is the clustered one, but no less than the model's, since a few subjects may agree by chance.
        """
        if gain <= 0 or not change.any():
            return 0.0
        direction = change[self.order] / np.linalg.norm(change)
        sums, rows = np.bincount(self.codes, direction), np.bincount(self.codes)
        subjects = len(rows)
        across = (sums**2 / rows).sum()  # the share of the change that is between subjects
        used = across * (self.parameters - 1)  # a fit uses subjects up as it tells them apart
        if (free := subjects - 1 - used) < 0.5:
            return 0.0
        of_levels = self.between * (sums @ sums) * subjects / free
        modelled = of_levels + self.within * (2 * direction @ self._carried(direction) - 1)
        clustered = np.square(np.bincount(self.codes, direction * self.residuals)).sum() * subjects / free
        variance, unmodelled = max(clustered, modelled), max(clustered - _BY_CHANCE * modelled, 0)
        # Satterthwaite's degrees of freedom: only the subjects show their levels, and what the model misses.
        shown = min((of_levels + across * self.within + unmodelled) / variance, 1)
        doubt = shown**2 / free + 1 / max(len(direction) - self.parameters, 1)
        return float((1 + 1 / doubt) * np.log1p(doubt * gain / variance) / (1 + doubt * used))

    def _carried(self, values: Vector) -> Vector:
        """Each value, plus the earlier ones of its subject as the autoregression carries them on."""
        values = values.copy()
        for lag in _LAGS[len(values) > _LAGS]:
            values[lag:] += self.correlation**lag * values[:-lag] * (self.codes[lag:] == self.codes[:-lag])
        return values


def chi_squares(series: Series, resids: Sequence[WeightedResiduals], negligible_loss: float) -> Vector:
    """How much worse each fit is than the closest, summed over steps that each lead to the nearest fuller fit."""
    order = np.argsort([own.rss for own in resids], kind="stable")
    found = np.zeros(len(resids))
    for rank, i in enumerate(order[1:], 1):
        own = resids[i]
        fuller = [j for j in order[:rank] if resids[j].parameters > own.parameters] or [order[0]]
        j = min(fuller, key=lambda j: float(np.square(own.values - resids[j].values).sum()))
        noise = SubjectNoise.of(series, resids[j], negligible_loss / series.n)
        found[i] = found[j] + noise.chi_square(own.rss - resids[j].rss, own.values - resids[j].values)
    return found


def strata(series: Series) -> Int[np.ndarray, " subjects"]:
    """Each subject's group, if each is in only one; and otherwise 0."""
    subjects, groups = series.structure.subjects, series.structure.groups
    assert subjects
    found = np.zeros(len(subjects.levels), int)
    if groups:
        found[subjects.codes] = groups.codes
    return found if groups and (found[subjects.codes] == groups.codes).all() else 0 * found


def degrees_of_freedom(series: Series) -> tuple[int, int]:
    """Those that the subjects of the smallest stratum leave, and how many subjects it has."""
    assert series.structure.subjects
    codes, columns = series.structure.subjects.codes, series.pooled.columns
    firsts = np.unique(codes, return_index=True, return_inverse=True)
    between = sum(
        np.array_equal(own[firsts[1]][firsts[2]], own) for own in (series.x, *columns.covariates, *columns.fixed)
    )
    count = int(np.unique(strata(series)[firsts[0]], return_counts=True)[1].min())
    return max(count - 1 - between, 1), count
