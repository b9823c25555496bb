"""The one best curve of each task whose search serves any number of breaks."""

import collections
import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from vega_jax._inference.estimate import Method
from vega_jax._optimize.streams import Stream
from vega_jax._regression import kernels, memory
from vega_jax._regression.model import Partition, Theta
from vega_jax._regression.searches.interface import Answer, Plan
from vega_jax._runtime import batches
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task
from vega_jax._solving import padding


class Single(NamedTuple):
    segments: int
    curve: Curve | None  # unless there are more segments than the task allows
    method: Method


def search(jobs: dict[int, tuple[Task, Plan]], stream: Stream, progress: bool) -> dict[int, Single]:
    """Each job's answer, under its key. Jobs of one shape run together."""
    groups = collections.defaultdict(list)
    for key, (_, plan) in jobs.items():
        groups[jax.tree.structure(plan)].append(key)
    found: dict[int, Single] = {}
    for keys in groups.values():
        found |= zip(keys, _together([jobs[key] for key in keys], stream, progress))
    return found


def _together(jobs: list[tuple[Task, Plan]], stream: Stream, progress: bool) -> list[Single]:
    def item(index: int) -> Any:
        task, plan = jobs[index]
        return plan, padding.all_data(task, plan.rows, np.float64), task.cuts(plan.rows, 1)

    def stacked(*leaves: Any) -> np.ndarray:
        return np.stack(leaves) if len(leaves) > 1 else np.asarray(leaves[0])[None]  # a long series is not copied

    found = batches.run(
        kernels.once,
        stream,
        lambda indices: jax.tree.map(stacked, *map(item, indices)),
        len(jobs),
        memory.working_bytes(jobs[0][1], np.dtype(np.float64).itemsize),
        wide=True,
        cpu_batch=0,
        local=len(jobs) == 1,
        progress=("fit", "searches") if progress else None,
    )
    return [_single(*job, *jax.tree.map(operator.itemgetter(at), found)) for at, job in enumerate(jobs)]


def _single(task: Task, plan: Plan, answer: Answer, theta: Theta) -> Single:
    assert answer.segments is not None
    segments = int(answer.segments.max())
    method = Method(plan.search.description, bool(np.all(answer.proved)))
    if segments > task.most:
        return Single(segments, None, method)
    partition = Partition(*(leaf[: segments - 1] for leaf in answer.partition))
    scales = None if theta.scales is None else theta.scales[:segments]
    theta = theta._replace(origins=theta.origins[:segments], coefficients=theta.coefficients[:segments], scales=scales)
    curve = padding.curve_of(task, kernels.Found(partition, theta))
    return Single(segments, curve, method._replace(proved=method.proved and not task.blurs_its_penalty(curve)))
