"""What is to be fitted: a series, a model, and the partitions to try. It is checked before anything compiles."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from vega_jax._families._base import GLM, Robust
from vega_jax._regression.cuts import Cuts, around, default_min_size, find_cuts, most_segments
from vega_jax._regression.fences import Fences, overwhelming
from vega_jax._regression.model import FEW_SEGMENTS, Model
from vega_jax._regression.settings import flat_fault
from vega_jax._series import labels, rounding
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series, kept_unless_traced

_LEAST_SCALE = 1e-5  # of a typical step from one row to the next
_BLUR = 1e-14  # of a loss, which a search may lose to rounding
_MOST_GROSS = 0.25  # of the rows; more are the series itself


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """One series, to be cut into `fewest` to `most` segments of at least `min_size` rows."""

    series: Series
    model: Model
    min_size: int
    fewest: int
    most: int
    known: tuple[float, ...] = ()  # the places of breaks that are given
    tuning: float | None = None  # τ, δ or a shape
    others: tuple[Series, ...] = ()  # further responses, on the same rows
    variances: tuple[float, ...] = ()  # of each response's noise, where those weigh their losses
    fences: Fences | None = None  # that a robust loss's y was clipped to, if any value lay beyond them
    noise_sizes: Vector | None = None  # at each row, where y is the working response of a family, which gives them
    penalty: float | None = None  # for each break, where that chooses their number

    @property
    def n(self) -> Any:
        return self.series.n

    @property
    def xp(self) -> Any:
        return self.series.xp

    @property
    def known_rows(self) -> Int[np.ndarray, " known"]:
        return np.searchsorted(self.series.x, self.known)

    @property
    def searched(self) -> bool:
        """Whether any break is looked for."""
        return self.most > 1 + len(self.known)

    @functools.cached_property
    def parts(self) -> list["Task"]:
        """Each response on its own."""
        model = dataclasses.replace(self.model, responses=1)
        each = (self.series, *self.others)
        return (
            [dataclasses.replace(self, series=own, model=model, others=()) for own in each] if self.others else [self]
        )

    @functools.cached_property
    def groups(self) -> list["Task"]:
        """Each group's rows on their own."""
        if not self.model.indicators:
            return []
        min_size = max(self.min_size // (self.model.indicators + 1), 1)
        return [
            dataclasses.replace(
                self,
                series=self.series.of_group(group),
                model=self.model.pooled,
                min_size=min_size,
                noise_sizes=None if self.noise_sizes is None else self.noise_sizes[rows],
            )
            for group, rows in enumerate(self.series.members)
        ]

    @property
    def has_series_in_groups(self) -> bool:
        """Whether each group has a noise of its own. Among subjects, those are the units."""
        return bool(self.model.indicators) and not self.series.structure.subjects

    def split(self, curve: Curve) -> list[Curve]:
        """A curve, as a fit of each of `groups`."""

        def of_group(group: int, task: Task) -> Curve:
            own = curve.of_group(group)
            breaks = np.clip(np.searchsorted(task.series.x, own.places), 1, task.n - 1)
            return own._replace(breaks=breaks, loss=np.asarray(task.row_losses(own.fitted(task.series)).sum()))

        return [of_group(*own) for own in enumerate(self.groups)]

    @functools.cached_property
    def importances(self) -> Vector:
        """What each response's loss is multiplied by: where there are several, one over its noise's or its variance."""
        variances = np.array(self.variances or [part.series.y.var() for part in self.parts] if self.others else [1.0])
        return 1 / np.where(variances > 0, variances, 1)

    def loss(self, curve: Curve) -> np.ndarray:
        """What is minimised, less the `excess`."""
        return self.importances @ np.array([own.loss for own in (curve, *curve.others)])

    @functools.cached_property
    def excess(self) -> float:
        """What no fit changes of the loss: a likelihood's constant, or the part that lies beyond the fences."""
        if self.model.has_scales:
            return float(self.n * np.log(2 * np.pi * self.least_variance) - np.log(self.series.weights).sum())
        if self.fences is None:
            return 0.0
        whole = self.series.usable
        return float(self.fences.excess(np, self.robust, whole.y, whole.weights, self.tuning))

    def explained(self, lower: Any, higher: Any) -> Any:
        """The share by which one loss is below another; for a likelihood, that of the variances' geometric mean."""
        return -np.expm1((lower - higher) / self.n) if self.model.has_scales else 1 - lower / higher

    @functools.cached_property
    def of_the_mean(self) -> "Task":
        """The same, with one variance."""
        return dataclasses.replace(self, model=self.model.of_the_mean) if self.model.has_scales else self

    @kept_unless_traced
    def resolution(self) -> Any:
        """What y was rounded to; 0 if it was not."""
        return rounding.resolution(self.series)

    def weighted_resolution(self) -> Any:
        """The same, in the units of weighted residuals."""
        return self.resolution * self.xp.sqrt(self.series.weights.sum() / self.n)

    @functools.cached_property
    def least_variance(self) -> float:
        """That a segment is taken to have.

        At y's resolution, it makes a row on its mean certain, and no more. But y may vary less than that throughout.
        """
        squares, weight = np.diff(self.series.y) ** 2, np.median(self.series.weights)
        rounded = min(self.resolution**2 / (2 * np.pi), squares.mean() / 8)
        least = max(rounded, _LEAST_SCALE**2 * np.median(squares))
        return float(max(weight * least, self.of_the_mean.negligible_loss / self.n))

    def blurs_its_penalty(self, curve: Curve) -> bool:
        """Whether this loss is so large that its rounding could pay for a break."""
        return self.penalty is not None and bool(_BLUR * self.loss(curve) > self.penalty)

    def within(self, fences: Fences) -> "Task":
        """The same task with y clipped to these fences."""
        whole = self.series.usable
        if not fences.beyond(whole.y).any():
            return dataclasses.replace(self, series=whole, fences=None)
        clipped = dataclasses.replace(whole, y=fences.clip(np, whole.y), whole=whole)
        return dataclasses.replace(self, series=clipped, fences=fences)

    def followed_by(self, curve: Curve) -> Bool[np.ndarray, " n"]:
        """The clipped values that a curve follows."""
        if self.fences is None:
            return np.zeros(self.n, bool)
        return self.fences.followed(np, self.robust, self.series.usable.y, curve.fitted(self.series), self.tuning)

    def widened_for(self, curve: Curve) -> "Task | None":
        """The task to solve instead, if a curve follows clipped values. A few that would overwhelm it stay clipped."""
        if self.fences is None:
            return None
        y = self.series.usable.y
        vast = overwhelming(y)
        wider = self.fences.widened(np, y, self.followed_by(curve) & ~(vast & (vast.mean() < _MOST_GROSS)))
        return self.within(wider) if wider.reach > self.fences.reach else None

    @property
    def robust(self) -> Robust:
        """The family, where it is known to be a robust one."""
        family = self.model.family
        assert isinstance(family, Robust)
        return family

    @property
    def glm(self) -> GLM:
        """The family, where it is known to have a link."""
        family = self.model.family
        assert isinstance(family, GLM)
        return family

    @kept_unless_traced
    def row_tuning(self) -> Any:
        """`tuning`, as the family's methods take it for these rows."""
        return self.model.family.row_tuning(self.tuning, self.series.multipliers)

    def row_losses(self, eta: Vector) -> Vector:
        """Each row's weighted loss at this mean."""
        return self.series.weights * self.model.family.losses(self.xp, self.series.y, self.row_tuning)(eta)

    def standardised(self, curve: Curve) -> Vector:
        """A curve's scores, brought to one size."""
        series = self.series
        return self.model.family.standardised(np, series.y, series.weights, curve.fitted(series), self.row_tuning)

    def cuts(self, rows: int, capacity: int) -> Cuts:
        """The allowed places of searched breaks, among so many padded rows."""
        x = np.pad(self.series.x, (0, rows - self.n), "edge")
        model = _with_outer_flats(self.model, self.most) if self.known else self.model
        cuts = find_cuts(np, x, self.n, min(self.min_size, self.n), model, capacity)
        return around(cuts, self.known_rows) if self.known else cuts

    @kept_unless_traced
    def negligible_loss(self) -> Any:
        """The loss below which a fit is perfect but for rounding."""
        series, family, xp = self.series, self.model.family, self.xp
        if self.others:
            return float(self.importances @ [part.negligible_loss for part in self.parts])
        if self.model.has_scales:
            return 1e-9 * self.n
        if not self.model.family.least_squares:  # where its iteration stops
            if isinstance(family, GLM):
                return 1e-9 * (series.weights / series.multipliers).sum()
            slope = xp.minimum(1e-3 * xp.ptp(series.y), self.tuning) if self.robust.bend else 1
            return xp.maximum(1e-11 * series.weights.sum() * xp.ptp(series.y) * slope, _least_float(series))
        spread = xp.ptp(series.y)
        largest = abs(series.y).max()
        if self.model.degree:  # a slope passes x's rounding on to y
            largest = xp.maximum(largest, spread * (abs(series.x).max() / xp.ptp(series.x)))
        error = xp.maximum(2 * series.precision * largest, 1e-10 * spread)
        return xp.maximum(series.weights.sum() * error**2, _least_float(series))


def _least_float(series: Series) -> float:
    """That can still be divided by the number of rows."""
    return 1e-290 if series.y.dtype == np.float64 else 1e-28


def task_of(
    series: Series,
    model: Model,
    segments: int | str,
    max_segments: int,
    min_size: float | None,
    known: Sequence[float] = (),
    penalty: float | None = None,
) -> Task:
    """The task for these options, or an error that says why the series cannot hold it."""
    n, degree = series.n, model.degree
    groups = model.indicators + 1
    if min_size and min_size < 1:
        min_size = max(int(min_size * n + 1e-9), 1)
    min_size = int(min_size or groups * default_min_size(np, n // groups, model.pooled))
    _check_groups(series, model)
    if (distinct := 1 + np.count_nonzero(series.x[1:] > series.x[:-1])) <= degree:
        raise ValueError(f"degree={degree} needs {degree + 1} distinct x, and there are {distinct}; lower the degree")
    if model.has_scales and model.mean_changes and min_size <= len(model.terms):
        raise ValueError(
            f"min_size={min_size} lets a segment fit its rows exactly, which leaves no variance; "
            f'with change="both", give {len(model.terms) + 1} or more'
        )
    wanted = int(max_segments if segments == "auto" else segments)
    task = Task(series, model, min_size, wanted, wanted, _checked_places(series, model, known, wanted), penalty=penalty)
    if penalty is not None and wanted > FEW_SEGMENTS:  # its search needs no more than a bound
        return dataclasses.replace(task, fewest=1, most=max(min(wanted, n // min_size), 1))
    if wanted > FEW_SEGMENTS:
        most = max(most_segments(task.cuts(n + 1, 1), wanted), 1)
    else:
        room = task.cuts(n + 1, wanted - len(known)).room
        most = max(int(np.flatnonzero(room >= 0)[-1]), 1) + len(known)
    if segments == "auto":
        while most > 1 and penalty is None and model.free_coefficients(most) + most > n:
            most -= 1  # a model with a parameter for every row fits anything
        while most > 1 and flat_fault(model, most):
            most -= 1
        if fault := flat_fault(model, most):
            raise ValueError(fault)
        fewest = 1 + max((k for k in range(1, most) if flat_fault(model, k)), default=0)
        return dataclasses.replace(task, fewest=fewest, most=most)
    if most < wanted:
        ties = f" with {distinct} distinct x" if distinct < n else ""
        raise ValueError(
            f"segments={wanted} is too many: {n} rows{ties} hold at most {most} "
            f"of min_size={min_size}; lower segments or min_size"
        )
    if fault := flat_fault(model, wanted):
        raise ValueError(fault)
    return task


def _check_groups(series: Series, model: Model) -> None:
    if not model.indicators:
        return
    coefficients, fewest = model.pooled.free_coefficients(1), max(model.degree + 1, 2)
    for name, rows in zip(series.group_names, series.members):
        if rows.sum() <= coefficients or len(np.unique(series.x[rows])) < fewest:
            raise ValueError(
                f"group {name!r} is too small for coefficients of its own: it needs {coefficients + 1} rows, at "
                f"{fewest} distinct x; merge it with another, or drop it"
            )


def _with_outer_flats(model: Model, segments: int) -> Model:
    """Among known breaks and searched ones, only the first and the last segment keep their numbers."""
    flat = model.flat_segments(segments)
    return dataclasses.replace(model, flat=tuple(k for k in (-1, 0) if k % segments in flat))


def _checked_places(series: Series, model: Model, known: Sequence[float], segments: int) -> tuple[float, ...]:
    """Known breaks in order. A jump is at the first row of its segment."""
    places = np.sort(np.asarray(known, float))
    x = series.x
    if not places.size:
        return ()
    if np.isnan(places).any():
        raise ValueError("breaks has a missing value; give a place for each")
    names, (first, last) = labels.places(series, places), labels.places(series, x[[0, -1]])
    for place, name in zip(places, names):
        if not x[0] < place <= x[-1] or (model.continuous and place == x[-1]):
            raise ValueError(f"the break at {name} is not inside the data, which run from {first} to {last}; move it")
    times = np.unique(x)
    counts = np.diff([0, *np.searchsorted(times, places), len(times)])
    fewest = (model if segments == len(counts) else _with_outer_flats(model, segments)).fewest_x(len(counts))
    needed = np.maximum(fewest - model.continuous, 1)
    for k in np.flatnonzero(counts < needed):
        if not counts[k]:
            raise ValueError(
                f"the breaks at {names[k - 1]} and {names[k]} have no x between them, and rows with one x cannot be "
                "split; drop one"
            )
        raise ValueError(
            f"the break at {names[min(int(k), len(names) - 1)]} leaves a segment with {counts[k]} distinct x, and "
            f"degree={model.degree} needs {needed[k]}; move it, or lower the degree"
        )
    return tuple(places if model.continuous else x[np.searchsorted(x, places)])
