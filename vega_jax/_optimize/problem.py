"""A user's objective and bounds, seen as a landscape on the unit cube."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from vega_jax._optimize import streams
from vega_jax._optimize.box.bounds import checked_bounds
from vega_jax._optimize.box.precision import representable
from vega_jax._optimize.box.space import Layout, Places
from vega_jax._optimize.objectives import feasibility
from vega_jax._optimize.objectives.feasibility import Measured, Rules
from vega_jax._optimize.objectives.objective import Objective
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.streams import Stream

Measurer = Callable[[Places, Stream | None], Measured]  # a noisy objective's keys come from the stream


class Problem:
    """An objective and its bounds, for a loop of your own over an algorithm's `init` and `step`.

    Args:
        fun, lower, upper, args, inner: As in `minimize`.
        constraints, integer, log, equalities, equality_tol: As in `minimize`.

    Attributes:
        genes: The dimension of the unit cube that algorithms search.
        dtype: That of its points.

    Raises:
        ValueError: If the bounds allow no point.

    Example:
        >>> problem = vj.Problem(lambda z: jnp.sum(z**2), [-5, -5], [5, 5])
        >>> problem.genes
        2
    """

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
        equalities: Callable[..., Any] | None = None,
        equality_tol: float | None = None,
    ) -> None:
        bounds = representable(checked_bounds(lower, upper, integer, log))
        self._layout = Layout(bounds)
        self._space = self._layout.space(bounds)
        self.genes, self.dtype = bounds.entries, self._layout.dtype
        objective = Objective(fun, inner, constraints, equalities, args)
        self._rules = Rules()
        if constraints is not None or equalities is not None:
            self._rules = objective.rules(self._layout.shaped(self._space.low), equality_tol)
        self._measurer = self._measurer_of(objective.measure)
        self._stream: Stream | None = None

    def decode(self, point: Float[Array, " genes"]) -> PyTree:
        """Take a point from the unit cube to the user's units.

        Args:
            point: Of shape (genes,), such as `state.best`.

        Returns:
            z, with the structure of the bounds.

        Example:
            >>> problem = vj.Problem(lambda z: jnp.sum(z**2), [-5, -5], [5, 5])
            >>> print(problem.decode(jnp.array([0.5, 1.0])))
            [0. 5.]
        """
        return self._layout.shaped(self._space.place(point[None])[0])

    def evaluate(self, points: Points) -> tuple[Points, Losses]:
        """Score points of the unit cube.

        Args:
            points: Of shape (count, genes).

        Returns:
            The points and their losses, with +inf for NaN. Points that break a constraint rank after all others.

        Example:
            >>> problem = vj.Problem(lambda z: jnp.sum(z**2), [-5, -5], [5, 5])
            >>> print(problem.evaluate(jnp.array([[0.5, 1.0]]))[1])
            [25.]
        """
        return points, self._score(self._space.place(points))

    def _encode(self, places: Places) -> Points:
        return self._space.encode(places, self.genes)

    def _measure(self, places: Places) -> tuple[Measured, Losses]:
        measured = self._measurer(places, self._stream)
        return measured, feasibility.losses_of(measured, self._rules)

    def _score(self, places: Places) -> Losses:
        return self._measure(places)[1]

    def _measurer_of(self, measure: Callable[[PyTree, Array | None], Measured]) -> Measurer:
        def each(places: Places, stream: Stream | None) -> Measured:
            def one(place: Array, row: Any) -> Measured:
                key = None if stream is None else streams.as_key(streams.fold(stream, row))
                return measure(self._layout.shaped(place), key)

            return jax.vmap(one)(places, np.arange(len(places), dtype=np.int32))

        return each

    def _with(self, measurer: Measurer, genes: int, rules: Rules) -> "Problem":
        """The same space, measured another way, and with so many genes."""
        other = copy.copy(self)
        other._measurer, other.genes, other._rules = measurer, genes, rules
        return other

    def _drawing(self, stream: Stream) -> "Problem":
        """The same noisy problem, with the keys of this stream."""
        other = copy.copy(self)
        other._stream = stream
        return other
