"""Many series as flat columns, from which batches of one padded length are cut."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Real

from vega_jax._series.axis import Axis
from vega_jax._series.columns import MOST_COLUMNS, as_named, labelled, levels_of


class Flat(NamedTuple):
    """One column of all the series."""

    values: Real[np.ndarray, " cells"]
    starts: Int[np.ndarray, " series"] | None = None  # None where the series share it

    def cut(
        self, numbers: Int[np.ndarray, " some"], rows: Int[np.ndarray, "#some rows"]
    ) -> Float[np.ndarray, "#some rows"]:
        """These rows of these series. Beyond a series' end they hold anything."""
        cells = rows if self.starts is None else self.starts[numbers, None] + rows
        return self.values.take(cells, mode="clip").astype(np.float64, copy=False)


class Stack(NamedTuple):
    """Values are not checked, and rows may be missing or out of order."""

    axis: Axis
    lengths: Int[np.ndarray, " series"]
    precisions: Float[np.ndarray, " series"]  # the relative rounding error of the caller's numbers
    x: Flat
    y: Flat
    weights: Flat | None
    sizes: Flat | None  # exposures or trials
    covariates: dict[str, Flat]
    fixed: dict[str, Flat]


class Fitted(NamedTuple):
    """The fit of one series of a stack, or of several along a first axis. Arrays are padded to the most segments."""

    n: Int[Any, ""]
    segments: Int[Any, ""]
    outliers: Int[Any, ""]
    rss: Float[Any, ""]
    loss: Float[Any, ""]
    fixed: Float[Any, " fixed"]
    rows: Int[Any, " most"]
    starts: Float[Any, " most"]
    ends: Float[Any, " most"]
    knots: Float[Any, " most"] | None  # before each segment, if they are joined
    coefficients: Float[Any, "most p"]


def covariates_of(name: str, values: Any, n: int) -> dict[str, np.ndarray]:
    """The columns of this option by name, with an indicator for each level of a category after its first."""
    columns = labelled(name, values, n)
    found: list[tuple[str, np.ndarray]] = []
    levels = levels_of(columns)
    for label, column in columns.items():
        found += (
            as_named(name, {label: column}, n, levels).items() if label in levels else [(label, real_numbers(column))]
        )
    if len(found) > min(len(dict(found)), MOST_COLUMNS) or any(column.shape != (n,) for _, column in found):
        raise ValueError(f"{name} has too many columns, two of one name, or one of another length")
    return dict(found)


def real_numbers(values: Any) -> np.ndarray:
    """With NaN where one is missing, and with no copy where none is needed."""
    if getattr(values, "dtype", np.asarray(values).dtype).kind not in "biuf":
        raise ValueError("some values are not real numbers")
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy(float, na_value=np.nan)
    return np.where(values.mask, np.nan, values.data) if np.ma.is_masked(values) else np.asarray(values)
