"""`fit_many`: many series in one batch, and one table out."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._analysis import report
from vega_jax._analysis.fitting import fit_tasks, options_of
from vega_jax._analysis.result import Fit
from vega_jax._analysis.series import series_of
from vega_jax._analysis.task import Task
from vega_jax._regression import waves

Outcome = tuple[Any, Fit | str]  # a series' name, and its fit or why it has none

_EXTRAS = ("weights", "covariates", "fixed_covariates")
_LEADING = ["series", "n", "n_segments", "rss", "segment", "breakpoint", "start", "end", "rows", "slope", "intercept"]


def fit_many(
    data: Any, x: Any = None, y: Any = None, *, by: Any = None, segments: int | str = "auto", **options: Any
) -> pd.DataFrame:
    """Fit many series, batched on the device though their lengths differ. Other keywords are those of `fit`.

    `data` is a DataFrame, or a 2-D array with a row for each series and NaN where one has no value. For a
    DataFrame, `x` names a column (by default, the index), `y` one or several (by default, the others),
    `by` a column of labels in a long table, and `weights` and the covariates name columns too. For an
    array, `x` is one row or has the array's shape.

    Returns a row for each segment. A series that cannot be fitted gets one row, with the reason in `error`.
    """
    outcomes = fit_all(data, x, y, by, segments, options)
    if dropped := sum(fit._task.series.given - fit.n for _, fit in outcomes if isinstance(fit, Fit)):
        warnings.warn(f"dropped {dropped} rows with a missing value; the column n counts those used", stacklevel=2)
    return tidy(outcomes)


def fit_all(data: Any, x: Any, y: Any, by: Any, segments: int | str, options: dict[str, Any]) -> list[Outcome]:
    """Each series' outcome. Options that no series could use raise at once."""
    checked, given = options_of(segments, **options)
    periods = waves.periods(given["season"])
    checked.settings.model(0, bool(periods) or given["fixed_covariates"] is not None)
    each = _of_frame if isinstance(data, pd.DataFrame) else _of_array
    prepared: list[tuple[Any, Task | str]] = []
    for name, columns in each(data, x, y, by, [given[name] for name in _EXTRAS]):
        try:
            prepared.append((name, Task(series_of(*columns, periods), checked)))  # type: ignore[call-arg]
        except ValueError as error:
            prepared.append((name, str(error)))
    if not prepared:
        raise ValueError("there is no series to fit; give data with at least one numeric column besides x")
    fits = iter(fit_tasks([task for _, task in prepared if isinstance(task, Task)], given["progress"]))
    return [(name, next(fits) if isinstance(task, Task) else task) for name, task in prepared]


def tidy(outcomes: list[Outcome]) -> pd.DataFrame:
    """A row for each segment of each series."""
    rows: list[dict[str, Any]] = []
    for name, fit in outcomes:
        if isinstance(fit, str):
            rows.append({"series": name, "error": fit})
        else:
            whole = {"series": name, "n": fit.n, "n_segments": fit.n_segments, "rss": fit.rss}
            rows += [whole | row for row in report.segment_rows(fit)]
    frame = pd.DataFrame(rows)
    frame = frame.reindex(columns=[*_LEADING, *frame.columns.difference([*_LEADING, "error"], sort=False), "error"])
    return frame.astype(dict.fromkeys(("n", "n_segments", "segment", "rows"), "Int64") | {"error": object})


def _of_frame(data: pd.DataFrame, x: Any, y: Any, by: Any, extras: list[Any]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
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
    weights, breaking, shared = (named(option, labels) for option, labels in zip(_EXTRAS, extras))
    used = {*named("x", x), *named("by", by), *weights, *breaking, *shared}
    targets = named("y", y) or [
        label for label in data if label not in used and (by is None or data[label].dtype.kind in "biuf")
    ]
    for group, part in [(None, data)] if by is None else data.groupby(by, sort=False, dropna=False, observed=True):
        rest = (
            part[weights[0]] if weights else None,
            part[breaking] if breaking else None,
            part[shared] if shared else None,
        )
        for label in targets:
            name = label if by is None else group if len(targets) == 1 else f"{group}: {label}"
            yield name, (part.index if x is None else part[x], part[label], *rest)


def _of_array(data: Any, x: Any, y: Any, by: Any, extras: list[Any]) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    if y is not None or by is not None:
        raise ValueError("y and by name columns of a DataFrame; with an array, pass fit_many(array, x)")
    if not all(np.ndim(row) == 1 for row in data):
        raise ValueError("data must be a DataFrame, or a 2-D array with a row for each series; for one series use fit")
    own_x = x is not None and np.ndim(next(iter(x))) == 1
    if x is not None and len(x) != (len(data) if own_x else len(data[0])):
        raise ValueError(
            f"data has {len(data)} series of {len(data[0])} values, and x has length {len(x)}; each row is a series"
        )
    for i, row in enumerate(data):
        weights = extras[0][i] if np.ndim(extras[0]) == 2 else extras[0]
        yield i, (np.arange(len(row)) if x is None else x[i] if own_x else x, row, weights, *extras[1:])
