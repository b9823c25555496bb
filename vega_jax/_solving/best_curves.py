"""The best curve of each task for each number of segments, with tasks of one shape batched together."""

import collections
import functools
from typing import Any

import jax
import numpy as np

from vega_jax._optimize.streams import Stream
from vega_jax._regression import kernels, memory
from vega_jax._regression.plan import THOROUGH, Plan, choose
from vega_jax._regression.settings import Settings
from vega_jax._runtime import batches
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task
from vega_jax._solving import padding

Curves = dict[int, Curve]  # by number of segments

_BATCH_FROM = 64  # tasks; for fewer, a program of their own would take longer to compile than it saves


def best_curves(tasks: list[Task], settings: Settings, stream: Stream, progress: bool = False) -> list[Curves]:
    """Search all the tasks."""
    many, most = len(tasks) >= _BATCH_FROM, max((task.most for task in tasks), default=0)
    # A large batch gets a program of its own size; all else shares one with spare segments.
    plans = [plan_for(task, settings, spare=not many or task.most < most) for task in tasks]
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    for i, plan in enumerate(plans):
        groups[jax.tree.structure(plan)].append(i)
    curves: dict[int, Curves] = {}
    for members in groups.values():
        plan = plans[members[0]]
        restarts = 1 if plan.search.proved else int(settings.restarts)
        curves.update(zip(members, _search([tasks[i] for i in members], plan, stream, restarts, many, progress)))
    return [curves[i] for i in range(len(tasks))]


def plan_for(task: Task, settings: Settings, spare: bool = True) -> Plan:
    """How a task is searched."""
    return choose(settings, task.model, task.most, padding.rows_for(task.n), task.min_size, THOROUGH, spare)


def _search(tasks: list[Task], plan: Plan, stream: Stream, restarts: int, many: bool, progress: bool) -> list[Curves]:
    @functools.lru_cache(maxsize=2)  # a task's restarts run one after another
    def inputs(i: int) -> tuple[Any, ...]:
        task = tasks[i]
        data, cuts = padding.data(task.series, plan.rows, np.float64), padding.cuts(task, plan.rows, plan.capacity)
        return data, cuts, np.int32(task.fewest), np.int32(task.most)

    def items(numbers: np.ndarray) -> kernels.Restart:
        owners, which = np.unique(numbers // restarts, return_inverse=True)
        data, cuts, fewest, most = jax.tree.map(lambda *leaves: np.stack(leaves)[which], *map(inputs, owners))
        return kernels.Restart(data, cuts, fewest, most, numbers % restarts)

    found = batches.run(
        kernels.restart,
        (plan, stream),
        items,
        len(tasks) * restarts,
        memory.working_bytes(plan, np.dtype(np.float64).itemsize),
        wide=True,
        alone=not many or not plan.search.proved,
        progress=("fit", "searches") if progress else None,
    )
    losses = found.theta.rss.reshape(len(tasks), restarts, -1)
    winners = np.where(np.isnan(losses), np.inf, losses).argmin(1)

    def best(i: int, segments: int) -> Curve:
        at = i * restarts + winners[i, segments - 1], segments - 1
        return padding.curve_of(tasks[i], jax.tree.map(lambda leaf: leaf[at], found), segments)

    return [{k: best(i, k) for k in range(task.fewest, task.most + 1)} for i, task in enumerate(tasks)]
