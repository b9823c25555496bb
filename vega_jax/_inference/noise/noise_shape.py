"""The size of the noise along x, and the weight of its tails."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from vega_jax._common.arrays import chosen, either, looped, products, spread_over, sums_between, when
from vega_jax._regression.model import LONG

Rows = Float[Any, "*batch rows"]
Counted = Real[Any, " rows"]  # how much each counts, from 0 to 1; one that does not has a value of 0
Grain = Callable[[], Any]  # what the values were rounded to, which is seldom worth working out

FEWEST = 20  # rows from which to estimate a variance of their own
_FEWEST_FOR_SHAPE = 25

# Not arrays, of which JAX would keep one precision for good.
_DEGREES = (np.inf, 8.0, 4.0, 2.5)  # of freedom: normal noise, and the Student's that are tried
# -2 ln of each one's density at 0
_CONSTANTS = tuple(
    [math.log(2 * math.pi)]
    + [math.log(math.pi * own) + 2 * (math.lgamma(own / 2) - math.lgamma((own + 1) / 2)) for own in _DEGREES[1:]]
)
_EQUAL_PARTS = (2, 3, 5, 8, 16)
_LEAST_SCALE = 1e-3  # of the variance; where most residuals are equal, Student's likelihood has no maximum
_LEAST_PART = 1e-4  # of the largest part's variance
_QUIET = 0.2  # of the mean variance
_STEEPEST = 8  # change in the log of the size, from the first row to the last
_SCALE_STEPS, _PART_STEPS, _TREND_STEPS = 6, 5, 4
_TINY = 1e-30


class Shape(NamedTuple):
    """The noise's size at each row relative to the rest, and its tails."""

    sizes: Float[Any, " rows"]
    tails: Int[Any, ""] = np.int32(0)  # which of `_DEGREES`
    parameters: Int[Any, ""] = np.int32(0)
    drifts: Bool[Any, ""] = np.False_  # whether the size changes within a segment
    presence: Float[Any, "#rows"] = 1.0  # how much each row counts in the likelihood
    may_share: Bool[Any, ""] = np.True_  # whether the rows of one x may have noise in common

    @property
    def heavy(self) -> Bool[Any, ""]:
        return self.tails > 0

    def degrees(self, xp: Any) -> Float[Any, ""]:
        """Of freedom."""
        return xp.asarray(_DEGREES)[self.tails]

    def for_comparing(self, xp: Any, real: Counted) -> "Shape":
        """With very quiet rows taken at a larger size, and counted less.

        A search puts its spare breaks where the noise is large, so it is the noise there that must judge them.
        """
        variances = self.sizes**2
        least = _QUIET * (variances * real).sum() / real.sum()
        return self._replace(sizes=xp.sqrt(xp.maximum(variances, least)), presence=xp.minimum(variances / least, 1))


class Student(NamedTuple):
    """Student's distribution, or the normal, at the scale that suits some values best."""

    tails: Int[Any, ""]
    variance: Float[Any, "*batch 1"]  # the square of that scale

    @classmethod
    def of(cls, xp: Any, squares: Rows, counted: Counted, tails: Int[Any, ""], floor: Any = _TINY) -> "Student":
        own = cls(tails, xp.maximum(squares.sum(-1, keepdims=True) / xp.maximum(counted.sum(), 1), floor))
        floor = xp.maximum(floor, _LEAST_SCALE * own.variance)
        thinning = -(-len(counted) // LONG)  # the likelihood is flat about its best scale
        squares, counted = squares[..., ::thinning], counted[::thinning]

        def step(_: Any, own: Student) -> Student:
            weights = own.weights(xp, squares)
            mean = products(xp, weights, squares) / xp.maximum((weights * counted).sum(-1), _TINY)
            return cls(tails, xp.maximum(mean[..., None], floor))

        return looped(xp, step, own, _SCALE_STEPS, _SCALE_STEPS * (tails > 0))

    def weights(self, xp: Any, squares: Rows) -> Rows:
        """In a step of least squares, times the variance."""
        share = 1 / xp.asarray(_DEGREES)[self.tails]
        return (1 + share) / (1 + squares * (share / self.variance))

    def of_each(self, xp: Any, squares: Rows) -> Rows:
        """The deviance of each value, less that of a 0."""
        degrees = xp.asarray(_DEGREES)[xp.maximum(self.tails, 1)]
        return either(
            self.tails > 0,
            lambda: (degrees + 1) * xp.log1p(squares / (degrees * self.variance)),
            lambda: squares / self.variance,
        )

    def deviance(self, xp: Any, squares: Rows, counted: Counted) -> Float[Any, "*batch"]:
        """Of them all. Where a floor holds the variance up, their fit is taken to be no better than it says."""
        total = self.of_each(xp, squares).sum(-1)
        constant = xp.asarray(_CONSTANTS)[self.tails] + xp.log(self.variance[..., 0])
        return counted.sum() * constant + xp.maximum(total, counted.sum())


class _Option(NamedTuple):
    bic: Float[Any, ""]
    sizes: Callable[[], Float[Any, " rows"]]
    tails: Int[Any, ""]
    parameters: Int[Any, ""]
    drifts: bool


def best_shape(
    xp: Any, innovations: Float[Any, " rows"], counted: Counted, bounds: Int[Any, " segments+1"], grain: Grain = float
) -> Shape:
    """What has the lowest BIC: a size that is level, trending, by segment or in equal parts; and heavy tails or not.

    Values that were rounded to a `grain` as large as the noise are mostly equal, but that is no heavy tail.
    """
    rows = len(innovations)
    thinning = -(-rows // LONG)  # so many rows are enough to see a shape
    counted = counted[::thinning]
    count = counted.sum()
    squares = innovations[::thinning] ** 2 * counted
    visible = (count >= _FEWEST_FOR_SHAPE) & (squares.sum() > 0)

    def seen() -> Shape:
        scaled = squares * (count / xp.where(visible, squares.sum(), 1))

        def best_with(tails: Int[Any, ""]) -> tuple[Float[Any, ""], Shape]:
            bics, sizes, *others = zip(*_options(xp, scaled, counted, bounds, rows, thinning, tails))
            best = xp.stack(bics).argmin()
            return xp.stack(bics)[best], Shape(chosen(xp, best, sizes), *(xp.asarray(own)[best] for own in others))

        def unless_heavy_is_better() -> Shape:
            each = [_deviance(xp, scaled, counted, np.int32(tails)) for tails in range(1, len(_DEGREES))]
            its_bic, heavy = best_with(1 + xp.stack(each).argmin())
            return when(its_bic < bic, lambda: _beside_quiet_rows(xp, heavy, scaled, counted, thinning), normal)

        bic, normal = best_with(np.int32(0))
        normal_kurtosis, its_error = 3, xp.sqrt(24 / count)
        is_peaked = products(xp, scaled, scaled) / count > normal_kurtosis + its_error
        is_fine = when(is_peaked, lambda: (squares > grain() ** 2 / 12).sum() > count / 2, np.False_)
        return when(is_fine, unless_heavy_is_better, normal)

    return when(visible, seen, Shape(xp.ones(rows)))


def _beside_quiet_rows(xp: Any, shape: Shape, squares: Rows, counted: Counted, thinning: int) -> Shape:
    """Rows that hardly vary, as in a constant run, would make any others look heavy-tailed."""
    floored = shape._replace(sizes=shape.sizes[::thinning]).for_comparing(xp, counted)

    def of_the_others() -> Int[Any, ""]:
        values = squares / floored.sizes**2, counted * floored.presence
        charge = xp.log(counted.sum())
        each = [_deviance(xp, *values, np.int32(own)) + (own > 0) * charge for own in range(len(_DEGREES))]
        return xp.minimum(xp.stack(each).argmin(), shape.tails)

    tails = when((floored.presence < 1) & (counted > 0), of_the_others, shape.tails)
    return shape._replace(tails=tails, parameters=shape.parameters - (tails == 0))


def _deviance(xp: Any, squares: Rows, counted: Counted, tails: Int[Any, ""]) -> Float[Any, "*batch"]:
    return Student.of(xp, squares, counted, tails).deviance(xp, squares, counted)


def _options(
    xp: Any, squares: Rows, counted: Counted, bounds: Int[Any, " segments+1"], rows: int, thinning: int, tails: Any
) -> list[_Option]:
    """Each way that the size may vary, fitted to the squares of every `thinning`-th of so many rows."""
    n, count = bounds[-1], counted.sum()

    def option(variances: Rows, sizes: Callable[[], Rows], parameters: Any, drifts: bool) -> _Option:
        parameters = parameters + (tails > 0)
        deviance = _deviance(xp, squares / variances, counted, tails) + (xp.log(variances) * counted).sum()
        return _Option(deviance + parameters * xp.log(count), sizes, tails, parameters, drifts)

    def by_part(split: Int[Any, " parts+1"], drifts: bool) -> _Option:
        thinned = -(-split // thinning)
        variances, parameters = _variances(xp, squares, counted, thinned, tails)
        at_rows = spread_over(xp, variances, thinned, len(squares))
        own = option(at_rows, lambda: xp.sqrt(spread_over(xp, variances, split, rows)), parameters, drifts)
        return own._replace(bic=xp.where(parameters > 0, own.bic, np.inf))  # or else it is the level one again

    along = xp.arange(0, rows, thinning) / n - 0.5
    slope = _trend(xp, along, squares, counted, tails)
    return [
        option(xp.ones(len(squares)), lambda: xp.ones(rows), 0, drifts=False),
        option(xp.exp(2 * slope * along * counted), lambda: _trending(xp, slope, n, rows), 1, drifts=True),
        by_part(bounds, drifts=False),
        *(by_part(xp.arange(parts + 1) * n // parts, True) for parts in _EQUAL_PARTS if parts * FEWEST <= len(squares)),
    ]


def _trending(xp: Any, slope: Float[Any, ""], n: Int[Any, ""], rows: int) -> Float[Any, " rows"]:
    return xp.exp(slope * (xp.minimum(xp.arange(rows), n) / n - 0.5))


def _variances(
    xp: Any, squares: Rows, counted: Counted, bounds: Int[Any, " parts+1"], tails: Int[Any, ""]
) -> tuple[Float[Any, " parts"], Int[Any, ""]]:
    """The squared scale of each part, and how many more there are than one. The short parts share theirs."""
    counts = sums_between(xp, 1.0 * counted, bounds)
    short = counts < FEWEST
    joins_in = (counts * short).sum() < FEWEST  # then they have that of all the rows

    def weighted(weights: Rows) -> Float[Any, " parts"]:
        both = sums_between(xp, xp.stack([weights * squares, weights]), bounds)
        sums, totals = xp.where(short, (both * (short | joins_in)).sum(-1, keepdims=True), both)
        variances = sums / xp.maximum(totals, _TINY)
        return xp.maximum(variances, _LEAST_PART * variances.max() + _TINY)

    def step(_: Any, variances: Float[Any, " parts"]) -> Float[Any, " parts"]:
        at_rows = spread_over(xp, variances, bounds, len(squares))
        return weighted(Student(tails, at_rows).weights(xp, squares) * counted)

    variances = looped(xp, step, weighted(1.0 * counted), _PART_STEPS - 1, _PART_STEPS * (tails > 0))
    return variances * counts.sum() / (variances * counts).sum(), xp.maximum((~short).sum() - joins_in, 0)


def _trend(xp: Any, along: Rows, squares: Rows, counted: Counted, tails: Int[Any, ""]) -> Float[Any, ""]:
    """The slope of the log of the noise's size, by Fisher scoring."""
    along = (along - (along * counted).sum() / counted.sum()) * counted
    information = 2 * products(xp, along, along) / (1 + 3 / xp.asarray(_DEGREES)[tails])

    def step(_: Any, slope: Float[Any, ""]) -> Float[Any, ""]:
        scaled = squares * xp.exp(-2 * slope * along)
        student = Student.of(xp, scaled, counted, tails)
        score = products(xp, along, student.weights(xp, scaled) * scaled / student.variance)
        return xp.clip(slope + score / information, -_STEEPEST, _STEEPEST)

    return looped(xp, step, 0 * information, _TREND_STEPS)
