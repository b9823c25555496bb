"""The directions in which a fit is free to move, each as a curve, and the influence of the rows on each."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._regression.model import Model
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.designs.blocks import links_of
from vega_jax._series.series import Series

Contrasts = Float[np.ndarray, "directions contrasts"]  # how much each estimate moves along each direction

_MOST_CELLS = 60_000_000  # directions times rows
_COLLINEAR = 1e-9
_ROUNDING = 1e-6  # of a contrast's length


class Basis(NamedTuple):
    """Any linear function of `curves` gives the contrasts of that function of the fit."""

    curves: Curve  # with a leading axis for the directions. Their places are the fit's
    knots: Float[np.ndarray, "directions breaks"]  # how far each moves the knots that were searched for
    orthonormal: Float[np.ndarray, "rank n"]  # columns that span the weighted design
    to_orthonormal: Float[np.ndarray, "rank directions"]
    undetermined: Float[np.ndarray, "lacking directions"]  # moves that change no fitted value, in `units`
    units: Vector

    @classmethod
    def of(cls, series: Series, curve: Curve, searched: Bool[np.ndarray, " breaks"]) -> "Basis":
        """Under the series' weights. Searched knots are parameters, as in nonlinear least squares."""
        if curve.parameters * series.n > _MOST_CELLS:
            raise ValueError(
                f"{curve.parameters:,} parameters on {series.n:,} rows are too many for standard errors without "
                "replicates; use vj.bootstrap(fit).to_frame()"
            )
        edges = np.concatenate([series.x[:1], curve.places, series.x[-1:]])
        is_free = searched & curve.model.continuous & (edges[:-2] < curve.places) & (curve.places < edges[2:])
        local, fixed = _of_coefficients(series, curve.model, edges)
        knots = np.eye(len(curve.places))[is_free]
        local = np.concatenate([local, _of_knots(curve, edges, np.flatnonzero(is_free))])
        fixed, knots = np.pad(fixed, [(0, len(knots)), (0, 0)]), np.pad(knots, [(len(fixed), 0), (0, 0)])
        breaks, places, origins = (np.tile(own, (len(local), 1)) for own in (curve.breaks, curve.places, edges[:-1]))
        curves = Curve(curve.model, breaks, places, origins, local, fixed, np.zeros(len(local)))

        columns = curves.fitted(series) * np.sqrt(series.weights)
        units = np.linalg.norm(columns, axis=1)
        units = np.where(units > 0, units, 1)
        columns = np.pad(columns / units[:, None], [(0, 0), (0, max(len(units) - series.n, 0))])
        turn, sizes, orthonormal = np.linalg.svd(columns, full_matrices=False)
        kept = sizes > _COLLINEAR * sizes[0]
        to_orthonormal = turn.T[kept] / sizes[kept, None] / units
        found = cls(curves, knots, orthonormal[kept, : series.n], to_orthonormal, turn.T[~kept], units)
        return found if kept.all() else found._without_aliased(curve)

    def coordinates(self, contrasts: Contrasts) -> Float[np.ndarray, "contrasts rank"]:
        """Of each estimate's influence among the `orthonormal` columns; NaN if the rows do not determine it."""
        scaled = contrasts / self.units[:, None]
        is_open = np.linalg.norm(self.undetermined @ scaled, axis=0) > _ROUNDING * np.linalg.norm(scaled, axis=0)
        return np.where(is_open[:, None], np.nan, (self.to_orthonormal @ contrasts).T)

    def curve_through(self, series: Series, eta: Vector) -> Curve:
        """The curve with these fitted values. The basis must have no free knots."""
        amounts = self.orthonormal @ (eta * np.sqrt(series.weights)) @ self.to_orthonormal
        model, breaks, places, origins, local, fixed = self.curves[:6]
        return Curve(
            model, breaks[0], places[0], origins[0], np.tensordot(amounts, local, 1), amounts @ fixed, np.zeros(())
        )

    def _without_aliased(self, curve: Curve) -> "Basis":
        """The fit holds a collinear column's coefficient at 0, and the other estimates are given that."""
        held = np.concatenate([self.curves.local[:, _aliased(curve)], self.curves.fixed[:, curve.fixed == 0]], 1)
        held = held / self.units[:, None]
        held /= np.maximum(np.linalg.norm(held, axis=0), 1e-300)
        turn, sizes, across = np.linalg.svd(self.undetermined @ held)
        fixed = np.count_nonzero(sizes > _ROUNDING)
        removed = held @ (across[:fixed].T / sizes[:fixed]) @ turn.T[:fixed] @ self.undetermined
        to_orthonormal = (self.to_orthonormal * self.units) @ (np.eye(len(removed)) - removed) / self.units
        return self._replace(to_orthonormal=to_orthonormal, undetermined=turn.T[fixed:] @ self.undetermined)


def _aliased(curve: Curve) -> Bool[np.ndarray, "segments terms"]:
    return (curve.local == 0) & [factor > curve.model.indicators for factor, _ in curve.model.terms]


def _widths(edges: Vector) -> Vector:
    return np.where(np.diff(edges) > 0, np.diff(edges), 1)


def _of_coefficients(series: Series, model: Model, edges: Vector) -> tuple[np.ndarray, np.ndarray]:
    """Well-scaled columns, as coefficients about each segment's left edge."""
    links, scale = links_of(model, len(edges) - 1), series.scale
    links = links * (scale.x_unit / _widths(edges)[:, None]) ** [power for _, power in model.terms]
    local = np.pad(links, [(model.fixed, 0), (0, 0), (0, 0)])
    scale = scale._replace(centres=np.append(0, scale.centres[1:]), units=np.append(1, scale.units[1:]))
    return scale.restore(np, model, local, np.eye(len(local), model.fixed))


def _of_knots(curve: Curve, edges: Vector, free: Int[np.ndarray, " free"]) -> Float[np.ndarray, "free segments terms"]:
    """What moving a knot does to the two segments beside it, which stretch and keep the values at their ends."""
    terms, about_edges = curve.model.terms, curve.about(edges[:-1])
    powers = np.array([power for _, power in terms])
    stretched = about_edges * powers / _widths(edges)[:, None]
    slopes = np.roll(about_edges * powers, -1, 1)  # the derivative's coefficients, since each factor starts at power 0
    moves = np.zeros((len(free), *about_edges.shape))
    moves[np.arange(len(free)), free] = -stretched[free]
    moves[np.arange(len(free)), free + 1] = (stretched - slopes)[free + 1]
    return moves


def within(series: Series, curve: Curve, segments: range) -> tuple[Series, Curve, slice]:
    """Some neighbouring segments on their own, with their rows."""
    bounds = curve.bounds(series)
    rows, own = slice(bounds[segments.start], bounds[segments.stop]), slice(segments.start, segments.stop)
    inner = slice(segments.start, segments.stop - 1)
    part = dataclasses.replace(series.taken(np.arange(series.n)[rows]), whole=None)
    breaks, places = curve.breaks[inner] - rows.start, curve.places[inner]
    return part, curve._replace(breaks=breaks, places=places, origins=curve.origins[own], local=curve.local[own]), rows
