"""`fit_many`: many series in one batch, and one table out."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from vega_jax._api.fit import fit_tasks, with_defaults
from vega_jax._api.fit_result import Fit, estimate_of
from vega_jax._api.options import Options, checked, is_auto
from vega_jax._regression import waves
from vega_jax._regression.model import Unchecked
from vega_jax._regression.settings import sizes_for
from vega_jax._report import cubes, tables
from vega_jax._series.intake import no_usable_rows
from vega_jax._series.many.collection import EXTRAS, LABELS, Collection, collection_of
from vega_jax._series.season import ABOUT_A_YEAR
from vega_jax._series.series import Series
from vega_jax._series.task import Task
from vega_jax._solving.stacks import batching

Outcome = tuple[Any, Fit | str]  # a series' name, and its fit or why it has none

_AT_ONCE = 4096  # series whose whole fits are held in memory


def fit_many(
    data: Any, x: Any = None, y: Any = None, *, by: Any = None, segments: int | str = "auto", **options: Any
) -> Any:
    """Fit many series, each with breaks of its own, in batches on the device. Their lengths may differ.

    Args:
        data: A DataFrame; an array with the series along its last axis, and NaN where one has no value; or an xarray
            `DataArray`, which Dask may hold.
        x: For a DataFrame, a column's name; by default the index. For an array, one row, or an array of the same shape.
            For a `DataArray`, the name of a dimension or a coordinate.
        y: For a DataFrame, the name of one column or several; by default all the others.
        by: For a long DataFrame, the column or columns whose labels tell the series apart.
        segments: As in `fit`.
        **options: Those of `fit`. For a DataFrame, `weights`, `exposure`, `trials`, `subject`, `time`, `groups` and the
            covariates name columns; `exposure` and `trials` may instead be one number that is no column's name.

    Returns:
        A DataFrame with a row for each segment of each series. One that cannot be fitted gets one row, with the reason
        in `error`. A `DataArray` gives a `Dataset`, with room for `max_segments`, or else 10; it is lazy if Dask holds
        the data.

    Raises:
        ValueError: If an option or a column's name is not valid. A fault in one series raises nothing.
        TypeError: If an option is not one of `fit`'s.

    Example:
        >>> us = vj.datasets.load_macrodata()
        >>> found = vj.fit_many(us, x="date", y=["infl", "realint"], segments=2, degree=0)
        >>> found[["series", "segment", "rows"]]
            series  segment  rows
        0     infl        1    94
        1     infl        2   109
        2  realint        1    87
        3  realint        2   116
    """
    keywords = with_defaults(segments, options)
    checked_options = _checked(keywords)
    if cubes.is_cube(data, x):
        if keywords["groups"] is not None:
            raise ValueError("a Dataset has no room for groups; pass a long DataFrame, with by= and groups=")
        tabulate = functools.partial(_table_of_block, checked_options)
        return cubes.fitted(data, x, y, by, keywords, checked_options.selection, tabulate)
    given = _collection(data, x, y, by, keywords)
    table, dropped = _table(given, checked_options, keywords, batching.FEWEST_SERIES)
    if dropped:
        cause = "a missing value, or no weight, exposure or trials"
        advice = "the column n counts those used, so check it for series that lost many"
        warnings.warn(f"dropped {dropped} rows with {cause}; {advice}", stacklevel=2)
    return table


def fit_all(
    data: Any, x: Any, y: Any, by: Any, segments: int | str, keywords: dict[str, Any], together: bool = False
) -> list[Outcome]:
    """Each series' whole fit."""
    keywords = with_defaults(segments, keywords)
    options = _checked(keywords)
    return _one_by_one(_collection(data, x, y, by, keywords, together), options, keywords)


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
    fits = iter(fit_tasks([task for _, task in prepared if isinstance(task, Task)], options, progress))
    return [(name, next(fits) if isinstance(task, Task) else task) for name, task in prepared]


def tidy(outcomes: list[Outcome], level: float = 0.95) -> pd.DataFrame:
    """A row for each segment of each series."""
    return tables.of_many([(name, fit if isinstance(fit, str) else estimate_of(fit)) for name, fit in outcomes], level)


def _checked(keywords: dict[str, Any]) -> Options:
    """Options that no series could use raise at once."""
    options, season = checked(keywords), keywords["season"]
    has_fixed = (not is_auto(season) and bool(waves.periods(season))) or keywords["fixed_covariates"] is not None
    options.settings.model(covariates=0, fixed=int(has_fixed))
    options.check_beside(Unchecked(None, None, *(keywords[name] for name in EXTRAS)), season)
    sizes_for(options.settings.family, keywords["exposure"], keywords["trials"])
    return options


def _collection(data: Any, x: Any, y: Any, by: Any, keywords: dict[str, Any], together: bool = False) -> Collection:
    return collection_of(data, x, y, by, [keywords[name] for name in EXTRAS], together)


def _one_by_one(named: Iterable[tuple[Any, Unchecked]], options: Options, keywords: dict[str, Any]) -> list[Outcome]:
    task_of = functools.partial(options.task_of_columns, season=keywords["season"])
    return outcomes_of(named, task_of, options, keywords["progress"])


def _table_of_block(options: Options, values: np.ndarray, x: Any, keywords: dict[str, Any], total: int) -> pd.DataFrame:
    """For some of a `total` of series, which settles how they are fitted."""
    fewest = 1 if total >= batching.FEWEST_SERIES else batching.FEWEST_SERIES
    return _table(_collection(values, x, None, None, keywords), options, keywords, fewest)[0]


def _table(given: Collection, options: Options, keywords: dict[str, Any], fewest: int) -> tuple[pd.DataFrame, int]:
    """With the number of rows that were dropped. What the compiled fit does not settle is fitted one by one."""
    parts, waiting, dropped = [], np.ones(len(given.names), bool), 0
    for numbers, table, its_dropped in _compiled(given, options, keywords, fewest) if len(waiting) >= fewest else ():
        parts.append(table)
        waiting[numbers] = False
        dropped += its_dropped
    rest = np.flatnonzero(waiting).tolist()
    for start in range(0, len(rest), _AT_ONCE):
        outcomes = _one_by_one(((i, given.one(i)) for i in rest[start : start + _AT_ONCE]), options, keywords)
        parts.append(tidy(outcomes))
        fitted = [estimate_of(fit).series.usable for _, fit in outcomes if isinstance(fit, Fit)]
        dropped += sum(series.given - series.n for series in fitted)
        _warn_of_longer_steps(fitted, keywords["season"])
    return tables.joined(parts, given.names), dropped


def _warn_of_longer_steps(fitted: list[Series], season: Any) -> None:
    """With monthly or sparser dates a period counts steps, and regular gaps make those longer."""
    in_steps = not is_auto(season) and min(waves.periods(season), default=np.inf) < ABOUT_A_YEAR
    if in_steps and (count := sum(own.season.months > 1 and own.given >= 2 * own.n - 1 for own in fitted)):
        warnings.warn(
            f"{count} series have values only every few months, and season={season} counts those steps; "
            "for a year in every series, give season=365.25",
            stacklevel=4,
        )


def _compiled(
    given: Collection, options: Options, keywords: dict[str, Any], fewest: int
) -> Iterable[tuple[Any, pd.DataFrame, int]]:
    """Some series' numbers, their table, and the rows that they dropped."""
    solver = options.solver(keywords["progress"])
    in_rows = options.min_size is None or options.min_size >= 1
    is_plain = all(keywords[name] is None for name in ("breaks", "harmonics", *LABELS))
    if is_auto(keywords["season"]) or not (is_plain and in_rows and batching.serves(solver)):
        return
    try:
        stack = given.stack()
    except (ValueError, TypeError):  # each series then tells what is wrong with it
        return
    wanted = batching.Wanted(solver, int(options.min_size or 0) or None, waves.periods(keywords["season"]))
    for numbers, fitted, model in batching.solve(stack, wanted, fewest):
        has_rows = fitted.n > 0
        table = tables.of_stack(numbers, fitted, stack, model)
        yield numbers[has_rows], table, int((stack.lengths[numbers] - fitted.n)[has_rows].sum())
        if not has_rows.all():
            empty = numbers[~has_rows]
            yield empty, tables.of_errors(empty, stack.lengths[empty], no_usable_rows), 0
