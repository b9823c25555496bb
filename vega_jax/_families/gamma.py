"""Positive amounts whose standard deviation is in proportion to their mean, with a log link."""

from typing import Any

import numpy as np
import scipy

from vega_jax._families._base import DRAWN_VALUES, GLM, Distribution, Fault, Losses, Observed, Rows, Vector, Words

_STRAIGHT = 3.0  # η less the log of y, from which the loss hardly curves
_FURTHEST_SCORE = 4.5  # of a draw
_TINY = 1e-30  # a dispersion, or a draw beside the largest
_LEAST_MEAN = 1e-200


class Gamma(GLM):
    words = Words(loss="deviance", model="in the log of the gamma mean", link="the log of the mean", ratio="ratio")
    in_ratios = True

    def faults(self, y: Rows, sizes: Rows) -> list[Fault]:
        return [Fault(y <= 0, "y is 0 or less, which a gamma variable cannot be,")]

    def mean(self, xp: Any, eta: Rows) -> Rows:
        return xp.exp(eta)

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        return _log(xp, y)

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        logs = _log(xp, y)
        return lambda eta: 2 * (xp.expm1(logs - eta) - (logs - eta))

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.expm1(_log(xp, y) - eta)

    def information(self, xp: Any, eta: Rows, tuning: Any) -> Rows:
        return xp.ones_like(eta)

    def curvatures(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        """Far above y the loss is all but straight, and Newton's step would be vast. There a secant leads back to y."""
        excess = eta - _log(xp, y)
        return xp.where(excess > _STRAIGHT, 1 / xp.maximum(excess, _STRAIGHT), xp.exp(-excess))

    def distribution(self, means: Vector, dispersions: Vector, sizes: Vector, seen: Observed) -> Distribution:
        """The observed ratios, since amounts seldom have just the gamma's tail; each row's at its own dispersion."""
        ratios = seen.y / np.maximum(seen.means, _LEAST_MEAN)
        scores = np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, DRAWN_VALUES)
        thresholds = (scores[:-1] + scores[1:]) / 2
        chances = np.diff(scipy.special.ndtr(thresholds), prepend=0, append=1)
        spreads = np.sqrt(np.maximum(dispersions, _TINY))
        shrinkage = np.sqrt(np.mean(np.square((ratios - 1) / spreads)) + _TINY)  # a fit leaves them too close to 1
        logs = np.quantile(np.log(ratios) / spreads / shrinkage, scipy.special.ndtr(scores), method="hazen")
        multiples = np.maximum(np.exp(spreads[:, None] * (logs - logs[-1])), _TINY)
        multiples /= (multiples @ chances)[:, None]
        return Distribution(means[:, None] * multiples, np.tile(thresholds, (len(means), 1)))


FAMILY = Gamma()


def _log(xp: Any, y: Rows) -> Rows:
    """0 at the padding."""
    return xp.log(xp.where(y > 0, y, 1))
