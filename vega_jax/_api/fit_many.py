"""`fit_many`: many series in one batch, and one table out."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from vega_jax._api.fit import fit_tasks, with_defaults
from vega_jax._api.fit_result import Fit, estimate_of
from vega_jax._api.options import Options, checked, is_auto
from vega_jax._regression import waves
from vega_jax._regression.model import Unchecked
from vega_jax._regression.settings import sizes_for
from vega_jax._report import tables
from vega_jax._series.collection import EXTRAS, each_series
from vega_jax._series.task import Task

Outcome = tuple[Any, Fit | str]  # a series' name, and its fit or why it has none


def fit_many(
    data: Any, x: Any = None, y: Any = None, *, by: Any = None, segments: int | str = "auto", **options: Any
) -> pd.DataFrame:
    """Fit many series, batched on the device though their lengths differ. Other keywords are those of `fit`.

    `data` is a DataFrame, or a 2-D array with a row for each series and NaN where one has no value. For a
    DataFrame, `x` names a column (by default, the index), `y` one or several (by default, the others),
    `by` a column of labels in a long table, and `weights`, `exposure`, `trials` and the covariates name columns too.
    `exposure` and `trials` may instead be one number that is no column's name.
    For an array, `x` is one row or has the array's shape.

    Returns a row for each segment; `outliers` counts a series' isolated outliers. A series
    that cannot be fitted gets one row, with the reason in `error`.
    """
    outcomes = fit_all(data, x, y, by, segments, options)
    if dropped := sum(estimate_of(fit).series.given - fit.n for _, fit in outcomes if isinstance(fit, Fit)):
        cause = "a missing value, or no weight, exposure or trials"
        warnings.warn(f"dropped {dropped} rows with {cause}; the column n counts those used", stacklevel=2)
    return tidy(outcomes)


def fit_all(
    data: Any, x: Any, y: Any, by: Any, segments: int | str, keywords: dict[str, Any], together: bool = False
) -> list[Outcome]:
    """Each series' outcome. Options that no series could use raise at once."""
    keywords = with_defaults(segments, keywords)
    options = checked(keywords)
    season = keywords["season"]
    periods = () if is_auto(season) else waves.periods(season)
    has_fixed = bool(periods) or keywords["fixed_covariates"] is not None
    options.settings.model(covariates=0, fixed=int(has_fixed))
    sizes_for(options.settings.family, keywords["exposure"], keywords["trials"])
    named = each_series(data, x, y, by, [keywords[name] for name in EXTRAS], together)
    return outcomes_of(named, lambda columns: options.task_of_columns(columns, season), options, keywords["progress"])


def outcomes_of(
    named: Iterable[tuple[Any, Unchecked]], task_of: Callable[[Unchecked], Task], options: Options, progress: bool
) -> list[Outcome]:
    """Fit together all the series that make a task."""
    prepared: list[tuple[Any, Task | str]] = []
    for name, columns in named:
        try:
            prepared.append((name, task_of(columns)))
        except ValueError as error:
            prepared.append((name, str(error)))
    if not prepared:
        raise ValueError("there is no series to fit; give data with at least one numeric column besides x")
    fits = iter(fit_tasks([task for _, task in prepared if isinstance(task, Task)], options, progress))
    return [(name, next(fits) if isinstance(task, Task) else task) for name, task in prepared]


def tidy(outcomes: list[Outcome], level: float = 0.95) -> pd.DataFrame:
    """A row for each segment of each series."""
    return tables.of_many([(name, fit if isinstance(fit, str) else estimate_of(fit)) for name, fit in outcomes], level)
