"""What every algorithm shares: the landscape it searches, its state, and its interface."""

import abc
import dataclasses
from typing import Any, NamedTuple, Protocol, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import usual_promotion
from vega_jax._optimize import streams
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.streams import Key, Stream

T = TypeVar("T")


class Landscape(Protocol):
    """An objective on the unit cube."""

    @property
    def genes(self) -> int: ...

    @property
    def dtype(self) -> Any: ...

    def evaluate(self, points: Points) -> tuple[Points, Losses]:
        """The points in their canonical form, and their losses, with +inf for NaN."""


class State(NamedTuple):
    """A run between two generations. Points are in the unit cube; `Problem.decode` gives the user's units.

    Attributes:
        population: A row for each point, island after island.
        losses: Those of the population.
        best: The best point ever evaluated, which the population may have lost.
        best_loss: Its loss.
        generation: How many have run.
        evaluations: How many have been made.
        stalled: The generations since the population's best improved.
        memory: Whatever else the algorithm carries.
        stamp: From `minimize`: what the losses were scored on, and the best point in the user's units.

    Example:
        >>> vj.minimize(jnp.square, -1, 1, algorithm=vj.Vega(), max_generations=10).state.population.shape
        (100, 1)
    """

    population: Float[Array, "size genes"]
    losses: Float[Array, " size"]
    best: Float[Array, " genes"]
    best_loss: Float[Array, ""]
    generation: Int[Array, ""]
    evaluations: Int[Array, ""]
    stalled: Int[Array, ""]
    memory: Any = ()
    stamp: Any = ()


def record(state: State, points: Points, losses: Losses) -> State:
    """Count evaluated points, and keep the best."""
    winner = losses.argmin()
    return state._replace(
        best=jnp.where(losses[winner] < state.best_loss, points[winner], state.best),
        best_loss=jnp.minimum(losses[winner], state.best_loss),
        evaluations=state.evaluations + len(losses),
    )


def size(default: T) -> T:
    """A field that fixes shapes or code, so that a new value compiles anew. Other fields are traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True)
def algorithm(cls: type[T]) -> type[T]:
    """Make a class an immutable value and a pytree."""
    cls = dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in static]

    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, name) for name in traced], tuple(getattr(value, name) for name in static)

    def unflatten(sizes: tuple[Any, ...], rates: Any) -> T:
        value = object.__new__(cls)  # skips the checks, since JAX also passes placeholders as leaves
        value.__dict__.update(zip(static + traced, (*sizes, *rates)))
        return value

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


class Algorithm(abc.ABC):
    """An immutable search strategy. `init` and `step` are pure, and work under `jit` and `vmap`."""

    @usual_promotion()
    def init(self, key: Key, problem: Landscape, start: Points | None = None) -> State:
        """Draw a uniform population, and evaluate it. It is pure, for `jit` and `vmap`.

        Args:
            key: An integer or a JAX key.
            problem: A `Problem`.
            start: Points of the unit cube, to be its first members.

        Returns:
            A `State`.

        Raises:
            ValueError: If `start` has more points than the population.

        Example:
            >>> problem = vj.Problem(lambda z: jnp.sum(z**2), [-5, -5], [5, 5])
            >>> vj.Vega(population_size=20).init(0, problem).population.shape
            (20, 2)
        """
        count = self._size(problem.genes)
        stream = streams.fold(streams.as_stream(key), -1)
        points = streams.uniform(stream, (count, problem.genes), problem.dtype)
        if start is not None:
            if len(start) > count:
                raise ValueError(f"{len(start)} starting points need a population_size of at least that many")
            points = points.at[: len(start)].set(start)
        return self._first_state(*problem.evaluate(points), problem)

    def _first_state(self, points: Points, losses: Losses, problem: Landscape) -> State:
        zero = jnp.zeros((), np.int32)
        state = State(points, losses, points[0], losses[0], zero, zero, zero)
        return record(state, points, losses)._replace(memory=self._first_memory(points, losses, problem))

    @usual_promotion()
    def step(self, key: Key, state: State, problem: Landscape) -> State:
        """Run one generation. It is pure, for `jit` and `vmap`.

        Args:
            key: An integer or a JAX key. It is mixed with the generation's number, so one key serves a whole run.
            state: From `init`, or from the last step.
            problem: The same `Problem`.

        Returns:
            The next `State`.

        Example:
            >>> problem = vj.Problem(lambda z: jnp.sum(z**2), [-5, -5], [5, 5])
            >>> vega = vj.Vega(population_size=20)
            >>> print(jax.jit(lambda: vega.step(0, vega.init(0, problem), problem))().generation)
            1
        """
        state = state._replace(generation=state.generation + 1)
        return self._evolve(streams.fold(streams.as_stream(key), state.generation), state, problem)

    def _finest(self, state: State) -> tuple[Array, Array] | None:
        """A point's genes in the user's units, and its loss, if the algorithm resolves finer than the cube can."""
        return None

    def _steadiest(self, before: State, after: State) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""]]:
        """Whether the search that patience waits for had this generation, and its best loss before and after."""
        return jnp.asarray(True), before.best_loss, after.best_loss

    def _first_memory(self, points: Points, losses: Losses, problem: Landscape) -> Any:
        return ()

    @abc.abstractmethod
    def _evolve(self, stream: Stream, state: State, problem: Landscape) -> State: ...

    @abc.abstractmethod
    def _size(self, genes: int) -> int:
        """The population, and so the evaluations of `init`."""

    @abc.abstractmethod
    def _cost(self, genes: int) -> int:
        """The evaluations of one `step`."""

    def _default_generations(self, genes: int) -> int:
        return 100


def check_algorithm(value: Any) -> Algorithm | None:
    """`value`, if it is an algorithm or None."""
    if value is not None and not isinstance(value, Algorithm):
        raise ValueError(f"algorithm must be None or an instance such as vj.Vega(), not {value!r}")
    return value
