"""Columns and tables of polars and Arrow as pandas', with their names, zones and categories. Neither is imported."""

from typing import Any

import numpy as np
import pandas as pd


def as_pandas(values: Any) -> Any:
    """A pandas Series or DataFrame for a foreign one, or for a structured array; anything else as it is."""
    library = type(values).__module__.partition(".")[0]
    if library == "pyarrow":
        return values.to_pandas()
    if library == "polars":
        if hasattr(values, "collect"):
            raise ValueError("a polars LazyFrame holds no data yet; call .collect() on it")
        if hasattr(values, "get_columns"):
            return pd.DataFrame({column.name: _of_polars(column) for column in values.get_columns()})
        return _of_polars(values)
    return pd.DataFrame(values) if isinstance(values, np.ndarray) and values.dtype.names else values


def _of_polars(column: Any) -> pd.Series:
    """Without `to_pandas`, which needs pyarrow."""
    kind = type(column.dtype).__name__
    name = column.name or None
    if kind in ("Categorical", "Enum"):
        order = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), order), name=name)
    series = pd.Series(column.to_numpy(), name=name)
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
