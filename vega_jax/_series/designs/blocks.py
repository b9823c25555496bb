"""A model's columns at given breaks. Each row has only its own segment's, so work and memory do not grow with K."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._regression.costs.splines import carried
from vega_jax._regression.model import FEW_SEGMENTS, Model, are_many
from vega_jax._regression.model import columns as own_columns
from vega_jax._series.columns import Vector
from vega_jax._series.designs.dense import Dense, dense_at
from vega_jax._series.series import Series

Matrix = Float[np.ndarray, "columns n"]
_Within = Float[np.ndarray, "segments terms terms"]
_Cross = Float[np.ndarray, "segments terms shared"]
# From the products of some values with each segment's terms and with the shared columns, to their coefficients.
_Solve = Callable[[np.ndarray, Vector], tuple[np.ndarray, Vector]]

_MOST_INFLATION = 1e5  # of a coefficient's variance by the other columns, up to which a plain inverse keeps its digits


class Design(NamedTuple):
    """Columns times the square root of the weights."""

    model: Model
    own: Float[np.ndarray, "terms n"]  # each row's terms, in the share of its segment that lies before it
    bounds: Int[np.ndarray, " segments+1"]
    shared: Matrix  # the columns that no break changes

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.shared) + self.model.free_coefficients(len(self.bounds) - 1) - self.model.fixed

    @property
    def links(self) -> Float[np.ndarray, "free segments terms"]:
        """Each column, as a sum of the segments' terms."""
        return links_of(self.model, len(self.bounds) - 1)

    def beside(self, columns: Matrix) -> "Design":
        """With these shared columns too."""
        return self._replace(shared=np.concatenate([self.shared, columns]) if len(self.shared) else columns)

    def weighted(self, roots: Vector) -> "Design":
        """With each row times these too."""
        return self._replace(own=self.own * roots, shared=self.shared * roots)

    def dense(self) -> Matrix:
        """Every column at every row."""
        links = self.links
        parts = [links[:, k] @ self.own[:, rows] for k, rows in enumerate(self._segments())]
        return np.concatenate([self.shared, np.concatenate(parts, 1)])

    def is_collinear(self) -> bool:
        """Whether some column is a sum of others, or all but."""
        blocks = list(self._unit_blocks())
        if self._is_in_parts and len(self.shared):
            apart = self._replace(shared=self.shared[:0])
            blocks.append(np.array([apart.projected_out(column) for column in _of_length_one(self.shared)]))
        return any(np.linalg.matrix_rank(columns, 1e-6) < len(columns) for columns in blocks)

    def leverages(self) -> Vector:
        """Each row's share in its own fitted value. Among many breaks, the shared columns' small part is left out."""
        blocks = self._unit_blocks()
        return np.concatenate(
            [(np.linalg.pinv(own @ own.T, 1e-12, hermitian=True) @ own * own).sum(0) for own in blocks]
        )

    def projected_out(self, values: Vector, passes: int = 1) -> Vector:
        """The values less their least-squares fit. A second pass restores the digits of a close fit."""
        segments = self._segments()
        within = np.array([self.own[:, rows] @ self.own[:, rows].T for rows in segments])
        cross = np.array([self.own[:, rows] @ self.shared[:, rows].T for rows in segments])
        products = within, cross, self.shared @ self.shared.T
        solve = _tied(self.links, *products) if self._are_tied else _apart(*products)
        values = values.copy()
        for _ in range(passes):
            sums = np.array([self.own[:, rows] @ values[rows] for rows in segments])
            own, shared = solve(sums, self.shared @ values)
            if len(shared):
                values -= shared @ self.shared
            for rows, local in zip(segments, own):
                values[rows] -= local @ self.own[:, rows]
        return values

    def less_fit_to(self, values: Vector, counted: Bool[np.ndarray, " n"]) -> Vector:
        """The values less a fit in which only some rows count."""
        columns = self.dense()
        return values - regress(columns, values, 1.0 * counted) @ columns

    @property
    def _are_tied(self) -> bool:
        """Whether the segments' terms are not each free."""
        return self.model.continuous or bool(self.model.flat)

    def _segments(self) -> list[slice]:
        return [slice(start, end) for start, end in zip(self.bounds, self.bounds[1:])]

    def _unit_blocks(self) -> Iterator[Matrix]:
        """Columns of length 1: each segment's own, or else all together."""
        return map(
            _of_length_one, (self.own[:, rows] for rows in self._segments()) if self._is_in_parts else [self.dense()]
        )

    @property
    def _is_in_parts(self) -> bool:
        return not (self._are_tied or len(self.shared)) or are_many(self.model, len(self.bounds) - 1, self.bounds[-1])


def _of_length_one(columns: Matrix) -> Matrix:
    return columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)


def _apart(within: _Within, cross: _Cross, shared: Float[np.ndarray, "shared shared"]) -> _Solve:
    """Each segment's terms are eliminated on their own, which leaves a small system for the shared columns."""
    inverses = _inverse(within)
    rates = inverses @ cross
    rest = _inverse(shared - np.einsum("kts,ktr->sr", cross, rates), shared.diagonal())

    def solve(own: np.ndarray, sums: Vector) -> tuple[np.ndarray, Vector]:
        fits = rest @ (sums - np.einsum("kts,kt->s", rates, own))
        return np.einsum("kts,ks->kt", inverses, own) - rates @ fits, fits

    return solve


def _tied(links: np.ndarray, within: _Within, cross: _Cross, shared: Float[np.ndarray, "shared shared"]) -> _Solve:
    flat = links.reshape(len(links), -1)
    own = np.einsum("fkt,kts->fks", links, within).reshape(flat.shape) @ flat.T
    mixed = flat @ np.concatenate(cross)
    inverse = _inverse(np.block([[shared, mixed.T], [mixed, own]]))

    def solve(own: np.ndarray, sums: Vector) -> tuple[np.ndarray, Vector]:
        fits = inverse @ np.concatenate([sums, flat @ own.ravel()])
        return (fits[len(shared) :] @ flat).reshape(own.shape), fits[: len(shared)]

    return solve


def design_at(series: Series, model: Model, breaks: Int[np.ndarray, " breaks"], places: Vector) -> Design:
    """Well-scaled columns that span the model at these breaks. Over 100 joined lines may jump."""
    bounds = np.array([0, *breaks, series.n])
    if len(breaks) >= FEW_SEGMENTS:  # tying them takes memory in the square of their number
        model = dataclasses.replace(model, continuous=False)
    root = np.sqrt(series.weights)
    knots = np.concatenate([series.x[:1], places, series.x[-1:]])
    lengths = np.diff(bounds)
    widths = np.where(knots[1:] > knots[:-1], knots[1:] - knots[:-1], 1)
    along = (series.x - np.repeat(knots[:-1], lengths)) / np.repeat(widths, lengths)
    own = own_columns(model, along, series.scaled.covariates, np) * root
    return Design(model, own, bounds, series.scaled.fixed * root)


def any_design_at(series: Series, model: Model, breaks: Int[Any, " breaks"], places: Vector) -> Design | Dense:
    """The same, for a series that may be traced."""
    if series.xp is np:
        return design_at(series, model, breaks, places)
    return dense_at(series, model, breaks, places, links_of(model, len(breaks) + 1))


def unbroken_design(series: Series, model: Model) -> Design | Dense:
    """That of one segment."""
    return any_design_at(series, model, np.zeros(0, np.int32), np.zeros(0, series.y.dtype))


def projected_out(columns: Matrix, values: Vector) -> Vector:
    """The values less their least-squares fit."""
    return values - regress(columns, values, np.ones(len(values))) @ columns


def regress(columns: Matrix, target: Vector, weights: Vector) -> Vector:
    """Weighted least-squares coefficients of well-scaled columns, to the few digits that a correction needs."""
    weighted = columns * weights
    return _inverse(weighted @ columns.T) @ (weighted @ target)


def _inverse(products: Float[np.ndarray, "*batch columns columns"], originals: Vector | None = None) -> np.ndarray:
    """The pseudo-inverse, whatever the columns' units. `originals` are their sizes, if a projection has shrunk them.

    `eigh` is the last resort. From 26 columns it wakes OpenBLAS's threads, which then spin on the next search's cores.
    """
    unit = 1 / np.sqrt(np.maximum(products.diagonal(0, -2, -1) if originals is None else originals, 1e-300))
    down, across = unit[..., None], unit[..., None, :]
    scaled = products * down * across
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(scaled)
        if abs(inverse).max(initial=0) < _MOST_INFLATION:
            return inverse * down * across
    sizes, directions = np.linalg.eigh(scaled)
    kept = sizes > 1e-12 * np.maximum(sizes[..., -1:], 1)
    directions = np.where(kept[..., None, :], directions, 0) * down
    return directions / np.where(kept, sizes, 1)[..., None, :] @ directions.swapaxes(-1, -2)


def links_of(model: Model, segments: int) -> Float[np.ndarray, "free segments terms"]:
    """Each free column, as a sum of the segments' terms."""
    freedom = model.freedom(segments)
    return np.einsum("kji,kilm->kjlm", freedom, carried(model, segments))[freedom.any(-1)]
