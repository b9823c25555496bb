"""Any family's loss with any number of segments. A row has only its own segment's columns, and the fixed ones.

So a step of least squares solves each segment alone, or a tridiagonal system for joined lines, and then a small one
for the fixed coefficients.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._families._base import Robust
from vega_jax._partition.problem import longest, look_up
from vega_jax._regression import lstsq
from vega_jax._regression.costs import convex
from vega_jax._regression.costs.convex import Incumbent, Linear, Rows, Rowwise
from vega_jax._regression.costs.interface import Additive, Cost
from vega_jax._regression.lstsq import dot, ratio
from vega_jax._regression.model import Data, Model, Partition, Theta, columns, edges, segment_of_rows

_COLLINEAR = 1e-13  # of a column's size, which rounding alone may leave of it
_LEEWAY = 1e-4  # of the loss, by which the fit of a candidate may miss its optimum


def knots(x: Rows, bounds: Int[Array, " segments+1"], shares: Float[Array, " breaks"]) -> Float[Array, " segments+1"]:
    """With the two ends of x."""
    before, after = look_up(x, jnp.maximum(bounds - 1, 0)), look_up(x, bounds)
    return before + jnp.pad(shares, 1) * (after - before)


class Fitted(NamedTuple):
    """A partition, its best θ, and η at every row."""

    partition: Partition
    theta: Theta
    eta: Rows


@dataclasses.dataclass(frozen=True)
class Banded(Cost):
    """Segments with jumps, or joined lines."""

    surrogate: Additive | None = None  # least squares with the same segments, for the working response

    def solve(self, data: Data, partition: Partition, eta: Rows | None = None) -> Theta:
        return self.fit(Rowwise(self.model, data), partition).theta

    def precompute(self, data: Data) -> Rowwise:
        return Rowwise(self.model, data)

    def evaluate(self, cache: Rowwise, partitions: Partition) -> Float[Array, " batch"]:
        return self.solve_each(cache.data, partitions)

    def fit(self, cache: Rowwise, partition: Partition, roughly: bool = False) -> Fitted:
        """`roughly` is close enough to compare partitions."""
        band = _Band(self.model, cache.data, partition)
        linear = Linear(band.eta, band.step, band.constant)
        best = convex.minimise_over(cache, linear, Incumbent(np.inf, cache.start, roughly * _LEEWAY))
        eta = cache.at_real_rows(best.eta)
        return Fitted(partition, band.theta(best.beta, cache.own_loss(eta)), eta)

    def working_response(self, cache: Rowwise, fit: Fitted) -> Data:
        """Data whose squares are like the loss near this fit, and in its units, with the fixed terms taken out."""
        data, family = cache.working_response(fit.eta), self.model.family
        weights = data.weights
        if isinstance(family, Robust):
            slopes = cache.data.weights * family.scores(jnp, cache.data.y, fit.eta, data.tuning)
            own, theirs = abs(slopes).sum(), 2 * (weights * abs(data.y - fit.eta)).sum()
            weights = weights * jnp.where(own > 0, ratio(own, theirs), 1)
        y = cache.at_real_rows(data.y - dot(fit.theta.fixed, data.fixed))
        return data._replace(y=y, weights=weights, fixed=data.fixed[:0], tuning=None)


class _Band:
    """One partition's columns. β has a segment's coefficients, or a knot's height, in turn, and then the fixed ones."""

    def __init__(self, model: Model, data: Data, partition: Partition) -> None:
        self.model, self.data = model, data
        bounds = edges(partition.breaks, data.n)
        self.size = (bounds[:-1] < data.n).sum(dtype=np.int32)
        self.segment = jnp.minimum(segment_of_rows(partition.breaks, len(data.x)), self.size - 1)
        self.origins = data.x[bounds[:-1]]
        self.starts, ends = self.origins, data.x[jnp.maximum(bounds[1:] - 1, 0)]
        if model.continuous:
            places = knots(data.x, bounds, partition.shares)
            self.starts, ends = places[:-1], places[1:]
        self.per_width = ratio(jnp.ones_like(ends), ends - self.starts)
        along = (data.x - look_up(self.starts, self.segment)) * look_up(self.per_width, self.segment)
        self.terms = jnp.stack([1 - along, along]) if model.continuous else columns(model, along, data.covariates)
        self.shape = (len(ends) + 1,) if model.continuous else (len(ends), len(self.terms))

    @property
    def constant(self) -> Float[Array, " columns"]:
        """The β that gives 1 at every row."""
        own = jnp.ones(self.shape, self.terms.dtype)
        own = own if self.model.continuous else own.at[:, 1:].set(0)
        return varying_like(jnp.pad(own.ravel(), (0, self.model.fixed)), self.terms)

    def eta(self, beta: Float[Array, " columns"]) -> Rows:
        own, fixed = self._split(beta)
        parts = (look_up(own[:, i], self.segment) * term for i, term in enumerate(self.terms))
        return sum(parts, dot(fixed, self.data.fixed))

    def theta(self, beta: Float[Array, " columns"], loss: Float[Array, ""]) -> Theta:
        own, fixed = self._split(beta)
        if self.model.continuous:
            slopes = (own[:, 1] - own[:, 0]) * self.per_width
            coefficients = [own[:, 0] + slopes * (self.origins - self.starts), slopes]
        else:
            coefficients = [own[:, i] * self.per_width**power for i, (_, power) in enumerate(self.model.terms)]
        return Theta(self.origins, jnp.stack(coefficients, -1), fixed, loss)

    def step(self, weights: Rows, pulls: Rows) -> tuple[Float[Array, " columns"], Array]:
        """A `convex.Stepper`."""
        fixed, terms = self.data.fixed, len(self.terms)
        others = jnp.concatenate([self.terms * weights[None], fixed * weights[None], pulls[None]])
        products = jax.ops.segment_sum(
            self.terms.T[:, :, None] * others.T[:, None], self.segment, len(self.origins), indices_are_sorted=True
        )
        if self.model.continuous:
            sides = jnp.pad(products[:, 0, 2:], [(0, 1), (0, 0)]) + jnp.pad(products[:, 1, 2:], [(1, 0), (0, 0)])
            diagonal = jnp.pad(products[:, 0, 0], (0, 1)) + jnp.pad(products[:, 1, 1], (1, 0))
            rates = _tridiagonal(diagonal, jnp.pad(products[:, 0, 1], (1, 1)), sides, self.size + 1)
        else:
            batch = jnp.moveaxis(products, 0, -1)
            swept = lstsq.swept(batch, _COLLINEAR * jnp.diagonal(batch).T)
            sides, rates = (
                own.reshape(-1, len(fixed) + 1)
                for own in (products[..., terms:], jnp.moveaxis(swept, -1, 0)[..., terms:])
            )
        change, taken = rates[:, -1], dot(rates[:, -1], sides[:, -1])
        if not len(fixed):
            return change, taken
        whole = dot(fixed, others[terms:].T)
        left = whole - dot(sides[:, :-1].T, rates)
        shared = lstsq.swept(left, _COLLINEAR * jnp.diagonal(whole))[:, -1]
        return jnp.concatenate([change - dot(rates[:, :-1], shared), shared]), taken + dot(shared, left[:, -1])

    def _split(self, beta: Float[Array, " columns"]) -> tuple[Float[Array, "segments terms"], Float[Array, " fixed"]]:
        own, fixed = jnp.split(beta, [len(beta) - self.model.fixed])
        return jnp.stack([own[:-1], own[1:]], -1) if self.model.continuous else own.reshape(self.shape), fixed


def _tridiagonal(
    diagonal: Float[Array, " n"], beside: Float[Array, " n+1"], sides: Float[Array, "n sides"], used: Int[Array, ""]
) -> Float[Array, "n sides"]:
    """Thomas's algorithm for a symmetric system whose rows are 0 beyond those `used`. `beside` is padded with 0."""
    count = longest(used)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        inverses, sides = state
        before = jnp.maximum(k - 1, 0)
        rate = lstsq.at(beside, k) * lstsq.at(inverses, before)
        pivot = lstsq.at(diagonal, k) - rate * lstsq.at(beside, k)
        inverse = jnp.where(pivot > _COLLINEAR * lstsq.at(diagonal, k), ratio(jnp.ones_like(pivot), pivot), 0)
        row = lstsq.at(sides, k) - rate * lstsq.at(sides, before)
        return inverses.at[k].set(inverse), sides.at[k].set(row)

    inverses, sides = lax.fori_loop(np.int32(0), count, eliminate, (jnp.zeros_like(diagonal), sides))

    def substitute(step: Array, sides: Array) -> Array:
        k = count - 1 - step
        row = lstsq.at(sides, k) - lstsq.at(beside, k + 1) * lstsq.at(sides, k + 1)
        return sides.at[k].set(row * lstsq.at(inverses, k))

    return lax.fori_loop(np.int32(0), count, substitute, sides)
