"""A table or an array of many series, one series at a time."""

import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._regression.model import Unchecked
from vega_jax._series.containers import as_pandas

EXTRAS = ("weights", "covariates", "fixed_covariates", "exposure", "trials")
SIZES = EXTRAS[3:]  # of counts: a column, or one number for every row


def each_series(
    data: Any, x: Any, y: Any, by: Any, extras: list[Any], together: bool = False
) -> Iterator[tuple[Any, Unchecked]]:
    """Each series' name and columns. The arguments are those of `fit_many`, with `extras` in the order of `EXTRAS`.

    With `together`, the columns of y are the responses of one series.
    """
    data = as_pandas(data)
    return (
        _of_frame(data, x, y, by, extras, together)
        if isinstance(data, pd.DataFrame)
        else _of_array(data, x, y, by, extras)
    )


def _of_frame(
    data: pd.DataFrame, x: Any, y: Any, by: Any, extras: list[Any], together: bool
) -> Iterator[tuple[Any, Unchecked]]:
    def named(option: str, labels: Any) -> list[Any]:
        labels = [] if labels is None else [labels] if np.ndim(labels) == 0 else list(labels)
        for label in labels:
            if label not in data.columns:
                raise ValueError(
                    f"{option} names no column: {label!r}; the columns are {', '.join(map(repr, data.columns[:60]))}"
                )
        return labels

    if not data.columns.is_unique:
        raise ValueError("data has two columns of the same name; rename one")
    given = dict(zip(EXTRAS, extras))
    for_all = {size: given.pop(size) for size in SIZES if isinstance(given[size], Real) and given[size] not in data}
    weights, breaking, shared, exposure, trials = (named(option, given.get(option)) for option in EXTRAS)
    used = {*named("x", x), *named("by", by), *weights, *breaking, *shared, *exposure, *trials}
    targets = named("y", y) or [
        label for label in data if label not in used and (by is None or data[label].dtype.kind in "biuf")
    ]
    if by is not None and (unlabelled := int(data[named("by", by)].isna().any(axis=1).sum())):
        warnings.warn(f"dropped {unlabelled} rows with no label in {by!r}", stacklevel=4)
    for group, part in [(None, data)] if by is None else data.groupby(by, sort=False, dropna=True, observed=True):
        columns = Unchecked(
            x=part.index if x is None else part[x],
            y=None,
            weights=part[weights[0]] if weights else None,
            covariates=part[breaking] if breaking else None,
            fixed=part[shared] if shared else None,
            exposure=part[exposure[0]] if exposure else for_all.get("exposure"),
            trials=part[trials[0]] if trials else for_all.get("trials"),
        )
        if together:
            yield " and ".join(map(str, targets)) if by is None else group, columns._replace(y=part[targets])
            continue
        for label in targets:
            name = label if by is None else group if len(targets) == 1 else f"{group}: {label}"
            yield name, columns._replace(y=part[label])


def _of_array(data: Any, x: Any, y: Any, by: Any, extras: list[Any]) -> Iterator[tuple[Any, Unchecked]]:
    if y is not None or by is not None:
        raise ValueError("y and by name columns of a DataFrame; with an array, pass fit_many(array, x)")
    if not all(np.ndim(row) == 1 for row in data):
        raise ValueError("data must be a DataFrame, or a 2-D array with a row for each series; for one series use fit")
    x = as_pandas(x)
    own_x = x is not None and np.ndim(next(iter(x))) == 1
    if x is not None and len(x) != (len(data) if own_x else len(data[0])):
        raise ValueError(
            f"data has {len(data)} series of {len(data[0])} values, and x has length {len(x)}; each row is a series"
        )
    weights, covariates, fixed, exposure, trials = extras
    for i, row in enumerate(data):
        places = np.arange(len(row)) if x is None else x[i] if own_x else x
        own = [column[i] if np.ndim(column) == 2 else column for column in (weights, exposure, trials)]
        yield i, Unchecked(places, row, own[0], covariates, fixed, *own[1:])
