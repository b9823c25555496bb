"""The user's columns, checked, stripped of missing rows, and sorted."""

import dataclasses
import functools
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from vega_jax._analysis.axis import Axis, Vector, as_numbers, axis_of, name_of
from vega_jax._analysis.season import Season, season_of

MOST_ROWS = 20_000_000
MOST_COLUMNS = 50

Columns = dict[str, Vector]


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The usable rows, sorted by x."""

    axis: Axis
    name: str
    x: Vector
    y: Vector
    weights: Vector
    covariates: Columns
    fixed_covariates: Columns
    season: Season
    rows: Int[np.ndarray, " n"]  # where each was in the caller's order
    given: int  # the caller's rows, dropped ones included
    precision: float  # the relative rounding error of the caller's numbers

    @functools.cached_property
    def columns(self) -> tuple[np.ndarray, ...]:
        """x, y, weights, covariates, and the fixed covariates followed by the season's columns."""
        fixed = np.concatenate([stacked(self.fixed_covariates, len(self.x)), self.season.columns(self.axis, self.x)])
        return self.x, self.y, self.weights, stacked(self.covariates, len(self.x)), fixed

    def in_callers_order(self, values: Vector) -> Vector:
        """A value for each usable row, put back among the caller's rows, with NaN for the dropped."""
        result = np.full(self.given, np.nan)
        result[self.rows] = values
        return result

    def dropped(self) -> str | None:
        """What to tell the user about rows that were not used."""
        if not (count := self.given - len(self.x)):
            return None
        return f"dropped {count} of {self.given} rows with a missing value" + (
            " or a weight of 0" if (self.weights != 1).any() else ""
        )


def stacked(columns: Columns, n: int) -> Float[np.ndarray, "columns n"]:
    """Named columns as one array."""
    return np.array(list(columns.values())).reshape(len(columns), n)


def named_columns(name: str, values: Any, n: int) -> Columns:
    """A DataFrame, a dict, one column or an (n, columns) array, as named columns of n numbers."""
    stem = {"covariates": "covariate", "fixed_covariates": "fixed"}.get(name, name.lower())
    if values is None:
        return {}
    if isinstance(values, pd.DataFrame | Mapping):
        pairs = [(str(label), column) for label, column in values.items()]
    elif np.ndim(values) == 2:
        array = np.asanyarray(values)
        if len(array) != n:
            raise ValueError(f"{name} has shape {array.shape}; it needs {n} rows, and a column for each variable")
        pairs = [(f"{stem}{i + 1}", column) for i, column in enumerate(array.T)]
    else:
        pairs = [(name_of(values, f"{stem}1"), values)]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{name} has two columns of the same name; rename one")
    if len(pairs) > MOST_COLUMNS:
        raise ValueError(f"{name} has {len(pairs)} columns, and the limit is {MOST_COLUMNS}")
    return {label: of_length(f"{name} column {label!r}", column, n) for label, column in pairs}


def of_length(name: str, values: Any, n: int) -> Vector:
    """One column of n numbers."""
    column = as_numbers(name, values)
    if len(column) != n:
        raise ValueError(f"{name} has {len(column)} values, and there are {n} rows; give them equal lengths")
    return column


def check_aligned(*columns: Any) -> None:
    """Refuse pandas columns with the same labels in different orders: rows are paired by position."""
    first, *others = [c.index for c in columns if isinstance(c, pd.Series | pd.DataFrame)] or [None]
    for other in others:
        if len(other) == len(first) and not other.equals(first) and other.isin(first).all() and first.isin(other).all():
            raise ValueError(
                "the pandas columns have their index in different orders; sort them alike, or pass .to_numpy()"
            )


def series_of(x: Any, y: Any, weights: Any, covariates: Any, fixed: Any, periods: tuple[float, ...]) -> Series:
    """Check the user's columns."""
    check_aligned(x, y, weights, covariates, fixed)
    if isinstance(x, Sized) and getattr(x, "shape", None) != () and len(x) > MOST_ROWS:
        raise ValueError(f"x has {len(x):,} rows, and the limit is {MOST_ROWS:,}; aggregate or thin the series")
    axis, places = axis_of(x)
    n, values = len(places), as_numbers("y", y)
    if len(values) != n:
        raise ValueError(f"x has {n} values and y has {len(values)}; give them equal lengths")
    precisions = np.ones(n) if weights is None else of_length("weights", weights, n)
    if (negative := np.flatnonzero(precisions < 0)).size:
        raise ValueError(f"weights is negative at position {negative[0]}; weights are inverse variances, so 0 or more")
    if n and not (precisions > 0).any():
        raise ValueError("weights are all zero or missing; give some rows a positive weight")
    breaking, shared = named_columns("covariates", covariates, n), named_columns("fixed_covariates", fixed, n)
    for label, column in breaking.items():
        if label in shared and np.array_equal(column, shared[label], equal_nan=True):
            raise ValueError(f"{label!r} is in both covariates and fixed_covariates; keep it in one")
    usable = np.flatnonzero(~np.isnan(sum([places, values, *breaking.values(), *shared.values()])) & (precisions > 0))
    if not usable.size:
        raise ValueError(f"there are no usable rows: of {n} given, none has all its values; check for an empty column")
    rows = usable[np.argsort(places[usable], kind="stable")]
    if places[rows[0]] == places[rows[-1]]:
        raise ValueError("x has only one distinct value; a fit needs at least two")
    if axis.origin is not None and places[rows[0]]:  # the first date was in a dropped row
        axis = Axis(pd.Timestamp(axis.values(places[rows[:1]])[0]).as_unit(axis.origin.unit), axis.name)
        places = axis.numbers(x)
    narrow = any(str(getattr(column, "dtype", "")).lower() == "float32" for column in (x, y))
    return Series(
        axis,
        name_of(y, "y"),
        places[rows],
        values[rows],
        precisions[rows],
        {label: column[rows] for label, column in breaking.items()},
        {label: column[rows] for label, column in shared.items()},
        season_of(axis, places[rows], periods),
        rows,
        n,
        float(np.finfo(np.float32 if narrow else np.float64).eps),
    )
