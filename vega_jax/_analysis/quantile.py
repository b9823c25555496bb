"""`quantile_regression`: the paper's other application."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import optimize

from vega_jax._analysis.axis import Vector, as_numbers
from vega_jax._analysis.series import check_aligned, named_columns, of_length, stacked
from vega_jax._analysis.task import host_stream
from vega_jax._optimize.minimize import minimize
from vega_jax._optimize.streams import Key, Stream
from vega_jax._regression import quantiles

Matrix = Float[np.ndarray, "columns n"]


@dataclasses.dataclass(frozen=True, eq=False)
class QuantileFit:
    """With groups, `coefficients` has a row, and `tau` an entry, for each of `groups`."""

    coefficients: Float[np.ndarray, "*groups p"]  # the intercept first
    tau: Any
    loss: float  # the check loss, summed over rows and weighted groups
    names: list[str]
    groups: list[Any] | None

    def to_frame(self) -> pd.DataFrame:
        """A row for each group: τ and the coefficients."""
        return pd.DataFrame(
            np.column_stack([np.atleast_1d(self.tau), np.atleast_2d(self.coefficients)]),
            self.groups,
            ["tau", *self.names],
        )


@dataclasses.dataclass(frozen=True)
class _Check:
    """One group's check function: its weights at a τ, and the τ that it may take."""

    bounds: tuple[float, float]
    pair: tuple[Callable[[float], Any], Callable[[float], Any]] | None

    def weights(self, tau: float) -> np.ndarray:
        weights = np.array([float(function(tau)) for function in self.pair] if self.pair else [tau, 1 - tau])
        if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
            raise ValueError(
                f"f and g must be finite, not negative and not both 0, but at tau={tau:g} they are {weights}"
            )
        return weights

    def menu(self) -> tuple[Vector, np.ndarray | None]:
        """The τ that the GA chooses among, and their weights; None where the likelihood gives τ."""
        taus = np.unique(np.linspace(*self.bounds, 257))
        return taus, np.array([self.weights(tau) for tau in taus]) if self.pair or len(taus) == 1 else None

    def best_tau(self, sizes: np.ndarray, taus: Vector, menu: np.ndarray | None) -> float:
        if menu is None:
            return float(quantiles.laplace_tau(np, sizes, self.bounds))
        at = int((menu @ sizes).argmin())
        near = taus[max(at - 1, 0)], taus[min(at + 1, len(taus) - 1)]
        found = optimize.minimize_scalar(lambda tau: self.weights(tau) @ sizes, bounds=near, options={"xatol": 1e-10})
        return float(found.x if found.fun < menu[at] @ sizes else taus[at])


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
    """Regress the τ quantile of y on the columns of X. Rows with a missing value are dropped, with a warning.

    `tau` is a number, one for each group, or "estimate" for the asymmetric Laplace likelihood's. `groups` is a
    label or a set of labels for each row, an (n, groups) boolean array, or a list or dict of masks or of row
    positions; groups may overlap, and each has its own coefficients. `f(tau)` and `g(tau)` replace τ and 1 - τ
    as the weights of positive and negative residuals; to estimate τ with them, give `tau_bounds`.
    `refine` finishes the GA's answer exactly, by a linear program on the rows nearest to it.
    """
    check_aligned(X, y, groups)
    values, stream = as_numbers("y", y), host_stream(key)
    columns = named_columns("X", X, len(values))
    if not columns and not intercept:
        raise ValueError("X has no columns and intercept is False, so there is nothing to fit")
    design, members = stacked(columns, len(values)), _members(groups, len(values))
    importance = np.ones(len(members)) if group_weights is None else _per_group("group_weights", group_weights, members)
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
        warnings.warn(f"dropped {(~usable).sum()} of {len(values)} rows with a missing value", stacklevel=2)
    fits = [
        _fit(design[:, rows & usable], values[rows & usable], intercept, check, stream, refine)
        for rows, check in zip(members.values(), checks)
    ]
    coefficients, taus, losses = map(np.array, zip(*fits))
    names, loss = ["intercept"] * bool(intercept) + list(columns), float(importance @ losses)
    if groups is None:
        return QuantileFit(coefficients[0], float(taus[0]), loss, names, None)
    return QuantileFit(coefficients, taus, loss, names, list(members))


def _members(groups: Any, n: int) -> dict[Any, Bool[np.ndarray, " n"]]:
    """Each group's rows."""
    if groups is None:
        return {0: np.ones(n, bool)}
    if isinstance(groups, pd.DataFrame | Mapping):
        return {name: _mask(rows, n) for name, rows in groups.items()}
    if len(groups) != n:
        return {i: _mask(rows, n) for i, rows in enumerate(groups)}
    if getattr(groups, "ndim", 1) == 2 or all(np.asarray(row).dtype == bool and np.ndim(row) for row in groups):
        return {i: _mask(rows, n) for i, rows in enumerate(np.asarray(groups).T)}
    labels = groups.tolist() if hasattr(groups, "tolist") else groups
    sets = [
        set(row) if isinstance(row, set | frozenset | list | tuple) else set() if pd.isna(row) else {row}
        for row in labels
    ]
    return {name: np.array([name in own for own in sets]) for name in sorted(set().union(*sets))}


def _mask(rows: Any, n: int) -> Bool[np.ndarray, " n"]:
    rows = np.asarray(rows)
    if rows.shape == (n,) and np.isin(rows, (0, 1)).all():
        return rows.astype(bool)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < n)).all():
        raise ValueError(
            f"groups must be {n} labels, or for each group a mask of {n} rows or positions from 0 to {n - 1}"
        )
    return np.isin(np.arange(n), rows)


def _per_group(name: str, values: Any, members: dict[Any, Any]) -> Vector:
    if isinstance(values, Mapping):
        values = [values.get(group) for group in members]
    if np.ndim(values) == 1 and len(values) != len(members):
        raise ValueError(f"{name} has {len(values)} values; give one for each of the {len(members)} groups")
    return of_length(name, np.broadcast_to(values, len(members)), len(members))


def _checks(tau: Any, members: dict[Any, Any], f: Any, g: Any, bounds: Any) -> list[_Check]:
    if (f is None) != (g is None):
        raise ValueError("give both f and g, or neither")
    pair = None if f is None else (f, g)
    if not isinstance(tau, str):
        taus = _per_group("tau", tau, members)
        if bounds is not None:
            raise ValueError('tau_bounds has no meaning for a given tau; use tau="estimate"')
        if not (np.isfinite(taus) if pair else (taus > 0) & (taus < 1)).all():
            raise ValueError(f"tau must lie strictly between 0 and 1, not {tau!r}")
        return [_Check((value, value), pair) for value in taus]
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
    return [_Check(bounds, pair)] * len(members)


def _fit(
    X: Matrix, y: Vector, intercept: bool, check: _Check, stream: Stream, refine: bool
) -> tuple[Vector, float, float]:
    """Search in coordinates where the columns are orthonormal and least squares is at 0."""
    n, centres = len(y), X.mean(1) * bool(intercept)
    design = np.vstack([np.ones((int(intercept), n)), X - centres[:, None]])
    units = np.where((sizes := np.abs(design).max(1)) > 0, sizes, 1)
    left, singular, right = np.linalg.svd(design / units[:, None], full_matrices=False)
    rank = max(int((singular > 1e-12 * singular[0]).sum()), 1)
    white, back = (
        right[:rank] * n**0.5,
        left[:, :rank] / np.maximum(singular[:rank], 1e-300) * n**0.5 / units[:, None],
    )
    start = white @ y / n
    unit = np.abs(y - start @ white).max() or 1.0
    target, (taus, menu), spare = ((y - start @ white) / unit, check.menu(), max(1 << (n - 1).bit_length(), 256) - n)
    with jax.enable_x64():
        args = (np.pad(white, [(0, 0), (0, spare)]), np.pad(target, (0, spare)), menu, np.array(check.bounds, float))
        box = np.full(rank, 2.0)
        beta = np.asarray(
            minimize(quantiles.loss, -box, box, stream, args, quantiles.weights, max_generations=400 + 100 * rank).x
        )
    tau = check.best_tau(quantiles.sums(np, target - beta @ white), taus, menu)
    for _ in range(50 * bool(refine)):
        beta, before = beta + _exact_step(white, target - beta @ white, check.weights(tau)), tau
        if abs((tau := check.best_tau(quantiles.sums(np, target - beta @ white), taus, menu)) - before) < 1e-9:
            break
    coefficients = back @ (start + unit * beta)
    coefficients[0] -= coefficients[int(intercept) :] @ centres
    return coefficients, tau, unit * check.weights(tau) @ quantiles.sums(np, target - beta @ white)


def _exact_step(design: Matrix, residuals: Vector, weights: np.ndarray) -> Vector:
    """The step to the optimum, by the dual linear program. Far rows are held on their side, as long as they stay."""
    up, down = weights / weights.sum()
    order, unit = np.argsort(np.abs(residuals)), np.quantile(np.abs(residuals), 0.9) or 1.0
    count = 100 + 20 * len(design)
    while True:
        near, far = order[:count], order[count:]
        pull = design[:, far] @ np.where(residuals[far] > 0, up, -down)
        dual = optimize.linprog(-residuals[near] / unit, A_eq=design[:, near], b_eq=-pull, bounds=(-down, up))
        step = -unit * dual.eqlin.marginals if dual.success else np.zeros(len(design))
        if not far.size or (dual.success and ((residuals[far] > 0) == (residuals[far] > step @ design[:, far])).all()):
            return step
        count *= 4
