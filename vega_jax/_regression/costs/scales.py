"""A normal likelihood in which each segment has a variance of its own: about one mean, or about the segment's.

No variance may be below `data.tuning`, so that a constant run has a finite likelihood. A loss is -2 ln L, less what
that would be if every row lay on its mean.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from vega_jax._regression import scale
from vega_jax._regression.costs import masked
from vega_jax._regression.costs.interface import Additive, Advance
from vega_jax._regression.costs.many import sums
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.model import Data, Partition, Theta, between_rows, edges, segment_of_rows

_NO_BREAKS = np.zeros(0, np.int32)


def deviance(xp: Any, squares: Float[Any, "*shape"], rows: Int[Any, "*#shape"], least: Any) -> Float[Any, "*shape"]:
    """Of so many rows with this weighted sum of squares, at their best variance."""
    rows = xp.maximum(rows, 0).astype(squares.dtype)
    multiple = squares / (xp.maximum(rows, 1) * least)
    return rows * (xp.log(xp.maximum(multiple, 1)) + xp.minimum(multiple, 1))


class Scales(Additive):
    """Where the variance alone changes, the mean is that of least squares on all the rows."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        mean, bounds = self.model.of_the_mean, edges(partition.breaks, data.n)
        if self.model.mean_changes:
            theta = sums.solve_apart(mean, data, partition)
        else:
            whole, origins = self._unbroken(data), data.x[bounds[:-1]]
            coefficients = scale.moved(jnp, mean, whole.coefficients, origins - whole.origins)
            theta = whole._replace(origins=origins, coefficients=coefficients)
        squares = sums.between(self._squares_before(data, partition.breaks, theta), bounds[:-1], bounds[1:])
        rows = jnp.diff(bounds)
        scales = jnp.sqrt(jnp.maximum(squares, 0) / jnp.maximum(rows, 1).astype(squares.dtype))
        return theta._replace(loss=deviance(jnp, squares, rows, data.tuning).sum(), scales=scales)

    def precompute(self, data: Data) -> tuple[Any, Data]:
        if self.model.mean_changes:
            return self._squares.precompute(data), data
        return self._squares_before(data, jnp.asarray(_NO_BREAKS), self._unbroken(data)), data

    def evaluate(self, cache: tuple[Any, Data], partitions: Partition) -> Float[Array, " batch"]:
        bounds = edges(partitions.breaks, cache[1].n)
        return self.segment(cache, bounds[:-1], bounds[1:]).sum(0)

    def segment(self, cache: tuple[Any, Data], start: Int[Array, "*#batch"], stop: Int[Array, "*#batch"]) -> Array:
        own, data = cache
        squares = self._squares.segment(own, start, stop) if self.model.mean_changes else sums.between(own, start, stop)
        return deviance(jnp, squares, stop - start, data.tuning)

    def running(self, data: Data, places: Int[Array, " places"]) -> tuple[Advance, Any]:
        if self.model.mean_changes:
            squares_to, first = self._squares.running(data, places)
        else:
            parts, first = [part[places] for part in self.precompute(data)[0]], None

            def squares_to(_: Any, end: Array) -> tuple[Any, Array]:
                return None, sum(part[end] - part for part in parts)  # type: ignore[return-value]

        def advance(memory: Any, end: Array) -> tuple[Any, Array]:
            memory, squares = squares_to(memory, end)
            return memory, deviance(jnp, squares, places[end] - places, data.tuning)

        return advance, first

    @property
    def _squares(self) -> Squares:
        return Squares(self.model.of_the_mean, self.block)

    def _unbroken(self, data: Data) -> Theta:
        return masked.solve(self.model.of_the_mean, data, between_rows(jnp.asarray(_NO_BREAKS), data.y.dtype))

    def _squares_before(self, data: Data, breaks: Int[Array, " breaks"], theta: Theta) -> list[Array]:
        segment = segment_of_rows(breaks, len(data.x))
        means = masked.mean_in(self.model, theta, segment, data.x, data.covariates, data.fixed)
        return sums.before_each(jnp.where(data.weights > 0, data.weights * jnp.square(data.y - means), 0))
