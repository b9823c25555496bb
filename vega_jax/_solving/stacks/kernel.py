"""The whole fit of one short series of a stack.

It takes the steps of `Solver.estimates`. A series that it cannot settle as `fit` would is marked, and left to that.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from vega_jax._common.arrays import when
from vega_jax._inference import refits
from vega_jax._inference.noise import outliers
from vega_jax._inference.selection.candidates import Trial
from vega_jax._regression import lstsq, scale
from vega_jax._regression.model import Theta, edges
from vega_jax._series.many.stack import Fitted
from vega_jax._series.task import Task
from vega_jax._solving.compiled.choice import nth
from vega_jax._solving.estimates import SHAPE_TURNS
from vega_jax._solving.stacks import choosing, restarting, searching
from vega_jax._solving.stacks.job import Item, Job, Outcome, Progress
from vega_jax._solving.stacks.preparing import Prepared, prepare
from vega_jax._solving.stacks.restarting import mean_of
from vega_jax._solving.stacks.searching import Searched


def stages(job: Job) -> tuple[Any, ...]:
    """The stages of an `Item`."""
    has_table, selection = job.restarts is None, job.selection
    search = searching.search if has_table else restarting.restart
    if not selection.automatic or selection.penalty is not None:
        return prepare, search, choosing.choose_by_loss, conclude
    if selection.rule == "auto":
        return prepare, search, choosing.take_a_glance if has_table else choosing.recall, choosing.choose, conclude
    return prepare, search, choosing.choose_by_formula, conclude


def conclude(
    job: Job, item: Item, prepared: Prepared, searched: Searched, *later: Any
) -> tuple[Int[Array, ""], Fitted, Progress]:
    """The `Outcome`, the chosen fit among all the usable rows, and what another pass would start from."""
    (best, wants_more, waiting), (turns, _, shape, _) = later[-1], item.progress
    task, whole = prepared.task(job), prepared.usable.task(job, prepared.min_size)
    trial, tally = nth(searched.trials, best), searched.tally
    theta = _lines_of(task, trial) if tally is None else nth(tally.thetas, best)
    bounds = edges(
        when(job.capacity > 1 and prepared.aside, lambda: _among(whole, task, trial, theta), trial.breaks), whole.n
    )

    restarts: Any = jnp.asarray(False)
    if tally is not None:
        tally = tally._replace(best=best.astype(np.int32))
        restarts = restarting.undecided(job, tally, searched.most).any() & ~wants_more
    is_whole = ~restarts & (waiting == 0) & ~prepared.is_idle

    def confirmed() -> Array:
        row = np.arange(len(whole.series.x))
        segment = ((bounds[1:-1, None] <= row) & (bounds[1:-1, None] < whole.n)).sum(0)
        residuals = (whole.series.y - mean_of(whole, theta, segment)) * jnp.sqrt(whole.series.weights)
        return prepared.suspects.confirmed(whole, residuals, fitted=not job.sets_aside)

    found = when(prepared.suspects.found & is_whole & (turns == 0), confirmed, prepared.aside)
    anew = job.sets_aside & (found != prepared.aside).any()
    if job.model.family.has_shape:
        is_open = is_whole & ~wants_more & (turns < SHAPE_TURNS)
        shape, anew = when(is_open, lambda: refits.better_shape(task, *trial[:3]), (task.tuning, False))
    if tally is not None:
        tally = tally._replace(restarts=jnp.where(anew, 0, tally.restarts))

    is_beyond = prepared.is_faulty | ((searched.is_blurred | (best >= searched.most)) & (prepared.n > 0))
    outcomes = [Outcome.ALONE, Outcome.SETTLED, waiting, Outcome.AGAIN]
    outcome = jnp.select(
        [is_beyond, prepared.n == 0, waiting > 0, restarts | anew], outcomes, wants_more * Outcome.MORE
    )
    fitted = _fitted(job, prepared, trial, theta, bounds)._replace(segments=best + 1, outliers=found.sum())
    return outcome, fitted, Progress(turns + anew, found, shape, tally)


def _lines_of(task: Task, trial: Trial) -> Theta:
    """A fit's levels or lines, from its mean."""
    x, bounds = task.series.x, edges(trial.breaks, task.n)
    firsts, lasts = bounds[:-1], jnp.maximum(bounds[1:] - 1, 0)
    slopes = lstsq.ratio(trial.eta[lasts] - trial.eta[firsts], x[lasts] - x[firsts])
    coefficients = jnp.stack([trial.eta[firsts], slopes][: task.model.degree + 1], 1)
    return Theta(x[firsts], coefficients, jnp.zeros(0), trial.loss)


def _among(whole: Task, task: Task, trial: Trial, theta: Theta) -> Int[Array, " breaks"]:
    """The breaks, counted among the rows that were set aside too."""
    x, y = whole.series.x, whole.series.y
    before = x < trial.places[:, None]
    rows = before.sum(1)
    if not task.model.continuous:
        misfits = jax.vmap(lambda k: abs(y - mean_of(whole, theta, jnp.full(len(x), k))))(np.arange(len(theta.origins)))
        rows = outliers.placed(jnp, x, misfits, before & (x > task.series.x[trial.breaks - 1, None]), rows)
    return jnp.where(trial.breaks < task.n, rows, whole.n)


def _fitted(job: Job, prepared: Prepared, trial: Trial, theta: Theta, bounds: Int[Array, " segments+1"]) -> Fitted:
    series, x = prepared.task(job).series, prepared.usable.columns.x
    origin = x[0] if job.calendar else 0  # `fit` counts days from a series' first date
    return Fitted(
        n=prepared.n,
        segments=None,
        outliers=None,
        rss=(series.weights * series.multipliers * (series.y - job.model.family.mean(jnp, trial.eta)) ** 2).sum(),
        loss=trial.loss,
        fixed=theta.fixed,
        rows=jnp.diff(bounds),
        starts=x[bounds[:-1]],
        ends=x[bounds[1:] - 1],
        knots=jnp.append(x[0], trial.places) if job.model.continuous else None,
        coefficients=scale.moved(jnp, job.model, theta.coefficients, origin - theta.origins),
    )
