"""Successes among trials, with a logit link."""

from typing import Any

import numpy as np
import scipy

from vega_jax._families._base import DRAWN_VALUES, Distribution, Fault, Losses, Observed, Rows, Vector, Words
from vega_jax._families._counts import LEAST_MEAN, SAME, Counts, Table, at_most, grid, likely_range

_MOST_EXCESS = 80  # whose exponential float32 can hold
_MOST_CORRELATION = 0.9  # between the trials of a row


class Binomial(Counts):
    words = Words(
        loss="deviance",
        model="in the log odds",
        sizes="among {name}",
        link="log odds",
        ratio="odds ratio",
        unbounded="outcomes are all alike or perfectly separated",
    )
    size_option = "trials"

    def faults(self, y: Rows, sizes: Rows) -> list[Fault]:
        too_many = Fault(y > sizes, "y has more successes than trials", "give each row's total as trials")
        return [*super().faults(y, sizes), too_many]

    def likely_mistakes(self, xp: Any, y: Rows) -> list[Fault]:
        shares = (y % 1 > 0) & (xp.nanmax(y, initial=0) <= 1)
        return [Fault(shares, "y is a share", "give the number of successes, and their total as trials")]

    def mean(self, xp: Any, eta: Rows) -> Rows:
        odds = _lesser_odds(xp, eta)
        return xp.where(eta >= 0, 1, odds) / (1 + odds)

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        """In terms of the rarer outcome, and of its log odds beyond those observed. That keeps the digits."""
        rare = xp.where(y > 0.5, 1 - y, y)
        sign = xp.where(y > 0.5, -1, 1)
        observed = _logit(xp, xp.where(rare > 0, rare, 0.5))

        def at(eta: Rows) -> Rows:
            excess = sign * eta - observed
            bounded = xp.minimum(excess, _MOST_EXCESS)  # beyond which the logarithm is a line
            growth = xp.where(rare > 0, rare * xp.expm1(bounded), xp.exp(bounded))
            return 2 * (xp.log1p(growth) + (excess - bounded) - rare * excess)

        return at

    def information(self, xp: Any, eta: Rows, tuning: Any) -> Rows:
        odds = _lesser_odds(xp, eta)
        return odds / xp.square(1 + odds)

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        return xp.log((weights * y + tuning / 2) / (weights * (1 - y) + tuning / 2))

    def _from_limits(self, xp: Any, least: Rows, overall: Any) -> tuple[Rows, Rows | None]:
        low, high = (_logit(xp, xp.minimum(least, share / 4 + 1e-6)) for share in (overall, 1 - overall))
        return low, -high

    def growth(self, xp: Any, eta: Rows, sizes: Rows) -> Rows:
        return xp.maximum(sizes - 1, 0)

    def distribution(self, means: Vector, dispersions: Vector, sizes: Vector, seen: Observed) -> Distribution:
        """Where the counts are overdispersed: beta-binomial, or negative binomial if they stay far below the trials."""
        values, thresholds = _of_rarer(np.maximum(np.minimum(means, 1 - means), LEAST_MEAN), dispersions, sizes)
        failures = means[:, None] > 0.5  # the rarer outcome, whose count rises as the score falls
        values = np.where(failures, sizes[:, None] - values[:, ::-1], values)
        return Distribution(values / sizes[:, None], np.where(failures, -thresholds, thresholds))


FAMILY = Binomial()


def _logit(xp: Any, share: Rows) -> Rows:
    return xp.log(share) - xp.log1p(-share)


def _lesser_odds(xp: Any, eta: Rows) -> Rows:
    return xp.exp(xp.where(eta >= 0, -eta, eta))


def _of_rarer(shares: Vector, dispersions: Vector, trials: Vector) -> Distribution:
    """The counts of an outcome whose share is at most a half."""
    dispersions = np.where(trials <= 1, 1, dispersions)
    ratios = dispersions * (1 - shares)
    lowest, highest = likely_range(shares * trials, ratios)
    few = trials < DRAWN_VALUES
    values, limits = grid(np.where(few, 0, lowest), np.where(few, 0, np.minimum(highest, trials)))
    below = at_most(limits, shares * trials, ratios)
    mixed = dispersions > 1 + SAME
    for rows, chance in ((mixed & few, _beta_binomial), (mixed & ~few & (highest >= trials), _rounded_beta)):
        below[rows] = chance(limits[rows], trials[rows, None], shares[rows, None], dispersions[rows, None])
    return Distribution(values, scipy.special.ndtri(np.where(values[:, 1:] > trials[:, None], 1, np.minimum(below, 1))))


def _beta_binomial(counts: Table, trials: Table, shares: Table, dispersions: Table) -> Table:
    """The chance of at most these counts, which run from 0, in a few trials whose chance itself varies."""
    precision = 1 / np.minimum((dispersions - 1) / (trials - 1), _MOST_CORRELATION) - 1
    a, b = shares * precision, (1 - shares) * precision
    failures = np.maximum(trials - counts, 0)
    logs = (
        scipy.special.betaln(counts + a, failures + b)
        - scipy.special.betaln(a, b)
        - scipy.special.betaln(counts + 1, failures + 1)
    )
    return np.cumsum(np.where(counts <= trials, np.exp(logs) / (trials + 1), 0), 1)


def _rounded_beta(counts: Table, trials: Table, shares: Table, dispersions: Table) -> Table:
    """The same for many such trials, whose share of successes is all but a beta variable."""
    precision = 1 / np.minimum(dispersions / trials, _MOST_CORRELATION) - 1
    return scipy.special.betainc(shares * precision, (1 - shares) * precision, np.minimum((counts + 0.5) / trials, 1))
