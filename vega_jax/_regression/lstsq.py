"""The one least-squares solve: weighted modified Gram-Schmidt, which drops collinear columns.

It needs no solver library and no square root, and unlike the normal equations it
does not square the condition number. Batch axes come last, where XLA vectorises them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from vega_jax._common import loops
from vega_jax._common.contexts import varying_like


class Reduced(NamedTuple):
    """A least-squares problem with as many rows as columns, and the same solution as the original."""

    weights: Float[Array, "p *batch"]  # 0 for a column that was dropped
    design: Float[Array, "p p *batch"]  # [column, row], unit triangular
    targets: Float[Array, "targets p *batch"]


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is not positive, with a finite gradient everywhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), 0)


def dot(one: ArrayLike, other: ArrayLike) -> Array:
    """A matrix product at full precision, which is not a GPU's default."""
    return jnp.matmul(one, other, precision="highest")


def at(values: Array, index: Array, axis: int = 0, keepdims: bool = False) -> Array:
    """A slice at a traced index, without the check for a negative one, which would be a kernel of its own."""
    return lax.dynamic_index_in_dim(values, index, axis, keepdims, allow_negative_indices=False)


def running(combine: Any, cumulative: Any, start: float, values: Array, reverse: bool = False) -> Array:
    """Like `cumulative`, along the first axis. On a CPU a loop is as fast, and far quicker to compile."""

    def in_turn(values: Array) -> Array:
        first = jnp.full_like(values[0], start)
        return lax.scan(lambda so_far, row: (combine(so_far, row),) * 2, first, values, reverse=reverse)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=functools.partial(cumulative, reverse=reverse))


from_the_start = functools.partial(running, jnp.add, lax.cumsum, 0)  # sums up to each row
to_the_end = functools.partial(running, jnp.add, lax.cumsum, 0, reverse=True)  # sums from each row on


def triangle(
    size: int, diagonal: bool = True
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"], Int[np.ndarray, "size size"]]:
    """The later and the earlier of every pair, and for each cell of a symmetric table the number of its pair."""
    later, earlier = np.tril_indices(size, 0 if diagonal else -1)
    numbers = np.zeros((size, size), np.int32)
    numbers[later, earlier] = numbers[earlier, later] = np.arange(len(later))
    return later, earlier, numbers


def _over_rows(values: Float[Array, "p rows *batch"]) -> Float[Array, "p *batch"]:
    """A sum. As a product it is twice as fast on a CPU, but on very many rows it would lose digits."""
    if values.ndim == 2 and 128 <= values.shape[1] <= 4096:
        return dot(values, jnp.ones(values.shape[1], values.dtype))
    return values.sum(1)


def sizes(design: Float[Array, "p rows *batch"], weights: Float[Array, "rows *batch"]) -> Float[Array, "p *batch"]:
    """Each column's weighted sum of squares."""
    return _over_rows(weights[None] * jnp.square(design))


@jax.jit
def eliminate(
    design: Float[Array, "p rows *batch"],
    targets: Float[Array, "targets rows *batch"],
    weights: Float[Array, "rows *batch"],
    original_sizes: Float[Array, "p *batch"] | None = None,
) -> tuple[Reduced, Float[Array, "targets rows *batch"]]:
    """Project the design out of the targets. Returns the reduced problem and the residuals.

    A column is collinear when no more than rounding error is left of it. Where earlier projections
    have already shrunk the design, `original_sizes` says what its `sizes` were.
    """
    return _gram_schmidt(design, targets, weights, original_sizes)[:2]


def orthonormal(
    design: Float[Array, "p rows"], weights: Float[Array, " rows"], original_sizes: Float[Array, " p"] | None = None
) -> Float[Array, "p rows"]:
    """Columns with the same span, and weighted products of 0 and 1. Collinear ones become 0."""
    reduced, _, orthogonal = _gram_schmidt(design, design[:0], weights, original_sizes)
    return ratio(orthogonal, jnp.sqrt(reduced.weights)[:, None])


def _gram_schmidt(
    design: Array, targets: Array, weights: Array, original_sizes: Array | None
) -> tuple[Reduced, Array, Array]:
    precision = max(64 * float(jnp.finfo(design.dtype).eps), 1e-11)
    floors = precision**2 * lax.stop_gradient(sizes(design, weights) if original_sizes is None else original_sizes)

    def pivot(columns: Array, index: Array) -> tuple[Array, tuple[Array, ...]]:
        column = columns[index][None]
        products = _over_rows(weights[None] * column * columns)
        size = jnp.where(products[index] > floors[index], products[index], 0)
        later = np.arange(len(columns), dtype=np.int32).reshape(-1, *[1] * size.ndim) - index
        row = jnp.where(later > 0, ratio(products, size[None]), later == 0)
        return columns - row[:, None] * column, (size, row, column[0])

    p = len(design)
    columns = varying_like(jnp.concatenate([design, targets]), weights, floors)
    columns, found = lax.scan(pivot, columns, jnp.arange(p, dtype=np.int32))
    size = found[0]
    rows = found[1].swapaxes(0, 1)
    return Reduced(size, rows[:p], rows[p:]), columns[p:], found[2]


def back_substitute(design: Float[Array, "p p"], target: Float[Array, " p"]) -> Float[Array, " p"]:
    """The coefficients of a reduced problem; 0 for a dropped column."""

    def solve(coefficients: Array, index: Array) -> tuple[Array, None]:
        return coefficients.at[index].set(target[index] - (design[:, index] * coefficients).sum()), None

    start = varying_like(jnp.zeros_like(target), design)
    return lax.scan(solve, start, jnp.arange(len(target), dtype=np.int32), reverse=True)[0]


def solve(design: Float[Array, "p rows"], target: Float[Array, " rows"], weights: Float[Array, " rows"]) -> Array:
    """Weighted least-squares coefficients."""
    reduced, _ = eliminate(design, target[None], weights)
    return back_substitute(reduced.design, reduced.targets[0])


def swept(
    products: Float[Array, "rows columns *batch"],
    floors: Float[ArrayLike, "rows *#batch"],
    used: Any = None,
    order: Array | None = None,
) -> Float[Array, "rows columns *batch"]:
    """Gauss-Jordan on the products of columns with each other, and then with targets.

    The first `used` rows (by default, all), in this `order`, become coefficients, and the others the products of what
    those leave. A column that earlier ones shrink to its floor gets 0. This squares the condition number, so it only
    ranks candidates, or takes a step that the next will correct.
    """
    floors = jnp.asarray(floors)
    rows = np.arange(len(products), dtype=np.int32).reshape(-1, *[1] * (products.ndim - 1))

    def pivot(index: Array, products: Array) -> Array:
        index = index if order is None else at(order, index)
        row, column = (at(products, index, axis, keepdims=True) for axis in (0, 1))
        size = at(row, index, 1, keepdims=True)
        kept = size > at(floors, index, keepdims=True)[None]
        row = jnp.where(kept, row / jnp.where(kept, size, 1), 0)
        return jnp.where(rows == index, row, products - column * row)

    return loops.counted(used, len(products), pivot, products)
