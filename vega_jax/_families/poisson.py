"""Counts, with a log link."""

from typing import Any

import numpy as np
import scipy

from vega_jax._families._base import Distribution, Losses, Observed, Rows, Vector, Words
from vega_jax._families._counts import LEAST_MEAN, Counts, at_most, grid, likely_range


class Poisson(Counts):
    words = Words(
        loss="deviance",
        model="in the log of the Poisson rate",
        sizes="per unit of {name}",
        link="the log of the rate",
        ratio="rate ratio",
        unbounded="counts are all 0",
        wider="negative_binomial",
    )
    size_option = "exposure"

    def mean(self, xp: Any, eta: Rows) -> Rows:
        return xp.exp(eta)

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        """In a form that keeps its digits where counts are large."""
        logs = xp.log(xp.where(y > 0, y, 1))

        def at(eta: Rows) -> Rows:
            excess = eta - logs
            return 2 * xp.where(y > 0, y * (xp.expm1(excess) - excess), xp.exp(eta))

        return at

    def level_losses(self, xp: Any, means: Rows, eta: Any) -> Rows:
        """With fewer digits, in half the time."""
        return 2 * (means * (xp.log(xp.where(means > 0, means, 1)) - eta - 1) + xp.exp(eta))

    def information(self, xp: Any, eta: Rows, tuning: Any) -> Rows:
        return xp.exp(eta)

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        return xp.log(y + tuning / 2 / xp.maximum(weights, tuning * (weights == 0)))

    def _from_limits(self, xp: Any, least: Rows, overall: Any) -> tuple[Rows, Rows | None]:
        return xp.log(xp.minimum(least, overall / 4 + 1e-6 * least)), None

    def growth(self, xp: Any, eta: Rows, sizes: Rows) -> Rows | None:
        return xp.exp(eta) * sizes

    def distribution(self, means: Vector, dispersions: Vector, sizes: Vector, seen: Observed) -> Distribution:
        """Negative binomial, where the counts are overdispersed."""
        expected = np.maximum(means, LEAST_MEAN) * sizes
        values, limits = grid(*likely_range(expected, dispersions))
        return Distribution(values / sizes[:, None], scipy.special.ndtri(at_most(limits, expected, dispersions)))


FAMILY = Poisson()
