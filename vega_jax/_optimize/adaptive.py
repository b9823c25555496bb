"""The default algorithm: elites in separate basins, searched through their Voronoi cells and by adapted steps."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.checks import check_count
from vega_jax._common.contexts import cond
from vega_jax._optimize import cells, operators, steps, streams, zoom
from vega_jax._optimize.base import Algorithm, Landscape, State, algorithm, record, size
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.steps import Steps
from vega_jax._optimize.streams import Stream

_ELITES = 5
_FIRST_STEP = 0.2
_WIDENING = 2.0


class _Descent(NamedTuple):
    """The local search that is improving one elite."""

    steps: Steps
    elite: Int[Array, ""]
    rounds: Int[Array, ""]  # generations pooled for each update: a population that grows in fixed shapes
    age: Int[Array, ""]
    idle: Int[Array, ""]  # updates since the typical loss last fell
    typical: Float[Array, ""]
    noise: Float[Array, "pool genes"]  # newest first
    losses: Float[Array, " pool"]


class _Memory(NamedTuple):
    elites: Points
    losses: Losses
    descent: _Descent
    zoom: Any = ()


@algorithm
class AdaptiveVega(Algorithm):
    """VEGA with steps that learn their size and shape, and restarts inside the elites' cells.

    Each generation `cell_samples` points try some genes of an elite afresh within its cell, and the rest
    descend from one elite. A descent that converges or stalls gives way to a new one, in the cell of a good
    elite, whose population doubles up to `growth` times: 4, or 1 if `population_size` is given.
    Only the order of losses steers the steps.
    """

    population_size: int | None = size(None)
    cell_samples: int | None = size(None)
    adapt_shape: bool = size(True)
    restart: bool = size(True)
    growth: int | None = size(None)

    def __post_init__(self) -> None:
        if self.growth is not None:
            check_count("growth", self.growth)
        if self.cell_samples is not None:
            check_count("cell_samples", self.cell_samples, 0)
        if self.population_size is not None:
            check_count("population_size", self.population_size, max(_ELITES, 4 + (self.cell_samples or 0)))

    def _size(self, genes: int) -> int:
        return self.population_size or max(4 + int(3 * math.log(genes)), 6) + self._in_cells()

    def _growth(self) -> int:
        return self.growth or (1 if self.population_size else 4)

    def _in_cells(self) -> int:
        return max((self.population_size or 0) // 8, 1) if self.cell_samples is None else self.cell_samples

    def _cost(self, genes: int) -> int:
        return self._size(genes)

    def _default_generations(self, genes: int) -> int:
        return max(min(1000 * genes, 200_000) // self._size(genes), 300)

    def _first_memory(self, points: Points, losses: Losses) -> _Memory:
        top = operators.fittest(losses, _ELITES)
        pool, zero = self._growth() * (len(points) - self._in_cells()), jnp.zeros((), np.int32)
        noise, unknown = (jnp.zeros((pool, points.shape[1]), points.dtype), jnp.full(pool, jnp.inf, losses.dtype))
        descent = _Descent(
            steps.around(points[top[0]], _FIRST_STEP), zero, zero + 1, zero, zero, unknown[0], noise, unknown
        )
        return _Memory(points[top], losses[top], descent, zoom.unused(points, losses))

    def _finest(self, state: State) -> tuple[Array, Array]:
        return state.memory.zoom.best, state.memory.zoom.best_loss

    def _evolve(self, stream: Stream, state: State, problem: Landscape) -> State:
        stepping, sampling, restarting = streams.split(stream, 3)
        memory, count = state.memory, len(state.losses) - self._in_cells()
        noise = streams.normal(stepping, (count, problem.genes), problem.dtype)
        owners, samples = _sample_cells(sampling, memory, self._in_cells(), whole=False)
        offsets = steps.offsets(memory.descent.steps, noise)
        points = jnp.concatenate([steps.into_cube(memory.descent.steps.centre[None] + offsets), samples])
        if isinstance(problem, Problem):
            close = zoom.engaged(memory.zoom, problem, memory.descent.steps)
            close, points, losses = zoom.evaluate(close, problem, points, offsets)
            memory = memory._replace(zoom=close)
        else:
            points, losses = problem.evaluate(points)
        owners = jnp.concatenate([jnp.full(count, memory.descent.elite), owners])
        memory = _promote(memory, owners, points, losses, count)
        descent, shift, finished = self._learn(memory, noise, losses[:count])
        close = memory.zoom._replace(anchor=memory.zoom.anchor + memory.zoom.scale * shift)
        memory = memory._replace(descent=descent, zoom=close)
        if self.restart:
            fresh = self._restarted(restarting, memory)
            memory = jax.tree.map(lambda new, old: jnp.where(finished, new, old), fresh, memory)
        stalled = jnp.where(losses.min() < state.best_loss, 0, state.stalled + 1)
        return record(state, points, losses)._replace(population=points, losses=losses, stalled=stalled, memory=memory)

    def _learn(self, memory: _Memory, noise: Points, losses: Losses) -> tuple[_Descent, Array, Bool[Array, ""]]:
        """Pool a generation. When the pool is full, adapt the steps. Gives their shift, and whether they are done."""
        old, (count, genes) = memory.descent, noise.shape
        noise, losses = (jnp.concatenate([noise, old.noise[:-count]]), jnp.concatenate([losses, old.losses[:-count]]))
        descent, pooled = old._replace(age=old.age + 1, noise=noise, losses=losses), count * old.rounds

        def update() -> tuple[_Descent, Array, Array]:
            new, shift = steps.adapt(old.steps, noise, losses, pooled, self.adapt_shape)
            finite = (np.arange(len(losses), dtype=np.int32) < pooled) & jnp.isfinite(losses)
            low, high = jnp.where(finite, losses, jnp.inf).min(), jnp.where(finite, losses, -jnp.inf).max()
            spread = jnp.where(finite.sum() > 2, high - low, jnp.inf)
            idle = jnp.where(low < old.typical, 0, old.idle + 1)
            converged = zoom.is_resolved(memory.zoom, new) | ~(new.size < 10)
            flat = (spread <= 2 * jnp.finfo(losses.dtype).eps * jnp.abs(low)) & (idle > 1)
            outclassed = spread < 1e-3 * (low - memory.losses.min())
            stuck = (idle > 30 + 60 * genes // pooled) | ((low == jnp.inf) & (old.typical == jnp.inf))
            over = converged | flat | (outclassed & (descent.age > 10)) | stuck
            new = jax.tree.map(lambda a, b: jnp.where(converged, b, a), new, old.steps)
            learnt = descent._replace(steps=new, idle=idle, typical=jnp.minimum(low, old.typical))
            return learnt, jnp.where(converged, 0, shift), over

        waiting = descent, jnp.zeros_like(noise[0]), jnp.asarray(False)
        return cond(descent.age % old.rounds == 0, update, lambda: waiting)

    def _restarted(self, stream: Stream, memory: _Memory) -> _Memory:
        """A new descent, which takes the place of the worst elite."""
        placing, sizing = streams.split(stream, 2)
        old, worst = memory.descent, memory.losses.argmax().astype(np.int32)
        if self._in_cells():
            start = _sample_cells(placing, memory, 1, whole=True)[1][0]
        else:
            start = streams.uniform(placing, memory.elites.shape[1:], memory.elites.dtype)
        around = steps.around(start, _FIRST_STEP * 0.3 ** streams.uniform(sizing, ()))
        rounds, unknown = jnp.minimum(2 * old.rounds, self._growth()), jnp.full_like(old.typical, jnp.inf)
        descent = old._replace(steps=around, elite=worst, rounds=rounds, age=0 * worst, idle=0 * worst, typical=unknown)
        elites, losses = memory.elites.at[worst].set(start), memory.losses.at[worst].set(jnp.inf)
        return _Memory(elites, losses, descent, memory.zoom.released())


def _sample_cells(stream: Stream, memory: _Memory, count: int, whole: bool) -> tuple[Int[Array, " count"], Points]:
    """Elites drawn by rank, and a point in each one's widened cell: new in every gene, or in a few."""
    choosing, placing, mixing, picking = streams.split(stream, 4)
    genes = memory.elites.shape[1]
    weights = operators.selection_weights(memory.losses, "rank") ** 2
    owners = operators.draw_parents(choosing, weights, count)[0].astype(np.int32)
    low, high = (corner[owners] for corner in cells.boxes(memory.elites))
    elites = memory.elites[owners]
    samples = low + (high - low) * streams.uniform(placing, elites.shape, elites.dtype)
    samples = cells.widened(elites, samples[:, None], _WIDENING)[:, 0]
    chosen = streams.integers(picking, (count, 1), genes) == np.arange(genes, dtype=np.int32)[None]
    chosen |= streams.uniform(mixing, elites.shape) < (1 if whole else 0.3 / genes)
    return owners, jnp.where(chosen, samples, elites)


def _promote(memory: _Memory, owners: Int[Array, " size"], points: Points, losses: Losses, stepped: int) -> _Memory:
    """Replace each elite by the best of its own points. If a cell's sample wins, the descent moves with it."""
    own = jnp.where(owners[None] == np.arange(_ELITES, dtype=np.int32)[:, None], losses[None], jnp.inf)
    winners, better = own.argmin(1), own.min(1) < memory.losses
    elites = jnp.where(better[:, None], points[winners], memory.elites)
    descent, at = memory.descent, memory.descent.elite
    moved = (better & (winners >= stepped))[at] & (elites[at] != memory.elites[at])
    far = jnp.abs(elites[at] - memory.elites[at]) > 2 * descent.steps.size
    centre = jnp.where(moved & far, steps.out_of_cube(elites[at]), descent.steps.centre)
    descent = descent._replace(steps=descent.steps._replace(centre=centre))
    close = memory.zoom._replace(scale=jnp.where(moved & far, 0, memory.zoom.scale))
    return _Memory(elites, jnp.minimum(own.min(1), memory.losses), descent, close)
