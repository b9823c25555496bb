"""`fit`: segmented regression in the user's units."""

import warnings
from typing import Any

from vega_jax._api.fit_result import Fit
from vega_jax._api.options import Options
from vega_jax._inference.criteria import Selection
from vega_jax._inference.estimate import best_of
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.streams import Key, host_stream
from vega_jax._regression import waves
from vega_jax._regression.settings import Settings
from vega_jax._series.series import series_of
from vega_jax._series.task import Task
from vega_jax._solving.best_curves import best_curves


def fit(
    x: Any,
    y: Any,
    segments: int | str = "auto",
    *,
    max_segments: int = 10,
    min_size: int | None = None,
    degree: int = 1,
    continuous: bool = False,
    covariates: Any = None,
    fixed_covariates: Any = None,
    season: Any = None,
    weights: Any = None,
    criterion: str = "bic",
    errors: str = "auto",
    method: str = "vega",
    fitness: str = "auto",
    algorithm: Algorithm | None = None,
    max_generations: int | None = None,
    restarts: int = 5,
    refine: bool = True,
    key: Key = 0,
    progress: bool = False,
) -> Fit:
    """Fit y to x in segments, by least squares. Rows with a missing value are dropped, with a warning.

    Args:
        x: Numbers or dates, in any order. Dates give slopes per day, and intercepts at the first date.
        y: Numbers.
        segments: How many; 1 means no break. "auto" takes the best `criterion` up to `max_segments`.
        min_size: The fewest rows in a segment: by default 2% of them, and at least 5.
        degree: Of each segment's polynomial in x, from 0 (level shifts) to 3.
        continuous: Join the segments at knots, which may lie between observations.
        covariates: Columns whose coefficients change at each break.
        fixed_covariates: Columns whose coefficients do not.
        season: A period in x's units, or several, as effects that do not break.
        weights: Inverse variances.
        criterion: "bic", "mdl", "lwz" or "aic".
        errors: "auto" allows for serial correlation, drifting variance and heavy tails; "iid" is the paper's.
        method: "vega", or "exact" for dynamic programming where the segments are not tied together.
        fitness: How the GA scores candidates: "moments" (the choice of "auto") or "masked".
        algorithm: The GA. With `max_generations` and `restarts`, it sets the search's budget.
        refine: Improve the GA's answer by exact moves. False is the bare GA.
        key: An integer or a JAX key.
        progress: Show a bar on standard error.
    """
    settings = Settings(degree, continuous, method, fitness, algorithm, max_generations, restarts, refine)
    options = Options(settings, Selection(segments, max_segments, criterion, errors), min_size, host_stream(key))
    task = options.task(series_of(x, y, weights, covariates, fixed_covariates, waves.periods(season)))
    if dropped := task.series.dropped():
        warnings.warn(dropped, stacklevel=2)
    return fit_tasks([task], options, progress)[0]


def with_defaults(segments: int | str, keywords: dict[str, Any]) -> dict[str, Any]:
    """`segments` and all of `fit`'s keywords, for a call that passes them on."""
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(set(keywords) - set(defaults)):
        raise TypeError(f"unknown option {unknown[0]!r}; the options are those of fit: {', '.join(defaults)}")
    return defaults | keywords | {"segments": segments}


def fit_tasks(tasks: list[Task], options: Options, progress: bool = False) -> list[Fit]:
    """Search all the tasks together, and choose each one's number of segments."""
    found = best_curves(tasks, options.settings, options.stream, progress)
    return [Fit(best_of(task, options.selection, curves), options) for task, curves in zip(tasks, found)]
