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

WRONG_CONSTRAINTS = "constraints must return real numbers, each at most 0 where z is feasible; for a <= b give a - b"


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
        return loss(self, None, 0, True, (z,), args)

    def _each(self, points: Rows, args: Callable[[], tuple]) -> Rows:
        """The answer for each point, which is a tuple of z and perhaps θ. The function may change what it is given."""
        if not self.batched or not points:
            return [self.function(copy.deepcopy(z), *theta, *args()) for z, *theta in points]
        answers = self.function(*jax.tree.map(lambda *rows: np.stack(rows), *points), *args())
        if isinstance(answers, list) and all(np.isscalar(answer) for answer in answers):
            answers = np.asarray(answers)
        answers = jax.tree.map(np.asarray, answers)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(answers)} != {(len(points),)}:
            raise ValueError(
                f"a batched function must answer each of its {len(points)} points along the first axis, "
                f"but it gave the shape {jax.tree.map(np.shape, answers)}"
            )
        return [jax.tree.map(lambda leaf, at=at: leaf[at], answers) for at in range(len(points))]


def loss(
    fun: HostObjective, inner: HostObjective | None, number: Any, feasible: Any, point: tuple, args: tuple
) -> Float[Array, ""]:
    """`fun` at a point, which is z and any θ from JAX; +inf, with no call, where it is not feasible.

    It is reported to the run that `watched` gave this number; 0 is none.
    """

    def losses(run: _Run, rows: Rows, args: Callable[[], tuple]) -> Rows:
        found = [math.inf] * len(rows)
        wanted = [at for at, (feasible, _) in enumerate(rows) if feasible]
        for batch in [wanted] if fun.batched or (inner and inner.batched) else ([at] for at in wanted):
            points = [rows[at][1] for at in batch]
            if inner:
                points = [(*point, theta) for point, theta in zip(points, inner._each(points, args))]
            for at, point, value in zip(batch, points, fun._each(points, args)):
                found[at] = _one_number(value)
                if found[at] < run.best_fun:
                    run.best_x, run.best_fun = point[0], found[at]
        return found

    return _call(losses, _float_like(point[0]), number, (feasible, point), args)


def violation(constraints: HostObjective, number: Any, z: PyTree, args: tuple) -> Float[Array, ""]:
    """How far above 0 the constraints are at z, in all."""
    return _call(
        lambda _, rows, args: map(total_violation, constraints._each(rows, args)), _float_like(z), number, (z,), args
    )


def total_violation(limits: Any) -> float:
    """`feasibility.violation` of whatever a Python function gave."""
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(limits)]
    if not leaves or any(leaf.dtype.kind not in "iuf" for leaf in leaves):
        raise ValueError(WRONG_CONSTRAINTS)
    return float(np.maximum(np.concatenate(leaves), 0).sum())


def theta(inner: Callable[..., Any], x: PyTree, middle: PyTree, args: tuple) -> Any:
    """A Python `inner` at the solution. In a trace, a first call on placeholders shows the shape of its answer."""
    on_host = inner if isinstance(inner, HostObjective) else HostObjective(inner)
    if not is_traced((x, args)):
        return on_host._each([(jax.tree.map(np.array, x),)], lambda: jax.tree.map(_placeholder, args))[0]
    with jax.ensure_compile_time_eval():
        example = on_host._each([(jax.tree.map(_placeholder, middle),)], lambda: jax.tree.map(_placeholder, args))[0]
    like = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, example))
    unknown = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan if leaf.dtype.kind in "fc" else 0), like)

    def thetas(_: _Run, rows: Rows, args: Callable[[], tuple]) -> Rows:
        failed = [any(np.isnan(leaf).any() for leaf in jax.tree.leaves(row)) for row in rows]
        return [unknown if own else on_host._each([row], args)[0] for row, own in zip(rows, failed)]

    return _call(thetas, like, 0, (x,), args)


def _placeholder(leaf: Any) -> Any:
    """The value, or for a tracer one of its shape that a solver is unlikely to trip on."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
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


def _float_like(z: PyTree) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(np.float32, *jax.tree.leaves(z)))


def _one_number(value: Any) -> float:
    if value is None or np.size(value) != 1:
        raise ValueError(f"the objective must return one number, not {value!r}")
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
    """Wrap an ordinary function `f(z, *args)` of NumPy arrays as a `fun` for `minimize`. It has no gradient.

    If `batched`, it gets many points along a first axis of z (and of θ), and returns a loss for each. A plain Python
    `inner` or `constraints` beside it gets one point at a time, unless that is wrapped as batched too.
    Outside `jit`, what `f` raises, Ctrl-C too, comes out of `minimize` with `best_x` and `best_fun` attached.
    """
    if not callable(f):
        raise ValueError(f"host_objective needs a function, not {f!r}")
    check_flag("batched", batched)
    return HostObjective(f, bool(batched))
