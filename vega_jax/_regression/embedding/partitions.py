"""Sums over all the partitions of some rows, each weighed by exp(-rss / temperature).

Bellman's recursion with a soft minimum runs from each end: the forward-backward algorithm. Sums are held as losses,
-temperature ln(sum), and each distribution is normalised by itself, so rounding acts only as a little noise in a loss.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression import scale
from vega_jax._regression.embedding.running import Rows, Runs, Sweep
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Model

T = TypeVar("T")
Layers = Float[Array, "breaks rows+1"]  # for the first break, the second, ..., a value before each row

_ROUNDING = 8  # last digits of a loss, or of y, below which a temperature would tell only their errors apart


class Summed(NamedTuple):
    """The distribution over partitions."""

    total: Float[Array, ""]  # the soft minimum of their losses; infinite if none is allowed
    before: Layers  # that of the rows before each break
    probabilities: Layers
    temperature: Float[Array, ""]  # as far as rounding allows


def rows_for(n: int) -> int:
    """The padded length, which is a whole number of stretches."""
    stretch = _stretch(n)
    return -(-n // stretch) * stretch


def summed(rows: Rows, degree: int, segments: int, temperature: Array) -> Summed:
    """y should have a range near 1."""
    rounding = _ROUNDING * jnp.finfo(rows.y.dtype).eps
    temperature = jnp.maximum(temperature, rounding**2)
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), rows, rows.flipped())
    before, after = jax.vmap(lambda own: _up_to_each(own, degree, max(segments - 1, 1), temperature))(both)
    if segments == 1:
        return Summed(before[0, -1], before[:0], before[:0], temperature)
    through = before + after[::-1, ::-1]
    total = _soft_minimum(through[0], temperature)
    least = lax.stop_gradient(through[0].min())
    temperature = jnp.maximum(temperature, jnp.where(least < np.inf, blur(least), 0))
    return Summed(total, before, _shares(through, temperature), temperature)


def blur(loss: Array) -> Array:
    """How far rounding may have moved it."""
    return _ROUNDING * jnp.finfo(loss.dtype).eps * abs(loss)


def mean_polynomials(rows: Rows, degree: int, found: Summed) -> Float[Array, "channels rows powers"]:
    """For each row, the mean of its segment's fit, in x less that row's."""
    row_numbers, model = np.arange(len(rows.x), dtype=np.int32), Model(degree)
    sweep = Sweep(rows, degree, row_numbers)
    before = _with_no_segment(found.before)[:, :-1]
    ending = jnp.concatenate([found.probabilities[:, 1:], (row_numbers == row_numbers[-1])[None]])

    def step(so_far: tuple[Runs, Array, Array], row: Array) -> tuple[tuple[Runs, Array, Array], None]:
        runs = sweep.with_row(so_far[0], row)
        losses = jnp.where(sweep.allowed(row), before + runs.rss, np.inf)
        chances = (ending[:, row, None] * _shares(losses, found.temperature)).sum(0)
        # A row lies in the segments that start at or before it. Each polynomial is used only within its own.
        offsets = jnp.where(row_numbers <= row, rows.x[row] - rows.x, 0)
        at_end = scale.moved(jnp, model, chances[:, None] * sweep.coefficients(runs), offsets)
        own = scale.moved(jnp, model, jnp.cumsum(at_end, 1), -offsets)
        is_inside = row_numbers <= row
        return (runs, so_far[1] + is_inside[:, None] * own, so_far[2] + is_inside * jnp.cumsum(chances)), None

    zeros = jnp.zeros((*rows.y.shape, degree + 1), rows.y.dtype)
    (_, sums, mass), _ = _over_rows(step, varying_like((sweep.empty, zeros, zeros[0, :, 0]), rows, found), len(rows.x))
    return ratio(sums, mass[:, None])


def draw(stream: Stream, rows: Rows, degree: int, found: Summed) -> Int[Array, " breaks"]:
    """One partition, from its last break to its first."""
    count, flipped = len(rows.x), rows.flipped()

    def earlier(end: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        sweep = Sweep(flipped, degree, (count - end)[None])

        def step(runs: Runs, row: Array) -> tuple[Runs, Array]:
            runs = sweep.with_row(runs, row)
            return runs, jnp.where(sweep.allowed(row), runs.rss, np.inf)[0]

        before, noise = layer
        losses = (
            before[:-1] + lax.scan(step, varying_like(sweep.empty, end), jnp.arange(count, dtype=np.int32))[1][::-1]
        )
        start = ((losses - losses.min()) / found.temperature + noise).argmin().astype(np.int32)
        return start, start

    gumbels = jnp.log(-jnp.log(streams.uniform(stream, (len(found.before), count), rows.y.dtype)))
    last = varying_like(jnp.int32(count), rows, found, stream)
    return lax.scan(earlier, last, (found.before, gumbels), reverse=True)[1]


def _up_to_each(rows: Rows, degree: int, most: int, temperature: Array) -> Layers:
    """The soft minimum for the rows before each, in 1 to `most` segments."""
    starts = np.arange(len(rows.x) if most > 1 else 1, dtype=np.int32)
    sweep = Sweep(rows, degree, starts)

    def step(so_far: tuple[Runs, Array], row: Array) -> tuple[tuple[Runs, Array], Array]:
        runs, before = sweep.with_row(so_far[0], row), so_far[1]
        last = jnp.where(sweep.allowed(row), runs.rss, np.inf)
        layers = jnp.append(last[0], _soft_minimum(before + last, temperature))
        return (runs, jnp.where(starts == row + 1, layers[:-1, None], before)), layers

    unreached = jnp.full((most - 1, len(starts)), np.inf, rows.y.dtype)
    layers = _over_rows(step, varying_like((sweep.empty, unreached), rows, temperature), len(rows.x))[1]
    return jnp.pad(layers.T, [(0, 0), (1, 0)], constant_values=np.inf)


def _with_no_segment(layers: Layers) -> Float[Array, "segments rows+1"]:
    none = np.where(np.arange(layers.shape[1]), np.inf, 0).astype(layers.dtype)
    return jnp.concatenate([none[None], layers])


def _over_rows(step: Callable[[T, Array], tuple[T, Any]], first: T, rows: int) -> tuple[T, Any]:
    """`lax.scan` in stretches of about √rows. Its gradient keeps a state for each stretch, and for each row of one."""

    @jax.checkpoint
    def stretch(state: T, some: Array) -> tuple[T, Any]:
        return lax.scan(jax.checkpoint(step, prevent_cse=False), state, some)

    length = next(length for length in range(_stretch(rows), rows + 1) if not rows % length)
    last, each = lax.scan(stretch, first, np.arange(rows, dtype=np.int32).reshape(-1, length))
    return last, jax.tree.map(lambda leaf: leaf.reshape(rows, *leaf.shape[2:]), each)


def _stretch(rows: int) -> int:
    return math.isqrt(rows - 1) + 1


def _weights(losses: Float[Array, "*batch options"], temperature: Array) -> tuple[Array, Array]:
    """Beside the least loss, which comes too. Those that would underflow are 0, and have no derivative."""
    least = lax.stop_gradient(losses.min(-1, keepdims=True))
    gaps = losses - least
    counts = gaps < -0.8 * math.log(jnp.finfo(losses.dtype).tiny) * temperature
    return jnp.where(counts, jnp.exp(-jnp.where(counts, gaps, 0) / temperature), 0), least[..., 0]


def _soft_minimum(losses: Float[Array, "*batch options"], temperature: Array) -> Float[Array, "*batch"]:
    weights, least = _weights(losses, temperature)
    return least - temperature * jnp.log(jnp.where(least < np.inf, weights.sum(-1), 1))


def _shares(losses: Float[Array, "*batch options"], temperature: Array) -> Float[Array, "*batch options"]:
    weights = _weights(losses, temperature)[0]
    return weights * ratio(jnp.ones_like(weights[..., :1]), weights.sum(-1, keepdims=True))
