"""Many series as flat columns, from which batches of one padded length are cut."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real

from vega_jax._series.axis import Axis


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
    weights: Flat | None = None
    sizes: Flat | None = None  # exposures or trials


class Fitted(NamedTuple):
    """The fit of one series of a stack, or of several along a first axis. Arrays are padded to the most segments."""

    outcome: Int[Any, ""]  # whether it is final
    n: Int[Any, ""]
    segments: Int[Any, ""]
    outliers: Bool[Any, " rows"]  # among the usable rows
    rss: Float[Any, ""]
    loss: Float[Any, ""]
    rows: Int[Any, " most"]
    starts: Float[Any, " most"]
    ends: Float[Any, " most"]
    levels: Float[Any, " most"]  # at the starts
    slopes: Float[Any, " most"]


def real_numbers(values: Any) -> np.ndarray:
    """With NaN where one is missing, and with no copy where none is needed."""
    if getattr(values, "dtype", np.asarray(values).dtype).kind not in "biuf":
        raise ValueError("some values are not real numbers")
    if isinstance(values, pd.Series | pd.Index):
        return values.to_numpy(float, na_value=np.nan)
    return np.where(values.mask, np.nan, values.data) if np.ma.is_masked(values) else np.asarray(values)
