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

from vega_jax._regression import lstsq
from vega_jax._regression.costs import knots, masked
from vega_jax._regression.costs.interface import Cost
from vega_jax._regression.lstsq import dot
from vega_jax._regression.model import Data, Model, Partition, Theta, columns

_ROUNDING = 1e-13  # of a difference of sums, beside their size
_LEAST_SHARE = 1e-11
_OPTIMISM = 2  # times the gain that a step promises
_SETTLED = 1e-9  # of a gap between rows
_MOST_STEPS = 12  # and two for each knot
_IN_BOUNDS: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}


class Sums(NamedTuple):
    """From each row to the last: weighted products of a segment's terms, with x measured from its last value."""

    x: Float[Array, " rows"]
    design: Float[Array, "rows terms terms+unbroken"]  # with each other, and with an orthonormal unbroken model
    sizes: Float[Array, "rows terms"]  # with themselves
    y: Float[Array, "rows terms"]  # with that model's residuals
    residuals: Float[Array, " rows"]
    rss: Float[Array, ""]

    @property
    def resolution(self) -> Float[Array, ""]:
        """The least difference between losses that is not rounding."""
        return _ROUNDING * self.rss


class Splines(NamedTuple):
    """Columns, less their fit by the model so far. The product of two is the earlier's `left` times the `right`."""

    row: Int[Array, " columns"]
    left: Float[Array, "columns width"]
    right: Float[Array, "columns width"]
    y: Float[Array, " columns"]  # the product with the residuals
    floor: Float[Array, " columns"]  # the product with itself below which only rounding is left

    def take(self, index: slice) -> "Splines":
        return Splines(*(leaf[index] for leaf in self))


class Gains(NamedTuple):
    """From a break at each place, and with a second at a later one."""

    alone: Float[Array, "places 1"]
    together: Float[Array, "places places"]
    shares: tuple[Float[Array, "places places"], ...] | None = None  # of each knot, where it has left its place


class _Descent(NamedTuple):
    trial: Float[Array, " breaks"]  # shares
    best: Float[Array, " breaks"]
    loss: Float[Array, ""]
    held: Bool[Array, " breaks"]  # knots on a row, which the others' step would push through it
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def resolves(model: Model, widths: Float[np.ndarray, " runs"], weights: Float[np.ndarray, " runs"]) -> bool:
    """Whether segments with these shares of x's range and of the weights stand clear of rounding."""
    return bool((weights * widths ** (2 * model.degree) > _LEAST_SHARE).all())


class Gram(Cost):
    """Weighted least squares, for a search that ranks thousands of moves at once."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return masked.solve(self.model, data, partition)

    def precompute(self, data: Data) -> Sums:
        """Everything that no break changes. Replicates share what does not depend on y."""
        x = data.x - data.x[-1]
        terms = columns(self.model, x, data.covariates)
        unbroken = lstsq.orthonormal(jnp.concatenate([terms, data.fixed]), data.weights)
        residuals = data.y - dot(dot(unbroken, data.weights * data.y), unbroken)
        weighted = (terms * data.weights[None]).T
        design = to_the_end(weighted[:, :, None] * jnp.concatenate([terms, unbroken]).T[:, None])
        sizes = jnp.stack([design[:, term, term] for term in range(len(terms))], 1)
        y = to_the_end(weighted * residuals[:, None])
        return Sums(x, design, sizes, y, residuals, (data.weights * residuals**2).sum())

    def evaluate(self, cache: Sums, partitions: Partition) -> Float[Array, " batch"]:
        count = jnp.int32(len(partitions.breaks))
        return jax.vmap(lambda partition: _fitted(self.model, cache, partition, count)[0][-1, -1], -1)(partitions)

    def gains(self, sums: Sums, held: Partition, count: Array, places: Partition) -> Gains:
        """What a fit with `count` breaks of `held` gains at these places."""
        splines = beside(self.model, sums, held, count, places, _added(self.model))
        size = len(places.breaks)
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

    def settle(self, sums: Sums, start: Partition, count: Array, incumbent: Array) -> tuple[Partition, Array]:
        """Move `count` knots to their best places between the same rows, unless that cannot beat the `incumbent` loss.

        Also returns the loss. Gauss-Newton steps are halved where they overshoot.
        """
        if not self.model.continuous:
            return start, _fitted(self.model, sums, start, count)[0][-1, -1]

        def descend(now: _Descent) -> _Descent:
            loss, step, hope = _newton(self.model, sums, Partition(start.breaks, now.trial), count, now.held)
            better = loss <= now.loss + sums.resolution
            # Cutting one knot's step short could lead uphill, so all stop where the first meets a row.
            room = jnp.where(step > 0, 1 - now.trial, now.trial)
            length = jnp.where(room < abs(step), room / abs(step) * (1 + _SETTLED), 1).min()
            blocked = (room == 0) & (step != 0)
            onward = jnp.where(better, jnp.clip(now.trial + length * step, 0, 1), (now.trial + now.best) / 2)
            moving = jnp.abs(jnp.where(better, step, onward - now.trial)).max() > _SETTLED
            hopeful = ~better | (loss - _OPTIMISM * hope < incumbent)
            return _Descent(
                trial=onward,
                best=jnp.where(better, now.trial, now.best),
                loss=jnp.where(better, loss, now.loss),
                held=(now.held | blocked) & blocked.any() & better,
                steps=now.steps + 1,
                going=moving & hopeful & (now.steps < _MOST_STEPS + 2 * count),
            )

        unknown = jnp.full_like(sums.rss, jnp.inf)
        free = jnp.zeros(len(start.shares), bool)
        first = _Descent(start.shares, start.shares, unknown, free, jnp.int32(0), jnp.asarray(True))
        last = lax.while_loop(lambda now: now.going, descend, first)
        return Partition(start.breaks, last.best), last.loss


def as_separable(data: Data, sums: Sums) -> Data:
    """For a start: the fixed coefficients held at those of the unbroken fit, and in float32, which will do."""
    given = sums.x, sums.residuals, data.weights, data.covariates, data.fixed
    x, y, weights, covariates, fixed = (column.astype(np.float32) for column in given)
    return Data(x, y, weights, covariates, fixed, data.n)


def beside(
    model: Model, sums: Sums, held: Partition, count: Array, places: Partition, terms: list[tuple[int, int]]
) -> Splines:
    """These terms from each place on, one after another, less their fit by `count` breaks of `held`."""
    both = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), held, places)
    added = _added(model)
    count_held = len(held.breaks)
    own = list(itertools.product(range(count_held), added))
    new = [(place, term) for term in terms for place in range(count_held, len(both.breaks))]
    splines = _of_breaks(model, sums, both, own + new)
    if not len(own):
        return splines
    fitted = splines.take(slice(len(own)))
    cross = _products(fitted, splines)
    fits = lstsq.swept(cross, fitted.floor, count * model.added_coefficients)
    left, right = jnp.concatenate([splines.left, -cross.T], 1), jnp.concatenate([splines.right, fits.T], 1)
    return splines._replace(left=left, right=right, y=splines.y - dot(fitted.y, fits)).take(slice(len(own), None))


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


def _newton(model: Model, sums: Sums, partition: Partition, count: Array, held: Array) -> tuple[Array, ...]:
    """The loss, the step in the shares, and the gain that it promises. A knot pressed against a row stays there."""
    breaks, shares = partition
    size = len(breaks) * model.added_coefficients
    products, floors = _fitted(model, sums, partition, count)
    # Moving a knot adds a jump in each factor, in proportion to its bend; the rest is among the knot's own columns.
    bends = products[:size, -1].reshape(len(breaks), -1)[:, :: model.degree]
    rates = -bends * (sums.x[breaks] - sums.x[jnp.maximum(breaks - 1, 0)])[:, None]
    moves = (np.eye(len(breaks))[:, :, None] * rates[None]).reshape(len(breaks), -1)
    left = dot(moves, products[size:-1, size:])
    pull = left[:, -1]
    curvature = dot(left[:, :-1], moves.T)
    pressed = held | ((shares <= 0) & (pull < 0)) | ((shares >= 1) & (pull > 0))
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
        return (
            share[:, None] * np.eye(own, dtype=shifts.dtype)[source],
            share[:, None] * design,
            share * y,
            share**2 * size,
        )

    mixtures, right, y, sizes = (
        sum(parts[1:], parts[0]) for parts in zip(*map(binomial_term, range(powers.max() + 1)))
    )
    floor = max(_ROUNDING, 64 * float(jnp.finfo(y.dtype).eps)) * sizes
    return Splines(rows, jnp.concatenate([mixtures, -right[:, own:]], 1), right, y, floor)


def _products(one: Splines, other: Splines) -> Float[Array, "one other"]:
    """Of each column with each."""
    earlier = one.row[:, None] <= other.row[None]
    return jnp.where(earlier, dot(one.left, other.right.T), dot(one.right, other.left.T))


def to_the_end(values: Float[Array, "rows *shape"]) -> Float[Array, "rows *shape"]:
    """Sums from each row on. On a CPU a loop is as fast as `cumsum`, and far quicker to compile."""

    def in_turn(values: Array) -> Array:
        return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(values[0]), values, reverse=True)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=functools.partial(lax.cumsum, reverse=True))
