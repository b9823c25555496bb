"""Cluster-robust variances that hold among few clusters.

The residuals are corrected for their leverage (CR2: Bell and McCaffrey, 2002). The degrees of freedom are
Satterthwaite's, for a random level in each cluster (Imbens and Kolesár, 2016). All is done among the design's columns.
"""

import numpy as np
from jaxtyping import Float, Int

from vega_jax._series.columns import Vector

_FITTED_AWAY = 1 - 1e-9  # a leverage at which a cluster leaves no residual
_MOST_UNSEEN = 0.05  # of an estimate's variance, which may lie where clusters leave none


def variances(
    orthonormal: Float[np.ndarray, "rank n"],
    residuals: Vector,
    codes: Int[np.ndarray, " n"],
    coordinates: Float[np.ndarray, "contrasts rank"],
) -> tuple[Vector, Vector]:
    """Of the estimates with these influences, and their degrees of freedom. One that rests on one cluster has NaN."""
    counts = np.bincount(codes)[np.unique(codes)]
    order, firsts = np.argsort(codes, kind="stable"), np.cumsum(counts) - counts
    columns, residuals = orthonormal[:, order], residuals[order]
    scores, totals = (np.add.reduceat(own, firsts, 1).T for own in (columns * residuals, columns))
    leverages, turns = np.linalg.eigh(np.stack([np.add.reduceat(columns * own, firsts, 1).T for own in columns], 1))
    is_seen = leverages < _FITTED_AWAY
    corrections = is_seen / np.sqrt(np.where(is_seen, 1 - leverages, 1))
    share = _share_of_levels(residuals, firsts, counts)

    def of_one(influence: Vector) -> tuple[float, float]:
        turned = influence @ turns
        if (turned**2 * leverages * ~is_seen).sum() > _MOST_UNSEEN * influence @ influence:
            return np.nan, 1.0
        weights, fitted = (np.einsum("spq,sq->sp", turns, turned * corrections * own) for own in (1, leverages))
        degrees = _degrees((weights * fitted).sum(1), fitted, (weights * totals).sum(1), totals, share)
        return float(np.square((weights * scores).sum(1)).sum()), degrees

    found = np.array([*map(of_one, coordinates)])
    return found[:, 0], found[:, 1]


def _share_of_levels(residuals: Vector, firsts: Int[np.ndarray, " clusters"], counts: np.ndarray) -> float:
    """The correlation of two rows of one cluster."""
    squares, pairs = residuals @ residuals, counts @ (counts - 1)
    products = np.square(np.add.reduceat(residuals, firsts)).sum() - squares
    return float(np.clip(products / pairs / squares * len(residuals), 0, 1)) if pairs and squares else 0.0


def _degrees(squares: Vector, fitted: np.ndarray, sums: Vector, totals: np.ndarray, share: float) -> float:
    """The trace² over the norm² of the covariance of the clusters' terms: a diagonal, plus a product of low rank."""
    diagonal = (1 - share) * squares + share * sums**2
    mixed = share * sums[:, None] * totals
    left = np.hstack([fitted, mixed])
    right = np.hstack([fitted @ (share * totals.T @ totals) - (1 - share) * fitted - mixed, -fitted])
    of_product = (left * right).sum(1)
    norm = diagonal @ diagonal + 2 * diagonal @ of_product + np.sum((left.T @ left) * (right.T @ right))
    return max(float((diagonal + of_product).sum() ** 2 / norm), 1.0) if norm > 0 else 1.0
