"""The island scheme: evolve apart, and every few generations flatten, evolve, shuffle and deal out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from vega_jax._common.contexts import cond
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream


class Islands(NamedTuple):
    """One generation's islands. Arrays hold island after island along their first axis.

    Only the operators branch on `merged`. The objective is called outside the branch, so it is
    evaluated once even where `vmap` runs both sides.
    """

    number: int
    merged: Bool[Array, ""]

    def map(self, operator: Callable[..., Any], stream: Stream, *arrays: Any) -> Any:
        """`operator(stream, *arrays)` on each island, or on all together when they merge."""
        if self.number == 1:
            return operator(stream, *arrays)

        def apart() -> Any:
            own = jax.vmap(streams.fold, (None, 0))(stream, np.arange(self.number))
            return jax.tree.map(_flatten, jax.vmap(operator)(own, *jax.tree.map(self._deal, arrays)))

        return cond(self.merged, lambda: operator(stream, *arrays), apart)

    def join(self, first: Any, second: Any) -> Any:
        """Each island's share of `first`, followed by its share of `second`."""
        return jax.tree.map(lambda a, b: _flatten(jnp.concatenate([self._deal(a), self._deal(b)], 1)), first, second)

    def shuffle(self, stream: Stream, arrays: Any) -> Any:
        """After a merge, deal the individuals out at random."""
        if self.number == 1:
            return arrays
        place = jnp.arange(len(arrays[0]), dtype=np.int32)
        place = jnp.where(self.merged, streams.permute(stream, place, len(place)), place)
        return jax.tree.map(lambda array: array[place], arrays)

    def _deal(self, array: Array) -> Array:
        return array.reshape(self.number, -1, *array.shape[1:])


def _flatten(array: Array) -> Array:
    return array.reshape(-1, *array.shape[2:])
