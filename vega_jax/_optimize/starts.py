"""How a run of `minimize` starts: from the user's points, or from an earlier run that may have had another problem."""

import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from vega_jax._common.contexts import cond
from vega_jax._optimize import streams
from vega_jax._optimize.base import Algorithm, State, record
from vega_jax._optimize.box.space import Place, Places, Space
from vega_jax._optimize.objectives.feasibility import Measured
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.streams import Stream

Digest = UInt32[Array, " 2"]


class Exact(NamedTuple):
    """A point in the user's units, flat, with its loss. The cube may have no point just there."""

    place: Place
    loss: Float[Array, ""]


class Stamp(NamedTuple):
    """What a state's losses were scored on, and its best point."""

    digest: Digest
    space: Space
    best: Place


def fresh(algorithm: Algorithm, stream: Stream, problem: Problem, starts: Places | None) -> tuple[State, Exact | None]:
    """A first population, and the best of the user's points in it."""
    if starts is None:
        return algorithm.init(stream, problem), None

    def as_given(places: Places, stream: Stream | None) -> Measured:
        return problem._measurer(places.at[: len(starts)].set(starts), stream)

    state = algorithm.init(stream, problem._with(as_given, problem.genes, problem._rules), problem._encode(starts))
    losses = state.losses[: len(starts)]
    return state, Exact(starts[losses.argmin()], losses.min())


def resumed(algorithm: Algorithm, problem: Problem, state: State, digest: Digest | None) -> tuple[State, Exact]:
    """An earlier state, scored again unless its stamp has this digest. Points keep their places if the bounds moved."""
    stamp = state.stamp
    state = state._replace(stamp=())
    here = problem._space.place(state.population)
    places = stamp.space.place(state.population) if stamp else here
    same_box = (places == here).all()
    best = stamp.best if stamp else problem._space.place(state.best[None])[0]

    def rescored() -> tuple[State, Exact]:
        inside = problem._space.allowed(jnp.concatenate([best[None], places]))
        losses = problem._score(inside)
        points = jnp.concatenate([problem._encode(inside[:1]), state.population])
        points = jnp.where(same_box, points, problem._encode(inside))
        # The best point takes the place of the worst, and what the algorithm had learnt is forgotten.
        members = jnp.arange(1, len(losses)).at[losses[1:].argmax()].set(0)
        anew = record(algorithm._first_state(points[members], losses[members], problem), points, losses)
        evaluations = state.evaluations + len(losses)
        anew = anew._replace(generation=state.generation, evaluations=evaluations)
        if jax.tree.structure(anew) == jax.tree.structure(state):  # type: ignore[operator]
            unchanged = same_box & (losses[0] == state.best_loss) & (losses[1:] == state.losses).all()
            anew = jax.tree.map(lambda a, b: jnp.where(unchanged, a, b), state._replace(evaluations=evaluations), anew)
        return anew, Exact(inside[losses.argmin()], losses.min())

    if digest is None or not stamp:
        return rescored()
    kept = state, Exact(best, state.best_loss)
    return cond((stamp.digest == digest).all(), lambda: kept, rescored)


def best_place(algorithm: Algorithm, problem: Problem, state: State, start: Exact | None) -> Place:
    """Where the state's best loss was scored."""
    place = problem._space.place(state.best[None])[0]
    if (finest := algorithm._finest(state)) is not None:
        fine = problem._space.allowed(problem._space.of_entries(finest[0][None]))[0]
        place = jnp.where(finest[1] == state.best_loss, fine, place)
    return place if start is None else jnp.where(start.loss == state.best_loss, start.place, place)


def digest_of(program: str, arrays: list[Any]) -> Digest:
    """64 bits that tell one objective, with its data and bounds, from another."""
    digest = jnp.asarray(np.frombuffer(hashlib.sha256(program.encode()).digest()[:8], np.uint32))
    for array in arrays:
        words = _as_words(jnp.asarray(array)).ravel()
        salted = streams.scramble(jnp.arange(len(words), dtype=np.uint32)[None] + digest[:, None])
        digest = streams.scramble(digest + streams.scramble(salted ^ words[None]).sum(1, dtype=np.uint32))
    return digest


def _as_words(array: Array) -> UInt32[Array, "*shape"]:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    return lax.bitcast_convert_type(array if array.dtype.itemsize >= 4 else array.astype(np.float32), np.uint32)
