"""The best partitions of one series of a stack, and their fits, where a table of its segments gives them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from vega_jax._common.arrays import spread_over, when
from vega_jax._inference.selection.candidates import Trial
from vega_jax._regression.costs.many.sums import NO_EVENTS
from vega_jax._regression.model import edges
from vega_jax._regression.searches import square
from vega_jax._regression.searches.square import Sums
from vega_jax._series.series import Series
from vega_jax._series.task import Task
from vega_jax._solving.compiled import choice
from vega_jax._solving.stacks.job import Item, Job, Tally
from vega_jax._solving.stacks.preparing import Prepared

_NARROW = 1e-6  # of x's range: segments so narrow lose their slopes in prefix sums


class Searched(NamedTuple):
    trials: Trial  # where so many segments do not fit, the last that do
    most: Int[Array, ""]
    is_blurred: Bool[Array, ""]  # whether a finer search could do better
    wants_more: Bool[Array, ""]  # under a penalty
    tally: Tally | None = None  # of restarts
    is_improved: Bool[Array, ""] | None = None  # by the last of those


def most_of(job: Job, task: Task, fits: Bool[Array, " capacity"]) -> Int[Array, ""]:
    """The most segments to try, given which numbers of them there is room for."""
    counts = np.arange(1, job.capacity + 1, dtype=np.int32)
    if job.selection.automatic and job.selection.penalty is None:  # a parameter for every row would fit anything
        fits &= task.model.free_coefficients(counts) + counts <= task.n
    return jnp.where(fits, counts, 1).max()


def search(job: Job, item: Item, prepared: Prepared) -> Searched:
    """The best partition into each number of segments."""
    task, model, family = prepared.task(job), job.model, job.model.family
    series, counts = task.series, np.arange(1, job.capacity + 1)
    shortest = jnp.maximum(jnp.minimum(prepared.min_size, task.n), model.degree + 1)
    most = most_of(job, task, counts * shortest <= task.n)
    weight = series.weights.sum()
    mean = jnp.clip((series.weights * series.y).sum() / weight, series.y.min(), series.y.max())
    centre = mean * family.least_squares
    overall = family.start(jnp, mean, weight, task.row_tuning)
    whole_loss = task.row_losses(overall).sum()
    sums = Sums.before_each(model.degree, along(series), series.y - centre, series.weights / weight)
    breaks, layers = square.best_breaks(model, sums, overall, whole_loss / weight, task.n, shortest, job.capacity)
    breaks = breaks[jnp.minimum(counts, most) - 1]
    bounds = edges(breaks.T, task.n).T
    own = sums.between(bounds[:, :-1], bounds[:, 1:])
    if family.least_squares:
        eta = centre + _at_rows(task, own.fit(), bounds).at(along(series))
    else:
        events = None if task.row_tuning is None else NO_EVENTS * task.row_tuning / weight
        eta = _at_rows(task, family.start(jnp, jnp.maximum(own.mean, 0), own.w, events), bounds)
    eta = lax.optimization_barrier(eta)
    trials = Trial(breaks, series.x[breaks], eta, task.row_losses(eta).sum(-1))
    is_close = trials.loss < square.RESOLUTION * whole_loss
    if family.least_squares and model.degree:  # a second pass restores the digits of a close fit
        trials = when(is_close, lambda: lax.map(lambda own: _corrected(task, own), trials), trials)
    is_blurred = (is_close & (trials.loss > task.negligible_loss)).any()
    if model.degree:
        lasts = np.arange(len(series.x)) + shortest - 1
        is_blurred |= ((lasts < task.n) & (along(series)[lasts] - along(series) < _NARROW)).any()
    wants_more = jnp.asarray(False)
    if job.selection.penalty is not None:  # more segments can pay only if the most do, up to some row
        totals = layers * weight + job.penalty * counts[:, None]
        wants_more = job.is_capped & ((totals[-1] == totals.min(0)) & (totals[-1] < np.inf)).any()
        is_blurred |= job.penalty < square.RESOLUTION * whole_loss
    return Searched(trials, most, is_blurred, wants_more)


def along(series: Series) -> Array:
    """x, from -1/2 to 1/2."""
    return (series.x - series.x[0]) / (series.x[-1] - series.x[0]) - 0.5


def _at_rows(task: Task, values: Any, bounds: Int[Array, "fits segments+1"]) -> Any:
    """Each segment's values. The padding has the last real one's."""
    rows, bounds = len(task.series.x), jnp.where(bounds < task.n, bounds, len(task.series.x))
    return jax.tree.map(lambda leaf: jax.vmap(functools.partial(spread_over, jnp, rows=rows))(leaf, bounds), values)


def _corrected(task: Task, trial: Trial) -> Trial:
    series = task.series
    root = jnp.sqrt(series.weights)
    left = choice.design_of(task, trial.breaks, trial.places).projected_out((series.y - trial.eta) * root)
    return trial._replace(eta=series.y - left / jnp.where(series.real, root, 1), loss=(left**2).sum())
