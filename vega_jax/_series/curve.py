"""Fitted means in the user's units: one, or a batch of bootstrap replicates."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._regression import scale
from vega_jax._regression.model import Model, columns
from vega_jax._series.columns import Vector
from vega_jax._series.series import Points, Series

_SMALL_STEP = 1e-5  # on the scale of a link
_ROWS_A_STEP = 300  # take NumPy as long as a step of a loop takes Python


class Curve(NamedTuple):
    """Means on the link's scale. A segment's polynomials are in x less its origin, so a large x costs no digits."""

    model: Model
    breaks: Int[np.ndarray, "*batch breaks"]
    places: Float[np.ndarray, "*batch breaks"]
    origins: Float[np.ndarray, "*batch segments"]
    local: Float[np.ndarray, "*batch segments p"]
    fixed: Float[np.ndarray, "*batch fixed"]
    loss: Float[np.ndarray, "*batch"]
    others: tuple["Curve", ...] = ()  # of further responses
    scales: Float[np.ndarray, "*batch segments"] | None = None  # standard deviations, where those change

    @property
    def segments(self) -> int:
        return self.origins.shape[-1]

    @property
    def parts(self) -> list["Curve"]:
        """Each response's on its own."""
        return [self._replace(model=dataclasses.replace(self.model, responses=1), others=()), *self.others]

    def of_group(self, group: int) -> "Curve":
        """A group's mean, at pooled rows. Its loss is still that of all the groups."""
        if not self.model.indicators:
            return self
        terms, fixed = self.model.of_group(group)
        return self._replace(model=self.model.pooled, local=self.local @ terms, fixed=self.fixed @ fixed)

    def by_group(self, series: Series) -> list["Curve"]:
        """Each group's, with NaN in segments that have too few of its rows to show it. Without groups, this one."""
        if not self.model.indicators:
            return [self]
        each = map(self.of_group, range(len(series.group_names)))
        return [
            own._replace(local=np.where(shown[..., None], own.local, np.nan))
            for own, shown in zip(each, self.shows_groups(series))
        ]

    def shows_groups(self, series: Series) -> Bool[np.ndarray, "groups *batch segments"]:
        """Whether each segment has enough distinct x of each group."""
        needed = np.maximum(self.model.fewest_x(self.segments) - self.model.continuous, 1)
        ends = np.concatenate([self.places, np.full((*self.loss.shape, 1), np.inf)], -1)
        each = (np.unique(series.x[rows]) for rows in series.members)
        return np.array([self._distinct_in_each(x, ends) >= needed for x in each])

    def _distinct_in_each(self, x: Vector, ends: Float[np.ndarray, "*batch segments"]) -> np.ndarray:
        """A row on a knot belongs to both sides."""
        starts = np.concatenate([np.full_like(ends[..., :1], -np.inf), ends[..., :-1]], -1)
        return np.searchsorted(x, ends, "right" if self.model.continuous else "left") - np.searchsorted(x, starts)

    @property
    def coefficients(self) -> Float[np.ndarray, "*batch segments p"]:
        """Of polynomials in x itself."""
        return scale.moved(np, self.model, self.local, -self.origins)

    @property
    def slopes(self) -> Float[np.ndarray, "*batch segments"]:
        return scale.slopes(self.model, self.coefficients)

    @property
    def parameters(self) -> int:
        """The coefficients and the breaks."""
        return self.model.free_coefficients(self.segments) + self.segments - 1

    def mean(self, points: Points, segment: Int[Any, "#n"] | None = None) -> Float[np.ndarray, "*batch n"]:
        """The mean at x, on the segment that holds each x unless one is named."""
        x, covariates, fixed = points
        at = np.full((*self.loss.shape, len(x)), 0 if segment is None else segment)
        for replicate in np.ndindex(self.loss.shape) if segment is None else ():
            at[replicate] = np.searchsorted(self.places[replicate], x, "right")
        design = columns(self.model, x - np.take_along_axis(self.origins, at, -1), covariates, np)
        return (
            sum(column * np.take_along_axis(self.local[..., i], at, -1) for i, column in enumerate(design))
            + self.fixed @ fixed
        )

    def fitted(self, series: Series) -> Float[np.ndarray, "*batch n"]:
        """The mean at each of a series' rows."""
        if self.loss.ndim or self.segments * _ROWS_A_STEP > series.n:
            return self.mean(series.own_points)
        x, covariates, fixed = series.own_points
        means = self.fixed @ fixed
        bounds = [0, *np.searchsorted(x, self.places), len(x)]
        for origin, local, rows in zip(self.origins, self.local, map(slice, bounds, bounds[1:])):
            means[rows] += local @ columns(self.model, x[rows] - origin, covariates[:, rows], np)
        return means

    def unlinked(self, means: np.ndarray) -> np.ndarray:
        """Means as rates or shares, where the family has a link."""
        with np.errstate(over="ignore"):
            return self.model.family.mean(np, means)

    def link_slopes(self, means: np.ndarray) -> np.ndarray:
        """How fast `unlinked` grows there."""
        return (self.unlinked(means + _SMALL_STEP) - self.unlinked(means - _SMALL_STEP)) / (2 * _SMALL_STEP)

    def residuals(self, series: Series) -> Vector:
        """y less one fitted mean, in sorted order."""
        return series.y - self.unlinked(self.fitted(series))

    def among_usable(self, series: Series) -> "Curve":
        """The same mean, with its breaks counted among the rows that were set aside too."""
        return self if series.whole is None else self._replace(breaks=np.searchsorted(series.whole.x, self.places))

    def with_outliers_placed(self, series: Series) -> "Curve":
        """The same fit, where rows that were set aside just before a jump go to the segment that is nearer to them."""
        whole = series.whole
        if whole is None or self.model.continuous or not self.model.mean_changes:
            return self
        places = self.places.copy()
        firsts = np.searchsorted(whole.x, series.x[np.maximum(self.breaks - 1, 0)], "right")
        ends = np.searchsorted(whole.x, self.places)
        for k in range(self.segments - 1):
            for first in np.unique(firsts[..., k][firsts[..., k] < ends[..., k]]):
                here = (firsts[..., k] == first) & (first < ends[..., k])
                rows = slice(first, ends[..., k][here][0])
                points = Points(*(values[..., rows] for values in whole.own_points))
                old, new = (abs(whole.y[rows] - self.mean(points, segment)) for segment in (k, k + 1))
                costs = np.cumsum((new - old)[..., ::-1], -1)[..., ::-1]  # of starting the new segment at each row
                costs = np.where(np.diff(points.x, prepend=-np.inf) > 0, costs, np.inf)
                places[..., k] = np.where(here & (costs.min(-1) < 0), points.x[costs.argmin(-1)], places[..., k])
        return self._replace(places=places)

    def about(self, origins: Vector) -> Float[np.ndarray, "*batch segments p"]:
        """Coefficients in x less these origins."""
        return scale.moved(np, self.model, self.local, origins - self.origins)

    def from_starts(self, series: Series, starts: Vector) -> Float[np.ndarray, "*batch segments p"]:
        """Coefficients in x less each segment's start. The first is the level there, at typical covariates."""
        coefficients = self.about(starts)
        coefficients[..., 0] = self.mean(series.typical_points(starts), np.arange(len(starts)))
        return coefficients

    @property
    def scale_ratios(self) -> Float[np.ndarray, "*batch breaks"]:
        """The standard deviation after each break, over that before it."""
        assert self.scales is not None
        before, after = self.scales[..., :-1], self.scales[..., 1:]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(after == before, 1, after / before)

    def bounds(self, series: Series) -> Int[np.ndarray, " segments+1"]:
        """One curve's breaks, between 0 and n."""
        return np.concatenate([[0], self.breaks, [series.n]]).astype(int)

    def changes(self, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """The jump and the change of slope at each break, with the covariates held at their means."""
        before = scale.moved(np, self.model, self.local[..., :-1, :], self.places - self.origins[..., :-1])
        change = scale.moved(np, self.model, self.local[..., 1:, :], self.places - self.origins[..., 1:]) - before
        change = change if self.model.mean_changes else np.zeros_like(change)  # and not its rounding
        factors = [1.0, *series.columns.covariates.mean(1)]
        jump, bend = (change @ [factors[f] * (power == order) for f, power in self.model.terms] for order in (0, 1))
        return np.zeros_like(jump) if self.model.continuous else jump, bend
