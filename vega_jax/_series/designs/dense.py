"""A model's columns at given breaks, inside a traced program. Spare breaks stand at n, and leave columns of 0."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import spread_over
from vega_jax._regression import lstsq
from vega_jax._regression.model import Model, columns, edges
from vega_jax._series.series import Series

Rows = Float[Any, " rows"]
Matrix = Float[Array, "columns rows"]

_FEW = 5  # columns, whose products a CPU sums sooner than it starts on a matrix product


class Dense(NamedTuple):
    """Columns times the square root of the weights. It answers as a `Design` does."""

    columns: Matrix
    are_apart: bool = False  # whether no two share a row, as with levels

    def beside(self, columns: Matrix) -> "Dense":
        return Dense(jnp.concatenate([self.columns, columns]))

    def weighted(self, roots: Rows) -> "Dense":
        return self._replace(columns=self.columns * roots)

    def projected_out(self, values: Rows) -> Rows:
        """The values less their least-squares fit."""
        return self.less_fit_to(values, True)

    def less_fit_to(self, values: Rows, counted: Bool[Any, "#rows"]) -> Rows:
        """The same, where only some rows count in the fit."""
        own = self.columns * counted
        fits = lstsq.ratio((own * values).sum(1), (own**2).sum(1)) if self.are_apart else regress(own, values)
        return values - lstsq.dot(fits, self.columns)


def dense_at(
    series: Series, model: Model, breaks: Int[Any, " breaks"], places: Float[Any, " breaks"], links: np.ndarray
) -> Dense:
    """`links` gives each column as a sum of the segments' terms."""
    rows, bounds = len(series.x), edges(breaks, series.n)
    root = jnp.sqrt(series.weights)
    knots = jnp.concatenate([series.x[:1], places, series.x[-1:]])
    widths = jnp.where(knots[1:] > knots[:-1], knots[1:] - knots[:-1], 1)
    along = (series.x - spread_over(jnp, knots[:-1], bounds, rows)) / spread_over(jnp, widths, bounds, rows)
    inside = (bounds[:-1, None] <= np.arange(rows)) & (np.arange(rows) < bounds[1:, None])
    others = series.scaled if model.covariates or model.fixed else series.columns
    own = (inside[:, None] * (columns(model, along, others.covariates) * root)).reshape(-1, rows)
    if model.continuous:
        own = lstsq.dot(links.reshape(len(links), -1).astype(own.dtype), own)
    return Dense(jnp.concatenate([others.fixed * root, own]), len(model.terms) == 1 and not model.fixed)


def are_independent(columns: Matrix, counted: Bool[Any, " rows"]) -> Bool[Array, " columns"]:
    """Whether each adds to a constant and to the earlier ones, in these rows. Their values should be near 1."""
    sample = jnp.concatenate([jnp.ones_like(columns[:1]), columns]) * counted
    products = lstsq.dot(sample, sample.T)
    floors = jnp.full(len(sample), max(1e-6, 1e3 * jnp.finfo(sample.dtype).eps) * products[0, 0])
    return jnp.diagonal(lstsq.swept(products, floors))[1:] > 0


def regress(columns: Matrix, target: Rows) -> Float[Array, " columns"]:
    """Least-squares coefficients of well-scaled columns, to the few digits that a correction needs."""
    return coefficients(columns, target[None])[0]


def coefficients(columns: Matrix, targets: Matrix) -> Float[Array, "targets columns"]:
    """The same for several targets. Columns of 0 at the end cost little."""
    both = jnp.concatenate([columns, targets])
    few = len(columns) <= _FEW
    products = jnp.stack([(own * both).sum(1) for own in columns]) if few else lstsq.dot(columns, both.T)
    sizes = jnp.diagonal(products)
    used = jnp.where(sizes > 0, np.arange(1, len(sizes) + 1, dtype=np.int32), 0).max()
    return lstsq.swept(products, max(100 * jnp.finfo(sizes.dtype).eps, 1e-11) * sizes, used)[:, len(columns) :].T
