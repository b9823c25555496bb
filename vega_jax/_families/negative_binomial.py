"""Counts whose variance is m + m² / shape for a mean m, with a log link. The shape is estimated."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from vega_jax._families._base import Distribution, Losses, Observed, Rows, Vector, Words
from vega_jax._families._counts import LEAST_MEAN, at_most, grid, likely_range
from vega_jax._families.poisson import Poisson

_LEAST_SHAPE, _GREATEST_SHAPE = 1e-3, 1e9  # at which counts are as good as Poisson
_GRID, _ROUNDS = np.linspace(0, 1, 17), 3  # of the search for a shape
_STRAIGHT = 3.0  # η less the log of y, from which the loss hardly curves
_SHIFTS = 6  # of the digamma function's argument, before its series is used


class Tuning(NamedTuple):
    event: Any  # the weight that makes one
    excess: Rows  # each row's exposure over the shape


class NegativeBinomial(Poisson):
    words = Words(
        loss="deviance",
        model="negative binomial with shape {tuning:.3g}, in the log of the rate",
        sizes="per unit of {name}",
        link="the log of the rate",
        ratio="rate ratio",
        unbounded="counts are all 0",
    )
    best_level = None  # rows of unequal exposure count unequally
    has_shape = True

    def describe(self, tuning: float | None) -> Words:
        if tuning is not None and tuning > _GREATEST_SHAPE / 2:
            return self.words._replace(model="negative binomial with no overdispersion, in the log of the rate")
        return super().describe(tuning)

    def row_tuning(self, given: Any, sizes: Rows | float) -> Tuning:
        return Tuning(1.0, sizes / given)

    def scaled_tuning(self, tuning: Tuning, y_unit: Any, weight_unit: Any) -> Tuning:
        return tuning._replace(event=1 / weight_unit)

    def losses(self, xp: Any, y: Rows, tuning: Tuning) -> Losses:
        """Near y, in a form that keeps its digits where counts are large."""
        a = tuning.excess
        logs = xp.log(xp.where(y > 0, y, 1))

        def at(eta: Rows) -> Rows:
            excess = eta - logs
            near = xp.log1p(a * y / (1 + a * y) * xp.expm1(xp.clip(excess, -1, 1)))
            far = xp.logaddexp(0, eta + xp.log(a)) - xp.log1p(a * y)
            return 2 * ((y + 1 / a) * xp.where((y > 0) & (abs(excess) < 1), near, far) - y * excess)

        return at

    def information(self, xp: Any, eta: Rows, tuning: Tuning) -> Rows:
        return _shares(xp, eta, tuning)[0] / tuning.excess

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Tuning) -> Rows:
        share, rest = _shares(xp, eta, tuning)
        return y * rest - share / tuning.excess

    def curvatures(self, xp: Any, y: Rows, eta: Rows, tuning: Tuning) -> Rows:
        """Far above y the loss is all but straight, and Newton's step would be vast. There a secant leads back."""
        share, rest = _shares(xp, eta, tuning)
        above = eta - xp.log(y + 1 / tuning.excess)
        return (
            share
            / tuning.excess
            * xp.where(above > _STRAIGHT, 1 / xp.maximum(above, 1), rest * (1 + tuning.excess * y))
        )

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Tuning) -> Rows:
        return super().start(xp, y, weights, tuning.event)

    def safe_range(self, xp: Any, y: Rows, weights: Rows, tuning: Tuning) -> tuple[Rows, Rows | None]:
        return super().safe_range(xp, y, weights, tuning.event)

    def first_shape(self, xp: Any, y: Rows, sizes: Rows, weights: Rows) -> Any:
        """From the steps between neighbours, which few breaks disturb."""
        means, of_poisson = (y[1:] + y[:-1]) / 2, 1 / sizes[1:] + 1 / sizes[:-1]
        pairs = (weights[1:] > 0) * (weights[:-1] > 0) / (means + of_poisson) ** 2
        excess = (pairs * ((y[1:] - y[:-1]) ** 2 - means * of_poisson)).sum()
        return xp.clip(2 * (pairs * means**2).sum() / xp.maximum(excess, 1e-20), 1, _GREATEST_SHAPE)

    def best_shape(self, xp: Any, y: Rows, sizes: Rows, weights: Rows, eta: Rows) -> Any:
        """By maximum likelihood: where its slope crosses 0, on finer and finer grids."""
        counts, means = y * sizes, xp.exp(xp.where(weights > 0, eta, 0)) * sizes
        low, high = np.log(_LEAST_SHAPE), np.log(_GREATEST_SHAPE)
        for _ in range(_ROUNDS):
            logs = low + (high - low) * xp.asarray(_GRID, y.dtype)
            shapes = xp.exp(logs)[:, None]
            misfit = (counts - means)[None] / (means[None] + shapes)
            of_means = xp.log1p(xp.maximum(misfit, -1 + 1e-7)) - misfit
            each = of_means + _digamma_less_log(xp, counts[None] + shapes) - _digamma_less_log(xp, shapes)
            slopes = (each * (weights / sizes)[None]).sum(1)
            first = xp.where((slopes[1:] <= 0).any(), (slopes[1:] <= 0).argmax(), len(_GRID) - 2)
            low, high = logs[first], logs[first + 1]
        share = slopes[first] / xp.where(slopes[first] > slopes[first + 1], slopes[first] - slopes[first + 1], 1)
        return xp.exp(low + xp.clip(share, 0, 1) * (high - low))

    def growth(self, xp: Any, eta: Rows, sizes: Rows) -> None:
        return None

    def distribution(self, means: Vector, dispersions: Vector, sizes: Vector, seen: Observed) -> Distribution:
        expected = np.maximum(means, LEAST_MEAN) * sizes
        ratios = dispersions * (1 + seen.tuning.excess * means)
        values, limits = grid(*likely_range(expected, ratios))
        return Distribution(values / sizes[:, None], scipy.special.ndtri(at_most(limits, expected, ratios)))


FAMILY = NegativeBinomial()


def _shares(xp: Any, eta: Rows, tuning: Tuning) -> tuple[Rows, Rows]:
    """Of the variance, that is not Poisson's and that is."""
    logits = eta + xp.log(tuning.excess)
    odds = xp.exp(xp.where(logits >= 0, -logits, logits))
    return xp.where(logits >= 0, 1, odds) / (1 + odds), xp.where(logits >= 0, odds, 1) / (1 + odds)


def _digamma_less_log(xp: Any, x: Rows) -> Rows:
    """ψ(x) - ln x, which both array modules lack."""
    z = xp.where(x < _SHIFTS, x + _SHIFTS, x)
    series = -1 / (2 * z) - 1 / (12 * z**2) + (1 / z) ** 4 / 120
    return series + xp.where(x < _SHIFTS, xp.log(z / x) - sum(1 / (x + shift) for shift in range(_SHIFTS)), 0)
