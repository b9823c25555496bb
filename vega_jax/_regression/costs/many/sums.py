"""Losses from prefix sums: two look-ups a segment, for searches that score millions of them.

The sums cancel, so they need float64, and data that `resolves` accepts. Otherwise the table of moments serves.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from vega_jax._partition.problem import look_up
from vega_jax._regression import lstsq
from vega_jax._regression.costs.interface import Additive
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Data, Model, Partition, Theta, columns, edges, segment_of_rows

MOST_TERMS = 8  # whose elimination is unrolled

_EPS = float(np.finfo(np.float64).eps)
_COLLINEAR = 1e-13  # of a column's size, which rounding alone may leave of it
_SEEN = 1e-4  # of a gain that matters, which rounding may hide
_LEAST_AMOUNT = 1e-24  # of the sum of all
NO_EVENTS = 1e-12  # that stand for none, so that η is finite

_Products = dict[tuple[int, int], Any]  # of two terms, where the one after the last is y


def resolves(model: Model, y: np.ndarray, weights: np.ndarray, narrowest: float, gain: float) -> bool:
    """Whether such a gain stands clear of rounding, in a segment with this share of x's range."""
    if model.closed_form and model.family.in_ratios:
        return bool((weights * y).min() > _LEAST_AMOUNT * (weights * y).sum())
    # Joined lines have no other sums, and a narrow segment of theirs takes its slope from its neighbours.
    wide = model.continuous or (narrowest / 2) ** (2 * model.degree) > 10 * _COLLINEAR
    clear = not model.family.least_squares or _EPS * np.einsum("i,i,i", weights, y, y) < _SEEN * gain
    return bool(wide and clear and len(model.terms) <= MOST_TERMS)


class Prefixes(NamedTuple):
    """For each product, its sum over the rows before each position, as parts that add up."""

    parts: dict[tuple[int, int], list[Float[Array, " rows"]]]

    def between(self, start: Int[Array, "*#batch"], stop: Int[Array, "*#batch"]) -> _Products:
        return {pair: between(parts, start, stop) for pair, parts in self.parts.items()}


class Sums(Additive):
    """Least squares with jumps, or levels whose best is their mean. A loss lacks a constant that no break changes."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return solve_apart(self.model, data, partition, self._exactly)

    def precompute(self, data: Data) -> tuple[Prefixes, Array]:
        """With the η of one level for all the rows."""
        model, weight = self.model, data.weights.sum()
        design = columns(model, data.x - (data.x[0] + data.x[-1]) / 2, data.covariates)
        prefixes = _prefixes(data, design, self._exactly)
        return prefixes, model.family.start(jnp, (data.weights * data.y).sum() / weight, weight, data.tuning)

    def evaluate(self, cache: tuple[Prefixes, Array], partitions: Partition) -> Float[Array, " batch"]:
        bounds = edges(partitions.breaks, jnp.int32(len(cache[0].parts[0, 0][0]) - 1))
        return self.segment(cache, bounds[:-1], bounds[1:]).sum(0)

    def segment(self, cache: tuple[Prefixes, Array], start: Int[Array, "*#batch"], stop: Int[Array, "*#batch"]) -> Any:
        prefixes, overall = cache
        family, terms = self.model.family, len(self.model.terms)
        products = prefixes.between(start, stop)
        if not family.least_squares:
            return -products[0, 0] * family.losses(jnp, _mean(products), None)(overall)
        return -sum(rate * products[term, terms] for term, rate in enumerate(_eliminate(products, terms)))

    @property
    def _exactly(self) -> bool:
        """Plain sums will do for least-squares levels, which lose no further digits."""
        return len(self.model.terms) > 1 or not self.model.family.least_squares


class Tabled(Squares):
    """The table of moments, with a solve whose time does not grow with the number of segments."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return solve_apart(self.model, data, partition)


def solve_apart(model: Model, data: Data, partition: Partition, exactly: bool = True) -> Theta:
    """θ of segments that nothing ties together. Their terms are in the share of each that lies before a row."""
    bounds = edges(partition.breaks, data.n)
    segment = segment_of_rows(partition.breaks, len(data.x))
    origins = data.x[bounds[:-1]]
    per_width = ratio(jnp.ones_like(origins), data.x[jnp.maximum(bounds[1:] - 1, 0)] - origins)
    design = columns(model, (data.x - origins[segment]) * per_width[segment], data.covariates)
    terms = len(design)
    products = _prefixes(data, design, exactly).between(bounds[:-1], bounds[1:])
    if model.family.least_squares:
        fits = _eliminate(products, terms)
        for later, term in itertools.combinations(reversed(range(terms)), 2):
            fits[term] -= ratio(products[term, later], products[term, term]) * fits[later]
    else:
        slight = None if data.tuning is None else NO_EVENTS * data.tuning
        fits = [model.family.start(jnp, _mean(products), products[0, 0], slight)]
    eta = jnp.where(data.weights > 0, sum(fit[segment] * column for fit, column in zip(fits, design)), 0)
    loss = (data.weights * model.family.losses(jnp, data.y, data.tuning)(eta)).sum()
    coefficients = jnp.stack([fit * per_width**power for fit, (_, power) in zip(fits, model.terms)], -1)
    return Theta(origins, coefficients, jnp.zeros(0, loss.dtype), loss)


def _pairs(terms: int) -> list[tuple[int, int]]:
    return [(one, other) for one in range(terms) for other in range(one, terms + 1)]


def before_each(values: Float[Array, " rows"], exactly: bool = True) -> list[Float[Array, " rows"]]:
    """Prefix sums. `exactly`, each value is split into a multiple of a grain, whose sums are exact, and a tiny rest."""
    parts = [jnp.pad(values[:-1], (1, 0))]
    if exactly:
        grain = jnp.ldexp(jnp.asarray(_EPS, values.dtype), jnp.frexp(abs(values).sum())[1])
        coarse = jnp.round(parts[0] / grain) * grain
        parts = [coarse, parts[0] - coarse]
    return [lstsq.from_the_start(part) for part in parts]


def between(parts: list[Float[Array, " rows"]], start: Int[Array, "*#batch"], stop: Int[Array, "*#batch"]) -> Any:
    """The sum of rows `start` to `stop` - 1."""
    return sum(look_up(part, stop) - look_up(part, start) for part in parts)


def _prefixes(data: Data, design: Float[Array, "terms rows"], exactly: bool) -> Prefixes:
    both = [*design, data.y]
    return Prefixes({(i, j): before_each(data.weights * both[i] * both[j], exactly) for i, j in _pairs(len(design))})


def _mean(products: _Products) -> Array:
    return jnp.maximum(ratio(products[0, 1], products[0, 0]), 0)


def _eliminate(products: _Products, terms: int) -> list[Array]:
    """Gaussian elimination, in place. Returns y's coefficient on what is left of each term; 0 if it is collinear."""
    floors = [_COLLINEAR * products[term, term] for term in range(terms)]
    rates = []
    for term in range(terms):
        products[term, term] = size = jnp.where(products[term, term] > floors[term], products[term, term], jnp.inf)
        rates.append(products[term, terms] / size)
        for one, other in _pairs(terms):
            if one > term:
                products[one, other] = products[one, other] - products[term, one] / size * products[term, other]
    return rates
