"""Positive amounts whose standard deviation is in proportion to their mean, with a log link."""

from typing import Any

import numpy as np
import scipy

from vega_jax._families._base import DRAWN_VALUES, GLM, Distribution, Fault, Losses, Rows, Vector, Words

_FURTHEST_SCORE = 4.5  # of a draw
_LEAST_DRAW = 1e-30  # of its mean; with a small shape, the lowest quantiles would round to 0


class Gamma(GLM):
    words = Words(loss="deviance", model="in the log of the gamma mean", link="the log of the mean", ratio="ratio")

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

    def information(self, xp: Any, eta: Rows) -> Rows:
        return xp.ones_like(eta)

    def curvatures(self, xp: Any, y: Rows, eta: Rows) -> Rows:
        return xp.exp(_log(xp, y) - eta)

    def distribution(self, means: Vector, dispersions: Vector, sizes: Vector) -> Distribution:
        """Quantiles at evenly spaced scores, scaled to have just the mean."""
        scores = np.linspace(-_FURTHEST_SCORE, _FURTHEST_SCORE, DRAWN_VALUES)
        thresholds = (scores[:-1] + scores[1:]) / 2
        chances = np.diff(scipy.special.ndtr(thresholds), prepend=0, append=1)
        shapes, which = np.unique(1 / np.maximum(dispersions, _LEAST_DRAW), return_inverse=True)
        quantiles = scipy.special.gammaincinv(shapes[:, None], scipy.special.ndtr(scores))
        multiples = np.maximum(quantiles / (quantiles @ chances)[:, None], _LEAST_DRAW)
        return Distribution(means[:, None] * multiples[which], np.tile(thresholds, (len(means), 1)))


FAMILY = Gamma()


def _log(xp: Any, y: Rows) -> Rows:
    """0 at the padding."""
    return xp.log(xp.where(y > 0, y, 1))
