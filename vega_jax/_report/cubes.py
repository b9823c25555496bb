"""`fit_many` of an xarray `DataArray`: a `Dataset` that can be mapped, and that is lazy if Dask holds the data."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vega_jax._inference.selection.criteria import USUAL_MOST, Selection
from vega_jax._regression.model import FEW_SEGMENTS
from vega_jax._series.axis import axis_of

# From an array with a row for each series, x, the keywords, and the number of series in the whole cube.
Tabulate = Callable[[np.ndarray, Any, dict[str, Any], int], pd.DataFrame]

_BY_ROW = ("weights", "exposure", "trials")


class _Variable(NamedTuple):
    column: str  # of the table
    dimension: str | None
    meaning: str
    dtype: Any = np.float64  # None for x's


_VARIABLES = {
    "n_segments": _Variable("n_segments", None, "segments; 0 where there is no fit", np.int32),
    "breakpoints": _Variable("breakpoint", "break", "where a new segment starts", None),
    "slopes": _Variable("slope", "segment", "slope"),
    "intercepts": _Variable("intercept", "segment", "intercept"),
    "rows": _Variable("rows", "segment", "rows in the segment", np.int32),
    "n": _Variable("n", None, "rows used", np.int32),
    "outliers": _Variable("outliers", None, "isolated outliers", np.int32),
    "rss": _Variable("rss", None, "residual sum of squares"),
    "loss": _Variable("loss", None, "what was minimised"),
    "error": _Variable("error", None, "why there is no fit, or only a part of it", object),
}


def is_cube(data: Any, x: Any) -> bool:
    """Whether a `Dataset` is wanted. Unless x is a name, a `DataArray` of two dimensions counts as a plain array."""
    xarray = sys.modules.get("xarray")  # which is never imported for the sake of asking
    if xarray and isinstance(data, xarray.Dataset):
        raise ValueError(f"data is a Dataset; give one of its variables: {', '.join(map(repr, data.data_vars))}")
    if not (xarray and isinstance(data, xarray.DataArray)):
        return False
    if data.ndim == 2 and x is None and data.dims[0] in _dated(data):
        warnings.warn(f"the series run along {data.dims[1]!r}; for {data.dims[0]!r}, name it as x", stacklevel=3)
    return data.ndim != 2 or isinstance(x, str)


def _dated(cube: Any) -> list[Any]:
    """The dimensions that could be time."""
    return ["time"] if "time" in cube.dims else [name for name in cube.dims if cube[name].dtype.kind in "mM"]


def fitted(
    cube: Any, x: Any, y: Any, by: Any, keywords: dict[str, Any], selection: Selection, tabulate: Tabulate
) -> Any:
    """The arguments are those of `fit_many`."""
    xarray = sys.modules["xarray"]
    if y is not None or by is not None:
        raise ValueError('y and by name columns of a DataFrame; with a DataArray, pass fit_many(data, x="time")')
    along, places = _x_of(cube, x)
    if clash := {"break", "segment", *_VARIABLES} & {*cube.dims, *cube.coords} - {along}:
        raise ValueError(f"the result needs the name {clash.pop()!r}; rename that dimension or coordinate")
    most = (selection.max_segments or USUAL_MOST) if selection.automatic else int(selection.segments)
    if most > FEW_SEGMENTS:
        raise ValueError(f"a Dataset holds up to {FEW_SEGMENTS} segments, not {most:,}; pass an array for a table")
    named = {name: cube[own] for name in _BY_ROW if isinstance(own := keywords[name], str) and own in cube.coords}
    arrays = {name: keywords[name] for name in _BY_ROW if isinstance(keywords[name], xarray.DataArray)} | named
    for name in {*_BY_ROW} - {*arrays}:
        if isinstance(keywords[name], str) or np.shape(keywords[name]) not in ((), places.shape):
            raise ValueError(f"{name} must be a DataArray, a coordinate's name, or a number for each {along}")
    if cube.dtype.kind not in "biuf":
        raise ValueError(f"data holds {cube.dtype} values; convert them to real numbers")
    axis = axis_of(places)[0]
    kind = np.asarray(axis.values(np.zeros(1))).dtype
    dtypes = [own.dtype or (np.dtype("M8[us]") if kind.kind == "O" else kind) for own in _VARIABLES.values()]
    given = xarray.broadcast(*xarray.align(cube, *arrays.values(), join="exact"))
    given = [own.transpose(*given[0].dims).chunk({along: -1}) if own.chunks else own for own in given]
    keywords = keywords | dict.fromkeys(arrays) | ({"progress": False} if cube.chunks else {})
    total = given[0].size // max(len(places), 1)
    results = xarray.apply_ufunc(
        functools.partial(_of_block, tabulate, places, keywords, [*arrays], total, most, dtypes),
        *given,
        input_core_dims=[[along]] * len(given),
        output_core_dims=[[own.dimension] if own.dimension else [] for own in _VARIABLES.values()],
        dask="parallelized",
        output_dtypes=dtypes,
        dask_gufunc_kwargs={"output_sizes": {"segment": most, "break": most - 1}},
        keep_attrs=False,
    )
    labelled = {name: own.assign_attrs(long_name=_VARIABLES[name].meaning) for name, own in zip(_VARIABLES, results)}
    dataset = xarray.Dataset(labelled).assign_coords({"segment": np.arange(1, most + 1), "break": np.arange(1, most)})
    return dataset.assign_coords({name: own for name, own in cube.coords.items() if along not in own.dims})


def _x_of(cube: Any, x: Any) -> tuple[Any, Any]:
    """The dimension along which the series run, and x."""
    if x is None and len(likely := _dated(cube) or cube.dims) == 1:
        (x,) = likely
    if np.ndim(x) or x not in (*cube.dims, *cube.coords) or cube[x].ndim != 1:
        raise ValueError(f"x must name a dimension, or a coordinate along one; the dimensions are {cube.dims}")
    places = pd.Index(cube[x].data)
    if len(places) and type(places[0]).__module__.startswith("cftime"):
        raise ValueError(
            f'{x} holds cftime dates; use data.convert_calendar("standard"), or give a coordinate of years'
        )
    return cube[x].dims[0], places


def _of_block(
    tabulate: Tabulate,
    x: Any,
    keywords: dict[str, Any],
    names: list[str],
    total: int,
    most: int,
    dtypes: list[Any],
    *arrays: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The variables of a block, whose arrays are y and then those that are named."""
    leading = np.broadcast_shapes(*(own.shape for own in arrays))[:-1]
    values, *others = (np.broadcast_to(own, (*leading, len(x))).reshape(-1, len(x)) for own in arrays)
    table = tabulate(values, x, keywords | dict(zip(names, others)), total) if len(values) else None

    if table is not None:
        beyond = (table["n_segments"] > most).fillna(False)
        table.loc[beyond, "error"] = f"only the first {most} segments are listed; give max_segments to make room"
        table = table[table["segment"].fillna(1) <= most]

    def spread(variable: _Variable, dtype: Any) -> np.ndarray:
        blank = {"i": 0, "O": "", "f": np.nan}.get(np.dtype(dtype).kind, "NaT")
        result = np.full((len(values), most), blank, dtype)
        if table is not None:
            column = table[variable.column if variable.column in table else "rss"].dropna()
            if isinstance(column.dtype, pd.DatetimeTZDtype):
                column = column.dt.tz_convert(None)
            rows = table.loc[column.index]
            result[rows["series"], rows["segment"].fillna(1).to_numpy(int) - 1] = column.to_numpy(dtype)
        kept = {None: result[:, 0], "break": result[:, 1:], "segment": result}[variable.dimension]
        return kept.reshape((*leading, *kept.shape[1:]))

    return tuple(map(spread, _VARIABLES.values(), dtypes))
