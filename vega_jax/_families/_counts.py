"""What the families of counts share. They come as rates or shares, weighted by their exposure or trials."""

import abc
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from vega_jax._families._base import DRAWN_VALUES, GLM, Fault, Rows, Vector

Table = Float[np.ndarray, "n values"]

SAME = 1e-6  # of a dispersion
LEAST_MEAN = 1e-15

_FEWEST_EVENTS = 0.05  # that a row is taken to expect, where its weight would otherwise vanish
_BELOW, _ABOVE = 5.5, 6  # standard deviations that draws reach


class Counts(GLM):
    """They vary at least as much as their family says, and a fitted mean may tend to 0."""

    least_dispersion = 1.0

    def faults(self, y: Rows, sizes: Rows) -> list[Fault]:
        return [Fault(y < 0, "y is a negative count")]

    def row_tuning(self, given: Any, sizes: Rows | float) -> Any:
        return 1.0

    def scaled_tuning(self, tuning: Any, y_unit: Any, weight_unit: Any) -> Any:
        return tuning / weight_unit

    def safe_range(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> tuple[Rows, Rows | None]:
        least = _FEWEST_EVENTS * tuning / xp.maximum(weights, tuning * (weights == 0))
        return self._from_limits(xp, least, (weights * y).sum() / weights.sum())

    @abc.abstractmethod
    def _from_limits(self, xp: Any, least: Rows, overall: Any) -> tuple[Rows, Rows | None]:
        """The η whose mean is `least` from each limit; or less far, where the `overall` mean is near that too."""


def likely_range(means: Vector, ratios: Vector) -> tuple[Vector, Vector]:
    """Of counts with these means, and these ratios of the variance to the mean."""
    deviations = np.sqrt(ratios * means)
    return np.floor(np.maximum(means - _BELOW * deviations, 0)), means + _ABOVE * (deviations + ratios)


def grid(lowest: Vector, highest: Vector) -> tuple[Table, Table]:
    """The counts that can be drawn, and the largest count that is rounded to each but the last.

    They lie closer near 0, where a skewed distribution has its mass. Steps but the last are odd, so that as many
    counts round up as down.
    """
    even = np.linspace(np.sqrt(lowest), np.sqrt(np.maximum(highest, lowest + 1)), DRAWN_VALUES, axis=1) ** 2
    shares = (even - even[:, :1]) / (even[:, -1:] - even[:, :1])
    skipped = np.maximum(np.floor(highest) - lowest - (DRAWN_VALUES - 1), 0)[:, None]
    values = lowest[:, None] + np.arange(DRAWN_VALUES) + np.where(shares < 1, 2 * (shares * skipped // 2), skipped)
    return values, (values[:, :-1] + values[:, 1:]) // 2


def at_most(counts: Table, means: Vector, ratios: Vector) -> Table:
    """The chance of at most these counts: negative binomial, Poisson or binomial, as the variance's ratio says."""
    counts, means, ratios = np.broadcast_arrays(counts, means[:, None], ratios[:, None])
    wide = ratios > 1 + SAME
    narrow = ratios < 1 - SAME
    even = ~(wide | narrow)
    below = np.empty(counts.shape)
    below[even] = scipy.special.pdtr(counts[even], means[even])
    below[wide] = scipy.special.betainc(means[wide] / (ratios[wide] - 1), counts[wide] + 1, 1 / ratios[wide])
    failures = np.maximum(means[narrow] / (1 - ratios[narrow]) - counts[narrow], 1e-12)
    below[narrow] = scipy.special.betainc(failures, counts[narrow] + 1, ratios[narrow])
    return np.clip(below, 0, 1)
