"""A model's columns at given breaks. Each row has only its own segment's, so work and memory do not grow with K."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from vega_jax._regression.costs.splines import carried
from vega_jax._regression.model import Model
from vega_jax._regression.model import columns as own_columns
from vega_jax._series.columns import Vector
from vega_jax._series.series import Series

Matrix = Float[np.ndarray, "columns n"]

_MOST_INFLATION = 1e5  # of a coefficient's variance by the other columns, up to which a plain inverse keeps its digits


class Design(NamedTuple):
    """Columns times the square root of the weights."""

    own: Float[np.ndarray, "terms n"]  # each row's terms, in the share of its segment that lies before it
    bounds: Int[np.ndarray, " segments+1"]
    links: Float[np.ndarray, "free segments terms"]  # each column, as a sum of the segments' terms
    shared: Matrix  # the columns that no break changes

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.shared) + len(self.links)

    def beside(self, columns: Matrix) -> "Design":
        """With these shared columns too."""
        return self._replace(shared=np.concatenate([self.shared, columns]) if len(self.shared) else columns)

    def dense(self) -> Matrix:
        """Every column at every row."""
        parts = [self.links[:, k] @ self.own[:, rows] for k, rows in enumerate(self._segments())]
        return np.concatenate([self.shared, np.concatenate(parts, 1)])

    def is_collinear(self) -> bool:
        """Whether some column is a sum of others, or all but."""
        columns = self.dense()
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        return bool(np.linalg.matrix_rank(columns, 1e-6) < self.size)

    def projected_out(self, values: Vector, passes: int = 1) -> Vector:
        """The values less their least-squares fit. A second pass restores the digits of a close fit."""
        segments = self._segments()
        split = len(self.shared)
        links = self.links.reshape(len(self.links), -1)
        within = np.array([self.own[:, rows] @ self.own[:, rows].T for rows in segments])
        own = np.einsum("fkt,kts->fks", self.links, within).reshape(links.shape) @ links.T
        cross = links @ np.concatenate([self.own[:, rows] @ self.shared[:, rows].T for rows in segments])
        inverse = _inverse(np.block([[self.shared @ self.shared.T, cross.T], [cross, own]]))
        values = values.copy()
        for _ in range(passes):
            sums = np.concatenate([self.own[:, rows] @ values[rows] for rows in segments])
            fits = inverse @ np.concatenate([self.shared @ values, links @ sums])
            if split:
                values -= fits[:split] @ self.shared
            for rows, local in zip(segments, (fits[split:] @ links).reshape(len(segments), -1)):
                values[rows] -= local @ self.own[:, rows]
        return values

    def _segments(self) -> list[slice]:
        return [slice(start, end) for start, end in zip(self.bounds, self.bounds[1:])]


def design_at(series: Series, model: Model, breaks: Int[np.ndarray, " breaks"], places: Vector) -> Design:
    """Well-scaled columns that span the model at these breaks."""
    bounds = np.array([0, *breaks, series.n])
    root = np.sqrt(series.weights)
    knots = np.concatenate([series.x[:1], places, series.x[-1:]])
    lengths = np.diff(bounds)
    widths = np.where(knots[1:] > knots[:-1], knots[1:] - knots[:-1], 1)
    along = (series.x - np.repeat(knots[:-1], lengths)) / np.repeat(widths, lengths)
    own = own_columns(model, along, series.scaled.covariates, np) * root
    return Design(own, bounds, _links(model, len(lengths)), series.scaled.fixed * root)


def projected_out(columns: Matrix, values: Vector) -> Vector:
    """The values less their least-squares fit."""
    return values - regress(columns, values, np.ones(len(values))) @ columns


def regress(columns: Matrix, target: Vector, weights: Vector) -> Vector:
    """Weighted least-squares coefficients of well-scaled columns, to the few digits that a correction needs."""
    weighted = columns * weights
    return _inverse(weighted @ columns.T) @ (weighted @ target)


def _inverse(products: Float[np.ndarray, "columns columns"]) -> Float[np.ndarray, "columns columns"]:
    """The pseudo-inverse, whatever the columns' units.

    `eigh` is the last resort. From 26 columns it wakes OpenBLAS's threads, which then spin on the next search's cores.
    """
    unit = 1 / np.sqrt(np.maximum(products.diagonal(), 1e-300))
    scaled = products * unit * unit[:, None]
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(scaled)
        if abs(inverse).max() < _MOST_INFLATION:
            return inverse * unit * unit[:, None]
    sizes, directions = np.linalg.eigh(scaled)
    kept = sizes > 1e-12 * sizes[-1]
    directions = directions[:, kept] * unit[:, None]
    return directions / sizes[kept] @ directions.T


def _links(model: Model, segments: int) -> Float[np.ndarray, "free segments terms"]:
    freedom = model.freedom(segments)
    return np.einsum("kji,kilm->kjlm", freedom, carried(model, segments))[freedom.any(-1)]
