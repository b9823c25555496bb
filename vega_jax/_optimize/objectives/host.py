"""Objectives written in plain Python or NumPy."""

import contextlib
import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree


@dataclasses.dataclass
class _Run:
    """What the host has seen of one call of `minimize`."""

    best_x: Any = None
    best_fun: float = math.inf
    error: BaseException | None = None


_numbers = itertools.count(1)
_runs: dict[int, _Run] = {}


@dataclasses.dataclass(frozen=True)
class HostObjective:
    """Calls `function` on the host, once for each point."""

    function: Callable[..., Any]

    def __call__(self, z: PyTree, *args: Any) -> Float[Array, ""]:
        return self.in_run(0, z, *args)

    def in_run(self, number: Int[ArrayLike, ""], z: PyTree, *args: Any) -> Float[Array, ""]:
        """The same, reported to the run that `watched` gave this number; 0 is none."""
        dtype = jnp.result_type(np.float32, *jax.tree.leaves(z))
        leaves, structure = jax.tree.flatten((z, *args))
        crossings = {i: _Crossing(leaf) for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        still = [None if i in crossings else leaf for i, leaf in enumerate(leaves)]

        def on_host(number: Any, words: dict[int, Any]) -> np.ndarray:
            number = int(np.ravel(number)[0])
            run = _runs[number] if number else _Run()  # a run that has ended is gone, which stops its program too
            arrays = {i: crossing.unpack(words[i]) for i, crossing in crossings.items()}
            batch = np.broadcast_shapes(*(a.shape[: a.ndim - len(crossings[i].shape)] for i, a in arrays.items()))
            arrays = {i: np.broadcast_to(a, batch + crossings[i].shape) for i, a in arrays.items()}
            values = np.empty((*batch, 1), dtype)
            for at in np.ndindex(batch):

                def arguments(at: tuple[int, ...] = at) -> Any:
                    own = [crossings[i].own(arrays[i][at]) if i in arrays else leaf for i, leaf in enumerate(still)]
                    return jax.tree.unflatten(structure, own)

                values[at] = self._value(run, arguments)
            return values.view(np.uint32)

        words = {i: crossing.pack(leaves[i]) for i, crossing in crossings.items()}
        answer = jax.ShapeDtypeStruct((dtype.itemsize // 4,), np.uint32)
        found = jax.pure_callback(on_host, answer, number, words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(found, dtype).reshape(())

    def _value(self, run: _Run, arguments: Callable[[], Any]) -> float:
        try:
            value = self.function(*arguments())
            if value is None or np.size(value) != 1:
                raise ValueError(f"the objective must return one number, not {value!r}")
            value = float(np.ravel(value)[0])
        except BaseException as error:
            run.error = error
            raise
        if value < run.best_fun:
            run.best_x, run.best_fun = arguments()[0], value  # afresh, since the function may have changed its copy
        return value


class _Crossing:
    """How one array reaches the host. 64 bits cross as two words: the callback's thread may not have x64 on."""

    def __init__(self, array: Array) -> None:
        self._key_kind = jax.random.key_impl(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else None
        plain = jax.eval_shape(self._plain, array)
        self.shape, self._dtype = plain.shape, plain.dtype

    def pack(self, array: Array) -> Array:
        array = self._plain(array)
        if jnp.iscomplexobj(array):
            array = jnp.stack([array.real, array.imag], -1)
        if array.dtype.itemsize == 8:
            array = lax.bitcast_convert_type(array, np.uint32)
        return array.reshape(*self.shape, -1) if array.size else jnp.zeros((*self.shape, 1), np.uint8)

    def unpack(self, words: Any) -> np.ndarray:
        words = np.array(words, order="C")
        return words.view(self._dtype)[..., 0] if words.size else np.empty(words.shape[:-1], self._dtype)

    def own(self, array: np.ndarray) -> Any:
        """A copy for one call of the function."""
        if self._key_kind is None:
            return array.copy()
        return jax.random.wrap_key_data(jnp.asarray(array), impl=self._key_kind)

    def _plain(self, array: Array) -> Array:
        return array if self._key_kind is None else jax.random.key_data(array)


@contextlib.contextmanager
def watched() -> Iterator[int]:
    """The number of a new run. What its objective raises comes out as itself, with the best point so far attached."""
    number, logger = next(_numbers), logging.getLogger("jax._src.callback")
    run = _runs[number] = _Run()

    def is_news(_: logging.LogRecord) -> bool:
        return run.error is None  # JAX would print the traceback that the caller is about to get

    logger.addFilter(is_news)
    try:
        yield number
        return
    except KeyboardInterrupt as interrupt:
        error: Any = interrupt
    except Exception as wrapped:
        if run.error is None and "KeyboardInterrupt" not in str(wrapped):  # Ctrl-C may land in JAX's own frames
            raise
        error = KeyboardInterrupt() if run.error is None else run.error
    finally:
        logger.removeFilter(is_news)
        del _runs[number]
    error.best_x, error.best_fun = run.best_x, run.best_fun
    error.add_note(f"minimize had reached {run.best_fun:g} at {run.best_x}: see this error's best_fun and best_x")
    raise error


def host_objective(f: Callable[..., Any]) -> HostObjective:
    """Wrap an ordinary function `f(z, *args)` of NumPy arrays as a `fun` for `minimize`. It has no gradient.

    Outside `jit`, what `f` raises, Ctrl-C too, comes out of `minimize` with `best_x` and `best_fun` attached.
    """
    if not callable(f):
        raise ValueError(f"host_objective needs a function, not {f!r}")
    return HostObjective(f)
