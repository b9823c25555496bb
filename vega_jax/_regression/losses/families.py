"""The loss of one row, at a weight of 1, given its mean on the link's scale. `xp` is `jax.numpy` or `numpy`.

Counts come as rates or shares, weighted by their exposure or trials. `tuning` is a quantile's τ or Huber's δ; for
counts it is the weight that makes one event.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Bool, Float

Rows = Float[Any, "*rows"]
Losses = Callable[[Rows], Rows]  # from η

_HUBER = 1.345  # standard deviations, which keeps 95% of least squares' efficiency under normal noise
_MEDIAN_STEP = 0.954  # between neighbours in normal noise of size 1
_FEWEST_EVENTS = 0.05  # that a row is taken to expect, where its weight would otherwise vanish
_MOST_EXCESS = 80  # whose exponential float32 can hold


class Family(abc.ABC):
    """A convex loss."""

    loss_name: ClassVar[str]
    power: ClassVar[int] = 2  # of y's unit, in the loss
    counts: ClassVar[bool] = False

    @abc.abstractmethod
    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses: ...

    @abc.abstractmethod
    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        """How fast the loss falls as η grows, up to a constant factor."""

    @abc.abstractmethod
    def stand_in(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        """A y and weights whose least squares resemble this loss, about η and some way from it."""

    def standardised(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> Rows:
        """The scores, brought to one size."""
        return xp.sqrt(weights) * self.scores(xp, y, eta, tuning)

    def mean(self, xp: Any, eta: Rows) -> Rows:
        return eta

    def link(self, xp: Any, mean: Rows) -> Rows:
        return mean

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        """A finite η that fits each row on its own."""
        return y

    def safe_range(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> tuple[Rows | None, Rows | None]:
        """The least and the greatest η at which a row's variance does not vanish."""
        return None, None


class Smooth(Family):
    """A deviance under its canonical link, for Newton's method."""

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return y - self.mean(xp, eta)

    @abc.abstractmethod
    def variances(self, xp: Any, eta: Rows) -> Rows: ...


class Gaussian(Smooth):
    loss_name = "residual sum of squares"

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        return lambda eta: xp.square(y - eta)

    def variances(self, xp: Any, eta: Rows) -> Rows:
        return xp.ones_like(eta)

    def stand_in(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        return y, weights


class Counts(Smooth):
    loss_name = "deviance"
    counts = True

    def standardised(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.sqrt(weights / (self.variances(xp, eta) + 1e-30)) * self.scores(xp, y, eta, tuning)

    def safe_range(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> tuple[Rows, Rows | None]:
        least = _FEWEST_EVENTS * tuning / xp.maximum(weights, tuning * (weights == 0))
        return self._from_limits(xp, least, (weights * y).sum() / weights.sum())

    def stand_in(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        variances = self.variances(xp, eta)
        return eta + self.scores(xp, y, eta, tuning) / variances, weights * variances

    @abc.abstractmethod
    def _from_limits(self, xp: Any, least: Rows, overall: Any) -> tuple[Rows, Rows | None]:
        """The η whose mean is `least` from each limit; or less far, where the `overall` mean is near that too."""


class Poisson(Counts):
    def mean(self, xp: Any, eta: Rows) -> Rows:
        return xp.exp(eta)

    def link(self, xp: Any, mean: Rows) -> Rows:
        return xp.log(mean)

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        """In a form that keeps its digits where counts are large."""
        logs = xp.log(xp.where(y > 0, y, 1))

        def at(eta: Rows) -> Rows:
            excess = eta - logs
            return 2 * xp.where(y > 0, y * (xp.expm1(excess) - excess), xp.exp(eta))

        return at

    def variances(self, xp: Any, eta: Rows) -> Rows:
        return xp.exp(eta)

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        return xp.log(y + tuning / 2 / xp.maximum(weights, tuning * (weights == 0)))

    def _from_limits(self, xp: Any, least: Rows, overall: Any) -> tuple[Rows, Rows | None]:
        return xp.log(xp.minimum(least, overall / 4 + 1e-6 * least)), None


class Binomial(Counts):
    def mean(self, xp: Any, eta: Rows) -> Rows:
        odds = _lesser_odds(xp, eta)
        return xp.where(eta >= 0, 1, odds) / (1 + odds)

    def link(self, xp: Any, mean: Rows) -> Rows:
        return xp.log(mean) - xp.log1p(-mean)

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        """In terms of the rarer outcome, and of its log odds beyond those observed. That keeps the digits."""
        rare, sign = xp.where(y > 0.5, 1 - y, y), xp.where(y > 0.5, -1, 1)
        observed = self.link(xp, xp.where(rare > 0, rare, 0.5))

        def at(eta: Rows) -> Rows:
            excess = sign * eta - observed
            bounded = xp.minimum(excess, _MOST_EXCESS)  # beyond which the logarithm is a line
            growth = xp.where(rare > 0, rare * xp.expm1(bounded), xp.exp(bounded))
            return 2 * (xp.log1p(growth) + (excess - bounded) - rare * excess)

        return at

    def variances(self, xp: Any, eta: Rows) -> Rows:
        odds = _lesser_odds(xp, eta)
        return odds / xp.square(1 + odds)

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        return xp.log((weights * y + tuning / 2) / (weights * (1 - y) + tuning / 2))

    def _from_limits(self, xp: Any, least: Rows, overall: Any) -> tuple[Rows, Rows | None]:
        low, high = (self.link(xp, xp.minimum(least, share / 4 + 1e-6)) for share in (overall, 1 - overall))
        return low, -high


class Robust(Family):
    """The most of d r - `bend` d² / 2 over a range of scores d, for a residual r."""

    bend: ClassVar[float]

    @abc.abstractmethod
    def limits(self, tuning: Any) -> tuple[Any, Any]:
        """Of the scores."""

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        def at(eta: Rows) -> Rows:
            scores = self.scores(xp, y, eta, tuning)
            return scores * (y - eta - self.bend * scores / 2)

        return at

    def stand_in(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        low, high = self.limits(tuning)
        sizes = abs(y - eta)
        sizes = xp.maximum(sizes, high if self.bend else (weights * sizes).sum() / weights.sum() + 1e-12)
        return eta + sizes * self.scores(xp, y, eta, tuning) * 2 / (high - low), weights * sizes.min() / sizes


class Quantile(Robust):
    loss_name = "check loss"
    power = 1
    bend = 0.0

    def limits(self, tuning: Any) -> tuple[Any, Any]:
        return tuning - 1, tuning

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.where(y < eta, tuning - 1, tuning)


class Huber(Robust):
    loss_name = "Huber loss"
    bend = 1.0

    def limits(self, tuning: Any) -> tuple[Any, Any]:
        return -tuning, tuning

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return xp.clip(y - eta, -tuning, tuning)


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "binomial": Binomial(),
    "quantile": Quantile(),
    "huber": Huber(),
}


def default_delta(xp: Any, values: Float[Any, " n"], counted: Bool[Any, " n"]) -> Any:
    """Huber's δ from the steps between counted neighbours, which neither breaks nor spikes disturb."""
    both = counted[1:] & counted[:-1]
    steps = xp.where(both, xp.diff(values), xp.where(both.any(), xp.nan, 0))
    sizes = abs(steps - xp.nanmedian(steps))
    median, mean = xp.nanmedian(sizes), xp.nanmean(sizes)
    size = xp.where(median > 1e-9 * mean, median, mean)
    return _HUBER * xp.where(size > 0, size, 1) / _MEDIAN_STEP


def _lesser_odds(xp: Any, eta: Rows) -> Rows:
    return xp.exp(xp.where(eta >= 0, -eta, eta))
