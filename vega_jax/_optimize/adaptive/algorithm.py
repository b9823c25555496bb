"""The default algorithm: four searches take turns, and the one that is gaining gets more of them."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from vega_jax._common.checks import check_count, check_flag
from vega_jax._common.contexts import cond, select
from vega_jax._optimize import streams
from vega_jax._optimize.adaptive import breeding, descent, genes, multistart, scans, steps, turns, zoom
from vega_jax._optimize.adaptive.basins import Basins
from vega_jax._optimize.adaptive.breeding import Brood
from vega_jax._optimize.adaptive.descent import Descent
from vega_jax._optimize.adaptive.multistart import Multistart
from vega_jax._optimize.adaptive.newton import Newton
from vega_jax._optimize.adaptive.scans import Scan
from vega_jax._optimize.adaptive.turns import BREEDING, GAUSSIAN, NEWTON, SCAN, Turns
from vega_jax._optimize.adaptive.zoom import Anchor, Zoom
from vega_jax._optimize.base import Algorithm, Landscape, State, algorithm, record, size
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.streams import Stream

_ROUNDING = 1e3  # of the loss's precision: a smaller gain earns a search no credit


class _Memory(NamedTuple):
    descent: Descent
    multistart: Multistart
    scan: Scan
    basins: Basins
    zoom: Zoom
    turns: Turns
    brood: Brood


@algorithm
class AdaptiveVega(Algorithm):
    """The default algorithm. Four searches take turns, and the one that is gaining gets more of them.

    They are Gaussian steps that learn their size and shape, quasi-Newton steps, scans of one coordinate at a time, and
    breeding. A descent that has converged starts again elsewhere, and the points where descents ended are the elites.

    Args:
        population_size: The points in a generation. By default it grows with the logarithm of the dimension.
        cell_samples: The fewest of them that scan. 0 turns scans and steering off.
        adapt_shape: Let the Gaussian steps learn a covariance. False keeps them round.
        restart: Start new descents. False keeps to one.
        growth: How many times larger the population of a restarted descent may get: 4, or 1 if `population_size` is
            given.
        newton: Take quasi-Newton steps, from finite differences that count as evaluations.
        steer: Start new descents in large Voronoi cells of the elites, or beside an elite, and not at random.
        breed: Use differential evolution on flat steps, whole numbers and inequalities.

    Raises:
        ValueError: If a size is too small, or a flag is not True or False.

    References:
        Beyer and Sendhoff (2017), IEEE Transactions on Evolutionary Computation 21, for the Gaussian steps.

    Example:
        >>> search = vj.Search([-5, -5], [5, 5], algorithm=vj.AdaptiveVega(population_size=16))
        >>> search.ask().shape
        (16, 2)
    """

    population_size: int | None = size(None)
    cell_samples: int | None = size(None)
    adapt_shape: bool = size(True)
    restart: bool = size(True)
    growth: int | None = size(None)
    newton: bool = size(True)
    steer: bool = size(True)
    breed: bool = size(True)

    def __post_init__(self) -> None:
        for name in ("newton", "steer", "breed"):
            check_flag(name, getattr(self, name))
        if self.growth is not None:
            check_count("growth", self.growth)
        if self.cell_samples is not None:
            check_count("cell_samples", self.cell_samples, 0)
        if self.population_size is not None:
            check_count("population_size", self.population_size, max(5, 4 + (self.cell_samples or 0)))

    def _size(self, genes: int) -> int:
        return self.population_size or self._usual_size(genes)

    def _usual_size(self, genes: int) -> int:
        usual = max(4 + int(3 * math.log(genes)), 6) + (1 if self.cell_samples is None else self.cell_samples)
        filled = math.ceil(2 * genes / max(round(2 * genes / usual), 1))  # by Newton's probes, in whole generations
        return max(usual, filled)

    def _growth(self, problem: Landscape) -> int:
        if genes.constraints(problem)[1]:  # the merits of two generations cannot be compared
            return 1
        return self.growth or (1 if self.population_size else 4)

    def _scanned(self) -> int:
        return max((self.population_size or 0) // 8, 1) if self.cell_samples is None else self.cell_samples

    def _steers(self) -> bool:
        return self.steer and self._scanned() > 0

    def _cost(self, genes: int) -> int:
        return self._size(genes)

    def _default_generations(self, genes: int) -> int:
        return max(min(1000 * genes, 200_000) // self._size(genes), 300)

    def _first_memory(self, points: Points, losses: Losses, problem: Landscape) -> _Memory:
        pool = self._growth(problem) * (len(points) - self._scanned())
        gaussian = descent.first(points, losses, pool, genes.constraints(problem)[1])
        searches = gaussian, multistart.first(points, losses, problem), scans.first(points, losses)
        brood = breeding.first(points, losses, len(points) - self._scanned())
        return _Memory(*searches, Basins.none(points, losses), zoom.unused(points, losses), turns.first(), brood)

    def _finest(self, state: State) -> tuple[Array, Array]:
        return state.memory.zoom.best, state.memory.zoom.best_loss

    def _steadiest(self, before: State, after: State) -> tuple[Bool[Array, ""], Float[Array, ""], Float[Array, ""]]:
        """At a kink, the other searches get ahead and stick, and the Gaussian steps need time to pass them."""
        old, new = before.memory.descent, after.memory.descent
        return new.age != old.age, jnp.minimum(old.lowest, old.record), jnp.minimum(new.lowest, new.record)

    def _evolve(self, stream: Stream, state: State, problem: Landscape) -> State:
        stepping, surveying, renewing, restarting, mating = streams.split(stream, 5)
        memory = state.memory
        total = len(state.losses)
        stepped = len(state.losses) - self._scanned()
        free = genes.free(problem)
        smooth = genes.continuous(problem)
        may_probe = (smooth.size > 0) & (self.restart | (memory.multistart.polished == jnp.inf))
        inequalities, equalities = genes.constraints(problem)
        is_rough = inequalities > 0 or genes.grains(problem, state.best) is not None
        able = jnp.stack(
            [True, self.newton & may_probe, self._scanned() > 0, self.breed and self.restart and not equalities]
        )
        turn = turns.whose(memory.turns, able)

        # The search whose turn it is takes the first rows, and the scan fills the others from the end.
        noise = streams.normal(stepping, (stepped, problem.genes), problem.dtype) * free.mask[None]
        offsets = steps.offsets(memory.descent.steps, noise)
        gaussian = steps.into_cube(memory.descent.steps.centre[None] + offsets)
        probes, probe_offsets, wanted = multistart.propose(
            surveying, memory.multistart, memory.basins, problem, total, self._steers()
        )
        if self._scanned():
            scanning = scans.propose(memory.scan, state, problem, total)
        else:
            scanning = streams.uniform(restarting, probes.shape, probes.dtype)
        taken = jnp.where(turn == SCAN, 0, jnp.where(turn == NEWTON, wanted, stepped))
        spare = jnp.arange(total, dtype=np.int32) >= taken
        children = cond(
            turn == BREEDING, lambda: breeding.propose(mating, memory.brood, free, stepped), lambda: gaussian
        )
        proposed = probes.at[:stepped].set(jnp.where(turn == NEWTON, probes[:stepped], children))
        proposed = jnp.where(spare[:, None], scanning[::-1], proposed)

        if isinstance(problem, Problem):
            memory = _anchored(memory, problem)
            anchor = select(turn == GAUSSIAN, memory.zoom.anchor, _anchor_of(memory.multistart.newton))
            offsets = probe_offsets.at[:stepped].set(jnp.where(turn == GAUSSIAN, offsets, probe_offsets[:stepped]))
            stepping = ~spare & ((turn == GAUSSIAN) | ((turn == NEWTON) & (memory.multistart.survey <= 0)))
            close, points, losses, measured = zoom.evaluate(memory.zoom, problem, proposed, anchor, offsets, stepping)
        else:
            close, measured = memory.zoom, None
            points, losses = problem.evaluate(proposed)
        stalled = jnp.where(losses.min() < state.best_loss, 0, state.stalled + 1)
        after = record(state, points, losses)._replace(population=points, losses=losses, stalled=stalled, memory=())

        own, basins, close = cond(
            turn == GAUSSIAN,
            lambda: self._descended(restarting, memory._replace(zoom=close), problem, noise, after, measured),
            lambda: (memory.descent, memory.basins, close),
        )
        incumbent = jnp.minimum(jnp.minimum(own.lowest, own.record), memory.brood.losses.min())
        starts, basins = cond(
            turn == NEWTON,
            lambda: multistart.learn(
                renewing, memory.multistart, basins, problem, after, measured, incumbent, self._steers()
            ),
            lambda: (memory.multistart, basins),
        )
        brood = cond(
            turn == BREEDING,
            lambda: breeding.learn(memory.brood, points[:stepped], losses[:stepped], free),
            lambda: memory.brood,
        )
        scan = scans.learn(memory.scan, state, scanning, losses[::-1], spare[::-1], after.best_loss)

        gained = after.best_loss < state.best_loss - _ROUNDING * jnp.finfo(losses.dtype).eps * jnp.abs(after.best_loss)
        finder = jnp.where(gained, jnp.where(spare[losses.argmin()], SCAN, turn), turns.NOBODY)
        spent = total / jnp.maximum(free.size, 1)
        crowd = max(total / self._usual_size(problem.genes), 1)
        shares = turns.taken(memory.turns, able, finder, spent, starts.defeats, crowd, scan.ties, is_rough)
        return after._replace(memory=_Memory(own, starts, scan, basins, close, shares, brood))

    def _descended(
        self, stream: Stream, memory: _Memory, problem: Landscape, noise: Points, state: State, measured: Any
    ) -> tuple[Descent, Basins, Zoom]:
        """The Gaussian descent after its generation, or the next one if it is over."""
        close = memory.zoom
        own, shift, over = descent.learn(
            memory.descent, close.anchor, problem, noise, state, measured, self.adapt_shape
        )
        going = own, memory.basins, close._replace(anchor=close.anchor.moved(shift))

        def anew() -> tuple[Descent, Basins, Zoom]:
            free = genes.free(problem).mask
            following, basins = descent.restarted(
                stream, own, memory.basins, state.best, free, self._growth(problem), self._steers()
            )
            if isinstance(problem, Problem):  # the other searches end where the cube does, so this one takes over
                closer, coarse = zoom.closer_steps(problem, state.best)
                finishing = following._replace(steps=closer, rounds=jnp.ones_like(own.rounds), narrow=jnp.asarray(True))
                wanted = coarse & (state.best_loss < following.record)
                following = select(wanted, finishing, following)
            return following, basins, close._replace(anchor=Anchor.unset(shift))

        return cond(over, anew, lambda: going) if self.restart else going


def _anchored(memory: _Memory, problem: Problem) -> _Memory:
    """With both descents anchored in the genes that the cube no longer resolves."""
    gaussian, newton = memory.descent.steps, memory.multistart.newton
    for_steps = zoom.engaged(memory.zoom.anchor, problem, gaussian.centre, steps.lengths(gaussian))
    if isinstance(newton, Newton):
        lengths = jnp.where(genes.continuous(problem).mask, jnp.abs(newton.probes).max(0), 1)
        newton = newton._replace(anchor=zoom.engaged(newton.anchor, problem, newton.centre, lengths, only_coarse=True))
    return memory._replace(
        zoom=memory.zoom._replace(anchor=for_steps), multistart=memory.multistart._replace(newton=newton)
    )


def _anchor_of(newton: Any) -> Anchor:
    """Under constraints, Newton's descent stays in the cube."""
    return newton.anchor if isinstance(newton, Newton) else Anchor.unset(newton.point)
