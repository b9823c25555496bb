"""Groups of rows, which may overlap, in each way that users spell them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from vega_jax._series.columns import Vector, of_length
from vega_jax._series.containers import as_pandas


def members_of(groups: Any, n: int) -> dict[Any, Bool[np.ndarray, " n"]]:
    """Each group's rows."""
    groups = as_pandas(groups)
    if groups is None:
        return {0: np.ones(n, bool)}
    if isinstance(groups, pd.DataFrame | Mapping):
        return {name: _mask(rows, n) for name, rows in groups.items()}
    if len(groups) != n:
        return {i: _mask(rows, n) for i, rows in enumerate(groups)}
    if getattr(groups, "ndim", 1) == 2 or all(np.asarray(row).dtype == bool and np.ndim(row) for row in groups):
        return {i: _mask(rows, n) for i, rows in enumerate(np.asarray(groups).T)}
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    sets = [
        set(row) if isinstance(row, set | frozenset | list | tuple) else set() if pd.isna(row) else {row}
        for row in labels
    ]
    return {name: np.array([name in own for own in sets]) for name in sorted(set().union(*sets))}


def _mask(rows: Any, n: int) -> Bool[np.ndarray, " n"]:
    rows = np.asarray(rows)
    if rows.shape == (n,) and np.isin(rows, (0, 1)).all():
        return rows.astype(bool)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < n)).all():
        raise ValueError(
            f"groups must be {n} labels, or for each group a mask of {n} rows or positions from 0 to {n - 1}"
        )
    return np.isin(np.arange(n), rows)


def per_group(name: str, values: Any, members: dict[Any, Any]) -> Vector:
    """One number, or one for each group, as a number for each."""
    if isinstance(values, pd.Series):
        unlabelled = values.index.equals(pd.RangeIndex(len(values))) and not set(members) <= set(values.index)
        if not values.index.is_unique:
            raise ValueError(f"{name} has a label twice in its index; give each group one value")
        values = values.to_numpy() if unlabelled else values.to_dict()
    if isinstance(values, Mapping):
        if absent := [group for group in members if group not in values]:
            raise ValueError(f"{name} has no value for group {absent[0]!r}; label its values by group")
        values = [values[group] for group in members]
    if np.ndim(values) == 1 and len(values) != len(members):
        raise ValueError(f"{name} has {len(values)} values; give one for each of the {len(members)} groups")
    return of_length(name, np.broadcast_to(values, len(members)), len(members))
