"""The one generation loop, and its stopping rule."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from vega_jax._common.contexts import varying_like
from vega_jax._optimize import streams
from vega_jax._optimize.base import Algorithm, Landscape, State
from vega_jax._optimize.streams import Key


def evolve(
    algorithm: Algorithm,
    key: Key,
    problem: Landscape,
    state: State,
    generations: int,
    tol: ArrayLike = 0.0,
    patience: ArrayLike | None = None,
    watch: Callable[[State], None] = lambda state: None,
    count: ArrayLike | None = None,
) -> tuple[State, Float[Array, " generations"], Bool[Array, ""]]:
    """Step `generations` times, or until `patience` generations in a row each gain no more than `tol`.

    A traced `count` takes the place of `generations`, which is then only the length of the history.
    Where searches take turns, and once the run has gained at all, only the steadiest one's generations count.
    Returns the last state, the best loss after each generation, and whether patience ran out.
    """

    def advance(state: State, _: None = None) -> tuple[State, Array]:
        state = algorithm.step(key, state, problem)
        watch(state)
        return state, state.best_loss

    state = varying_like(state, streams.as_stream(key))
    if count is None and (patience is None or generations == 0):
        # A fixed trip count lets a GPU run the whole loop without asking the host.
        with jax.named_scope("generations"):
            return *lax.scan(advance, state, length=generations), jnp.asarray(False)

    Carry = tuple[State, Array, Array, Array]
    first_best = state.best_loss

    def gains(old: Array, new: Array) -> Bool[Array, ""]:
        # Multiplying where the paper divides keeps the rule defined at a loss of 0, and below it.
        return ~(old - new <= tol * jnp.abs(old)) | ~jnp.isfinite(old)

    def turn(carry: Carry) -> Carry:
        before, history, done, idle = carry
        after, best = advance(before)
        history = history.at[jnp.minimum(done, generations - 1)].set(best) if generations else history
        if patience is None:
            return after, history, done + 1, idle
        went, old, new = algorithm._steadiest(before, after)
        catching_up = jnp.isfinite(new) & gains(old, new)
        idle = jnp.where(best < first_best, jnp.where(catching_up, 0, idle + went.astype(idle.dtype)), idle + 1)
        return after, history, done + 1, jnp.where(gains(before.best_loss, best), 0, idle)

    zero = jnp.zeros((), np.int32)
    start = state, jnp.zeros(generations, state.best_loss.dtype), zero, zero

    def has_stalled(idle: Array) -> Bool[Array, ""]:
        return jnp.asarray(False) if patience is None else idle >= patience

    most = generations if count is None else count
    state, history, done, idle = lax.while_loop(
        lambda carry: (carry[2] < most) & ~has_stalled(carry[3]), turn, varying_like(start, count)
    )
    return state, jnp.where(jnp.arange(generations) < done, history, state.best_loss), has_stalled(idle)
