"""`quantile_regression`: the paper's other application."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from vega_jax._optimize.streams import Key, host_stream
from vega_jax._series.columns import FILL_OR_REMOVE, as_named, as_numbers, check_aligned, labelled, levels_of, stacked
from vega_jax._series.groups import members_of, per_group
from vega_jax._solving import quantile_fit
from vega_jax._solving.quantile_fit import Check


@dataclasses.dataclass(frozen=True, eq=False)
class QuantileFit:
    """The result of `quantile_regression`.

    Attributes:
        coefficients: The intercept first. With groups, a row for each.
        tau: The quantile. With groups, one for each.
        loss: The check loss, summed over the rows and the weighted groups.
        names: Those of the coefficients.
        groups: Their labels, or None.

    Example:
        >>> engel = vj.datasets.load_engel()
        >>> vj.quantile_regression(engel.income, engel.foodexp).names
        ['intercept', 'income']
    """

    coefficients: Float[np.ndarray, "*groups p"]
    tau: Any
    loss: float
    names: list[str]
    groups: list[Any] | None

    def to_frame(self) -> pd.DataFrame:
        """The fit as a table.

        Returns:
            A row for each group, with `tau` and the coefficients.

        Example:
            >>> engel = vj.datasets.load_engel()
            >>> vj.quantile_regression(engel.income, engel.foodexp).to_frame().round(2)
               tau  intercept  income
            0  0.5      81.48    0.56
        """
        return pd.DataFrame(
            np.column_stack([np.atleast_1d(self.tau), np.atleast_2d(self.coefficients)]),
            self.groups,
            ["tau", *self.names],
        )


def quantile_regression(
    X: Any,
    y: Any,
    tau: Any = 0.5,
    intercept: bool = True,
    groups: Any = None,
    group_weights: Any = None,
    key: Key = 0,
    *,
    f: Callable[[float], Any] | None = None,
    g: Callable[[float], Any] | None = None,
    tau_bounds: tuple[float, float] | None = None,
    refine: bool = True,
) -> QuantileFit:
    """Regress a quantile of y on the columns of X, with no breaks. Rows with a missing value are dropped, with a
    warning.

    Args:
        X: A table, a dict of columns, one column or an (n, columns) array.
        y: Numbers.
        tau: The quantile, between 0 and 1; one for each group; or "estimate", for the asymmetric Laplace likelihood's.
        intercept: Whether to add one.
        groups: A label or a set of labels for each row, an (n, groups) boolean array, or a list or dict of masks or of
            row positions. Groups may overlap, and each has its own coefficients.
        group_weights: What each group's loss counts for in `loss`; by default 1.
        key: An integer or a JAX key. The same key gives the same answer.
        f, g: Functions of τ that replace τ and 1 - τ as the weights of positive and negative residuals.
        tau_bounds: The least and the greatest τ to estimate. It is needed with `f` and `g`.
        refine: Finish the GA's answer exactly, by a linear program on the rows nearest to it.

    Returns:
        A `QuantileFit`.

    Raises:
        ValueError: If a column, a group or `tau` is not valid.

    References:
        Koenker and Bassett (1978), Econometrica 46.

    Example:
        >>> engel = vj.datasets.load_engel()
        >>> vj.quantile_regression(engel.income, engel.foodexp, tau=0.9).coefficients.round(2)
        array([67.35,  0.69])
    """
    check_aligned(X, y, groups)
    values = as_numbers("y", y)
    stream = host_stream(key)
    given = labelled("X", X, len(values))
    columns = as_named("X", given, len(values), levels_of(given), with_first=not intercept)
    if not columns and not intercept:
        raise ValueError("X has no columns and intercept is False, so there is nothing to fit")
    design = stacked(columns, len(values))
    members = members_of(groups, len(values))
    importance = np.ones(len(members)) if group_weights is None else per_group("group_weights", group_weights, members)
    if not (importance >= 0).all() or not importance.any():
        raise ValueError("group_weights must be 0 or more, and not all zero")
    checks = _checks(tau, members, f, g, tau_bounds)
    usable = ~np.isnan(values + design.sum(0))
    for name, rows in members.items():
        if (count := (rows & usable).sum()) < len(columns) + intercept:
            where = "the data have" if groups is None else f"group {name!r} has"
            raise ValueError(
                f"{where} {count} usable rows, fewer than the {len(columns) + intercept} coefficients; give more rows"
            )
    if not usable.all():
        warnings.warn(
            f"dropped {(~usable).sum()} of {len(values)} rows with a missing value; {FILL_OR_REMOVE}", stacklevel=2
        )
    fits = [
        quantile_fit.solve(design[:, rows & usable], values[rows & usable], intercept, check, stream, refine)
        for rows, check in zip(members.values(), checks)
    ]
    coefficients, taus, losses = map(np.array, zip(*fits))
    names = ["intercept", *columns] if intercept else list(columns)
    loss = float(importance @ losses)
    if groups is None:
        return QuantileFit(coefficients[0], float(taus[0]), loss, names, None)
    return QuantileFit(coefficients, taus, loss, names, list(members))


def _checks(tau: Any, members: dict[Any, Any], f: Any, g: Any, bounds: Any) -> list[Check]:
    if (f is None) != (g is None):
        raise ValueError("give both f and g, or neither")
    pair = None if f is None else (f, g)
    if not isinstance(tau, str):
        taus = per_group("tau", tau, members)
        if bounds is not None:
            raise ValueError('tau_bounds has no meaning for a given tau; use tau="estimate"')
        if not (np.isfinite(taus) if pair else (taus > 0) & (taus < 1)).all():
            raise ValueError(f"tau must lie strictly between 0 and 1, not {tau!r}")
        return [Check((value, value), pair) for value in taus]
    if tau != "estimate":
        raise ValueError(f'tau must be a number between 0 and 1, or "estimate", not {tau!r}')
    if pair and bounds is None:
        raise ValueError("with f and g the loss may fall for ever as tau runs off; give tau_bounds=(low, high)")
    bounds = (0.001, 0.999) if bounds is None else tuple(bounds)
    least, most = (-np.inf, np.inf) if pair else (0, 1)
    if (
        len(bounds) != 2
        or not all(isinstance(b, numbers.Real) for b in bounds)
        or not least < bounds[0] <= bounds[1] < most
    ):
        raise ValueError(f"tau_bounds must be (low, high), strictly between {least} and {most}, not {bounds!r}")
    return [Check(bounds, pair)] * len(members)
