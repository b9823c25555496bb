"""A user's estimator as a kernel, and its runs on the data and on resamples."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from vega_jax._common.contexts import select, usual_promotion
from vega_jax._inference.resampling.estimators import Runs
from vega_jax._optimize import streams
from vega_jax._optimize.minimize import Result
from vega_jax._optimize.streams import Stream
from vega_jax._runtime import batches, jaxprs
from vega_jax._solving.estimators.resamples import Resample

ORIGINAL = -1  # the number of the data themselves, among the replicates

_COPIES = 8  # of an estimator's largest array, that may be alive at once


class _Blocks(NamedTuple):
    x: PyTree
    theta: PyTree


class _Answer(NamedTuple):
    estimate: PyTree
    loss: Float[Array, ""] | None  # the sum of any searches'


class _Shared(NamedTuple):
    constants: list[Any]  # what the estimator closes over
    stream: Stream
    data: PyTree


class _Item(NamedTuple):
    number: Int[Any, ""]
    attempt: Int[Any, ""]  # another gives the estimator another key, and the same rows


@dataclasses.dataclass(frozen=True)
class _Stage:
    """It shares a compiled program only with the same functions, and only while they trace to the same steps."""

    identities: tuple[int, ...]
    text: str
    functions: tuple[Any, ...] = dataclasses.field(compare=False)  # kept alive, so that no others get their ids
    jaxpr: Any = dataclasses.field(compare=False)

    def __call__(self, shared: _Shared, item: _Item) -> list[Array]:
        inputs = jax.tree.leaves((shared.stream, shared.data, item))
        return [*map(jnp.asarray, jax.core.eval_jaxpr(self.jaxpr, shared.constants, *inputs))]


class Estimator:
    """Traced together with its resampling. `owner` is the user's function for that, if there is one."""

    def __init__(
        self, estimator: Callable[..., Any], resample: Resample | None, owner: Any, data: PyTree, stream: Stream
    ) -> None:
        first = _Item(*np.zeros(2, np.int32))

        def sample_of(stream: Stream, data: PyTree, item: _Item) -> PyTree:
            with usual_promotion():
                key = streams.as_key(streams.fold(streams.fold(stream, item.number), 0))
                return data if resample is None else resample(key, data)

        # Where a resample has the data's shapes, one program serves both.
        self.takes_original = _shapes(jax.eval_shape(sample_of, stream, data, first)) == _shapes(data)

        def answer(stream: Stream, data: PyTree, item: _Item) -> _Answer:
            own, is_original = streams.fold(stream, item.number), item.number == ORIGINAL
            with usual_promotion():
                key = select(is_original & (item.attempt == 0), stream, streams.fold(own, 1 + item.attempt))
            sample = sample_of(stream, data, item)
            sample = select(is_original, data, sample) if self.takes_original else sample
            return _answer_of(estimator(streams.as_key(key), sample))

        traced, self._answer = jax.make_jaxpr(answer, return_shape=True)(stream, data, first)
        self._stage = _Stage((id(estimator), id(owner)), str(traced.jaxpr), (estimator, owner), traced.jaxpr)
        self._shared = _Shared([*traced.consts], stream, data)
        self._bytes = _COPIES * (8 * max(jaxprs.array_sizes(traced.jaxpr), default=0) + 1)

    @property
    def shapes(self) -> PyTree:
        """Of its estimate."""
        return jax.tree.map(
            lambda own: tuple(own) if _is_blocks(own) else own, self._answer.estimate, is_leaf=_is_blocks
        )

    @property
    def last_digits(self) -> Float[np.ndarray, " quantities"]:
        """The relative rounding of each number in its estimate; 0 for a whole one."""
        leaves = jax.tree.leaves(self._answer.estimate)
        digits = [jnp.finfo(leaf.dtype).eps if jnp.issubdtype(leaf.dtype, jnp.floating) else 0 for leaf in leaves]
        return np.repeat(np.array(digits, float), [leaf.size for leaf in leaves])

    @property
    def names(self) -> list[str]:
        """For each number in its estimate."""
        return [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "estimate") + (str([*index]) if index else "")
            for path, leaf in jax.tree.leaves_with_path(self._answer.estimate)
            for index in np.ndindex(leaf.shape)
        ]

    def run(self, numbers: Int[np.ndarray, " runs"], attempts: Any = 0, bar: str | None = None) -> Runs:
        items = _Item(*np.array(np.broadcast_arrays(numbers, attempts), np.int32))
        leaves = batches.run(
            (self._stage,),
            self._shared,
            lambda some: _Item(*(own[some] for own in items)),
            len(numbers),
            self._bytes,
            wide=jax.config.read("jax_enable_x64"),
            cpu_batch=1,  # in step, a search would take both sides of every branch
            progress=(bar, "runs") if bar else None,
        )
        estimate, loss = jax.tree.unflatten(jax.tree.structure(self._answer), leaves)
        columns = [leaf.reshape(len(numbers), -1).astype(float) for leaf in jax.tree.leaves(estimate)]
        return Runs(np.concatenate(columns, 1), loss)


def _shapes(tree: PyTree) -> Any:
    return jax.tree.structure(tree), [(np.shape(leaf), jnp.result_type(leaf)) for leaf in jax.tree.leaves(tree)]


def _is_blocks(node: Any) -> bool:
    return isinstance(node, _Blocks)


def _answer_of(returned: Any) -> _Answer:
    """A search that has failed has a loss of NaN."""
    losses = []

    def estimate_of(leaf: Any) -> Any:
        if not isinstance(leaf, Result):
            return leaf
        losses.append(leaf.fun.sum())
        return leaf.x if leaf.theta is None else _Blocks(leaf.x, leaf.theta)

    estimate = jax.tree.map(estimate_of, returned, is_leaf=lambda node: isinstance(node, Result))
    leaves = jax.tree.leaves(estimate)
    are_real = all(
        isinstance(leaf, jax.Array | np.ndarray | np.number | int | float) and _is_real(leaf) for leaf in leaves
    )
    if not (are_real and any(np.size(leaf) for leaf in leaves)):
        raise ValueError(f"the estimator must return real arrays, a pytree of them, or a Result, not {returned!r}")
    return _Answer(jax.tree.map(jnp.asarray, estimate), jnp.stack(losses).sum() if losses else None)


def _is_real(leaf: Any) -> bool:
    return any(jnp.issubdtype(jnp.result_type(leaf), kind) for kind in (jnp.floating, jnp.integer, jnp.bool))
