"""`fit`: segmented regression in the user's units."""

import dataclasses
import warnings
from typing import Any

import pandas as pd

from vega_jax._api.fit_result import Fit
from vega_jax._api.options import Options, checked
from vega_jax._api.shared_results import wrapped
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.streams import Key
from vega_jax._regression.model import Unchecked
from vega_jax._series.columns import FILL_OR_REMOVE
from vega_jax._series.task import Task


def fit(
    x: Any,
    y: Any = None,
    segments: int | str = "auto",
    *,
    max_segments: int | None = None,
    penalty: float | None = None,
    min_size: float | None = None,
    change: str = "mean",
    degree: int = 1,
    continuous: bool = False,
    covariates: Any = None,
    fixed_covariates: Any = None,
    season: Any = None,
    harmonics: Any = None,
    weights: Any = None,
    subject: Any = None,
    time: Any = None,
    groups: Any = None,
    control: Any = None,
    family: str = "gaussian",
    exposure: Any = None,
    trials: Any = None,
    tau: float = 0.5,
    delta: float | None = None,
    breaks: Any = None,
    flat: Any = (),
    criterion: str = "auto",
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
    """Fit y to x in segments. Rows with a missing value are dropped, with a warning.

    Args:
        x: Numbers, dates or durations, in any order. Dates give slopes per day, and intercepts at the first date;
            durations give slopes per second. Given alone, a pandas Series: its index is x, and its values are y.
        y: Numbers; or several columns of them, for responses that share their breaks.
        segments: How many; 1 means no break. "auto" takes the best `criterion` up to `max_segments`.
        max_segments: A cap on the segments that are chosen. By default there is none.
        penalty: Minimise the loss plus this for each break, in the units of `Fit.loss`. It takes any number of breaks.
        min_size: The fewest rows in a segment, or their share, such as 0.15. By default 5 rows for each group, or 4
            for least-squares levels; fewer under 30 rows.
        change: What breaks: the "mean", the "variance" about one mean, or "both". See `Fit.scales`.
        degree: Of each segment's polynomial in x, from 0 (level shifts) to 3.
        continuous: Join the segments at knots, which may lie between observations.
        covariates: Columns whose coefficients change at each break.
        fixed_covariates: Columns whose coefficients do not.
        season: A period in the units of x (or of `time`), or several, as effects that do not break; "auto" finds them.
        harmonics: How many pairs of a sine and a cosine each season has. By default, one effect at each step of a
            cycle of up to 31 steps, and six pairs for a longer one.
        weights: Inverse variances.
        subject: A label for each row, where the rows of one patient, tree or plot are not independent.
        time: When each row was observed, if the noise is correlated in that order and not in x's. False says that
            the rows have no order.
        groups: A label for each row. Each group has its own coefficients, and all share the breaks.
        control: The group that `Fit.changes` and `Fit.effect` compare the others with.
        family: The loss: "gaussian" for least squares, "poisson", "negative_binomial", "binomial", "gamma",
            "quantile" or "huber".
        exposure: For "poisson" and "negative_binomial": what each count is a rate of, such as a population.
        trials: For "binomial": each row's total, of which y counts the successes. By default, 1.
        tau: For "quantile": which one.
        delta: For "huber": the residual from which the loss is linear. By default, 1.345 times the noise's size.
        breaks: Known places, as `breakpoints` gives them. A larger `segments` searches for the rest.
        flat: The segments with a slope of 0, counted from 0; -1 is the last.
        criterion: "auto" reports the breaks that stand out from the noise or from the plot, and sets isolated
            outliers aside. "bic", "mdl", "lwz" and "aic" are formulas.
        errors: "auto" allows for serial correlation, drifting variance and heavy tails; "iid" is the paper's.
        method: "vega", or "exact" for dynamic programming where the segments are not tied together.
        fitness: How the GA scores candidates: "moments" (the choice of "auto") or "masked".
        algorithm: The GA, such as `Vega()`. Giving one runs it, even where an exact search would be quicker.
        max_generations: The GA's budget.
        restarts: The most searches, where none proves its answer. They stop once 40% of them agree.
        refine: Improve the GA's answer by exact moves. False is the bare GA.
        key: An integer or a JAX key.
        progress: Show a bar on standard error.

    Returns:
        A `Fit`. With several responses its arrays gain a last axis for them, and `responses` has a `Fit` for each.

    Raises:
        ValueError: If a column or an option is not valid, two options do not go together, or the rows are too few for
            the segments. The message names the fix.

    References:
        Bai and Perron (1998), Econometrica 66, for least squares with several breaks. Zou, Cai and Ma, "Voronoi-Elitism
        Genetic Algorithm: A Generic Derivative-Free Routine With Theory and Implementation for Statistical
        Optimization".

    Example:
        >>> nile = vj.datasets.load_nile()
        >>> fit = vj.fit(nile.year, nile.volume, degree=0)
        >>> fit.breakpoints, fit.jumps.round()
        (array([1899.]), array([-248.]))
    """
    options = checked(dict(locals()))
    columns = Unchecked(*x_and_y(x, y), weights, covariates, fixed_covariates, exposure, trials, subject, time, groups)
    task = options.task_of_columns(columns, season)
    if dropped := task.series.dropped():
        warnings.warn(f"{dropped}; {FILL_OR_REMOVE}", stacklevel=2)
    return fit_tasks([task], options, progress)[0]


def x_and_y(x: Any, y: Any) -> tuple[Any, Any]:
    """As given, or the index and the values of a pandas column that is given alone."""
    is_column = isinstance(x, pd.Series) or (isinstance(x, pd.DataFrame) and x.shape[1] == 1)
    if is_column and isinstance(y, int | str):
        raise ValueError(f"the second argument is y, not {y!r}; with a Series alone, name it, as in segments={y!r}")
    if y is not None:
        return x, y
    if is_column and x.index.nlevels > 1:
        raise ValueError("the index has several levels, and x is one; use reset_index(), and give x, y and any groups")
    if not is_column:
        raise ValueError(
            "y is missing; give x and y, or one pandas Series whose index is x. For many series use fit_many"
        )
    return x.index, x.squeeze("columns") if isinstance(x, pd.DataFrame) else x


def with_defaults(segments: int | str, keywords: dict[str, Any]) -> dict[str, Any]:
    """`segments` and all of `fit`'s keywords, for a call that passes them on."""
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(set(keywords) - set(defaults)):
        raise TypeError(f"unknown option {unknown[0]!r}; the options are those of fit: {', '.join(defaults)}")
    return defaults | keywords | {"segments": segments}


def fit_tasks(tasks: list[Task], options: Options, progress: bool = False) -> list[Fit]:
    """Solve all the tasks together."""
    solver = options.solver(progress)
    probe = solver.with_shorter_segments if options.min_size is None else None
    return [wrapped(dataclasses.replace(estimate, probe=probe), options) for estimate in solver.estimates(tasks)]
