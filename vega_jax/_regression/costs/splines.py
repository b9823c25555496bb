"""The basis of a partition. A segment's terms are powers of the share of it that lies before a row.

In a joined model a term rises across its segment and then stays level, so that any sum of them is continuous.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from vega_jax._regression import scale
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Data, Model, Partition, columns, edges, spans

Ends = Float[Array, "segments *batch"]  # each from its segment's origin


class Columns(NamedTuple):
    """A design. Every response has coefficients of its own for the first `own`, and they share the rest."""

    values: Float[Array, "columns rows"]
    constant: Float[np.ndarray, " columns"]  # the coefficients that give 1 at every row
    live: Bool[Array, " columns"]  # the others are 0, as those of spare segments are
    own: int


def carried(model: Model, segments: int) -> Float[np.ndarray, "segments terms segments terms"]:
    """What each term of each segment is within every segment."""
    terms = model.terms
    own = np.einsum("kl,ji->kjli", np.eye(segments), np.eye(len(terms)))
    levels = np.array([[(factor, 0) == term for term in terms] for factor, _ in terms])
    return own + model.continuous * np.einsum("kl,ji->kjli", 1 - np.tri(segments), levels)


def hats(model: Model, left: Ends, right: Ends) -> Float[Array, "free p segments *batch"]:
    """A joined model's terms, as polynomials in each segment. Differences of them are 0 away from their knots,
    which keeps a short segment's digits."""
    segments = len(left)
    terms = carried(model, segments).reshape(segments, 1 + model.covariates, model.degree + 1, segments, -1)
    terms[:, :, 2:] -= terms[:, :, 1:2]
    terms[0, :, 0] -= terms[0, :, 1]
    terms[:-1, :, 1] -= terms[1:, :, 1]
    terms = terms.reshape(-1, segments, *[1] * (left.ndim - 1), len(model.terms))[_free(model, segments)]
    return jnp.moveaxis(_in_x(model, terms.astype(left.dtype), left, ratio(jnp.ones_like(left), right - left)), -1, 1)


def _free(model: Model, segments: int) -> np.ndarray:
    """Which terms have a coefficient, if no segment is flat."""
    return np.flatnonzero(dataclasses.replace(model, flat=()).freedom(segments).any(-1))


def _in_x(model: Model, coefficients: Float[Any, "*shape p"], left: Ends, inverse_widths: Ends) -> Array:
    """Polynomials in each segment's share, as polynomials in x less its origin."""
    units = jnp.stack([inverse_widths**power for _, power in model.terms], -1)
    return scale.moved(jnp, model, coefficients * units, -left)


class Basis:
    """One partition's columns at every row."""

    def __init__(self, model: Model, data: Data, partition: Partition) -> None:
        self.model, self.data = model, data
        bounds = edges(partition.breaks, data.n)
        self.origins = lax.stop_gradient(data.x[bounds[:-1]])
        if model.continuous:
            self.left, right = spans(data, partition, self.origins)
        else:
            self.left = jnp.zeros_like(self.origins)
            right = lax.stop_gradient(data.x[jnp.maximum(bounds[1:] - 1, 0)]) - self.origins
        self.inverse_widths = ratio(jnp.ones_like(right), right - self.left)
        self.reached = bounds[:, None] <= np.arange(len(data.x), dtype=np.int32)[None]
        self.occupied = bounds[:-1] < data.n
        capacity = len(self.origins)
        self.used = _free(model, capacity)
        self.freedom = None
        if model.flat:
            each = [np.pad(model.freedom(k), [(0, capacity - k), (0, 0), (0, 0)]) for k in range(1, capacity + 1)]
            self.freedom = jnp.asarray(np.array(each), data.x.dtype)[(partition.breaks < data.n).sum()]

    def shares(self, x: Float[Array, " rows"]) -> Float[Array, "segments rows"]:
        along = (x[None] - self.origins[:, None] - self.left[:, None]) * self.inverse_widths[:, None]
        return jnp.where(self.reached[1:], 1, jnp.where(self.reached[:-1], along, 0))

    def columns(self, x: Float[Array, " rows"] | None = None) -> Columns:
        model, data = self.model, self.data
        shares = lax.optimization_barrier(self.shares(data.x if x is None else x))
        terms = columns(model, shares, data.covariates[:, None]).swapaxes(0, 1)
        if not model.continuous:
            terms = jnp.where((self.reached[:-1] & ~self.reached[1:])[:, None], terms, 0)
        if self.freedom is not None:
            terms = (self.freedom[..., None] * terms[:, None]).sum(2)
        own = terms.reshape(-1, len(data.x))
        values = jnp.concatenate([own[self.used] if model.continuous else own, data.fixed])
        segment, term = np.divmod(self.used, len(model.terms))
        live = jnp.pad(self.occupied[segment], (0, model.fixed), constant_values=True)
        return Columns(values, np.pad(term == 0, (0, model.fixed)), live, len(values))

    def stretches(self) -> Float[Array, " columns"]:
        """All 1, with the derivative of coefficients whose polynomials in x stay as they are while the knots move."""
        widening = jnp.where(
            self.inverse_widths > 0, ratio(lax.stop_gradient(self.inverse_widths), self.inverse_widths), 1
        )
        each = jnp.stack([widening**power for _, power in self.model.terms], 1).ravel()
        return jnp.pad(each[self.used] if self.model.continuous else each, (0, self.model.fixed), constant_values=1)

    def rises(self, beta: Float[Array, " columns"]) -> Float[Array, "segments terms"]:
        """The coefficient of each segment's terms."""
        terms = len(self.model.terms)
        own = jnp.zeros(len(self.origins) * terms, beta.dtype).at[self.used].set(beta[: len(self.used)])
        own = own.reshape(-1, terms)
        return own if self.freedom is None else (own[:, :, None] * self.freedom).sum(1)

    def polynomials(self, beta: Float[Array, " columns"]) -> Float[Array, "segments p"]:
        """Each segment's own, in x less its origin."""
        within = carried(self.model, len(self.origins)).astype(beta.dtype)
        coefficients = (self.rises(beta)[:, :, None, None] * within).sum((0, 1))
        return _in_x(self.model, coefficients, self.left, self.inverse_widths)
