"""`joinpoint`: trends in rates, as the National Cancer Institute's program reports them."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vega_jax._api.fit import fit_tasks, with_defaults
from vega_jax._api.fit_result import Fit
from vega_jax._api.options import Options, checked
from vega_jax._inference.selection import joinpoint as formulas
from vega_jax._optimize.streams import Key
from vega_jax._regression.model import Unchecked
from vega_jax._series import labels
from vega_jax._series.columns import FILL_OR_REMOVE, as_numbers, check_aligned, name_of, of_length, refuse_rows
from vega_jax._series.containers import as_pandas
from vega_jax._series.intake import series_of
from vega_jax._series.task import Task


def joinpoint(
    year: Any,
    rate: Any,
    standard_errors: Any = None,
    segments: int | str = "auto",
    *,
    max_segments: int = formulas.MOST_SEGMENTS,
    key: Key = 0,
) -> Fit:
    """Fit the model of the National Cancer Institute's Joinpoint program: joined lines in ln(rate).

    Knots lie on observed years, with two rows between them and beyond the outer ones.

    Args:
        year: Years or dates, one for each rate.
        rate: Positive numbers.
        standard_errors: Those of the rates. Rows are then weighted by (rate / standard error)².
        segments: How many. "auto" chooses by weighted BIC, with at most a knot for every five rows after the first two.
        max_segments: A cap on those that are chosen.
        key: An integer or a JAX key. The same key gives the same answer.

    Returns:
        A `Fit` of ln(rate). `Fit.percent_change` gives its slopes as annual percent changes.

    Raises:
        ValueError: If a rate or its error is not positive, a year has two rates, or the rows are too few.

    References:
        Kim et al. (2023), for weighted BIC.

    Example:
        >>> prices = vj.datasets.load_macrodata().query("date.dt.month == 1")
        >>> vj.joinpoint(prices.date.dt.year, prices.cpi, segments=3).percent_change().estimate.round(1).tolist()
        [2.6, 8.3, 2.9, 4.2]
    """
    options = options_for(segments, max_segments, key)
    task = task_for(options, Unchecked(year, rate, standard_errors, None, None))
    if dropped := task.series.dropped():
        warnings.warn(f"{dropped}; {FILL_OR_REMOVE}", stacklevel=2)
    return fit_tasks([task], options)[0]


def options_for(segments: int | str, max_segments: int, key: Key) -> Options:
    """Those of `fit` that make its model Joinpoint's."""
    own = {"continuous": True, "min_size": formulas.MIN_SIZE, "criterion": "wbic", "max_segments": max_segments}
    return checked(with_defaults(segments, own | {"key": key}) | {"on_rows": True})


def task_for(options: Options, columns: Unchecked) -> Task:
    """The task of rates, whose standard errors stand in the place of weights."""
    year, rate, errors = columns[:3]
    check_aligned(year, rate, errors)
    rates = as_numbers("rate", rate)
    weights = None
    refuse_rows(rates <= 0, rate, "rate is 0 or less, and has no logarithm,", 'drop it, or fit counts as "poisson"')
    if errors is not None:
        sizes = of_length("standard_errors", errors, len(rates))
        refuse_rows(sizes <= 0, errors, "standard_errors is 0 or less", "correct it, or set it to NaN to drop that row")
        weights = (rates / sizes) ** 2
    name = f"ln({name_of(as_pandas(rate), 'rate')})"
    series = dataclasses.replace(series_of(year, np.log(rates), weights), name=name)
    if series.axis.elapsed:
        raise ValueError("joinpoint gives annual changes, so year must hold years or dates, and not elapsed time")
    if (repeated := series.x[1:][np.diff(series.x) == 0]).size:
        raise ValueError(f"{labels.places(series, repeated)[0]} has two rates; give one a year, or split the groups")
    task = options.task(series)
    if formulas.degrees_of_freedom(series.n, task.most) < 1:
        raise ValueError(
            f"{series.n} rows leave nothing to judge {task.most} segments by; give more, or lower segments"
        )
    return task
