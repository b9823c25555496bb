"""The user's containers as columns of numbers, or an error that says what else they hold."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from vega_jax._families._base import Family
from vega_jax._series.containers import as_pandas

MOST_COLUMNS = 50
FILL_OR_REMOVE = "fill them in or remove them to avoid this warning"

Vector = Float[Any, " n"]  # in NumPy, unless its series is traced
Named = dict[str, Vector]
Levels = dict[str, list[str]]

# Bits after the point. Half precision counts two more: with so few, a margin for earlier sums would hide real noise.
_SPARE_BITS = 2
_NARROW_BITS = {"float32": 23, "float[": 23, "float16": 10 + _SPARE_BITS, "halffloat": 10 + _SPARE_BITS}
_WIDE_BITS = 52
LARGEST, _WHOLE = 1e100, 2.0**53  # that can be squared; up to which float64 holds every whole number
_NUMERAL = r"\W*\d[\d\W]*(?:[eE][-+]?\d+)?"  # however it is punctuated


def as_numbers(name: str, values: Any) -> Vector:
    """One column as float64, with NaN where it is missing, or an error that names what else it holds."""
    values = as_pandas(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(object))
    array = one_column(name, values)
    if array.dtype.kind in "OUS":
        array = np.asarray(values, object).reshape(array.shape)
        present = ~pd.isna(array)
        for row in np.flatnonzero(present):
            if not isinstance(array[row], numbers.Number | np.bool_) or isinstance(array[row], complex):
                kind = "text" if isinstance(array[row], str | bytes) else f"a {type(array[row]).__name__}"
                fix = (
                    "pandas.to_numeric, pandas.to_datetime or pandas.to_timedelta"
                    if name == "x"
                    else "pandas.to_numeric"
                )
                if " column " in name:
                    fix += ' or, for labels, .astype("category")'
                raise ValueError(
                    f"{name} holds {kind} at position {row} ({array[row]!r}), not a number; convert it with {fix}"
                )
        array = np.where(present, array, np.nan)
    elif array.dtype.kind not in "biuf":
        raise ValueError(f"{name} holds {array.dtype} values; convert them to real numbers")
    result = array.astype(np.float64)
    if (huge := np.flatnonzero((result > LARGEST) | (result < -LARGEST))).size:
        if (infinite := huge[np.isinf(result[huge])]).size:
            raise ValueError(
                f"{name} is infinite at position {infinite[0]}; remove that row, or set it to NaN to drop it"
            )
        raise ValueError(f"{name} is {result[huge[0]]:g} at position {huge[0]}, too large to square; rescale it")
    rounded = name == "x" and array.dtype.kind in "iu" and max(result.max(initial=0), -result.min(initial=0)) >= _WHOLE
    if rounded and len(np.unique(result)) < len(np.unique(array)):
        raise ValueError("x holds whole numbers too large for float64 to tell apart; subtract the smallest first")
    return result


def one_column(name: str, values: Any) -> np.ndarray:
    """The values as a flat array, or an error that says what shape they have."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be one column of values, not a ragged list") from None
    if array.ndim != 1 and array.shape[1:] != (1,):
        hint = "; for several series use fit_many" if array.ndim == 2 and name in ("y", "rate") else ""
        raise ValueError(
            f"{name} must be one column of values, not {type(values).__name__} of shape {array.shape}{hint}"
        )
    return array.reshape(-1)


def refuse_rows(bad: np.ndarray, column: Any, fault: str, fix: str) -> None:
    """An error that names the first bad row, by its label too where the column has labels of its own."""
    if bad.any():
        row = int(bad.argmax())
        index = getattr(column, "index", None)
        label = f" (row {index[row]})" if isinstance(index, pd.Index) and index[row] != row else ""
        raise ValueError(f"{fault} at position {row}{label}; {fix}")


def checked_sizes(family: Family, y: Any, given: Any) -> Vector | None:
    """The exposure or the trials of each count, or None if the family has none; or an error if y does not suit it."""
    values = as_numbers("y", y)
    sizes = None
    if name := family.size_option:
        sizes = for_each_row(name, 1 if given is None else given, len(values))
        sizes = np.where((sizes == 0) & ~(values > 0), np.nan, sizes)  # nothing was observed, so the row is missing
        refuse_rows(sizes <= 0, given, f"{name} is 0 or less", "correct it, or set it to NaN to drop that row")
    for rows, cause, fix in [
        *family.faults(values, 1 if sizes is None else sizes),
        *family.likely_mistakes(np, values),
    ]:
        refuse_rows(rows, y, cause, fix)
    return sizes


def for_each_row(name: str, values: Any, n: int) -> Vector:
    """One number for all the rows, or a column."""
    return of_length(name, np.full(n, values) if np.ndim(values) == 0 else values, n)


def name_of(column: Any, default: str) -> str:
    """A pandas column's name, if it has one."""
    name = getattr(column, "name", None)
    return default if name is None else str(name)


def stacked(columns: Named, n: int, xp: Any = np) -> Float[np.ndarray, "columns n"]:
    """Named columns as one array."""
    return xp.array(list(columns.values())).reshape(len(columns), n)


def labelled(name: str, values: Any, n: int) -> dict[str, Any]:
    """A table, a dict, one column or an (n, columns) array, as columns by name."""
    stem = {"covariates": "covariate", "fixed_covariates": "fixed"}.get(name, name.lower())
    values = as_pandas(values)
    if values is None:
        return {}
    if isinstance(values, pd.DataFrame | Mapping):
        pairs = [(str(label), as_pandas(column)) for label, column in values.items()]
    elif np.ndim(values) == 2:
        array = np.asanyarray(values)
        if len(array) != n:
            raise ValueError(f"{name} has shape {array.shape}; it needs {n} rows, and a column for each variable")
        pairs = [(f"{stem}{i + 1}", column) for i, column in enumerate(array.T)]
    else:
        pairs = [(name_of(values, f"{stem}1"), values)]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{name} has two columns of the same name; rename one")
    return dict(pairs)


def levels_of(columns: dict[str, Any]) -> Levels:
    """The levels that occur in each column of labels: in its own order if it is categorical, and else sorted."""
    return {
        label: [_level(level) for level in pd.Categorical(column).remove_unused_categories().categories]
        for label, column in columns.items()
        if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype) or _holds_words(column)
    }


def _holds_words(column: Any) -> bool:
    """Whether a column is text, and is not numbers with a stray word among them."""
    if np.ndim(column) != 1 or np.asarray(column).dtype.kind not in "OUT":
        return False
    texts = pd.Series(list(column), dtype=object).dropna()
    if pd.api.types.infer_dtype(texts) != "string":
        return False
    return texts.str.fullmatch(_NUMERAL).mean() < 0.5


def as_named(name: str, columns: dict[str, Any], n: int, levels: Levels, with_first: bool = False) -> Named:
    """Columns of n numbers. A categorical one becomes an indicator of each level after its first."""
    count = sum(len(levels[label]) - 1 if label in levels else 1 for label in columns)
    if count > MOST_COLUMNS:
        raise ValueError(
            f"{name} has {count} columns, counting each level of a category, and the limit is {MOST_COLUMNS}"
        )
    pairs = []
    for label, column in columns.items():
        where = f"{name} column {label!r}"
        if label not in levels:
            pairs.append((label, of_length(where, column, n)))
            continue
        codes = of_length(where, _codes(where, column, levels[label]), n)
        for code, level in list(enumerate(levels[label]))[0 if with_first else 1 :]:
            pairs.append((f"{label}[{level}]", np.where(np.isnan(codes), np.nan, codes == code)))
        with_first = False  # the first category's levels stand in for an intercept
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{name} has two columns of the same name; rename one")
    return dict(pairs)


def _level(value: Any) -> str:
    return str(int(value)) if isinstance(value, float | np.floating) and value.is_integer() else str(value)


def _codes(where: str, column: Any, levels: list[str]) -> Vector:
    codes, found = pd.factorize(pd.Series(list(column), dtype=object))
    if unknown := [level for level in map(_level, found) if level not in levels]:
        raise ValueError(f"{where} holds {unknown[0]!r}, which the fit never saw; its levels are {', '.join(levels)}")
    return np.array([*(levels.index(_level(level)) for level in found), np.nan])[codes]


def precision_of(x: Any, places: Vector, y: Any) -> float:
    """The relative rounding error of the narrower of x and y. Small whole x are exact in any type."""

    def bits(column: Any) -> int:
        column = column.iloc[:, 0] if isinstance(column, pd.DataFrame) else column
        kind = str(column.dtype if hasattr(column, "dtype") else np.asarray(column).dtype).lower()
        return next((count for start, count in _NARROW_BITS.items() if kind.startswith(start)), _WIDE_BITS)

    if bits(x) >= bits(y):
        return 2.0 ** -bits(y)
    exact_x = not np.nansum(places % 1) and np.nanmax(np.abs(places)) <= 2.0 ** (bits(x) - _SPARE_BITS)
    return 2.0 ** -(bits(y) if exact_x else bits(x))


def of_length(name: str, values: Any, n: int) -> Vector:
    """One column of n numbers."""
    column = as_numbers(name, values)
    if len(column) != n:
        raise ValueError(f"{name} has {len(column)} values, and there are {n} rows; give them equal lengths")
    return column


def check_aligned(*columns: Any) -> None:
    """Refuse pandas columns with the same labels in different orders: rows are paired by position."""
    parts = [part for column in columns for part in (column.values() if isinstance(column, Mapping) else [column])]
    first, *others = [c.index for c in parts if isinstance(c, pd.Series | pd.DataFrame)] or [None]
    for other in others:
        if len(other) == len(first) and not other.equals(first) and other.isin(first).all() and first.isin(other).all():
            raise ValueError(
                "the pandas columns have their index in different orders; sort them alike, or pass .to_numpy()"
            )


def matching(name: str, given: Any, fitted: Named, levels: Levels, n: int) -> Float[np.ndarray, "columns n"]:
    """New values of a fit's covariates, matched by name where they have names."""
    if given is not None and not fitted:
        raise ValueError(f"the fit has no {name}; leave them out")
    sources = {f"{label}[{level}]": label for label, own in levels.items() for level in own}
    needed = list(dict.fromkeys(sources.get(label, label) for label in fitted))
    columns = labelled(name, given, n)
    by_name = isinstance(as_pandas(given), pd.DataFrame | Mapping)
    if not by_name and len(columns) == len(needed):
        columns = dict(zip(needed, columns.values()))
    if not set(needed) <= set(columns) or (not by_name and len(columns) != len(needed)):
        raise ValueError(f"the fit needs {name}= with a value of {', '.join(map(repr, needed))} for each x")
    return stacked(as_named(name, {label: columns[label] for label in needed}, n, levels), n)
