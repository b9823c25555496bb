"""The choice among the fits of one series of a stack."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import until_done, when
from vega_jax._families._base import Robust
from vega_jax._inference.noise import cycles, host
from vega_jax._inference.noise.noise_shape import Shape
from vega_jax._inference.selection import criteria, screening
from vega_jax._regression.searches.square import Sums
from vega_jax._series.designs.blocks import unbroken_design
from vega_jax._series.task import Task
from vega_jax._solving.compiled import choice
from vega_jax._solving.compiled.periods import Clock, Periods
from vega_jax._solving.stacks import glance
from vega_jax._solving.stacks.job import Item, Job, Outcome
from vega_jax._solving.stacks.preparing import Prepared
from vega_jax._solving.stacks.searching import Searched, along

_UNREFITTED = 0.5  # for each break, in a score: what a fit may lose for lack of a refit


class Chosen(NamedTuple):
    best: Int[Any, ""]  # which of the fits
    wants_more: Bool[Any, ""]  # segments
    waiting: Int[Any, ""] = np.int32(0)  # the `Outcome`, if the choice was put off


class _Turn(NamedTuple):
    """Fits and their twins, as the rule is to judge them; and what it has found so far."""

    residuals: Float[Array, "2 fits rows"]
    starts: Bool[Array, "2 fits rows"]
    shape: Shape
    best: Int[Any, ""] = np.int32(0)
    wants_more: Bool[Any, ""] = False


class Glanced(NamedTuple):
    periods: Periods
    suffices: Bool[Array, ""]
    best: Int[Array, ""]
    wants_more: Bool[Array, ""]


def take_a_glance(job: Job, item: Item, prepared: Prepared, searched: Searched) -> Glanced:
    task, trials = prepared.task(job), searched.trials
    times, left = choice.timeline(task, ties=False), choice.left_by(task, trials)
    periods = choice.periods_of(task, times, _clock(job, prepared), trials)
    breaks = (trials.breaks < task.n).sum(1)
    fits = choice.fits_of(task, left, left.residuals, breaks, 0)
    best, is_plain = glance.plain_choice(times, fits, breaks, job.model.added_coefficients, left.generous)
    wants_more, may_want_more = _prospects(job, task, searched, best)
    suffices = is_plain & ~may_want_more & ~(periods > 0).any()
    return Glanced(periods, suffices | prepared.is_idle, best, wants_more)


def recall(job: Job, item: Item, prepared: Prepared, searched: Searched) -> Glanced:
    """After a restart that has improved nothing, the last choice stands."""
    assert searched.tally is not None and searched.is_improved is not None
    task = prepared.task(job)

    def found() -> Periods:
        return choice.periods_of(task, choice.timeline(task, job.has_ties), _clock(job, prepared), searched.trials)

    periods = when(searched.is_improved, found, np.zeros(cycles.MOST_CYCLES))
    return Glanced(periods, ~searched.is_improved, searched.tally.best, jnp.asarray(False))


def _clock(job: Job, prepared: Prepared) -> Clock:
    return Clock(prepared.kept.columns.time, job.calendar, job.seasons.periods)


def choose(job: Job, item: Item, prepared: Prepared, searched: Searched, glanced: Glanced) -> Chosen:
    """By the default rule."""
    in_full = functools.partial(_judged, job, prepared, searched, glanced.periods)
    best, wants_more = when(~glanced.suffices & ~item.may_wait, in_full, (glanced.best, glanced.wants_more))
    waiting = jnp.where((glanced.periods > 0).any(), Outcome.CYCLIC, Outcome.UNCLEAR)
    return Chosen(best, wants_more, waiting * (~glanced.suffices & item.may_wait))


def _judged(job: Job, prepared: Prepared, searched: Searched, periods: Periods) -> tuple[Array, Array]:
    """The best fit, and whether more segments may be better.

    A second turn asks that of a screening pass's fits. Both turns are one loop, so that the rule compiles once.
    """
    task, trials, capacity = prepared.task(job), searched.trials, job.capacity
    times, left = choice.timeline(task, job.has_ties), choice.left_by(task, trials)
    twins = choice.twins_of(task, times, _clock(job, prepared), periods, trials, left)

    def turn(number: Any, now: _Turn) -> tuple[_Turn, Any]:
        residuals, starts, shape, best, _ = now
        verdict = choice.verdict(task, times, left, twins._replace(residuals=residuals), starts, shape)
        best = jnp.where(number == 0, verdict.scores.argmin() % capacity, best)
        if not job.is_capped:
            return now._replace(best=best), True
        scores = jnp.where(jnp.isfinite(verdict.by_noise), verdict.jointly, np.inf).reshape(2, -1).min(0)
        is_beaten = (number > 0) & ~verdict.wanders & _is_beaten(task, scores, starts[0].sum(-1), _UNREFITTED)
        is_sure, is_open = _prospects(job, task, searched, best)
        rivals = when((number == 0) & is_open, lambda: _rivals(task, residuals, starts, best), (residuals, starts))
        # Without its breaks, a series' steps would pass for heavy tails.
        onward = _Turn(*rivals, shape._replace(tails=0 * shape.tails), best, is_sure | is_beaten)
        return onward, onward.starts.sum() == starts.sum()

    first = _Turn(twins.residuals, choice.starts_of(task, twins.breaks), choice.shape_of(task, times, left, twins))
    last = until_done(jnp, turn, first, 2)
    return last.best, last.wants_more


def choose_by_formula(job: Job, item: Item, prepared: Prepared, searched: Searched) -> Chosen:
    """By a named criterion for independent noise."""
    task = prepared.task(job)
    left = choice.left_by(task, searched.trials)

    def scores(residuals: Array, starts: Array) -> Array:
        deviances = host.plain_deviance(jnp.maximum((residuals**2).sum(-1), left.exact), task.n)
        return deviances + criteria.penalties(job.selection.rule, task, starts)

    starts = choice.starts_of(task, searched.trials.breaks)
    best = scores(left.residuals, starts).argmin()
    if not job.is_capped:
        return Chosen(best, np.False_)

    def is_beaten() -> Array:
        residuals, rivals = _rivals(task, left.residuals[None], starts[None], best)
        return _is_beaten(task, scores(residuals[0], rivals[0]), rivals[0].sum(-1), 0)

    is_sure, is_open = _prospects(job, task, searched, best)
    return Chosen(best, when(is_open, is_beaten, is_sure))


def _prospects(job: Job, task: Task, searched: Searched, best: Array) -> tuple[Array, Array]:
    """Whether a search for more segments is called for; or else whether a screening pass is."""
    trials = searched.trials
    has_room = job.is_capped & (searched.most == job.capacity) & (trials.loss[best] > task.negligible_loss)
    is_near = best + 1 >= job.capacity - screening.NEAR_MOST
    last = task.model.family.standardised(jnp, task.series.y, task.series.weights, trials.eta[-1], task.row_tuning)
    is_open = has_room & ~is_near & screening.has_runs(last, task.n)
    if isinstance(task.model.family, Robust):
        is_near |= when(is_open, lambda: _shows_many_steps(task, trials.eta[-1], job.capacity), False)
    return has_room & is_near, is_open & ~is_near


def _shows_many_steps(task: Task, eta: Array, capacity: int) -> Array:
    """By least squares, which can see short segments that a robust loss's scores do not."""
    series = task.series
    weighted = (screening.without_spikes(task, eta) - series.y[0]) * jnp.sqrt(series.weights)
    screened = screening.screened(task, unbroken_design(series, task.model).projected_out(weighted))
    return (screened.sum(-1) >= capacity - screening.NEAR_MOST).any()


def _rivals(task: Task, residuals: Array, starts: Array, best: Array) -> tuple[Array, Array]:
    """The fits, where a screening pass's take the places of three that do not matter. Both have an axis for twins."""
    series, capacity, row = task.series, starts.shape[1], np.arange(starts.shape[-1], dtype=np.int32)
    screened = screening.screened(task, residuals[0, 0])
    weights = series.weights if task.model.family.least_squares else 1.0 * series.real
    firsts = lax.cummax(jnp.where(screened, row, 0), 1)
    stops = lax.cummin(jnp.roll(jnp.where(screened, row, task.n), -1, 1), 1, reverse=True)

    def less_pieces(values: Array) -> Array:
        root = jnp.sqrt(weights)
        sums = Sums.before_each(task.model.degree, along(series), values / jnp.where(series.real, root, 1), weights)
        return values - sums.between(firsts, stops).fit().at(along(series)) * root

    spare = jnp.where(best > len(screened), 1, capacity - 1 - len(screened)) + np.arange(len(screened))
    is_further = (screened.sum(-1) >= capacity - screening.NEAR_MOST)[:, None]
    return (
        residuals.at[:, spare].set(jnp.where(is_further, jax.vmap(less_pieces)(residuals[:, 0]), residuals[:, spare])),
        starts.at[:, spare].set(jnp.where(is_further, screened, starts[:, spare])),
    )


def _is_beaten(task: Task, scores: Array, breaks: Array, grace: float) -> Array:
    """Whether a proper search could take one of a screening pass's fits past the others."""
    is_screened = breaks != np.arange(len(breaks))
    hoped = scores - (screening.allowance(task) + grace) * breaks
    return jnp.where(is_screened, hoped, np.inf).min() < jnp.where(is_screened, np.inf, scores).min()


def choose_by_loss(job: Job, item: Item, prepared: Prepared, searched: Searched) -> Chosen:
    """Under a penalty; or else the number that was given."""
    if job.selection.automatic:
        losses = searched.trials.loss + job.penalty * jnp.minimum(np.arange(job.capacity), searched.most)
        best = losses.argmin()
        if searched.tally is None:
            return Chosen(best, searched.wants_more)
        return Chosen(best, jnp.logical_or(*_prospects(job, prepared.task(job), searched, best)))
    return Chosen(jnp.asarray(job.capacity - 1), np.False_)
