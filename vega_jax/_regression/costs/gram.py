"""The Gram matrix of truncated power splines, from sums over the rows after each place, and what breaks would gain.

A break adds a few columns that are 0 before its row: its splines. The product of two of them is a look-up, whatever
the model, so thousands of pairs of breaks are ranked by one matrix product. The sums cancel, so this needs float64
and segments that are not too narrow (`resolves`), and it only ranks: a reported loss comes from the masked solve.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._optimize.streams import Stream
from vega_jax._regression import lstsq
from vega_jax._regression.costs import knots, masked
from vega_jax._regression.costs.interface import Additive, Exchange, Gains, Local, Move, Settled
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.lstsq import dot, to_the_end
from vega_jax._regression.model import Data, Model, Partition, Theta, columns

_ROUNDING = 1e-13  # of a difference of sums, beside their size
_LEAST_SHARE = 1e-11
_GAIN = 1e-9  # of the loss, below which a move counts as idle
_MOST_STEPS = 12  # and two for each knot
_IN_BOUNDS: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}


class Sums(NamedTuple):
    """From each row to the last: weighted products of a segment's terms, with x measured from its last value."""

    x: Float[Array, " rows"]
    design: Float[Array, "rows terms terms+unbroken"]  # with each other, and with an orthonormal unbroken model
    sizes: Float[Array, "rows terms"]  # with themselves
    y: Float[Array, "rows terms"]  # with that model's residuals
    rss: Float[Array, ""]


class Splines(NamedTuple):
    """Columns, less their fit by the model so far. The product of two is the earlier's `left` times the `right`."""

    row: Int[Array, " columns"]
    left: Float[Array, "columns width"]
    right: Float[Array, "columns width"]
    y: Float[Array, " columns"]  # the product with the residuals
    floor: Float[Array, " columns"]  # the product with itself below which only rounding is left


def resolves(model: Model, widths: Float[Any, " runs"], weights: Float[Any, " runs"]) -> Bool[Any, " runs"]:
    """Whether segments with these shares of x's range and of the weights stand clear of rounding."""
    return weights * widths ** (2 * model.degree) > _LEAST_SHARE


class Gram(Local):
    """Weighted least squares, for a search that ranks thousands of moves at once."""

    exact_gains = True

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return masked.solve(self.model, data, partition)

    def precompute(self, data: Data) -> Sums:
        """Everything that no break changes. Replicates share what does not depend on y."""
        x, terms, unbroken, residuals = self._unbroken(data)
        weighted = (terms * data.weights[None]).T
        design = to_the_end(weighted[:, :, None] * jnp.concatenate([terms, unbroken]).T[:, None])
        sizes = jnp.stack([design[:, term, term] for term in range(len(terms))], 1)
        y = to_the_end(weighted * residuals[:, None])
        return Sums(x, design, sizes, y, (data.weights * residuals**2).sum())

    def evaluate(self, cache: Sums, partitions: Partition) -> Float[Array, " batch"]:
        count = jnp.int32(len(partitions.breaks))
        return jax.vmap(lambda partition: _fitted(self.model, cache, partition, count)[0][-1, -1], -1)(partitions)

    def as_additive(self, data: Data) -> tuple[Additive, Data]:
        """The fixed coefficients held at those of the unbroken fit, and in float32, which will do."""
        x, _, _, residuals = self._unbroken(data)
        given = x, residuals, data.weights, data.covariates, data.fixed
        return Squares(self.model), Data._make([*(column.astype(np.float32) for column in given), data.n, None])

    def gains(self, cache: Sums, fit: Settled, exchange: Exchange, stream: Stream) -> Gains:
        splines = beside(self.model, cache, exchange, _added(self.model))
        size = len(exchange.places.breaks)
        parts = [slice(start, start + size) for start in range(0, len(splines.y), size)]
        cross = dot(splines.left, splines.right.T)
        own = (splines.left.reshape(len(parts), 1, size, -1) * splines.right.reshape(1, len(parts), size, -1)).sum(-1)

        # The columns of the first place run down a table of pairs, and then those of the second run across it.
        def for_both(values: list[Array]) -> list[Array]:
            return [value[:, None] for value in values] + [value[None] for value in values]

        y, floors = (for_both([values[part] for part in parts]) for values in (splines.y, splines.floor))
        products = {}
        second = len(parts)
        for i, j in itertools.product(range(second), repeat=2):
            products[i, j], products[second + i, second + j] = for_both([own[i, j]])
            products[i, second + j] = cross[parts[i], parts[j]]
        gained = []
        for i in range(len(y)):  # unrolled, the elimination is one pass over the table
            inverse = jnp.where(products[i, i] > floors[i], 1 / products[i, i], 0)
            gained.append(inverse * y[i] ** 2)
            for j in range(i + 1, len(y)):
                share = inverse * products[i, j]
                y[j] = y[j] - share * y[i]
                products.update({(j, k): products[j, k] - share * products[i, k] for k in range(j, len(y))})
        return Gains(sum(gained[1:second], gained[0]), sum(gained[1:], gained[0]))

    def settle(self, cache: Sums, fit: Settled, move: Move, rough: Array) -> Settled:
        """Every knot settles, `free` or not, since that costs no more than one would."""
        breaks, shares = move.partition
        if not self.model.continuous:
            return Settled(shares, _fitted(self.model, cache, move.partition, move.used)[0][-1, -1])
        newton = functools.partial(_newton, self.model, cache, breaks, move.used)
        return Settled(*knots.settle(newton, shares, move.to_beat, _ROUNDING * cache.rss, _MOST_STEPS + 2 * move.used))

    def resolution(self, cache: Sums, loss: Float[Array, ""]) -> Float[Array, ""]:
        return _ROUNDING * cache.rss + _GAIN * abs(loss)

    def _unbroken(self, data: Data) -> tuple[Array, Array, Array, Array]:
        """x less its last value, a segment's terms in that, orthonormal columns with no break, and y's residuals."""
        x = data.x - data.x[-1]
        terms = columns(self.model, x, data.covariates)
        unbroken = lstsq.orthonormal(jnp.concatenate([terms, data.fixed]), data.weights)
        return x, terms, unbroken, data.y - dot(dot(unbroken, data.weights * data.y), unbroken)


def beside(model: Model, sums: Sums, exchange: Exchange, terms: list[tuple[int, int]]) -> Splines:
    """These terms from each place on, one after another, less their fit by the held breaks."""
    held, count, places, _ = exchange
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), held, places)
    added = _added(model)
    count_held = len(held.breaks)
    own = list(itertools.product(range(count_held), added))
    new = [(place, term) for term in terms for place in range(count_held, len(both.breaks))]
    splines = _of_breaks(model, sums, both, own + new)
    if not len(own):
        return splines
    fitted = Splines(*(leaf[: len(own)] for leaf in splines))
    cross = _products(fitted, splines)
    fits = lstsq.swept(cross, fitted.floor, count * model.added_coefficients)
    left, right = jnp.concatenate([splines.left, -cross.T], 1), jnp.concatenate([splines.right, fits.T], 1)
    projected = splines._replace(left=left, right=right, y=splines.y - dot(fitted.y, fits))
    return Splines(*(leaf[len(own) :] for leaf in projected))


def _fitted(model: Model, sums: Sums, partition: Partition, count: Array) -> tuple[Array, Array]:
    """The products of the breaks' columns, then a jump in each factor at each knot, then y; swept by the first.

    Also returns the floors.
    """
    added = _added(model)
    jumps = [term for term in model.terms if term not in added]
    numbers = range(len(partition.breaks))
    own = _of_breaks(model, sums, partition, [*itertools.product(numbers, added), *itertools.product(numbers, jumps)])
    products = jnp.block([[_products(own, own), own.y[:, None]], [own.y[None], sums.rss[None, None]]])
    return lstsq.swept(products, own.floor, count * len(added)), own.floor


def _newton(model: Model, sums: Sums, breaks: Array, count: Array, shares: Array, held: Array) -> Any:
    """The loss, the step in the shares, and the gain that it promises. A knot pressed against a row stays there."""
    size = len(breaks) * model.added_coefficients
    products, floors = _fitted(model, sums, Partition(breaks, shares), count)
    # Moving a knot adds a jump in each factor, in proportion to its bend; the rest is among the knot's own columns.
    bends = products[:size, -1].reshape(len(breaks), -1)[:, :: model.degree]
    rates = -bends * (sums.x[breaks] - sums.x[jnp.maximum(breaks - 1, 0)])[:, None]
    moves = (np.eye(len(breaks))[:, :, None] * rates[None]).reshape(len(breaks), -1)
    left = dot(moves, products[size:-1, size:])
    pull = left[:, -1]
    curvature = dot(left[:, :-1], moves.T)
    pressed = held | knots.pressed(shares, pull)
    floors = jnp.where(pressed, jnp.inf, (floors[size:].reshape(rates.shape) * rates**2).sum(1))
    step = lstsq.swept(jnp.concatenate([curvature, pull[:, None]], 1), floors, count)[:, -1]
    return products[-1, -1], step, (step * pull).sum()


def _added(model: Model) -> list[tuple[int, int]]:
    """The terms that a break adds."""
    return [(factor, power) for factor, power in model.terms if power or not model.continuous]


def _of_breaks(model: Model, sums: Sums, partition: Partition, wanted: list[tuple[int, tuple[int, int]]]) -> Splines:
    """For each number of a break and term, that term from the break on, in x less its place. A spare break's is 0."""
    numbers = np.array([number for number, _ in wanted], np.int32)
    own = len(model.terms)
    rows, shifts = lax.optimization_barrier((partition.breaks[numbers], -knots.places(sums.x, partition)[numbers]))
    terms = np.array([model.terms.index(term) for _, term in wanted], np.int32)
    powers = np.array([power for _, (_, power) in wanted], np.int32)

    def binomial_term(lowered: int) -> tuple[Array, ...]:
        """(x + shift) ** power is a sum of these. A factor's lower powers come just before it among the terms."""
        share = np.array([math.comb(power, lowered) for power in powers], shifts.dtype) * shifts**lowered
        source = terms - np.minimum(powers, lowered)
        design, y, size = (table.at[rows, source].get(**_IN_BOUNDS) for table in (sums.design, sums.y, sums.sizes))
        mixture = np.eye(own, dtype=shifts.dtype)[source]
        return share[:, None] * mixture, share[:, None] * design, share * y, share**2 * size

    each = [binomial_term(lowered) for lowered in range(powers.max() + 1)]
    mixtures, right, y, sizes = (sum(parts[1:], parts[0]) for parts in zip(*each))
    floor = max(_ROUNDING, 64 * float(jnp.finfo(y.dtype).eps)) * sizes
    return Splines(rows, jnp.concatenate([mixtures, -right[:, own:]], 1), right, y, floor)


def _products(one: Splines, other: Splines) -> Float[Array, "one other"]:
    """Of each column with each."""
    earlier = one.row[:, None] <= other.row[None]
    return jnp.where(earlier, dot(one.left, other.right.T), dot(one.right, other.left.T))
