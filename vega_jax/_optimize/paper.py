"""The paper's algorithms: Control 0, Control 1, VEGA and Voronoi Partition Search."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vega_jax._common.checks import check_choice, check_count, check_rate
from vega_jax._optimize import cells, operators, streams
from vega_jax._optimize.base import Algorithm, Landscape, State, algorithm, record, size
from vega_jax._optimize.islands import Islands
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.streams import Stream

Scored = tuple[Points, Losses]


@algorithm
class _Genetic(Algorithm):
    """The paper's framework around a variant's `_generation`."""

    population_size: int | None = size(None)
    islands: int = size(1)
    merge_every: int = size(2)
    crossover: str = size("single_point")
    shrink_mutation: bool = size(False)
    restart_after: int | None = size(None)
    mutation_rate: float = 0.3
    mutation_step: float = 0.01
    mutation_floor: float = 0.0
    resample_rate: float = 0.0

    def __post_init__(self) -> None:
        check_count("islands", self.islands)
        check_count("merge_every", self.merge_every)
        check_choice("crossover", self.crossover, ("single_point", "arithmetic", "uniform"))
        if self.restart_after is not None:
            check_count("restart_after", self.restart_after)
        for name in ("mutation_rate", "mutation_step", "mutation_floor", "resample_rate"):
            check_rate(name, getattr(self, name))
        if self.population_size is not None:
            check_count("population_size", self.population_size, 2 * self.islands)
            if spare := self.population_size % self.islands:
                raise ValueError(
                    f"population_size {self.population_size} does not divide among {self.islands} islands; "
                    f"use {self.population_size - spare} or {self.population_size - spare + self.islands}"
                )

    @abc.abstractmethod
    def _generation(self, stream: Stream, state: State, problem: Landscape, islands: Islands) -> State: ...

    def _size(self, genes: int) -> int:
        return self.population_size or self.islands * max(min(50 * (genes + 1), 500) // self.islands, 2)

    def _evolve(self, stream: Stream, state: State, problem: Landscape) -> State:
        evolving, shuffling = streams.split(stream, 2)
        islands = Islands(self.islands, state.generation % self.merge_every == 0)
        new = self._generation(evolving, state, problem, islands)
        population, losses = islands.shuffle(shuffling, (new.population, new.losses))
        fresh = (losses.min() < state.losses.min()) | self._restarting(state)
        return new._replace(population=population, losses=losses, stalled=jnp.where(fresh, 0, state.stalled + 1))

    def _restarting(self, state: State) -> Any:
        return self.restart_after is not None and state.stalled >= self.restart_after

    def _step_size(self, mothers: Points, fathers: Points) -> Array:
        return jnp.maximum(jnp.abs(mothers - fathers), self.mutation_step)

    def _children(self, stream: Stream, state: State, pool: Points, weights: Losses, count: int) -> Points:
        choosing, crossing, mutating = streams.split(stream, 3)
        mothers, fathers = pool[operators.draw_parents(choosing, weights, count)]
        step = self._step_size(mothers, fathers)
        if self.shrink_mutation:
            step = step / jnp.sqrt(state.generation.astype(pool.dtype))
        children = operators.cross(crossing, mothers, fathers, self.crossover)
        return operators.mutate(mutating, children, self.mutation_rate, jnp.maximum(step, self.mutation_floor))

    def _safeguard(self, stream: Stream, state: State, children: Points) -> Points:
        """Uniform resampling: of a few children at any time, and of all at a restart."""
        return operators.resample(stream, children, jnp.where(self._restarting(state), 1, self.resample_rate))


@algorithm
class RandomMating(_Genetic):
    """The paper's Control 0: uniform parents, crossover, Gaussian mutation of a fixed size, and no elites.

    Args:
        population_size, islands, merge_every, crossover, shrink_mutation, restart_after: As in `Vega`.
        mutation_rate, mutation_floor, resample_rate: As in `Vega`.
        mutation_step: The size of a mutation, as a share of the range.

    Raises:
        ValueError: As `Vega` does.

    Example:
        >>> print(vj.minimize(jnp.square, -1, 1, algorithm=vj.RandomMating(), max_generations=10).fun < 1e-3)
        True
    """

    mutation_step: float = 0.1

    def _cost(self, genes: int) -> int:
        return self._size(genes)

    def _step_size(self, mothers: Points, fathers: Points) -> Array:
        return jnp.asarray(self.mutation_step)

    def _generation(self, stream: Stream, state: State, problem: Landscape, islands: Islands) -> State:
        def breed(stream: Stream, batch: Points, losses: Losses) -> Points:
            return self._children(stream, state, batch, operators.selection_weights(losses, "uniform"), len(batch))

        breeding, guarding = streams.split(stream, 2)
        children = islands.map(breed, breeding, state.population, state.losses)
        children, losses = problem.evaluate(self._safeguard(guarding, state, children))
        return record(state, children, losses)._replace(population=children, losses=losses)


@algorithm
class _Elitist(_Genetic):
    """The variants that carry their best individuals over."""

    elite_ratio: float = size(0.1)
    selection: str = size("reciprocal")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_rate("elite_ratio", self.elite_ratio, 0.5)
        check_choice("selection", self.selection, ("reciprocal", "rank"))

    def _elite_count(self, total: int) -> int:
        return self.islands * max(int(self.elite_ratio * (total // self.islands) + 1e-9), 1)

    def _cost(self, genes: int) -> int:
        return self._size(genes) - self._elite_count(self._size(genes))

    def _elites(self, stream: Stream, state: State, islands: Islands) -> Scored:
        total = len(state.losses)

        def select(_: Stream, batch: Points, losses: Losses) -> Scored:
            top = operators.fittest(losses, self._elite_count(total) * len(batch) // total)
            return batch[top], losses[top]

        return islands.map(select, stream, state.population, state.losses)

    def _reproduce(
        self, stream: Stream, state: State, problem: Landscape, islands: Islands, elites: Scored, pool: Scored
    ) -> State:
        """The next population: the elites, and children of the pool."""
        count = len(state.losses) - len(elites[1])

        def breed(stream: Stream, parents: Points, losses: Losses) -> Points:
            weights = operators.selection_weights(losses, self.selection)
            return self._children(stream, state, parents, weights, count * len(parents) // len(pool[1]))

        breeding, guarding = streams.split(stream, 2)
        children = problem.evaluate(self._safeguard(guarding, state, islands.map(breed, breeding, *pool)))
        population, losses = islands.join(self._survivors(state, elites, children), children)
        return record(state, *children)._replace(population=population, losses=losses)

    def _survivors(self, state: State, elites: Scored, children: Scored) -> Scored:
        """The elites, unless a restart drops them."""
        return jax.tree.map(lambda old, new: jnp.where(self._restarting(state), new[: len(old)], old), elites, children)


@algorithm
class EliteWeighted(_Elitist):
    """The paper's Control 1: elites are kept, and parents are drawn from everyone by fitness.

    Args:
        population_size, islands, merge_every, crossover, shrink_mutation, restart_after: As in `Vega`.
        mutation_rate, mutation_step, mutation_floor, resample_rate, elite_ratio, selection: As in `Vega`.

    Raises:
        ValueError: As `Vega` does.

    Example:
        >>> print(vj.minimize(jnp.square, -1, 1, algorithm=vj.EliteWeighted(), max_generations=10).fun < 1e-3)
        True
    """

    def _generation(self, stream: Stream, state: State, problem: Landscape, islands: Islands) -> State:
        elites = self._elites(stream, state, islands)
        return self._reproduce(stream, state, problem, islands, elites, pool=(state.population, state.losses))


@algorithm
class Vega(_Elitist):
    """The paper's VEGA: parents are the elites, and one sample from each elite's Voronoi cell.

    Rates, steps and `widening` are traced, so changing them compiles nothing.

    Args:
        population_size: In all the islands together. By default 50 (d + 1) in d dimensions, up to 500.
        islands: Populations that evolve apart.
        merge_every: The generations after which the islands evolve as one, and are dealt out anew.
        crossover: "single_point", "arithmetic" or "uniform".
        shrink_mutation: Divide the mutation's step by the square root of the generation.
        restart_after: Draw a new population after this many generations without a gain.
        mutation_rate: The chance that each coordinate of a child mutates.
        mutation_step: The least size of one, as a share of the range. Otherwise it is the parents' distance.
        mutation_floor: The least step that `shrink_mutation` leaves.
        resample_rate: The share of children that are drawn uniformly.
        elite_ratio: The share of the population that is kept, up to 0.5.
        selection: Draw parents by the "reciprocal" of their loss, or by "rank", which suits a loss with an offset.
        cells: "box" for the paper's rectangles, "exact", or "none" for a pool of elites alone.
        cell_samples: The draws from each cell. The first with a finite loss is kept, or else the elite.
        widening: The share by which cells grow for each generation without a gain.

    Raises:
        ValueError: If an option is out of range, or the population does not divide among the islands.

    References:
        Zou, Cai and Ma, "Voronoi-Elitism Genetic Algorithm: A Generic Derivative-Free Routine With Theory and
        Implementation for Statistical Optimization".

    Example:
        >>> print(vj.minimize(jnp.square, -1, 1, algorithm=vj.Vega(), max_generations=10).fun < 1e-4)
        True
    """

    cells: str = size("box")
    cell_samples: int = size(3)
    widening: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("cells", self.cells, ("box", "exact", "none"))
        check_count("cell_samples", self.cell_samples)
        check_rate("widening", self.widening, 100)

    def _cost(self, genes: int) -> int:
        samples = 0 if self.cells == "none" else self.cell_samples
        return super()._cost(genes) + samples * self._elite_count(self._size(genes))

    def _generation(self, stream: Stream, state: State, problem: Landscape, islands: Islands) -> State:
        sampling, breeding = streams.split(stream, 2)
        pool = elites = self._elites(stream, state, islands)
        if self.cells != "none":
            samples = islands.map(self._sample, sampling, elites[0])
            samples = cells.widened(elites[0], samples, 1 + self.widening * state.stalled)
            scored = problem.evaluate(samples.reshape(-1, problem.genes))
            state = record(state, *scored)
            pool = islands.join(elites, _first_finite(scored, elites))
        return self._reproduce(breeding, state, problem, islands, elites, pool)

    def _sample(self, stream: Stream, elites: Points) -> Array:
        if self.cells == "box":
            return cells.sample_boxes(stream, elites, self.cell_samples)
        return cells.sample_cells(stream, elites, cells.walls(elites, elites), self.cell_samples)


def _first_finite(samples: Scored, elites: Scored) -> Scored:
    points, losses = elites
    count = len(samples[1]) // len(losses)
    for i in reversed(range(count)):
        finite = samples[1][i::count] < jnp.inf
        points = jnp.where(finite[:, None], samples[0][i::count], points)
        losses = jnp.where(finite, samples[1][i::count], losses)
    return points, losses


@algorithm
class VoronoiPartitionSearch(_Elitist):
    """The paper's Voronoi Partition Search: sample and breed inside each elite's exact cell, and pool the results.

    Cells carry into the next round: an elite's new cell lies within the cell that it was found in.

    Args:
        population_size, islands, merge_every, crossover, shrink_mutation, restart_after: As in `Vega`.
        mutation_rate, mutation_step, mutation_floor, resample_rate, elite_ratio, selection: As in `Vega`.

    Raises:
        ValueError: As `Vega` does.

    Example:
        >>> print(vj.minimize(jnp.square, -1, 1, algorithm=vj.VoronoiPartitionSearch(), max_generations=10).fun < 1e-3)
        True
    """

    def _per_cell(self, total: int) -> int:
        return -(-total // self._elite_count(total))

    def _cost(self, genes: int) -> int:
        total = self._size(genes)
        return 2 * self._elite_count(total) * self._per_cell(total)

    def _first_memory(self, points: Points, losses: Losses, problem: Landscape) -> Points:
        return jnp.zeros_like(points[: self._elite_count(len(points))])  # equal sites: one cell, the cube

    def _generation(self, stream: Stream, state: State, problem: Landscape, islands: Islands) -> State:
        sampling, breeding, guarding = streams.split(stream, 3)
        elites = self._elites(stream, state, islands)
        total = len(state.losses)
        count, genes = elites[0].shape
        per_cell = self._per_cell(total)

        def partition(seeds: Points, last_seeds: Points) -> cells.Walls:
            return cells.intersect(cells.walls(seeds, seeds), cells.walls(seeds, last_seeds))

        def sample(stream: Stream, seeds: Points, last_seeds: Points) -> Array:
            return cells.sample_cells(stream, seeds, partition(seeds, last_seeds), per_cell)

        def breed_cell(stream: Stream, members: Points, losses: Losses) -> Points:
            return self._children(stream, state, members, operators.selection_weights(losses, self.selection), per_cell)

        def breed(stream: Stream, seeds: Points, last_seeds: Points, members: tuple[Array, Array]) -> Array:
            own = jax.vmap(streams.fold, (None, 0))(stream, np.arange(len(seeds)))
            return cells.pull_inside(seeds, partition(seeds, last_seeds), jax.vmap(breed_cell)(own, *members))

        def amalgamate(_: Stream, points: Points, losses: Losses) -> Scored:
            top = operators.fittest(losses, (total - count) * len(losses) // (2 * count * per_cell))
            return points[top], losses[top]

        samples = problem.evaluate(islands.map(sample, sampling, elites[0], state.memory).reshape(-1, genes))
        members = Islands(count, islands.merged).join(elites, samples)
        by_cell = members[0].reshape(count, -1, genes), members[1].reshape(count, -1)
        bred = islands.map(breed, breeding, elites[0], state.memory, by_cell).reshape(-1, genes)
        children = problem.evaluate(self._safeguard(guarding, state, bred))
        state = record(record(state, *samples), *children)
        newcomers = islands.join(self._survivors(state, samples, children), children)
        rest = islands.map(amalgamate, stream, *newcomers)
        population, losses = islands.join(self._survivors(state, elites, children), rest)
        return state._replace(population=population, losses=losses, memory=elites[0])
