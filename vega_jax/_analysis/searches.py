"""The best curve of each task for each number of segments, with tasks of one shape batched together."""

import collections

import jax
import numpy as np

from vega_jax._analysis import engine
from vega_jax._analysis.curve import Curve, curve_of
from vega_jax._analysis.task import Task
from vega_jax._optimize.base import Algorithm
from vega_jax._regression import kernels
from vega_jax._regression.plan import THOROUGH, Plan

_SHARED_CAPACITY = 10  # segments are padded to a multiple of this, so that one program serves them all
_BATCH_FROM = 64  # tasks; for fewer, a program of their own would take longer to compile than it saves


def best_curves(tasks: list[Task], progress: bool = False) -> list[dict[int, Curve]]:
    """For tasks that share their options, a curve by number of segments."""
    groups: dict[tuple[Plan, int], list[int]] = collections.defaultdict(list)
    algorithms, many = {}, len(tasks) >= _BATCH_FROM
    for i, task in enumerate(tasks):
        plan, algorithms[i], rows = _plan(task, many)
        groups[plan, rows].append(i)
    curves: dict[int, dict[int, Curve]] = {}
    for (plan, rows), members in groups.items():
        found = _search([tasks[i] for i in members], plan, algorithms[members[0]], rows, many, progress)
        curves.update(zip(members, found))
    return [curves[i] for i in range(len(tasks))]


def _plan(task: Task, many: bool) -> tuple[Plan, Algorithm | None, int]:
    """A task's plan and padded length, rounded so that as many tasks as possible share a program."""
    options, settings = task.options, task.options.settings
    uncapped = task.most in (options.segments, options.max_segments)
    own = (many and uncapped) or not settings.refine or task.most == 1  # a bare GA's budget is stated for its own K
    capacity = task.most if own else -(-task.most // _SHARED_CAPACITY) * _SHARED_CAPACITY
    plan, algorithm = settings.plan(task.model, capacity, task.rows, task.min_size, THOROUGH)
    if (
        algorithm
        and task.most == 2
        and not (single := settings.plan(task.model, 2, task.rows, task.min_size, THOROUGH))[1]
    ):
        return *single, task.rows
    if algorithm is None or plan.masked or task.rows > 16_384:
        return plan, algorithm, task.rows
    # A GA on moments takes long to compile, and spare rows or small blocks cost it little.
    rows = max(1 << (task.rows - 1).bit_length(), 1024 if task.model.continuous else 0)
    return *settings.plan(task.model, capacity, rows, min(task.min_size, 2 if rows <= 1024 else 16), THOROUGH), rows


def working_bytes(plan: Plan, algorithm: Algorithm | None, rows: int, itemsize: int) -> int:
    """The memory that one search needs."""
    return kernels.item_bytes(plan, rows, itemsize, algorithm._size(plan.capacity - 1) if algorithm else 0)


def _search(
    tasks: list[Task], plan: Plan, algorithm: Algorithm | None, rows: int, many: bool, progress: bool
) -> list[dict[int, Curve]]:
    options = tasks[0].options
    restarts = int(options.settings.restarts) if algorithm else 1

    def items(numbers: np.ndarray) -> kernels.Restart:
        owners, which = np.unique(numbers // restarts, return_inverse=True)
        own = [
            (t.data(np.float64, rows), t.cuts(plan.capacity, rows), np.int32(t.fewest), np.int32(t.most))
            for t in (tasks[i] for i in owners)
        ]
        data, cuts, fewest, most = jax.tree.map(lambda *leaves: np.stack(leaves)[which], *own)
        return kernels.Restart(data, cuts, fewest, most, numbers % restarts)

    found = engine.run(
        kernels.restart,
        plan,
        (algorithm, options.stream),
        items,
        len(tasks) * restarts,
        working_bytes(plan, algorithm, rows, 8),
        wide=True,
        alone=not many or algorithm is not None,
        progress=("fit", "searches") if progress else None,
    )
    losses = found.theta.rss.reshape(len(tasks), restarts, -1)
    winners = np.where(np.isnan(losses), np.inf, losses).argmin(1)

    def best(i: int, segments: int) -> Curve:
        at = i * restarts + winners[i, segments - 1], segments - 1
        return curve_of(tasks[i], jax.tree.map(lambda leaf: leaf[at], found), segments)

    return [{k: best(i, k) for k in range(task.fewest, task.most + 1)} for i, task in enumerate(tasks)]
