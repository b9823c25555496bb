"""The whole fit of one short series of a stack: levels or lines, or the levels of a family with a link.

It takes the steps of `Solver.estimates`. A series that it cannot settle as `fit` would is marked, and left to that.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from vega_jax._common.arrays import when
from vega_jax._inference.noise import outliers
from vega_jax._inference.selection.criteria import Selection
from vega_jax._regression.model import edges
from vega_jax._series.many.stack import Fitted
from vega_jax._solving.compiled.choice import nth
from vega_jax._solving.stacks.choosing import choose, choose_by_formula, choose_by_loss, take_a_glance
from vega_jax._solving.stacks.preparing import Item, Job, Outcome, Prepared, prepare
from vega_jax._solving.stacks.searching import Searched, search


def stages(selection: Selection) -> tuple[Any, ...]:
    """The stages of an `Item`."""
    if not selection.automatic or selection.penalty is not None:
        return prepare, search, choose_by_loss, tabulate
    if selection.rule == "auto":
        return prepare, search, take_a_glance, choose, tabulate
    return prepare, search, choose_by_formula, tabulate


def tabulate(job: Job, item: Item, prepared: Prepared, searched: Searched, *later: Any) -> Fitted:
    """The chosen fit among all the usable rows."""
    (best, wants_more, waiting), family = later[-1], job.model.family
    task, whole = prepared.task(job), prepared.usable.task(job, prepared.min_size)
    series, usable, trial = task.series, whole.series, nth(searched.trials, best)
    bounds = edges(trial.breaks, task.n)
    firsts, lasts = bounds[:-1], jnp.maximum(bounds[1:] - 1, 0)
    rises, runs = trial.eta[lasts] - trial.eta[firsts], series.x[lasts] - series.x[firsts]
    slopes = jnp.where(runs > 0, rises / jnp.where(runs > 0, runs, 1), 0) if job.model.degree else 0 * runs

    def line(segment: Any, x: Array) -> Array:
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
    outcome = jnp.select(
        [is_beyond, waiting > 0, again], [Outcome.ALONE, waiting, Outcome.AGAIN], wants_more * Outcome.MORE
    )
    rss = (series.weights * series.multipliers * (series.y - family.mean(jnp, trial.eta)) ** 2).sum()
    starts, ends = usable.x[placed[:-1]], usable.x[placed[1:] - 1]
    whole_fit = outcome, prepared.n, best + 1, found, rss, trial.loss
    return Fitted(*whole_fit, jnp.diff(placed), starts, ends, line(np.arange(job.capacity), starts), slopes)
