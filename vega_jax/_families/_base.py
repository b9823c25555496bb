"""What a family says about one row of weight 1, given its linear predictor η: the mean on the link's scale.

Methods that take `xp` run in kernels and on the host, with `jax.numpy` or `numpy`. The others run on the host alone.
`tuning` is the family's own number: a quantile's τ or Huber's δ, and for counts the weight that makes one event.
It comes from `row_tuning`, and may have a value for each row.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vega_jax import _families

Rows = Float[Any, "*rows"]
Losses = Callable[[Rows], Rows]  # from η
Vector = Float[np.ndarray, " n"]

DRAWN_VALUES = 64  # that a row of a replicate can take
SPIKE = 15  # median residuals, from which one is a spike: that is 10 standard deviations of normal noise


class Words(NamedTuple):
    """How a summary or a plot speaks of a family."""

    loss: str
    model: str = ""  # after "lines with jumps, ". It may name the {tuning}
    sizes: str = ""  # after that, where the rows have sizes, which it names as {name}
    curve: str = "mean"  # what of y the fitted curve follows
    link: str = ""  # what coefficients are in, unless that is y's own unit
    ratio: str = ""  # the exponential of a jump
    unbounded: str = ""  # of rows that leave no finite η best
    wider: str = ""  # the family for rows whose dispersion grows, if there is one


class Fault(NamedTuple):
    """Rows whose y the family cannot have."""

    rows: Bool[Any, " n"]
    cause: str
    fix: str = "correct it, or set it to NaN to drop that row"


class Distribution(NamedTuple):
    """Each row's y as a step function of a standard normal score."""

    values: Float[np.ndarray, "n values"]  # increasing
    thresholds: Float[np.ndarray, "n values-1"]  # a score that passes k of them takes value k


class Observed(NamedTuple):
    """The data, and the means of the fit that gave their dispersions."""

    y: Vector
    means: Vector
    tuning: Any


class Family(abc.ABC):
    """A convex loss."""

    words: ClassVar[Words]
    size_option: ClassVar[str | None] = None  # what y is a count among: it is divided by that, and weighted by it
    tuning_option: ClassVar[str | None] = None
    most_tuning: ClassVar[float] = np.inf  # which its value lies below, and above 0
    has_shape: ClassVar[bool] = False  # whether its tuning is a shape, which is estimated along with the fit
    least_squares: ClassVar[bool] = False
    is_quantile: ClassVar[bool] = False  # whether the curve is that quantile of y which its tuning names
    centred: ClassVar[bool] = True  # whether y may be centred and scaled, as it may under the identity link
    in_ratios: ClassVar[bool] = False  # whether the loss depends on y over its mean alone, and so never loses digits
    least_dispersion: ClassVar[float] = 0.0  # that a fit is taken to have, as a multiple of the variance function
    power: ClassVar[int] = 2  # of y's unit, in the loss
    # A segment's best level is its weighted mean, or one of its values, or something with no closed form.
    best_level: ClassVar[Literal["mean", "observed"] | None] = None

    @property
    def name(self) -> str:
        return type(self).__module__.rpartition(".")[2]

    @property
    def options(self) -> tuple[str | None, ...]:
        return self.size_option, self.tuning_option

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Callable[[str], "Family"], tuple[str]]:
        """Unpickle as the one instance: a program from the disk cache compares its family with the caller's."""
        return _families.named, (self.name,)

    def describe(self, tuning: float | None) -> Words:
        """Its words, for this τ or δ."""
        return self.words._replace(model=self.words.model.format(tuning=tuning))

    def faults(self, y: Rows, sizes: Rows) -> list[Fault]:
        """Checks of y as the user gave it, in NumPy or JAX."""
        return []

    def likely_mistakes(self, xp: Any, y: Rows) -> list[Fault]:
        """What could be fitted, and is by `segment`, but that `fit` takes for a slip."""
        return []

    @abc.abstractmethod
    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        """The loss as a function of η. It must be finite at the padding, where y and η are 0."""

    @abc.abstractmethod
    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        """How fast the loss falls as η grows, up to a constant factor."""

    @abc.abstractmethod
    def working_response(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        """The y and weights of a step of IRLS: least squares that resemble this loss, about η and some way from it."""

    def standardised(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> Rows:
        """The scores, brought to one size."""
        return xp.sqrt(weights) * self.scores(xp, y, eta, tuning)

    def mean(self, xp: Any, eta: Rows) -> Rows:
        """The inverse of the link."""
        return eta

    def start(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> Rows:
        """A finite η that fits each row on its own."""
        return y

    def safe_range(self, xp: Any, y: Rows, weights: Rows, tuning: Any) -> tuple[Rows | None, Rows | None]:
        """The least and the greatest η at which a row's working weight does not vanish."""
        return None, None

    def row_tuning(self, given: Any, sizes: Rows | float) -> Any:
        """`tuning`, from the user's number and each row's exposure or trials."""
        return given

    def scaled_tuning(self, tuning: Any, y_unit: Any, weight_unit: Any) -> Any:
        """`tuning` for a kernel whose y and weights are in these units."""
        return tuning


class Smooth(Family):
    """A deviance, which Newton's method minimises. Its scores are half its slope."""

    @abc.abstractmethod
    def information(self, xp: Any, eta: Rows, tuning: Any) -> Rows:
        """The variance of the scores at a dispersion of 1: (dμ/dη)² over the variance function."""

    def curvatures(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        """For Newton's step: how fast the scores fall as η grows. Under the canonical link, the information."""
        return self.information(xp, eta, tuning)

    def scores(self, xp: Any, y: Rows, eta: Rows, tuning: Any) -> Rows:
        return y - self.mean(xp, eta)

    def working_response(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        information = self.information(xp, eta, tuning)
        return eta + self.scores(xp, y, eta, tuning) / information, weights * information

    def standardised(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> Rows:
        """Pearson's residuals."""
        return xp.sqrt(weights / (self.information(xp, eta, tuning) + 1e-30)) * self.scores(xp, y, eta, tuning)


class GLM(Smooth):
    """A generalised linear model with a link. Replicates are drawn from its distribution, at the fitted dispersion."""

    centred = False
    best_level: ClassVar[Literal["mean", "observed"] | None] = "mean"

    def first_shape(self, xp: Any, y: Rows, sizes: Rows, weights: Rows) -> Any:
        """Where it `has_shape`: one to start from, before any fit. Rows of weight 0 do not count."""
        raise NotImplementedError(f"{self.name} has no shape")

    def best_shape(self, xp: Any, y: Rows, sizes: Rows, weights: Rows, eta: Rows) -> Any:
        """The one that suits this fit."""
        raise NotImplementedError(f"{self.name} has no shape")

    def level_losses(self, xp: Any, means: Rows, eta: Any) -> Rows:
        """Where the `best_level` is the mean: the losses of some means at one η, for a table of every segment."""
        return self.losses(xp, means, None)(eta)

    def growth(self, xp: Any, eta: Rows, sizes: Rows) -> Rows | None:
        """What a row's dispersion beyond 1 is in proportion to, if its mean is itself random; None if nothing."""
        return None

    @abc.abstractmethod
    def distribution(self, means: Vector, dispersions: Vector, sizes: Vector, seen: Observed) -> Distribution:
        """What a replicate's y is drawn from, in `DRAWN_VALUES` values a row. Means and values are for a size of 1."""


class Robust(Family):
    """The most of d r - `bend` d² / 2 over a range of scores d, for a residual r. An interior point minimises it."""

    bend: ClassVar[float]

    @abc.abstractmethod
    def limits(self, tuning: Any) -> tuple[Any, Any]:
        """Of the scores."""

    def quadratic_within(self, tuning: Any) -> Any:
        """The residual up to which the loss is a parabola; 0 where it has a corner."""
        return self.bend * self.limits(tuning)[1]

    def losses(self, xp: Any, y: Rows, tuning: Any) -> Losses:
        def at(eta: Rows) -> Rows:
            scores = self.scores(xp, y, eta, tuning)
            return scores * (y - eta - self.bend * scores / 2)

        return at

    def working_response(self, xp: Any, y: Rows, weights: Rows, eta: Rows, tuning: Any) -> tuple[Rows, Rows]:
        low, high = self.limits(tuning)
        sizes = abs(y - eta)
        sizes = xp.maximum(sizes, high if self.bend else (weights * sizes).sum() / weights.sum() + 1e-12)
        return eta + sizes * self.scores(xp, y, eta, tuning) * 2 / (high - low), weights * sizes.min() / sizes

    def default_tuning(self, xp: Any, residuals: Rows, counted: Bool[Any, " n"]) -> Any:
        """Where the user gives none: from what least squares with no break leave of the counted rows."""
        raise NotImplementedError(f"{self.tuning_option} has no default")

    def score_variance(self, xp: Any, seen: Any, tuning: Any, grain: Any) -> Any:
        """About the true curve, given that `seen` about a fitted one; at least that of rounding to `grain`."""
        errors = grain * np.linspace(-0.5, 0.5, 101)
        return xp.maximum(seen, self.scores(xp, errors, xp.zeros_like(errors), tuning).var())

    def divergence(self, xp: Any, means: Rows, variance: Any, tuning: Any) -> Rows:
        """The χ² of each row, where the scores have these means and not 0."""
        return means**2 / variance

    @abc.abstractmethod
    def efficiency(self, xp: Any, residuals: Rows, weights: Rows, tuning: Any, coefficients: Any) -> tuple[Any, Any]:
        """The size of normal noise in which least squares would be as uncertain, and the fall in loss worth a χ² of 1.

        The residuals are times the square root of their weights. Rows of weight 0 do not count.
        """

    @abc.abstractmethod
    def pool(self, residuals: Vector, tuning: float, parameters: int) -> Vector:
        """What a replicate's noise is drawn from, given a fit's residuals."""
