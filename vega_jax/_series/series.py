"""A series' usable rows: the numbers that are fitted, parts of them, and new rows that match them."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._common.arrays import module_of
from vega_jax._families._base import Family
from vega_jax._regression import waves
from vega_jax._regression.model import Columns
from vega_jax._regression.scale import Scale, find_scale
from vega_jax._series.axis import Axis
from vega_jax._series.columns import Levels, Named, Vector, for_each_row, matching, of_length, stacked
from vega_jax._series.season import Season, season_of
from vega_jax._series.structure import Structure, Times, by_group

T = TypeVar("T")


class kept_unless_traced(functools.cached_property[T]):
    """For a class with an `xp`. A value that was traced inside a branch or a loop does not exist outside it."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return super().__get__(instance, owner) if instance is None or instance.xp is np else self.func(instance)


class Points(NamedTuple):
    """Rows without a y."""

    x: Vector
    covariates: Float[np.ndarray, "covariates n"]
    fixed: Float[np.ndarray, "fixed n"]


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The usable rows, sorted by x.

    Inside a traced program its columns end in padding: copies of the last row, with a weight of 0.
    """

    axis: Axis
    name: str
    x: Vector
    y: Vector
    weights: Vector
    covariates: Named
    fixed_covariates: Named
    season: Season
    rows: Int[np.ndarray, " n"]  # where each was in the caller's order
    given: int  # the caller's rows, dropped ones included
    precision: float  # the relative rounding error of the caller's numbers
    levels: Levels  # of the covariates that were categorical
    whole: "Series | None" = None  # all the usable rows, where these are only some
    sizes: Vector | None = None  # the exposures or trials of counts: y has been divided by them, and weights multiplied
    sizes_name: str = ""
    centred: bool = True  # whether a kernel's y may be; under a link it may not
    unpadded: Any = None  # how many rows come before that
    structure: Structure = Structure()

    @classmethod
    def traced(
        cls,
        axis: Axis,
        x: Any,
        y: Any,
        weights: Any,
        sizes: Any,
        n: Any,
        precision: Any,
        family: Family,
        covariates: Iterable[Any],
        fixed: Iterable[Any],
    ) -> "Series":
        """Of padded columns."""
        breaking, shared = ({str(i): column for i, column in enumerate(own)} for own in (covariates, fixed))
        form = {"sizes": sizes, "centred": family.centred, "unpadded": n}
        return cls(
            axis, "y", x, y, weights, breaking, shared, Season(), np.arange(len(x)), len(x), precision, {}, **form
        )

    @kept_unless_traced
    def columns(self) -> Columns:
        """The numbers that are fitted."""
        xp, rows = self.xp, len(self.x)
        fixed = xp.concatenate([stacked(self.fixed_covariates, rows, xp), self.season.columns(*self.times)])
        covariates = stacked(self.covariates, rows, xp)
        if groups := self.structure.groups:
            covariates, fixed = by_group(covariates, fixed, groups.codes, len(groups.levels))
        return Columns(self.x, self.y, self.weights, covariates, fixed)

    @property
    def times(self) -> Times:
        """What seasons and correlation run along."""
        return self.structure.time or Times(self.axis, self.x)

    @property
    def x_is_time(self) -> bool:
        """Whether the rows have an order, and it is that of x."""
        if (time := self.structure.time) is None:
            return not self.structure.unordered
        return bool((np.sign(np.diff(time.values)) == np.sign(np.diff(self.x))).all())

    @property
    def group_names(self) -> tuple[Any, ...]:
        return self.structure.groups.levels if self.structure.groups else ()

    @property
    def members(self) -> list[Bool[np.ndarray, " n"]]:
        """Each group's rows. Without groups, all the rows are one."""
        groups = self.structure.groups
        return [groups.codes == code for code in range(len(groups.levels))] if groups else [np.ones(self.n, bool)]

    @functools.cached_property
    def pooled(self) -> "Series":
        """The same rows, with no groups."""
        if not self.structure.groups:
            return self
        structure = dataclasses.replace(self.structure, groups=None, control=None)
        return dataclasses.replace(self, structure=structure, whole=self.whole and self.whole.pooled)

    def of_group(self, group: int) -> "Series":
        """A group's rows, as a series of their own."""
        whole = self.whole and self.whole.of_group(group)
        return dataclasses.replace(self.pooled.taken(self.members[group]), whole=whole)

    @kept_unless_traced
    def scale(self) -> Scale:
        """Units in which those numbers are near 1."""
        return find_scale(self.xp, self.columns, self.centred)

    @kept_unless_traced
    def scaled(self) -> Columns:
        """The numbers in those units."""
        return self.scale.apply(self.xp, self.columns)

    @property
    def n(self) -> Any:
        return len(self.x) if self.unpadded is None else self.unpadded

    @property
    def xp(self) -> Any:
        return module_of(self.x)

    @property
    def real(self) -> Bool[Any, " rows"]:
        """The rows before any padding."""
        return np.ones(self.n, bool) if self.unpadded is None else self.xp.arange(len(self.x)) < self.n

    @property
    def usable(self) -> "Series":
        """These rows, and any that were set aside."""
        return self.whole or self

    @property
    def kept(self) -> Bool[np.ndarray, " usable"]:
        """Which of the usable rows these are."""
        return np.isin(self.whole.rows, self.rows) if self.whole else np.ones(self.n, bool)

    @property
    def weighted(self) -> bool:
        return bool((self.weights != self.multipliers).any())

    @property
    def multipliers(self) -> Vector | float:
        """What takes `y` back to the user's."""
        return 1.0 if self.sizes is None else self.sizes

    @property
    def own_points(self) -> Points:
        """The rows, as places at which to take a mean."""
        return Points(self.x, self.columns.covariates, self.columns.fixed)

    def new_points(self, x: Any, covariates: Any, fixed: Any, time: Any, groups: Any) -> Points:
        """The user's new rows, checked against these, and pooled."""
        places = self.axis.numbers([x] if np.ndim(x) == 0 else x)
        breaking = matching("covariates", covariates, self.covariates, self.levels, len(places))
        shared = matching("fixed_covariates", fixed, self.fixed_covariates, self.levels, len(places))
        times = self.new_times(places, time) if self.season.waves or time is not None else places
        filled = np.where(np.isnan(times), self.times.values[0], times)
        is_unseen = self.season.is_unseen(*self.times, self.members, filled)
        is_unknown = np.isnan(times) | is_unseen[self.structure.codes_of(groups, len(places)), np.arange(len(places))]
        season = self.season.columns(self.times.axis, filled)
        return Points(np.where(is_unknown, np.nan, places), breaking, np.concatenate([shared, season]))

    def new_weights(self, weights: Any, n: int) -> Vector:
        """Those of n new rows, which must be given if the fit's differ."""
        own = self.weights / self.multipliers
        if weights is None and not np.allclose(own, own[0], rtol=1e-12, atol=0):
            raise ValueError("the fit has weights, so a prediction interval needs weights= for the new rows")
        weights = for_each_row("weights", own[0] if weights is None else weights, n)
        if not (weights > 0).all():
            raise ValueError("weights must be positive and finite")
        return weights

    def later_times(self, places: Vector, time: Any) -> Vector:
        """Those of rows that are forecast. Where rows are a series, they must come after its end."""
        if self.structure.subjects or self.structure.unordered:
            return np.full(len(places), self.times.values.max())
        times = self.new_times(places, time)
        if (times <= self.times.values.max()).any():
            name = self.times.axis.name
            raise ValueError(
                f"forecast is for rows after the last {name} that was fitted; for others use predict, or a bootstrap's "
                "prediction_interval. If the rows have no order in time, fit with time=False"
            )
        return times

    def new_times(self, places: Vector, time: Any) -> Vector:
        """Those of new rows at these places."""
        if (own := self.structure.time) is None:
            if time is not None:
                raise ValueError("the fit has no time of its own; leave it out")
            return places
        if time is None:
            raise ValueError(f"the fit needs time= with a value of {own.axis.name!r} for each x")
        times = own.axis.numbers([time] * len(places) if np.ndim(time) == 0 else time, "time")
        return of_length("time", times, len(places))

    def in_groups(self, points: Points, codes: Int[Any, "#n"]) -> Points:
        """Pooled rows, as members of these groups."""
        if not self.group_names:
            return points
        each = np.broadcast_to(codes, len(points.x))
        return Points(points.x, *by_group(points.covariates, points.fixed, each, len(self.group_names)))

    def typical_points(self, x: Vector) -> Points:
        """Pooled rows at x, with the covariates at their means and no season."""
        covariates, fixed = self.pooled.columns.covariates.mean(1), self.pooled.columns.fixed.mean(1)
        fixed[len(self.fixed_covariates) :] = 0
        return Points(x, np.repeat(covariates[:, None], len(x), 1), np.repeat(fixed[:, None], len(x), 1))

    def only(self, kept: Bool[np.ndarray, " n"]) -> "Series":
        """Some of the rows, on the same axis and with the same season."""
        return self if kept.all() else dataclasses.replace(self.taken(kept), whole=self.usable)

    def taken(self, kept: Bool[np.ndarray, " n"] | Int[np.ndarray, " rows"]) -> "Series":
        """These rows, which must keep x in order."""
        return dataclasses.replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            weights=self.weights[kept],
            covariates={label: column[kept] for label, column in self.covariates.items()},
            fixed_covariates={label: column[kept] for label, column in self.fixed_covariates.items()},
            rows=self.rows[kept],
            sizes=None if self.sizes is None else self.sizes[kept],
            structure=self.structure.taken(kept),
        )

    def with_season(self, periods: tuple[float, ...], searched: bool = False, harmonics: Any = None) -> "Series":
        """The same rows with this season."""
        axis, times = self.times
        ordered = np.sort(times) if self.structure.time else times
        season = season_of(axis, ordered, periods, waves.harmonics(harmonics, len(periods)))
        return dataclasses.replace(self, season=dataclasses.replace(season, searched=searched))

    def in_callers_order(self, values: Vector) -> Vector:
        """A value for each usable row, put back among the caller's rows, with NaN for the dropped."""
        result = np.full(self.given, np.nan)
        result[self.rows] = values
        return result

    def dropped(self) -> str | None:
        """What to tell the user about rows that were not used."""
        if not (count := self.given - len(self.x)):
            return None
        causes = ["a missing value", *["a weight of 0"] * self.weighted]
        causes += [f"0 cases in 0 {self.sizes_name}"] if self.sizes_name else []
        return f"dropped {count} of {self.given} rows with {' or '.join(causes)}"
