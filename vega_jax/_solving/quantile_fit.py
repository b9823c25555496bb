"""One quantile regression: the GA searches β, and a linear program finishes it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import optimize

from vega_jax._families import quantile
from vega_jax._optimize.minimize import minimize
from vega_jax._optimize.streams import Stream
from vega_jax._regression.fences import first_fences
from vega_jax._series.columns import Vector
from vega_jax._solving import quantile_loss

Matrix = Float[np.ndarray, "columns n"]

_MOST_EXACT_STEPS = 50


@dataclasses.dataclass(frozen=True)
class Check:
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
            return float(quantile_loss.laplace_tau(np, sizes, self.bounds))
        at = int((menu @ sizes).argmin())
        near = taus[max(at - 1, 0)], taus[min(at + 1, len(taus) - 1)]
        found = optimize.minimize_scalar(lambda tau: self.weights(tau) @ sizes, bounds=near, options={"xatol": 1e-10})
        return float(found.x if found.fun < menu[at] @ sizes else taus[at])


def solve(
    X: Matrix, y: Vector, intercept: bool, check: Check, stream: Stream, refine: bool
) -> tuple[Vector, float, float]:
    """β, τ and the loss."""
    fences = first_fences(np, y, np.ones(len(y), bool))
    family = quantile.FAMILY
    while True:
        clipped = fences.clip(np, y)
        beta, tau, loss = _solve(X, clipped, quantile_loss.sums(np, y - clipped), intercept, check, stream, refine)
        fitted = beta[int(intercept) :] @ X + intercept * beta[0]
        wider = fences.widened(np, y, fences.followed(np, family, y, fitted, tau))
        if wider.reach == fences.reach:
            return beta, tau, loss
        fences = wider


def _solve(
    X: Matrix, y: Vector, excess: quantile_loss.Sums, intercept: bool, check: Check, stream: Stream, refine: bool
) -> tuple[Vector, float, float]:
    """The search is in coordinates where the columns are orthonormal and least squares is at 0."""
    n = len(y)
    centres = X.mean(1) if intercept else np.zeros(len(X))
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
    target = (y - start @ white) / unit
    taus, menu = check.menu()
    spare = max(1 << (n - 1).bit_length(), 256) - n
    with jax.enable_x64():
        args = (np.pad(white, [(0, 0), (0, spare)]), np.pad(target, (0, spare)), menu, np.array(check.bounds, float))
        box = np.full(rank, 2.0)
        beta = np.asarray(
            minimize(
                quantile_loss.loss, -box, box, stream, args, quantile_loss.weights, max_generations=400 + 100 * rank
            ).x
        )

    def sizes_at(beta: Vector) -> quantile_loss.Sums:
        return quantile_loss.sums(np, target - beta @ white) + excess / unit

    tau = check.best_tau(sizes_at(beta), taus, menu)
    for _ in range(_MOST_EXACT_STEPS if refine else 0):
        beta = beta + _exact_step(white, target - beta @ white, check.weights(tau))
        before = tau
        if abs((tau := check.best_tau(sizes_at(beta), taus, menu)) - before) < 1e-9:
            break
    coefficients = back @ (start + unit * beta)
    coefficients[0] -= coefficients[int(intercept) :] @ centres
    return coefficients, tau, unit * check.weights(tau) @ sizes_at(beta)


def _exact_step(design: Matrix, residuals: Vector, weights: np.ndarray) -> Vector:
    """The step to the optimum, by the dual linear program. Far rows are held on their side, as long as they stay."""
    up, down = weights / weights.sum()
    order = np.argsort(np.abs(residuals))
    unit = np.quantile(np.abs(residuals), 0.9) or 1.0
    count = 100 + 20 * len(design)
    while True:
        near, far = order[:count], order[count:]
        pull = design[:, far] @ np.where(residuals[far] > 0, up, -down)
        dual = optimize.linprog(-residuals[near] / unit, A_eq=design[:, near], b_eq=-pull, bounds=(-down, up))
        step = -unit * dual.eqlin.marginals if dual.success else np.zeros(len(design))
        if not far.size or (dual.success and ((residuals[far] > 0) == (residuals[far] > step @ design[:, far])).all()):
            return step
        count *= 4
