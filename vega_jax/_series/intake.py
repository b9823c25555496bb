"""From the user's columns to a series: checked, stripped of missing rows, and sorted."""

import dataclasses
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._families import gaussian
from vega_jax._families._base import Family
from vega_jax._regression.model import among_ties
from vega_jax._regression.settings import sizes_for
from vega_jax._series.axis import Axis, axis_of
from vega_jax._series.columns import (
    as_named,
    as_numbers,
    check_aligned,
    checked_sizes,
    labelled,
    levels_of,
    name_of,
    of_length,
    precision_of,
)
from vega_jax._series.containers import as_pandas
from vega_jax._series.season import Season
from vega_jax._series.series import Series
from vega_jax._series.structure import structure_of

MOST_ROWS = 20_000_000


def responses_of(x: Any, y: Any, *others: Any, **counts: Any) -> list[Series]:
    """A series for each column of y, on the rows that all of them have. The arguments are those of `series_of`."""
    y = as_pandas(y)
    shape: tuple[int, ...] = getattr(y, "shape", ())
    if not isinstance(y, Mapping) and (len(shape) != 2 or shape[1] == 1):
        return _with_ties_in_order([series_of(x, y, *others, **counts)])
    if not isinstance(y, Mapping) and len(y) != len(x):
        raise ValueError(
            f"y has shape {shape}, and x has {len(x)} values; give a column for each response, "
            "or for separate series use fit_many"
        )
    check_aligned(x, y, *others)
    columns = as_named("y", labelled("y", y, len(x)), len(x), {})
    if not columns:
        raise ValueError("y has no columns; give at least one")
    absent = np.isnan(sum(columns.values()))
    each = [
        dataclasses.replace(series_of(x, np.where(absent, np.nan, values), *others, **counts), name=name)
        for name, values in columns.items()
    ]
    return _with_ties_in_order(each)


def _with_ties_in_order(each: list[Series]) -> list[Series]:
    """So that nothing depends on the order in which the rows of one x were given. It may well be that of y."""
    first = each[0]
    if (first.x[1:] > first.x[:-1]).all():
        return each
    values = [*(own.y for own in each), first.weights, *first.covariates.values(), *first.fixed_covariates.values()]
    values += [own.codes for own in (first.structure.subjects, first.structure.groups) if own]
    values += [first.times.values] if first.structure.time else []
    order = among_ties(np, first.x, values)
    return [own.taken(order) for own in each]


def no_usable_rows(given: int) -> str:
    """What to tell the user then."""
    return f"there are no usable rows: of {given} given, none has all its values; check for an empty column"


def series_of(
    x: Any,
    y: Any,
    weights: Any = None,
    covariates: Any = None,
    fixed: Any = None,
    exposure: Any = None,
    trials: Any = None,
    subject: Any = None,
    time: Any = None,
    groups: Any = None,
    family: Family = gaussian.FAMILY,
    control: Any = None,
) -> Series:
    """Check the user's columns."""
    check_aligned(x, y, weights, covariates, fixed, exposure, trials, subject, time, groups)
    x, y = as_pandas(x), as_pandas(y)
    if isinstance(x, Sized) and getattr(x, "shape", None) != () and len(x) > MOST_ROWS:
        raise ValueError(f"x has {len(x):,} rows, and the limit is {MOST_ROWS:,}; aggregate or thin the series")
    axis, places = axis_of(x)
    n = len(places)
    values = as_numbers("y", y)
    if len(values) != n:
        raise ValueError(f"x has {n} values and y has {len(values)}; give them equal lengths")
    precisions = np.ones(n) if weights is None else of_length("weights", weights, n)
    if (negative := np.flatnonzero(precisions < 0)).size:
        raise ValueError(f"weights is negative at position {negative[0]}; weights are inverse variances, so 0 or more")
    if n and not (precisions > 0).any():
        raise ValueError("weights are all zero or missing; give some rows a positive weight")
    sizes_given = sizes_for(family, exposure, trials)
    sizes = checked_sizes(family, y, sizes_given)
    if sizes is not None:
        values, precisions = values / sizes, precisions * sizes
    covariates, fixed = labelled("covariates", covariates, n), labelled("fixed_covariates", fixed, n)
    levels = levels_of(covariates) | levels_of(fixed)
    breaking, shared = as_named("covariates", covariates, n, levels), as_named("fixed_covariates", fixed, n, levels)
    for label, column in breaking.items():
        if label in shared and np.array_equal(column, shared[label], equal_nan=True):
            raise ValueError(f"{label!r} is in both covariates and fixed_covariates; keep it in one")
    missing = [np.isnan(column) for column in (places, values, *breaking.values(), *shared.values())]
    usable = np.flatnonzero(~np.any(missing, 0) & (precisions > 0))
    if not usable.size:
        raise ValueError(no_usable_rows(n))
    in_order = len(usable) == n and (places[1:] >= places[:-1]).all()
    rows = usable if in_order else usable[np.argsort(places[usable], kind="stable")]
    taken = slice(None) if in_order else rows  # the columns are our own copies already
    if places[rows[0]] == places[rows[-1]]:
        raise ValueError("x has only one distinct value; a fit needs at least two")
    if axis.origin is not None and places[rows[0]]:  # the first date was in a dropped row
        axis = Axis(pd.Timestamp(axis.values(places[rows[:1]])[0]).as_unit(axis.origin.unit), axis.name)
        places = axis.numbers(x)
    structure = structure_of(subject, time, groups, control, n, rows)
    if (own := structure.time) and own.axis.origin == axis.origin and np.array_equal(own.values, places[taken]):
        structure = dataclasses.replace(structure, time=None)
    return Series(
        axis,
        name_of(y, "y"),
        places[taken],
        values[taken],
        precisions[taken],
        {label: column[taken] for label, column in breaking.items()},
        {label: column[taken] for label, column in shared.items()},
        Season(),
        rows,
        n,
        precision_of(x, places, y),
        levels,
        sizes=None if sizes is None else sizes[taken],
        sizes_name="" if sizes_given is None else name_of(sizes_given, str(family.size_option)),
        centred=family.centred,
        structure=structure,
    )
