"""The whole fit of one short series of a stack, as a kernel: levels or lines, or the levels of a family with a link.

It takes the steps of `Solver.estimates`. A series that it cannot settle as `fit` would is marked, and left to that.
"""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import spread_over, until_done, when
from vega_jax._inference.noise import host, outliers
from vega_jax._inference.noise.outliers import Suspects
from vega_jax._inference.selection import criteria, screening
from vega_jax._inference.selection.candidates import Trial
from vega_jax._inference.selection.criteria import Selection
from vega_jax._regression.costs.many.sums import NO_EVENTS
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.model import Model, edges
from vega_jax._regression.searches import square
from vega_jax._regression.searches.interface import static, value
from vega_jax._regression.searches.square import Sums
from vega_jax._series.axis import Axis, typical_step
from vega_jax._series.columns import LARGEST
from vega_jax._series.season import MONTHLY
from vega_jax._series.series import Series
from vega_jax._series.stack import Fitted
from vega_jax._series.task import Task
from vega_jax._solving.compiled import choice, glance
from vega_jax._solving.compiled.choice import nth
from vega_jax._solving.compiled.periods import Clock, Periods

Column = Float[Any, " rows"]

_CLOSE = 1e-6  # of x's range: segments so narrow lose their slopes in prefix sums
_UNREFITTED = 0.5  # for each break, in a score: what a fit may lose for lack of a refit


class Outcome(enum.IntEnum):
    SETTLED = 0
    AGAIN = 1  # with the outliers that its fit confirms
    MORE = 2  # segments should be tried
    ALONE = 3  # `fit` must take it, if only to say what is wrong


class Columns(NamedTuple):
    """As given, in the order of x, and padded with at least one missing y. Each is shared, or else a series' own."""

    x: Column | None = None
    y: Column | None = None
    weights: Column | None = None
    sizes: Column | None = None
    time: Column | None = None  # in the units of a period, where those are not x's


@value
class Job:
    """What the series share."""

    columns: Columns
    min_size: Int[Any, ""]  # 0 for the default
    penalty: Float[Any, ""]
    model: Model = static()
    selection: Selection = static()  # with a penalty of 1, if it has any
    capacity: int = static()  # the most segments that are tried
    calendar: tuple[float, ...] = static()  # empty unless x holds dates

    @property
    def is_capped(self) -> bool:
        """Whether more segments could be chosen than are tried."""
        return self.selection.automatic and self.capacity < self.selection.most

    @property
    def sets_aside(self) -> bool:
        return self.selection.rule == "auto" and self.model.family.least_squares


class Item(NamedTuple):
    columns: Columns
    precision: Float[Any, ""]
    aside: Bool[Any, " rows"]  # the outliers, among the usable rows, if `is_told`
    is_told: Bool[Any, ""]


class _Rows(NamedTuple):
    """Some of the rows, and then copies of the last with no weight. Counts are rates or shares."""

    columns: Columns
    n: Int[Array, ""]
    precision: Float[Array, ""]

    def only(self, kept: Bool[Array, " rows"]) -> "_Rows":
        n, row = kept.sum(dtype=np.int32), np.arange(len(kept), dtype=np.int32)

        def gathered() -> Array:
            return jnp.zeros_like(row).at[jnp.where(kept, jnp.cumsum(kept) - 1, len(row))].set(row, mode="drop")

        sources = when(kept != (row < n), gathered, row)[jnp.clip(row, 0, n - 1)]
        columns = jax.tree.map(lambda column: column[sources], self.columns)
        return _Rows(columns._replace(weights=jnp.where(row < n, columns.weights, 0)), n, self.precision)

    def task(self, job: Job, min_size: Any) -> Task:
        x, y, weights, sizes, _ = self.columns
        axis = Axis.of_some_dates() if job.calendar else Axis()
        series = Series.traced(axis, x, y, weights, sizes, self.n, self.precision, job.model.family)
        return Task(series, job.model, min_size, 1, job.capacity)


class _Prepared(NamedTuple):
    is_faulty: Bool[Array, ""]
    n: Int[Array, ""]  # of usable rows; if they cannot be fitted, harmless ones stand in for them
    usable: _Rows
    suspects: Suspects
    aside: Bool[Array, " rows"]
    kept: _Rows
    min_size: Int[Array, ""]

    def task(self, job: Job) -> Task:
        return self.kept.task(job, self.min_size)


class _Searched(NamedTuple):
    trials: Trial  # where so many segments do not fit, the last that do
    most: Int[Array, ""]
    is_blurred: Bool[Array, ""]  # whether a finer search could do better
    wants_more: Bool[Array, ""]  # under a penalty


class _Glanced(NamedTuple):
    periods: Periods
    suffices: Bool[Array, ""]
    best: Int[Array, ""]
    wants_more: Bool[Array, ""]


def _prepare(job: Job, item: Item) -> _Prepared:
    """Check the rows, drop the missing, and set outliers aside."""
    model, family = job.model, job.model.family
    x, y, weights, sizes, time = (own if own is not None else shared for own, shared in zip(item.columns, job.columns))
    weights = jnp.ones_like(y) if weights is None else weights
    faults = [weights < 0, *(abs(own) > LARGEST for own in (y, weights, sizes) if own is not None)]
    if family.size_option:
        sizes = jnp.ones_like(y) if sizes is None else jnp.where((sizes == 0) & ~(y > 0), np.nan, sizes)
        faults.append(sizes <= 0)
    faults += [own.rows for own in [*family.faults(y, 1 if sizes is None else sizes), *family.likely_mistakes(jnp, y)]]
    if sizes is not None:
        y, weights = y / sizes, weights * sizes
    is_usable = ~jnp.isnan(x + y) & (weights > 0)
    usable = _Rows(Columns(x, y, weights, sizes, x if time is None else time), len(x), item.precision).only(is_usable)
    x, n = usable.columns.x, usable.n
    gaps = jnp.where(np.arange(1, len(x)) < n, jnp.diff(x), np.inf)
    is_odd = (n < 2) | ~(gaps > model.degree * _CLOSE * (x[-1] - x[0])).all()
    if job.calendar:  # the others' dates gave its periods their unit
        is_odd |= (typical_step(x) >= MONTHLY) != (len(job.calendar) == 1)
    is_faulty = jnp.stack(faults).any() | (is_odd & (n > 0))
    row = np.arange(len(x), dtype=np.float64)
    harmless = Columns(row, 0 * row + 1, 1.0 * (row < 2), None if sizes is None else 0 * row + 1, row)
    usable = when(is_faulty | is_odd, lambda: usable._replace(columns=harmless, n=np.int32(2)), usable)
    min_size = jnp.where(job.min_size > 0, job.min_size, default_min_size(jnp, usable.n, model))
    task = usable.task(job, min_size)
    none = Suspects(row < 0, 0 * row, 0 * row)
    suspects = outliers.suspects(task) if family.least_squares else none
    aside = jnp.where(item.is_told, item.aside, suspects.found) & job.sets_aside
    kept = when(aside, lambda: usable.only(task.series.real & ~aside), usable)
    return _Prepared(is_faulty, n, usable, suspects, aside, kept, min_size)


def _search(job: Job, item: Item, prepared: _Prepared) -> _Searched:
    """The best partition into each number of segments."""
    task, model, family = prepared.task(job), job.model, job.model.family
    series, counts = task.series, np.arange(1, job.capacity + 1)
    shortest = jnp.maximum(jnp.minimum(prepared.min_size, task.n), model.degree + 1)
    fits = counts * shortest <= task.n
    if job.selection.automatic and job.selection.penalty is None:  # a parameter for every row would fit anything
        fits &= model.free_coefficients(counts) + counts <= task.n
    most = jnp.maximum(fits.sum(), 1)
    weight = series.weights.sum()
    mean = jnp.clip((series.weights * series.y).sum() / weight, series.y.min(), series.y.max())
    centre = mean * family.least_squares
    overall = family.start(jnp, mean, weight, task.row_tuning)
    whole_loss = task.row_losses(overall).sum()
    sums = Sums.before_each(model.degree, _along(series), series.y - centre, series.weights / weight)
    breaks, layers = square.best_breaks(model, sums, overall, whole_loss / weight, task.n, shortest, job.capacity)
    breaks = breaks[jnp.minimum(counts, most) - 1]
    bounds = edges(breaks.T, task.n).T
    own = sums.between(bounds[:, :-1], bounds[:, 1:])
    if family.least_squares:
        eta = centre + _at_rows(task, own.fit(), bounds).at(_along(series))
    else:
        events = None if task.row_tuning is None else NO_EVENTS * task.row_tuning / weight
        eta = _at_rows(task, family.start(jnp, jnp.maximum(own.mean, 0), own.w, events), bounds)
    eta = lax.optimization_barrier(eta)
    trials = Trial(breaks, series.x[breaks], eta, task.row_losses(eta).sum(-1))
    is_close = trials.loss < square.RESOLUTION * whole_loss
    if family.least_squares and model.degree:  # a second pass restores the digits of a close fit
        trials = when(is_close, lambda: lax.map(lambda own: _corrected(task, own), trials), trials)
    is_blurred = (is_close & (trials.loss > task.negligible_loss)).any()
    wants_more = jnp.asarray(False)
    if job.selection.penalty is not None:  # more segments can pay only if the most do, up to some row
        totals = layers * weight + job.penalty * counts[:, None]
        wants_more = job.is_capped & ((totals[-1] == totals.min(0)) & (totals[-1] < np.inf)).any()
        is_blurred |= job.penalty < square.RESOLUTION * whole_loss
    return _Searched(trials, most, is_blurred, wants_more)


def _along(series: Series) -> Array:
    """x, from -1/2 to 1/2."""
    return (series.x - series.x[0]) / (series.x[-1] - series.x[0]) - 0.5


def _at_rows(task: Task, values: Any, bounds: Int[Array, "fits segments+1"]) -> Any:
    """Each segment's values. The padding has the last real one's."""
    rows, bounds = len(task.series.x), jnp.where(bounds < task.n, bounds, len(task.series.x))
    return jax.tree.map(lambda leaf: jax.vmap(lambda *own: spread_over(jnp, *own, rows))(leaf, bounds), values)


def _corrected(task: Task, trial: Trial) -> Trial:
    series = task.series
    root = jnp.sqrt(series.weights)
    left = choice.design_of(task, trial.breaks, trial.places).projected_out((series.y - trial.eta) * root)
    return trial._replace(eta=series.y - left / jnp.where(series.real, root, 1), loss=(left**2).sum())


def _glance(job: Job, item: Item, prepared: _Prepared, searched: _Searched) -> _Glanced:
    task, trials = prepared.task(job), searched.trials
    times, left = choice.timeline(task, ties=False), choice.left_by(task, trials)
    periods = choice.periods_of(task, times, Clock(prepared.kept.columns.time, job.calendar), trials)
    breaks = (trials.breaks < task.n).sum(1)
    fits = choice.fits_of(task, left, left.residuals, breaks, 0)
    best, is_plain = glance.plain_choice(times, fits, breaks, job.model.added_coefficients, left.generous)
    wants_more, may_want_more = _prospects(job, task, searched, best)
    return _Glanced(periods, is_plain & ~may_want_more & ~(periods > 0).any(), best, wants_more)


def _choose(job: Job, item: Item, prepared: _Prepared, searched: _Searched, glanced: _Glanced) -> tuple[Array, Array]:
    """By the default rule: the best fit, and whether one with more segments may be better."""
    in_full = functools.partial(_judged, job, prepared, searched, glanced.periods)
    return when(~glanced.suffices, in_full, (glanced.best, glanced.wants_more))


def _judged(job: Job, prepared: _Prepared, searched: _Searched, periods: Periods) -> tuple[Array, Array]:
    """A second turn judges a screening pass's fits. Both turns are one loop, so that the rule compiles once."""
    task, trials, capacity = prepared.task(job), searched.trials, job.capacity
    times, left = choice.timeline(task, ties=False), choice.left_by(task, trials)
    twins = choice.twins_of(task, times, Clock(prepared.kept.columns.time, job.calendar), periods, trials, left)
    shape = choice.shape_of(task, times, left, twins)

    def turn(number: Any, now: tuple[Any, ...]) -> tuple[tuple[Any, ...], Array]:
        residuals, starts, shape, best, _ = now
        verdict = choice.verdict(task, times, left, twins._replace(residuals=residuals), starts, shape)
        best = jnp.where(number == 0, verdict.scores.argmin() % capacity, best)
        if not job.is_capped:
            return (*now[:3], best, False), True
        scores = jnp.where(jnp.isfinite(verdict.by_noise), verdict.jointly, np.inf).reshape(2, -1).min(0)
        is_beaten = (number > 0) & ~verdict.wanders & _is_beaten(task, scores, starts[0].sum(-1), _UNREFITTED)
        is_sure, is_open = _prospects(job, task, searched, best)
        rivals = when((number == 0) & is_open, lambda: _rivals(task, residuals, starts, best), (residuals, starts))
        # Without its breaks, a series' steps would pass for heavy tails.
        onward = *rivals, shape._replace(tails=0 * shape.tails), best, is_sure | is_beaten
        return onward, rivals[1].sum() == starts.sum()

    first = twins.residuals, choice.starts_of(task, twins.breaks), shape, np.int32(0), False
    return until_done(jnp, turn, first, 2)[3:]


def _choose_by_formula(job: Job, item: Item, prepared: _Prepared, searched: _Searched) -> tuple[Array, Array]:
    """The same, by a named criterion for independent noise."""
    task = prepared.task(job)
    left = choice.left_by(task, searched.trials)

    def scores(residuals: Array, starts: Array) -> Array:
        deviances = host.plain_deviance(jnp.maximum((residuals**2).sum(-1), left.exact), task.n)
        return deviances + criteria.penalties(job.selection.rule, task, starts)

    starts = choice.starts_of(task, searched.trials.breaks)
    best = scores(left.residuals, starts).argmin()
    if not job.is_capped:
        return best, jnp.asarray(False)

    def is_beaten() -> Array:
        residuals, rivals = _rivals(task, left.residuals[None], starts[None], best)
        return _is_beaten(task, scores(residuals[0], rivals[0]), rivals[0].sum(-1), 0)

    is_sure, is_open = _prospects(job, task, searched, best)
    return best, when(is_open, is_beaten, is_sure)


def _prospects(job: Job, task: Task, searched: _Searched, best: Array) -> tuple[Array, Array]:
    """Whether a search for more segments is called for; or else whether a screening pass is."""
    trials = searched.trials
    has_room = job.is_capped & (searched.most == job.capacity) & (trials.loss[best] > task.negligible_loss)
    is_near = best + 1 >= job.capacity - screening.NEAR_MOST
    last = task.model.family.standardised(jnp, task.series.y, task.series.weights, trials.eta[-1], task.row_tuning)
    return has_room & is_near, has_room & ~is_near & screening.has_runs(last, task.n)


def _rivals(task: Task, residuals: Array, starts: Array, best: Array) -> tuple[Array, Array]:
    """The fits, where a screening pass's take the places of three that do not matter. Both have an axis for twins."""
    series, capacity, row = task.series, starts.shape[1], np.arange(starts.shape[-1], dtype=np.int32)
    screened = screening.screened(task, residuals[0, 0])
    weights = series.weights if task.model.family.least_squares else 1.0 * series.real
    firsts = lax.cummax(jnp.where(screened, row, 0), 1)
    stops = lax.cummin(jnp.roll(jnp.where(screened, row, task.n), -1, 1), 1, reverse=True)

    def less_pieces(values: Array) -> Array:
        root = jnp.sqrt(weights)
        sums = Sums.before_each(task.model.degree, _along(series), values / jnp.where(series.real, root, 1), weights)
        return values - sums.between(firsts, stops).fit().at(_along(series)) * root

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


def _choose_by_loss(job: Job, item: Item, prepared: _Prepared, searched: _Searched) -> tuple[Array, Array]:
    """Under a penalty; or else the number that was given."""
    if job.selection.automatic:
        losses = searched.trials.loss + job.penalty * jnp.minimum(np.arange(job.capacity), searched.most)
        return losses.argmin(), searched.wants_more
    return jnp.asarray(job.capacity - 1), jnp.asarray(False)


def _tabulate(job: Job, item: Item, prepared: _Prepared, searched: _Searched, *later: Any) -> Fitted:
    """The chosen fit among all the usable rows."""
    (best, wants_more), family = later[-1], job.model.family
    task, whole = prepared.task(job), prepared.usable.task(job, prepared.min_size)
    series, usable, trial = task.series, whole.series, nth(searched.trials, best)
    bounds = edges(trial.breaks, task.n)
    firsts, lasts = bounds[:-1], jnp.maximum(bounds[1:] - 1, 0)
    rises, runs = trial.eta[lasts] - trial.eta[firsts], series.x[lasts] - series.x[firsts]
    slopes = jnp.where(runs > 0, rises / jnp.where(runs > 0, runs, 1), 0) if job.model.degree else 0 * runs

    def line(segment: Array, x: Array) -> Array:
        return trial.eta[firsts[segment]] + slopes[segment] * (x - series.x[firsts[segment]])

    def among_usable() -> Array:
        misfits = abs(usable.y - line(np.arange(job.capacity)[:, None], usable.x))
        before = usable.x < trial.places[:, None]
        rows = outliers.placed(jnp, misfits, before & (usable.x > series.x[lasts[:-1], None]), before.sum(1))
        return jnp.where(trial.breaks < task.n, rows, whole.n)

    placed = edges(when(job.capacity > 1 and prepared.aside, among_usable, trial.breaks), whole.n)

    def confirmed() -> Array:
        segment = ((placed[1:-1, None] <= np.arange(len(usable.x))) & (placed[1:-1, None] < whole.n)).sum(0)
        residuals = (usable.y - line(segment, usable.x)) * jnp.sqrt(usable.weights)
        return prepared.suspects.confirmed(whole, residuals, fitted=not job.sets_aside)

    found = when(prepared.suspects.found & ~item.is_told, confirmed, prepared.aside)
    again = job.sets_aside & (found != prepared.aside).any()
    is_beyond = prepared.is_faulty | ((searched.is_blurred | (best >= searched.most)) & (prepared.n > 0))
    outcome = jnp.where(is_beyond, Outcome.ALONE, jnp.where(again, Outcome.AGAIN, wants_more * Outcome.MORE))
    rss = (series.weights * series.multipliers * (series.y - family.mean(jnp, trial.eta)) ** 2).sum()
    starts, ends = usable.x[placed[:-1]], usable.x[placed[1:] - 1]
    whole_fit = outcome, prepared.n, best + 1, found, rss, trial.loss
    return Fitted(*whole_fit, jnp.diff(placed), starts, ends, line(np.arange(job.capacity), starts), slopes)


def kernel(selection: Selection) -> tuple[Any, ...]:
    """The stages of an `Item`."""
    if not selection.automatic or selection.penalty is not None:
        return _prepare, _search, _choose_by_loss, _tabulate
    if selection.rule == "auto":
        return _prepare, _search, _glance, _choose, _tabulate
    return _prepare, _search, _choose_by_formula, _tabulate
