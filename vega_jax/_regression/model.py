"""The model's form, the data it is fitted to, and a partition of their rows."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._families import gaussian
from vega_jax._families._base import Family
from vega_jax._regression import lstsq

RESPONSES = "responses"  # the axis of a `vmap` over responses that share their breaks
FEW_SEGMENTS = 100  # the most that a search can take whose work grows with their number
LONG = 50_000  # rows beyond which each pass over them is dear, and a closer look hardly sways an answer
_SEVERAL, _SHORT = 10, 1024  # segments and rows
MOST_MOVED = 15  # segments of a short series, where each move of a search refits them all


@dataclasses.dataclass(frozen=True)
class Model:
    """Which columns a segment has, and how segments are tied together."""

    degree: int = 1
    continuous: bool = False
    covariates: int = 0
    fixed: int = 0
    family: Family = gaussian.FAMILY
    flat: tuple[int, ...] = ()  # segments with a slope of 0; -1 is the last
    on_rows: bool = False  # whether knots lie on observed x alone
    responses: int = 1
    change: str = "mean"  # or "variance", or "both"
    indicators: int = 0  # the first so many covariates mark the groups after the first: see `of_group`

    @property
    def has_scales(self) -> bool:
        """Whether each segment has a variance of its own."""
        return self.change != "mean"

    @property
    def mean_changes(self) -> bool:
        return self.change != "variance"

    @property
    def of_the_mean(self) -> "Model":
        """The same columns, with one variance."""
        return dataclasses.replace(self, change="mean")

    @property
    def least_squares(self) -> bool:
        """Whether the loss is a sum of squares."""
        return self.family.least_squares and not self.has_scales

    @property
    def terms(self) -> list[tuple[int, int]]:
        """A segment's columns, as (factor, power of x). Factor 0 is the constant, and the rest are covariates.

        A group's coefficient is itself a polynomial in x, and so is every covariate's in a continuous model.
        """
        return [
            (factor, power)
            for factor in range(1 + self.covariates)
            for power in range(self.degree + 1 if factor <= self.indicators or self.continuous else 1)
        ]

    @property
    def pooled(self) -> "Model":
        """The columns that each group has."""
        groups = self.indicators + 1
        covariates = (self.covariates - self.indicators) // groups
        return dataclasses.replace(self, covariates=covariates, fixed=self.fixed // groups, indicators=0)

    def of_group(self, group: int) -> tuple[Float[np.ndarray, "terms pooled"], Float[np.ndarray, "fixed pooled"]]:
        """What takes the coefficients, and the fixed ones, to a group's: the first group's, plus what it adds."""
        pooled, parts = self.pooled, {0, group}
        terms = np.zeros((len(self.terms), len(pooled.terms)))
        for part, (i, (factor, power)) in itertools.product(parts, enumerate(pooled.terms)):
            own = self.indicators + part * pooled.covariates + factor if factor else part
            terms[self.terms.index((own, power)), i] = 1
        return terms, np.kron(np.isin(np.arange(self.indicators + 1), [*parts])[:, None], np.eye(pooled.fixed))

    def flat_segments(self, segments: int) -> set[int]:
        """Those of `flat` that there are, counted from 0."""
        return {k % segments for k in self.flat if -segments <= k < segments}

    def fewest_x(self, segments: int) -> Int[np.ndarray, " segments"]:
        """How many distinct x each segment needs to fix its own polynomial."""
        flat = self.flat_segments(segments)
        return np.array([1 if k in flat else self.breaking_degree + 1 for k in range(segments)])

    @property
    def breaking_degree(self) -> int:
        """Of what each segment fits on its own."""
        return self.degree if self.mean_changes else 0

    def freedom(self, segments: int) -> Float[np.ndarray, "segments terms terms"]:
        """Each segment's free columns, as sums of its terms in the share of it that lies before a row. The rest are 0.

        A joined curve meets a flat neighbour with a slope of 0, as in a quadratic plateau.
        """
        terms = self.terms
        flat = self.flat_segments(segments)
        columns = np.tile(np.eye(len(terms)), (segments, 1, 1))
        if self.continuous:
            columns[1:, [power == 0 for _, power in terms]] = 0
        for k, factor in itertools.product(range(segments if flat else 0), range(1 + self.covariates)):
            rising = [(i, power) for i, (own, power) in enumerate(terms) if own == factor and power]
            smooth = self.continuous and self.degree > 1
            if k in flat:
                columns[k, [i for i, _ in rising]] = 0
                continue
            if smooth and k - 1 in flat:
                columns[k, rising.pop(0)[0]] = 0
            if smooth and k + 1 in flat:
                lowest, its_power = rising[0]
                for i, power in rising:
                    columns[k, i, lowest] -= power / its_power
        return columns

    def free_coefficients(self, segments: Any) -> Any:
        """How many coefficients a fit with this many segments estimates, for each response."""
        if self.flat:
            return int(self.freedom(segments).any(-1).sum()) + self.fixed
        return len(self.terms) + (segments - 1) * self.added_coefficients + self.fixed

    @property
    def added_coefficients(self) -> int:
        """How many a further segment adds, unless it is flat."""
        of_mean = len(self.terms) - (1 + self.covariates if self.continuous else 0)
        return (of_mean if self.mean_changes else 0) + self.has_scales

    @property
    def plain(self) -> bool:
        """Whether it is least squares, with no limit on slopes or knots, so that moments give its loss."""
        return self.least_squares and not self.flat and not self.on_rows

    @property
    def free_knots(self) -> bool:
        """Whether breaks may lie between rows."""
        return self.continuous and not self.on_rows

    @property
    def has_crossings(self) -> bool:
        """Whether a knot is where two straight lines cross."""
        return self.free_knots and self.straight and self.responses == 1

    def total(self, losses: Array) -> Array:
        """The sum over the responses."""
        return lax.psum(losses, RESPONSES) if self.responses > 1 else losses

    def largest(self, values: Array) -> Array:
        """Over the responses. It has no derivative."""
        return lax.pmax(lax.stop_gradient(values), RESPONSES) if self.responses > 1 else values

    @property
    def separable(self) -> bool:
        """Whether the loss is a sum over segments, which makes dynamic programming exact."""
        return not self.mean_changes or not (self.continuous or self.fixed)

    @property
    def has_exact_levels(self) -> bool:
        """Whether a dynamic program finds the optimum, even if the loss is not squares."""
        return self.separable and len(self.terms) == 1 and self.family.best_level is not None

    @property
    def closed_form(self) -> bool:
        """Whether each segment's loss follows from a few sums over its own rows."""
        of_means = len(self.terms) == 1 and self.family.best_level == "mean"
        return self.separable and (self.plain or of_means or self.has_scales)

    @property
    def is_local(self) -> bool:
        """Whether a break concerns only its neighbours, but for fixed terms. There can then be any number."""
        chained = self.straight if self.continuous else True
        return self.closed_form or (chained and self.responses == 1 and not self.flat and not self.on_rows)

    @property
    def straight(self) -> bool:
        """Whether a segment is a level or a line alone, so that its moments merge in closed form."""
        return self.degree <= 1 and not self.covariates


def are_many(model: Model, segments: int, rows: int) -> bool:
    """Whether breaks are refitted and judged beside their neighbours alone, since all together would take too long."""
    if rows > _SHORT:
        few = _SEVERAL
    elif model.closed_form or model.has_exact_levels:
        few = FEW_SEGMENTS
    else:  # for another loss than squares, a local search ends a little lower
        few = MOST_MOVED if model.plain else 2 * MOST_MOVED
    return model.is_local and segments > few


class Unchecked(NamedTuple):
    """One series' columns, as the user gave them."""

    x: Any
    y: Any
    weights: Any
    covariates: Any
    fixed: Any
    exposure: Any = None
    trials: Any = None
    subject: Any = None
    time: Any = None
    groups: Any = None


class Columns(NamedTuple):
    """Rows sorted by x, as NumPy or JAX arrays."""

    x: Float[Any, " n"]
    y: Float[Any, " n"]
    weights: Float[Any, " n"]
    covariates: Float[Any, "covariates n"]
    fixed: Float[Any, "fixed n"]  # the fixed covariates, then the seasons' waves


class Data(NamedTuple):
    """Rows sorted by x. They end in at least one row of padding, with the last x and a weight of 0."""

    x: Float[Array, " rows"]
    y: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    covariates: Float[Array, "covariates rows"]
    fixed: Float[Array, "fixed rows"]
    n: Int[Array, ""]  # the rows before the padding
    tuning: Any = None  # the family's own number, or the least variance of a segment


class Partition(NamedTuple):
    """Where segments meet. Spare breaks stand at `n`, so one program serves every number of segments."""

    breaks: Int[Any, "breaks *batch"]  # rows left of each break
    shares: Float[Any, "breaks *batch"]  # how far each knot lies from the row before its break to the next


class Theta(NamedTuple):
    """The easy block. A segment's polynomials are in x less its origin."""

    origins: Float[Array, " segments"]
    coefficients: Float[Array, "segments p"]
    fixed: Float[Array, " fixed"]
    loss: Float[Array, ""]
    scales: Float[Array, " segments"] | None = None  # standard deviations, where those change


def padded(xp: Any, rows: int, given: Columns, tuning: Any = None) -> Data:
    """The columns, padded to `rows`. `xp` is `jax.numpy` or `numpy`."""
    x, y, weights, covariates, fixed = given

    def pad(values: Any, fill: Any = 0) -> Any:
        return xp.concatenate([values, xp.full((*values.shape[:-1], rows - len(x)), fill, values.dtype)], -1)

    n = xp.asarray(len(x), np.int32)
    return Data(pad(x, x[-1]), pad(y), pad(weights), pad(covariates), pad(fixed), n, tuning)


def among_ties(xp: Any, x: Float[Any, " n"], columns: list[Float[Any, " n"]]) -> Int[Any, " n"]:
    """An order of sorted rows in which those of one x seem shuffled, and that does not depend on how they came."""
    by_value = xp.lexsort([*columns[::-1], x])
    return by_value[xp.lexsort([xp.asarray(np.random.default_rng(0).random(len(x), np.float32)), x])]


def between_rows(breaks: Int[Array, "breaks *batch"], dtype: Any) -> Partition:
    """The partition whose segments start at these rows."""
    return Partition(breaks, jnp.ones(breaks.shape, dtype))


def edges(breaks: Int[Array, "breaks *batch"], n: Int[Array, ""]) -> Int[Array, "breaks+2 *batch"]:
    """The breaks, between 0 and n."""
    zero = jnp.zeros((1, *breaks.shape[1:]), breaks.dtype)
    return jnp.concatenate([zero, breaks, zero + n])


def segment_of_rows(breaks: Int[Array, " breaks"], rows: int) -> Int[Array, " rows"]:
    """Counted from 0, in a time that does not grow with the number of breaks."""
    return lstsq.from_the_start(jnp.zeros(rows, np.int32).at[breaks].add(1))


def columns(
    model: Model, x: Float[Any, "*rows"], covariates: Float[Any, "c *rows"], xp: Any = jnp
) -> Float[Any, "p *rows"]:
    """A segment's design, for x measured from the segment's origin."""
    return xp.stack([x**power * (covariates[factor - 1] if factor else 1) for factor, power in model.terms])


def spans(
    data: Data, partition: Partition, origins: Float[Array, "segments *batch"]
) -> tuple[Float[Array, "segments *batch"], Float[Array, "segments *batch"]]:
    """Each segment's left and right knot, measured from its origin so that a large x costs no digits."""
    bounds = edges(partition.breaks, data.n)
    before, after = data.x[jnp.maximum(bounds - 1, 0)], data.x[bounds]
    step = jnp.pad(partition.shares, [(1, 1)] + [(0, 0)] * (bounds.ndim - 1)) * (after - before)
    return before[:-1] - origins + step[:-1], before[1:] - origins + step[1:]
