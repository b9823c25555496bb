"""The user's containers as columns of numbers, or an error that says what else they hold."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

MOST_COLUMNS = 50

Vector = Float[np.ndarray, " n"]
Named = dict[str, Vector]


def as_numbers(name: str, values: Any) -> Vector:
    """One column as float64, with NaN where it is missing, or an error that names what else it holds."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    array = one_column(name, values)
    if array.dtype.kind in "OUS":
        array = np.asarray(values, object).reshape(array.shape)
        present = ~pd.isna(array)
        for row in np.flatnonzero(present):
            if not isinstance(array[row], numbers.Number | np.bool_) or isinstance(array[row], complex):
                kind = "text" if isinstance(array[row], str | bytes) else f"a {type(array[row]).__name__}"
                fix = "pandas.to_numeric or, for dates, pandas.to_datetime" if name == "x" else "pandas.to_numeric"
                raise ValueError(
                    f"{name} holds {kind} at position {row} ({array[row]!r}), not a number; convert it with {fix}"
                )
        array = np.where(present, array, np.nan)
    elif array.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {array.dtype} values; convert them to real numbers")
    result = array.astype(np.float64)
    if (infinite := np.flatnonzero(np.isinf(result))).size:
        raise ValueError(f"{name} is infinite at position {infinite[0]}; remove that row, or set it to NaN to drop it")
    if (huge := np.flatnonzero(np.abs(result) > 1e100)).size:
        raise ValueError(f"{name} is {result[huge[0]]:g} at position {huge[0]}, too large to square; rescale it")
    if name == "x" and array.dtype.kind in "iu" and len(np.unique(result)) < len(np.unique(array)):
        raise ValueError("x holds whole numbers too large for float64 to tell apart; subtract the smallest first")
    return result


def one_column(name: str, values: Any) -> np.ndarray:
    """The values as a flat array, or an error that says what shape they have."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be one column of values, not a ragged list") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        hint = "; for several series use fit_many" if array.ndim == 2 and name == "y" else ""
        raise ValueError(
            f"{name} must be one column of values, not {type(values).__name__} of shape {array.shape}{hint}"
        )
    return array.reshape(-1)


def name_of(column: Any, default: str) -> str:
    """A pandas column's name, if it has one."""
    name = getattr(column, "name", None)
    return default if name is None else str(name)


def stacked(columns: Named, n: int) -> Float[np.ndarray, "columns n"]:
    """Named columns as one array."""
    return np.array(list(columns.values())).reshape(len(columns), n)


def named_columns(name: str, values: Any, n: int) -> Named:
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


def matching(name: str, given: Any, fitted: Named, n: int) -> Float[np.ndarray, "columns n"]:
    """New values of a fit's covariates, matched by name where they have names."""
    if given is not None and not fitted:
        raise ValueError(f"the fit has no {name}; leave them out")
    if isinstance(given, pd.DataFrame | dict):
        labelled = {str(label): column for label, column in given.items()}
        given = {label: labelled[label] for label in fitted if label in labelled}
    columns = named_columns(name, given, n)
    if len(columns) != len(fitted):
        raise ValueError(f"the fit needs {name}= with a value of {', '.join(map(repr, fitted))} for each x")
    return stacked(columns, n)
