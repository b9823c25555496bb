"""Writing JSON and CSV, whole or not at all."""

import json
import os
from typing import Any

import pandas as pd

from vega_jax._common.atomic import atomically
from vega_jax._series.labels import duration

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_json(document: Any, path: str | os.PathLike) -> None:
    """Write strict JSON."""
    with atomically(path) as temporary:
        temporary.write_text(json.dumps(document, allow_nan=False) + "\n", "utf-8")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike) -> None:
    """Write a table in which text that a spreadsheet would run as a formula starts with an apostrophe."""
    safe = frame.apply(lambda column: column.map(_as_text) if column.dtype.kind in "Om" else column)
    with atomically(path) as temporary:
        safe.rename(columns=_as_text).to_csv(temporary, index=False, encoding="utf-8")


def _as_text(cell: Any) -> Any:
    if isinstance(cell, pd.Timedelta):
        return duration(cell / pd.Timedelta(seconds=1))
    is_formula = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell
