"""The search of one series of a stack, for any model that has no table of segments.

Each pass through the kernel is one restart of `fit`'s own search, and they end as those of `best_curves` do.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.contexts import select
from vega_jax._inference.selection.candidates import Trial
from vega_jax._regression import kernels
from vega_jax._regression.costs import knots, masked
from vega_jax._regression.costs.gram import Gram
from vega_jax._regression.cuts import Cuts, find_cuts
from vega_jax._regression.model import Data, Model, Partition, Theta, segment_of_rows
from vega_jax._series.task import Task
from vega_jax._solving import padding
from vega_jax._solving.best_curves import same_loss_within
from vega_jax._solving.compiled.choice import nth
from vega_jax._solving.stacks.job import Item, Job, Tally
from vega_jax._solving.stacks.preparing import Prepared
from vega_jax._solving.stacks.searching import Searched, most_of


def blank_tally(model: Model, capacity: int) -> Tally:
    breaks, origins = np.zeros((capacity, capacity - 1), np.int32), np.zeros((capacity, capacity))
    coefficients, fixed = np.zeros((capacity, capacity, len(model.terms))), np.zeros((capacity, model.fixed))
    thetas: Any = origins, coefficients, fixed, np.zeros(capacity)
    return Tally(
        np.int32(0), Partition(breaks, 1.0 * breaks), Theta(*thetas), np.zeros(capacity, np.int32), np.int32(0)
    )


def undecided(job: Job, tally: Tally, most: Int[Array, ""]) -> Bool[Array, " capacity"]:
    """The numbers of segments that need a restart: at first all that fit, and then those that could sway the choice."""
    assert job.quorum is not None
    counts = _counts(job)
    is_open = (tally.agreement < job.quorum.agreeing) & (counts > 1) & (counts <= tally.best + 2)
    is_open &= tally.restarts < job.quorum.restarts
    return (counts >= _fewest(job)) & (counts <= most) & (is_open | (tally.restarts == 0))


def restart(job: Job, item: Item, prepared: Prepared) -> Searched:
    """The best fits after one more."""
    task, tally = prepared.task(job), item.progress.tally
    assert tally is not None and job.restarts is not None
    cuts = find_cuts(jnp, task.series.x, task.n, jnp.minimum(task.min_size, task.n), job.model, job.capacity)
    most = most_of(job, task, cuts.room[1:] >= 0)
    is_blurred = ~padding.sums_resolve(task) if isinstance(job.restarts.plan.cost, Gram) else jnp.asarray(False)
    wanted = undecided(job, tally, most) & ~prepared.is_idle & ~is_blurred
    partitions, thetas = _found(job, task, cuts, wanted, tally.restarts)

    loss, best = thetas.loss, jnp.where(tally.restarts > 0, tally.thetas.loss, np.nan)
    margin = same_loss_within(task, loss)
    is_better = wanted & (jnp.isnan(best) | (loss < best - margin))
    agreement = jnp.where(is_better, 1, tally.agreement + (wanted & (loss <= best + margin)))
    fits = jax.vmap(select)(is_better, (partitions, thetas), (tally.partitions, tally.thetas))
    tally = Tally(tally.restarts + 1, *fits, agreement, tally.best)

    fits = nth(fits, jnp.maximum(jnp.minimum(_counts(job), most), _fewest(job)) - 1)
    trials = jax.vmap(lambda partition, theta: _trial(task, partition, theta))(*fits)
    return Searched(trials, most, is_blurred, jnp.asarray(False), tally, is_better.any())


def mean_of(task: Task, theta: Theta, segment: Int[Any, " rows"]) -> Float[Array, " rows"]:
    """On the link's scale, with each row in this segment."""
    x, _, _, covariates, fixed = task.series.columns
    return masked.mean_in(task.model, theta, segment, x, covariates, fixed)


def _counts(job: Job) -> Int[np.ndarray, " capacity"]:
    return np.arange(1, job.capacity + 1, dtype=np.int32)


def _fewest(job: Job) -> int:
    return 1 if job.selection.automatic else job.capacity


def _found(
    job: Job, task: Task, cuts: Cuts, wanted: Bool[Array, " capacity"], number: Int[Array, ""]
) -> tuple[Partition, Theta]:
    """By the restart with this number, in the user's units."""
    assert job.restarts is not None and job.quorum is not None
    (plan, stream), series, units = job.restarts, task.series, task.series.scale
    search = select((number == 0) & job.quorum.screens, plan.search.screening(), plan.search)
    shared = kernels.Restarts(dataclasses.replace(plan, search=search), stream)
    tuning = units.tuning(job.model.family, task.row_tuning)
    x, y, weights, covariates, fixed = series.scaled
    data = Data(x, y, weights, covariates, fixed, task.n, jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tuning))
    counts = jnp.where(wanted, _counts(job), job.capacity + 1).min(), jnp.where(wanted, _counts(job), 0).max()
    results: list = [kernels.Restart(data, cuts, *counts, number)]
    for stage in kernels.restart(plan):
        results.append(stage(shared, *results))
    partitions, thetas = results[-1]
    origins = series.x[jnp.pad(partitions.breaks, [(0, 0), (1, 0)])]
    local, shared_coefficients = units.restore(jnp, job.model, thetas.coefficients, thetas.fixed)
    return partitions, Theta(origins, local, shared_coefficients, padding.restored_loss(task, thetas.loss))


def _trial(task: Task, partition: Partition, theta: Theta) -> Trial:
    series, breaks = task.series, partition.breaks
    segment = jnp.minimum(segment_of_rows(breaks, len(series.x)), (breaks < task.n).sum())
    eta = mean_of(task, theta, segment)
    places = knots.places(series.x, partition) if task.model.continuous else series.x[breaks]
    return Trial(breaks, places, eta, task.row_losses(eta).sum())
