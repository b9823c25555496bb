"""Objectives, inner solvers and constraints written in plain Python or NumPy."""

import contextlib
import copy
import dataclasses
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from vega_jax._common import unstable
from vega_jax._common.checks import check_flag
from vega_jax._optimize.box.bounds import is_traced
from vega_jax._optimize.objectives import callbacks
from vega_jax._optimize.objectives.callbacks import Rows

WRONG_ROWS = {
    "constraints": "constraints must return real numbers, each at most 0 where z is feasible; for a <= b give a - b",
    "equalities": "equalities must return real numbers, each 0 where z is feasible; for a == b give a - b",
}
_SPARE_ROWS = 16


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
    """Calls `function` on the host: once for each point, or if `batched` once for all that are waiting."""

    function: Callable[..., Any]
    batched: bool = False

    def __call__(self, z: PyTree, *args: Any) -> Float[Array, ""]:
        like = jax.ShapeDtypeStruct((), jnp.result_type(np.float32, *jax.tree.leaves(z)))
        return loss(self, None, 0, (True, True), (z,), args, False, like)

    def _each(self, points: Rows, args: Callable[[], tuple]) -> Rows:
        """The answer for each point, which is a tuple of z, any θ and any key. The function may change its z."""
        if not self.batched or not points:
            return [self.function(copy.deepcopy(z), *theta, *args()) for z, *theta in points]
        answers = self.function(*jax.tree.map(_stacked, *points), *args())
        if isinstance(answers, list) and all(np.isscalar(answer) for answer in answers):
            answers = np.asarray(answers)
        answers = jax.tree.map(np.asarray, answers)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(answers)} != {(len(points),)}:
            raise ValueError(
                f"a batched function must answer each of its {len(points)} points along the first axis, "
                f"but it gave the shape {jax.tree.map(np.shape, answers)}"
            )
        return [jax.tree.map(lambda leaf, at=at: leaf[at], answers) for at in range(len(points))]


def _stacked(*rows: Any) -> Any:
    return jnp.stack(rows) if _is_key(rows[0]) else np.stack(rows)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def loss(
    fun: HostObjective,
    inner: HostObjective | None,
    number: Any,
    holds: tuple[Any, Any],
    point: tuple,
    args: tuple,
    has_aux: bool,
    like: jax.ShapeDtypeStruct,
) -> Float[Array, ""]:
    """`fun` at a point, which is z, any θ from JAX, and any key; +inf, with no call, unless the inequalities hold.

    Where the equalities hold too, it is reported to the run that `watched` gave this number; 0 is none.
    """

    def losses(run: _Run, rows: Rows, args: Callable[[], tuple]) -> Rows:
        found = [math.inf] * len(rows)
        wanted = [at for at, (holds, _) in enumerate(rows) if holds[0]]
        for batch in [wanted] if fun.batched or (inner and inner.batched) else ([at] for at in wanted):
            points = [rows[at][1] for at in batch]
            if inner:
                points = [(z, theta, *key) for (z, *key), theta in zip(points, inner._each(points, args))]
            for at, point, value in zip(batch, points, fun._each(points, args)):
                found[at] = _one_number(loss_and_aux(value)[0] if has_aux else value)
                if found[at] < run.best_fun and rows[at][0][1]:
                    run.best_x, run.best_fun = point[0], found[at]
        return found

    return _call(losses, like, number, (holds, point), args)


def loss_and_aux(returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError("with has_aux=True, fun must return a pair: (loss, aux)")
    return returned[0], returned[1]


def rows(
    name: str, function: HostObjective, number: Any, z: PyTree, args: tuple, entries: int, dtype: Any
) -> Float[Array, " rows"]:
    """The inequalities or equalities at z, whichever the name says."""

    def each(_: _Run, points: Rows, args: Callable[[], tuple]) -> Rows:
        return [as_rows(name, own, entries) for own in function._each(points, args)]

    return _call(each, jax.ShapeDtypeStruct((row_count(name, entries),), dtype), number, (z,), args)


def row_count(name: str, entries: int) -> int:
    """A program's shapes are fixed before Python says how many constraints there are, so it has room for so many."""
    return 2 * entries + _SPARE_ROWS if name == "constraints" else entries


def as_rows(name: str, values: Any, entries: int) -> Float[np.ndarray, " rows"]:
    """Whatever a Python function gave, padded with rows that hold. If it gave too many, a row is the worst of some."""
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(values)]
    if not leaves or any(leaf.dtype.kind not in "iuf" for leaf in leaves):
        raise ValueError(WRONG_ROWS[name])
    values, count = np.concatenate(leaves), row_count(name, entries)
    padded = np.full(max(-(-len(values) // count), 1) * count, -np.inf if name == "constraints" else 0.0)
    padded[: len(values)] = values
    folded = padded.reshape(-1, count)
    worst = folded[(folded if name == "constraints" else abs(folded)).argmax(0), np.arange(count)]
    return np.where(worst == -np.inf, -1, worst) if name == "constraints" else worst


def at_solution(function: HostObjective, point: tuple, middle: PyTree, args: tuple) -> Any:
    """A Python function at a point that starts with x. In a trace, a call on placeholders first shows its shapes."""

    def answer(point: tuple) -> Any:
        return function._each([jax.tree.map(_placeholder, point)], lambda: jax.tree.map(_placeholder, args))[0]

    if not is_traced((point, args)):
        return answer(point)
    with jax.ensure_compile_time_eval():
        example = answer((middle, *point[1:]))
    like = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, example))
    unknown = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind in "fc" else 0), like)

    def answers(_: _Run, rows: Rows, args: Callable[[], tuple]) -> Rows:
        arrays = ([leaf for leaf in jax.tree.leaves(row[0]) if hasattr(leaf, "dtype")] for row in rows)
        failed = [any(np.isnan(leaf).any() for leaf in own) for own in arrays]
        return [unknown if own else function._each([row], args)[0] for row, own in zip(rows, failed)]

    return _call(answers, like, 0, point, args)


def _placeholder(leaf: Any) -> Any:
    """The value, or for a tracer one of its shape that a solver is unlikely to trip on."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if _is_key(leaf):
        return jax.random.key(0) if is_traced(leaf) else leaf
    if is_traced(leaf):
        return np.random.default_rng(0).uniform(0.1, 0.9, leaf.shape).astype(leaf.dtype)
    return np.array(leaf)


def _call(function: Callable[..., Any], like: PyTree, number: Any, point: tuple, args: tuple) -> PyTree:
    """`callbacks.call`, with the run as the first argument, and with what is raised kept for `watched`."""

    def in_run(rows: Rows, numbered: Callable[[], tuple]) -> Rows:
        number = int(numbered()[0])
        run = _runs[number] if number else _Run()  # a run that has ended is gone, which stops its program too
        try:
            return list(function(run, rows, lambda: numbered()[1:]))
        except BaseException as error:
            run.error = error
            raise

    return callbacks.call(in_run, like, point, (number, *args))


def _one_number(value: Any) -> float:
    if value is None or isinstance(value, tuple) and len(value) > 1 or np.size(value) != 1:
        raise ValueError(f"the objective must return one number, not {value!r}; for (loss, aux), pass has_aux=True")
    return float(np.ravel(value)[0])


@contextlib.contextmanager
def watched() -> Iterator[int]:
    """The number of a new run. What its objective raises comes out as itself, with the best point so far attached."""
    number = next(_numbers)
    logger = unstable.callback_logger()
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


def host_objective(f: Callable[..., Any], batched: bool = False) -> HostObjective:
    """Wrap an ordinary Python function as a `fun` for `minimize`. It has no gradient.

    Outside `jit`, what it raises, Ctrl-C too, comes out of `minimize` with `best_x` and `best_fun` attached. Beside it,
    `inner`, `constraints` and `equalities` may be plain Python too; they get one point at a time, unless they are
    wrapped as batched.

    Args:
        f: `f(z, *args)`, of NumPy arrays.
        batched: `f` gets many points along a first axis of z (and of θ), and returns a loss for each.

    Returns:
        An objective for `minimize`.

    Example:
        >>> import math
        >>> distance = vj.host_objective(lambda z: math.hypot(z[0] - 1, z[1] - 2))
        >>> vj.minimize(distance, [-5, -5], [5, 5]).x.round(2)
        array([1., 2.])
    """
    if not callable(f):
        raise ValueError(f"host_objective needs a function, not {f!r}")
    check_flag("batched", batched)
    return HostObjective(f, bool(batched))
