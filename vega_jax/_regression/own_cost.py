"""A user's loss of segments, minimised by the same searches, as one traced function."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import cond, varying_like
from vega_jax._optimize.operators import lowest_at
from vega_jax._optimize.status import Status
from vega_jax._partition import pelt, search
from vega_jax._partition.problem import Problem, listed
from vega_jax._regression.cuts import Cuts
from vega_jax._regression.searches import dynamic

EXACT_ROWS = 2048
_PROOF = 2**24  # losses
_ROOM = 2.0**20  # so that what replaces NaN can be summed over every segment

Breaks = Int[Array, " breaks"]


class Sizes(NamedTuple):
    n: int
    min_size: int
    most: int  # segments; or all of them, where there is no penalty


class Partitioned(NamedTuple):
    """The result of `partition`. Unless `status` is 0, `break_indices` are -1, `n_segments` is 0 and `loss` is NaN."""

    break_indices: Breaks
    n_segments: Int[Array, ""]
    loss: Float[Array, ""]
    status: Int[Array, ""]  # a `Status`


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve(cost: Callable[..., Any], sizes: Sizes, penalty: Any, args: tuple[Any, ...]) -> Partitioned:
    """The best partition. Without a penalty it has `sizes.most` segments."""
    n, min_size, most = sizes

    @jnp.vectorize
    def losses(start: Array, stop: Array) -> Array:
        loss = jnp.asarray(cost(start, stop, *args))
        if loss.shape or jnp.iscomplexobj(loss):
            raise ValueError(f"cost must return one real number, not {loss.dtype} of shape {loss.shape}; sum it")
        return loss.astype(jnp.promote_types(jnp.result_type(loss, float), np.float32))

    def searched(start: Array, stop: Array) -> Array:
        """NaN wins, so that the answer shows it."""
        loss = lax.stop_gradient(losses(start, stop))
        return jnp.where(loss > -jnp.inf, loss, jnp.finfo(loss.dtype).min / _ROOM)

    position = jnp.arange(n + 1, dtype=np.int32)
    tables = jnp.int32(n), position, position + min_size, position - min_size
    problem = Problem(
        searched, *varying_like(tables, searched(position[0], position[n])), n // min_size, n > EXACT_ROWS
    )
    bad_penalty: Any = False
    if penalty is None:
        breaks = _with_count(problem, sizes)
    else:
        bad_penalty = ~((penalty >= 0) & (penalty < jnp.inf))
        penalty = lax.stop_gradient(jnp.where(bad_penalty, 0, penalty)).astype(problem.whole.dtype)
        breaks = _penalised(problem, sizes, penalty)

    starts, stops = jnp.append(position[0], breaks), jnp.append(breaks, position[n])
    used = starts < stops
    loss = jnp.where(used, losses(jnp.where(used, starts, 0), jnp.where(used, stops, stops[0])), 0).sum()
    allowed = (~used | (stops - starts >= min_size)).all() & (used.all() | (penalty is not None))
    faults = {Status.NOT_FINITE: ~(loss > -jnp.inf) | bad_penalty, Status.INFEASIBLE: (loss == jnp.inf) | ~allowed}
    status = jnp.select(list(faults.values()), list(faults), Status.OK).astype(np.int32)
    solved = status == 0
    size = jnp.where(solved, used.sum(dtype=np.int32), 0)
    return Partitioned(jnp.where(solved, breaks, -1), size, jnp.where(solved, loss, jnp.nan), status)


def _with_count(problem: Problem, sizes: Sizes) -> Breaks:
    if sizes.most == 1:
        return jnp.zeros(0, np.int32)
    if sizes.n <= EXACT_ROWS:
        return _every_count(problem, sizes)[0](jnp.int32(sizes.most))
    return search.with_count(problem, jnp.int32(sizes.most), sizes.most, _PROOF).segments.bounds[1:-1]


def _penalised(problem: Problem, sizes: Sizes, penalty: Float[Array, ""]) -> Breaks:
    n, _, most = sizes
    capped = most < problem.capacity
    if most == 1:
        return jnp.zeros(0, np.int32)
    if n <= EXACT_ROWS and capped:
        breaks, losses = _every_count(problem, sizes)
        return breaks(lowest_at(losses + penalty * np.arange(most, dtype=losses.dtype)) + 1)
    own = problem._replace(capacity=most)
    if n <= EXACT_ROWS:
        return pelt.best_among(own, listed(own.everywhere(), own.n), penalty).bounds[1:-1]
    found = search.penalised(own, penalty, _PROOF).segments
    if not capped:
        return found.bounds[1:-1]
    return cond(found.size <= most, lambda: found.bounds[1:-1], lambda: _with_count(problem, sizes))


def _every_count(problem: Problem, sizes: Sizes) -> dynamic.Best:
    places = problem.up
    cuts = Cuts(places, places, problem.earliest, problem.latest, problem.n[None], jnp.int32(sizes.min_size))

    def advance(_: None, end: Array) -> tuple[None, Array]:
        return None, problem.any_loss(places, end)

    return dynamic.bellman(cuts, places, sizes.most, advance, None, problem.whole.dtype)
