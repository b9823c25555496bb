"""`Search`: the algorithms of `minimize`, for evaluations that run elsewhere."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from vega_jax._common.contexts import usual_promotion
from vega_jax._common.forks import refuse_if_forked
from vega_jax._optimize import starts, streams
from vega_jax._optimize.adaptive.algorithm import AdaptiveVega
from vega_jax._optimize.base import Algorithm, State, check_algorithm
from vega_jax._optimize.box.bounds import (
    Bounds,
    as_arrays,
    checked_bounds,
    checked_starts,
    is_traced,
    warn_if_several_starts,
)
from vega_jax._optimize.box.space import Layout, Places, Space
from vega_jax._optimize.calls import old_pickles
from vega_jax._optimize.catalogue import ALGORITHMS
from vega_jax._optimize.minimize import Result, check_equality_tol
from vega_jax._optimize.objectives import feasibility, host
from vega_jax._optimize.objectives.feasibility import Measured, Rules
from vega_jax._optimize.problem import Problem
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Key, Stream

_FORMAT = 3  # of a pickle
_ROUNDING = 1e-5  # of an entry's size, or of its range on a linear scale: how far a told point may be from the asked


class Search:
    """An optimizer that asks for points and is told their losses, for evaluations that run elsewhere.

    It works in float64 on NumPy arrays, and can be pickled at any time.

    Args:
        lower, upper, key, algorithm, x0, integer, log, equality_tol: As in `minimize`.

    Raises:
        ValueError: If the bounds allow no point.

    Example:
        >>> search = vj.Search([-5, -5], [5, 5])
        >>> for _ in range(50):
        ...     points = search.ask()
        ...     search.tell(points, ((points - 1) ** 2).sum(1))
        >>> search.result.x.round(2)
        array([1., 1.])
    """

    _places: Float[np.ndarray, "size entries"]  # this generation's points
    _losses: Float[np.ndarray, " size"]  # as they are ranked; NaN until told
    _measured: Measured  # as they were told
    _batches: Int[np.ndarray, " size"]  # in which `ask` each comes

    def __init__(
        self,
        lower: Any,
        upper: Any,
        key: Key = 0,
        *,
        algorithm: Algorithm | None = None,
        x0: Any = None,
        integer: Any = None,
        log: Any = None,
        equality_tol: float | None = None,
    ) -> None:
        refuse_if_forked()
        if is_traced((lower, upper, key, x0, integer, log, jnp.add(0, 0))):
            raise ValueError("a Search lives on the host; inside jit or vmap, use minimize or an algorithm's step")
        self._algorithm = check_algorithm(algorithm) or AdaptiveVega()
        bounds = jax.tree.map(np.array, checked_bounds(lower, upper, integer, log))
        wide = jax.tree.map(lambda leaf: leaf.astype(float), bounds[:2])
        self._bounds = Bounds(*wide, *bounds[2:])
        self._stream = streams.host_stream(key)
        warn_if_several_starts(x0, bounds)
        self._x0 = None if x0 is None else jax.tree.map(np.array, checked_starts(x0, bounds))
        self._state: State | None = None
        self._history: list[float] = []
        self._best = np.full(bounds.entries, np.nan)
        self._best_loss, self._told = np.inf, 0
        self._kinds: tuple[bool, bool] | None = None  # whether `tell` is given constraints, and equalities
        self._slides = True  # False in an old pickle, which knows its constraints only by the ranks
        check_equality_tol(equality_tol)
        self._equality_tol = feasibility.default_tol(float) if equality_tol is None else float(equality_tol)
        self._begin_generation()

    def ask(self) -> PyTree:
        """The points that wait for a loss. They stay the same until they are told.

        Returns:
            The structure of the bounds, with a first axis for the points.

        Example:
            >>> vj.Search([-5, -5], [5, 5]).ask().shape
            (7, 2)
        """
        return self._shaped(self._places[self._waiting()])

    def tell(self, points: Any, losses: Any, constraints: Any = None, equalities: Any = None) -> None:
        """Give the losses of points that were asked for: all or some, in any order.

        Args:
            points: As `ask` gave them, or rounded to no fewer than six digits.
            losses: One for each. NaN or +inf marks a failure. A point that breaks `constraints` needs none.
            constraints: A row for each point. It is feasible where all are at most 0.
            equalities: A row for each point. It is feasible where all are within `equality_tol` (1e-7) of 0.

        Raises:
            ValueError: If a point is not one that waits, or the shapes do not match.

        Example:
            >>> search = vj.Search([-5, -5], [5, 5])
            >>> search.tell(search.ask()[:2], [3.0, 1.0])
            >>> search.ask().shape
            (5, 2)
        """
        rows = self._rows_of(points)
        told = self._checked(losses, constraints, equalities, len(rows))
        if self._kinds is None:
            self._kinds = constraints is not None, equalities is not None
            self._measured = self._nothing_measured(len(self._losses))
        with _in_float64():
            losses = np.asarray(feasibility.losses_of(jax.tree.map(jnp.asarray, told), self._rules()))
        for kept, own in zip(self._measured, told if self._slides else [losses]):
            kept[rows] = own
        self._told = self._told + len(rows)
        self._losses[rows] = losses
        if losses.min() < self._best_loss:
            self._best = self._places[rows[losses.argmin()]]
            self._best_loss = float(losses.min())
        if np.isnan(self._losses[self._batches == self._batches[rows[0]]]).any():
            return
        self._places, self._batches, state = self._replay()
        if not np.isnan(self._losses).any():
            self._state = state
            self._history.append(self._best_loss)
            self._begin_generation()

    @property
    def result(self) -> Result:
        """The best point told so far, as `minimize` would give it."""
        ranked = np.array([*self._history[1:], self._best_loss])
        with _in_float64():
            losses = np.array(feasibility.unranked(jnp.asarray(ranked))) if any(self._kinds or ()) else ranked
        found: Any = losses[-1] < np.inf
        x = jax.tree.map(lambda leaf: leaf[0], self._shaped(np.where(found, self._best, np.nan)[None]))
        status = Status.OK if found else Status.INFEASIBLE
        numbers: Any = [np.int32(number) for number in (len(losses) - 1, self._told, status)]
        fun = np.where(found, losses[-1], np.nan)[()]
        state = self._state
        return Result(x, fun, None, numbers[0], numbers[1], numbers[2], losses[:-1], state)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"<Search: {self._told} points told, {len(self._waiting())} waiting; best loss {self.result.fun:g}>"

    def __getstate__(self) -> dict[str, Any]:
        """Plain values, so that a pickle names no private class."""
        stored = {name.lstrip("_"): value for name, value in vars(self).items()}
        stored["algorithm"] = type(self._algorithm).__name__, dataclasses.asdict(self._algorithm)  # type: ignore[call-overload]
        stored["bounds"], stored["stream"] = tuple(self._bounds), tuple(self._stream)
        stored["measured"] = tuple(self._measured)
        return stored | {"state": jax.tree.leaves(self._state), "format": _FORMAT}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["format"] > _FORMAT:
            raise ValueError("this Search was pickled by a later vega-jax; upgrade to open it")
        stored = old_pickles.fields_of(stored)
        vars(self).update({f"_{name}": value for name, value in stored.items() if name != "format"})
        kind, fields = stored["algorithm"]
        self._algorithm = ALGORITHMS[kind](**fields)
        self._state = None
        self._bounds = Bounds(*stored["bounds"])
        self._stream = Stream(*stored["stream"])
        self._losses = self._losses.copy()
        self._measured = Measured(*(own.copy() for own in stored["measured"]))
        if stored["state"]:
            with _in_float64():
                first = jax.eval_shape(self._generation, self._nothing_measured(self._algorithm._size(self._genes())))[
                    1
                ]
            self._state = old_pickles.state_of(stored, first)

    def _genes(self) -> int:
        return self._bounds.count_free() or self._bounds.entries

    def _begin_generation(self) -> None:
        count = self._algorithm._size if self._state is None else self._algorithm._cost
        self._losses = np.full(count(self._genes()), np.nan)
        self._measured = self._nothing_measured(len(self._losses))
        self._places, self._batches, _ = self._replay()

    def _rules(self) -> Rules:
        limits, misses = (
            host.row_count(name, self._bounds.entries) * own
            for name, own in zip(host.WRONG_ROWS, self._kinds or (0, 0))
        )
        return Rules((limits, misses), self._equality_tol)

    def _nothing_measured(self, count: int) -> Measured:
        limits, misses = self._rules().counts if self._slides else (0, 0)
        return Measured(*map(np.zeros, (count, (count, limits), (count, misses))))  # type: ignore[arg-type]

    def _generation(self, measured: Measured) -> tuple[list[Places], State]:
        given = self._algorithm, self._stream, self._bounds, self._x0, self._state
        return _generation(self._genes(), *given, measured, self._equality_tol)

    def _replay(self) -> tuple[Float[np.ndarray, "size entries"], Int[np.ndarray, " size"], State]:
        with _in_float64():
            batches, state = jax.tree.map(np.array, self._generation(self._measured))
        return np.concatenate(batches), np.repeat(np.arange(len(batches)), [len(own) for own in batches]), state

    def _waiting(self) -> Int[np.ndarray, " waiting"]:
        """The untold rows of the first batch that has any. Later batches depend on their losses."""
        untold = np.flatnonzero(np.isnan(self._losses))
        return untold[self._batches[untold] == self._batches[untold[:1]]]

    def _shaped(self, places: Float[np.ndarray, "size entries"]) -> PyTree:
        lows, structure = jax.tree.flatten(self._bounds.lower)
        parts = np.split(places, np.cumsum([low.size for low in lows])[:-1], axis=1)
        return jax.tree.unflatten(structure, [part.reshape(len(part), *low.shape) for part, low in zip(parts, lows)])

    def _rows_of(self, points: Any) -> Int[np.ndarray, " told"]:
        """Which waiting row each point is, allowing for a trip through text or float32."""
        plain = isinstance(self._bounds.lower, np.ndarray)
        with _in_float64():
            layout = Layout(self._bounds)
            places = np.asarray(layout.places_of(np.asarray(points, float) if plain else as_arrays(points), "points"))
            space = jax.tree.map(np.asarray, layout.space(self._bounds))
        rows: list[int] = []
        waiting = list(self._waiting())
        told = list(np.flatnonzero(~np.isnan(self._losses)))
        for number, place in enumerate(places):
            gaps = np.abs((self._places[waiting] - place) / _tolerances(space, place)).max(1)
            repeated = (self._places[told + rows] == place).all(1).any() and gaps.all()
            if not waiting or repeated or not gaps.min() <= 1:
                raise ValueError(f"point {number} is not waiting for a loss; tell each point of ask() once, unchanged")
            rows.append(waiting.pop(gaps.argmin()))
        if not rows:
            raise ValueError("points is empty; tell at least one")
        return np.array(rows)

    def _checked(self, losses: Any, constraints: Any, equalities: Any, count: int) -> Measured:
        losses = np.ravel(losses)
        if len(losses) != count or losses.dtype.kind not in "biuf":
            raise ValueError(f"losses must be {count} real numbers, one a point, not {losses!r}; use NaN for a failure")
        given = dict(zip(host.WRONG_ROWS, (constraints, equalities)))
        for (name, values), was_given in zip(given.items(), self._kinds or ()):
            if was_given != (values is not None):
                raise ValueError(f"give {name} to every tell, or to none")
        rows = [_as_rows(name, values, count, self._bounds.entries) for name, values in given.items()]
        return Measured(losses.astype(float), *rows)  # type: ignore[arg-type]


def _as_rows(name: str, values: Any, count: int, entries: int) -> Float[np.ndarray, "told rows"]:
    if values is None:
        return np.zeros((count, 0))
    values = np.asarray(values)
    if count > 1 and values.shape[:1] != (count,):
        raise ValueError(f"{name} must have a row for each of {count} points, not the shape {values.shape}")
    return np.array([host.as_rows(name, own, entries) for own in values.reshape(count, -1)])


def _tolerances(space: Space, place: Float[np.ndarray, " entries"]) -> Float[np.ndarray, " entries"]:
    """How far each entry of a told point may be from the one that was asked."""
    widths = np.where(False if space.log is None else space.log, 0, space.high - space.low)
    tolerances = np.maximum(_ROUNDING * np.maximum(np.abs(place), widths), np.finfo(float).tiny ** 0.5)
    of_whole_numbers = np.minimum(tolerances, 0.5 + np.finfo(np.float32).eps * np.abs(place) / 2)
    return np.where(False if space.integer is None else space.integer, of_whole_numbers, tolerances)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    refuse_if_forked()
    with jax.enable_x64(), usual_promotion():
        yield


@functools.partial(jax.jit, static_argnums=0)
def _generation(
    genes: int,
    algorithm: Algorithm,
    stream: Stream,
    bounds: Bounds,
    x0: PyTree,
    state: State | None,
    measured: Measured,
    tol: float,
) -> tuple[list[Places], State]:
    """A generation played with what was measured: each batch that it asks for, and the next state.

    A batch depends only on the losses before it, so the first one that is untold is already right.
    """
    batches: list[Places] = []

    def recall(places: Places, _: Stream | None) -> Measured:
        before = sum(len(batch) for batch in batches)
        batches.append(places)
        return jax.tree.map(lambda each: each[before : before + len(places)], measured)

    problem = Problem(jnp.sum, bounds.lower, bounds.upper, integer=bounds.integer, log=bounds.log)
    problem = problem._with(recall, genes, Rules((measured.limits.shape[1], measured.misses.shape[1]), tol))
    if state is not None:
        return batches, algorithm.step(stream, state, problem)
    first = None if x0 is None else problem._space.allowed(problem._layout.places_of(x0, "x0"))
    return batches, starts.fresh(algorithm, stream, problem, first)[0]
