"""A user's objective and bounds, seen as a landscape on the unit cube."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from vega_jax._optimize.box.bounds import checked_bounds
from vega_jax._optimize.box.precision import representable
from vega_jax._optimize.box.space import Layout, Places
from vega_jax._optimize.objectives.objective import Objective
from vega_jax._optimize.operators import Losses, Points


class Problem:
    """What an algorithm's `init` and `step` search. The arguments are those of `minimize`."""

    def __init__(
        self,
        fun: Callable[..., Any],
        lower: Any,
        upper: Any,
        args: tuple = (),
        inner: Callable[..., Any] | None = None,
        *,
        constraints: Callable[..., Any] | None = None,
        integer: Any = None,
        log: Any = None,
    ) -> None:
        bounds = representable(checked_bounds(lower, upper, integer, log))
        self._layout = Layout(bounds)
        self._space = self._layout.space(bounds)
        self.genes, self.dtype = bounds.entries, self._layout.dtype
        self._objective = Objective(fun, args, inner, constraints)
        self._score: Callable[[Places], Losses] = self._scorer_of(self._objective.loss)

    def decode(self, point: Float[Array, " genes"]) -> PyTree:
        """A point of the unit cube in the user's units, with the structure of the bounds."""
        return self._layout.shaped(self._space.place(point[None])[0])

    def evaluate(self, points: Points) -> tuple[Points, Losses]:
        """The points and their losses, with +inf for NaN. Points that break a constraint rank after all others."""
        return points, self._score(self._space.place(points))

    def _encode(self, places: Places) -> Points:
        return self._space.encode(places, self.genes)

    def _scorer_of(self, loss: Callable[[PyTree], Array]) -> Callable[[Places], Losses]:
        def score(places: Places) -> Losses:
            losses = jax.vmap(lambda place: loss(self._layout.shaped(place)))(places)
            return jnp.where(jnp.isnan(losses), jnp.inf, losses)

        return score

    def _with(self, score: Callable[[Places], Losses], genes: int) -> "Problem":
        """The same space, scored another way, and with so many genes."""
        other = copy.copy(self)
        other._score, other.genes = score, genes
        return other
