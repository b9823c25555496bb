"""Between the user's units and those of a kernel, where values are near 1. `xp` is `jax.numpy` or `numpy`."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from vega_jax._families._base import Family
from vega_jax._regression.model import Columns, Model


class Scale(NamedTuple):
    """Units are powers of two, so that dividing by them is exact."""

    x_centre: Float[Any, ""]
    x_unit: Float[Any, ""]
    weight_unit: Float[Any, ""]
    centres: Float[Any, " columns"]  # of y, the covariates, and the fixed covariates
    units: Float[Any, " columns"]

    @property
    def y_unit(self) -> Float[Any, ""]:
        return self.units[0]

    def apply(self, xp: Any, given: Columns) -> Columns:
        """The same columns, in the kernel's units."""
        x, y, weights, covariates, fixed = given
        values = (xp.concatenate([y[None], covariates, fixed]) - self.centres[:, None]) / self.units[:, None]
        split = 1 + len(covariates)
        return Columns(
            (x - self.x_centre) / self.x_unit, values[0], weights / self.weight_unit, values[1:split], values[split:]
        )

    def restore(
        self, xp: Any, model: Model, coefficients: Float[Any, "*batch segments p"], fixed: Float[Any, "*batch f"]
    ) -> tuple[Any, Any]:
        """A kernel's coefficients in the user's units, still about each segment's origin."""
        split = 1 + model.covariates
        fixed = fixed * xp.broadcast_to(self.y_unit / self.units[split:], fixed.shape)
        own = {}
        for i, (factor, power) in enumerate(model.terms):
            unit = self.units[factor] if factor else 1
            own[factor, power] = coefficients[..., i] * self.y_unit / unit / self.x_unit**power
        for factor, power in model.terms:
            if factor:
                own[0, power] = own[0, power] - self.centres[factor] * own[factor, power]
        at_centres = (fixed * xp.broadcast_to(self.centres[split:], fixed.shape)).sum(-1)
        own[0, 0] = own[0, 0] + self.centres[0] - at_centres[..., None]
        return xp.stack(list(own.values()), -1), fixed

    def tuning(self, family: Family, given: Any) -> Any:
        """A family's own number for a kernel, from the user's τ or δ."""
        return family.scaled_tuning(given, self.y_unit, self.weight_unit)

    def restore_tuning(self, family: Family, own: Any) -> Any:
        """A kernel's τ or δ in the user's units."""
        return own / self.tuning(family, 1.0)

    def restore_loss(self, rss: Any, power: int = 2) -> Any:
        """A kernel's loss in the user's units, given the power of y in it."""
        return rss * self.y_unit * self.weight_unit * self.y_unit ** (power - 1)


def power_of_two(xp: Any, size: Any) -> Any:
    """The largest that is no larger."""
    return xp.ldexp(xp.ones_like(size), xp.frexp(size)[1] - 1)


def find_scale(xp: Any, given: Columns, centred: bool = True) -> Scale:
    """The scale of sorted, unpadded columns. Unless `centred`, y stays as it is."""
    x, y, weights, covariates, fixed = given
    unit = functools.partial(power_of_two, xp)
    values = xp.concatenate([y[None], covariates, fixed])
    real = weights[None] > 0
    low, high = values.min(1, where=real, initial=np.inf), values.max(1, where=real, initial=-np.inf)
    centres = xp.clip((values * (weights / weights.sum())[None]).sum(1), low, high)
    kept = (not centred) & (np.arange(len(values)) == 0)
    centres, units = xp.where(kept, 0, centres), xp.where(kept, 1, unit(high - low))
    return Scale(xp.clip(0 * x[0], x[0], x[-1]), unit(x[-1] - x[0]), unit(weights.max()), centres, units)


def moved(xp: Any, model: Model, coefficients: Float[Any, "*batch p"], shift: Float[Any, "*batch"]) -> Any:
    """The same polynomials, about an origin that is `shift` further along x."""
    terms = model.terms

    def coefficient(factor: int, power: int) -> Any:
        higher = [(i, high) for i, (other, high) in enumerate(terms) if other == factor and high >= power]
        return sum(math.comb(high, power) * coefficients[..., i] * shift ** (high - power) for i, high in higher)

    return xp.stack([coefficient(*term) for term in terms], -1)


def slopes(model: Model, coefficients: Float[Any, "*batch p"]) -> Float[Any, "*batch"]:
    """The coefficient of x; 0 for a level."""
    return coefficients[..., 1] if model.degree else coefficients[..., 0] - coefficients[..., 0]
