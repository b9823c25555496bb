"""`segment` where it chooses the number of segments: by the default rule, or under a penalty.

The choice has no gradient. The chosen partition is then solved as any other is.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common import loops
from vega_jax._common.arrays import until_done, when
from vega_jax._common.contexts import computing_from, varying_like
from vega_jax._families._base import Robust
from vega_jax._inference.noise import outliers
from vega_jax._inference.selection import rule, shared_breaks
from vega_jax._inference.selection.candidates import Trial
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Stream
from vega_jax._regression import traced
from vega_jax._regression.costs import knots, masked
from vega_jax._regression.cuts import default_min_size, find_cuts
from vega_jax._regression.embedding.solution import Form, Solution, pieces_of, remembering
from vega_jax._regression.fences import Fences
from vega_jax._regression.given import Given, Packed, packed, padded_rows
from vega_jax._regression.model import RESPONSES, Data, Model, Partition, Theta, among_ties
from vega_jax._regression.scale import Scale
from vega_jax._regression.searches.interface import Plan
from vega_jax._regression.settings import flat_fault
from vega_jax._series.axis import Axis
from vega_jax._series.series import Series
from vega_jax._series.task import Task
from vega_jax._solving.compiled import choice
from vega_jax._solving.compiled.choice import nth
from vega_jax._solving.compiled.periods import Clock
from vega_jax._solving.estimates import SHAPE_TURNS

_BLUR = 10  # times the last digit of a loss, by which a search may be off


class Options(NamedTuple):
    """Those that are static."""

    most: int  # the segments that the solution is padded to
    min_size: int | None
    restarts: int
    periods: tuple[float, ...]  # of the model's seasons


class _Chosen(NamedTuple):
    partition: Partition  # of the rows that are not set aside
    fences: Fences | None
    aside: Bool[Array, " n"]  # among the user's rows, like the next
    firsts: Int[Array, " breaks"]  # each jump's first row, which may be one of those
    shape: Any  # of a family that has one
    loss: Float[Array, ""]


@functools.partial(jax.jit, static_argnums=0)
def choose_and_solve(options: Options, given: Given, plan: Plan, stream: Stream, penalty: Array | None) -> Solution:
    """With at most `plan.capacity` segments."""
    plan, stream, given, penalty = varying_like((plan, stream, given, penalty))
    model, n = plan.model, len(given.real)

    def choose(*arguments: Any) -> _Chosen:
        with computing_from(arguments):
            return _chosen(options, *arguments)

    in_turn = loops.one_at_a_time(choose) if model.responses == 1 else choose  # channels must stay side by side
    chosen = in_turn(*lax.stop_gradient((plan, stream, given, penalty)))
    rows = packed(model, given._replace(real=given.real & ~chosen.aside))
    if penalty is not None:
        rows = rows.failing(~((penalty > 0) & (penalty < np.inf)), Status.NOT_FINITE)
        rows = rows.failing(_BLUR * jnp.finfo(penalty.dtype).eps * chosen.loss > penalty, Status.IMPRECISE)
    rows = rows.failing(
        find_cuts(jnp, lax.stop_gradient(rows.raw.x), rows.n, 1, model, 1).room[-1] < 0, Status.INFEASIBLE
    )
    spare = 0, options.most - plan.capacity
    breaks, firsts = (jnp.pad(own, spare, constant_values=n) for own in (chosen.partition.breaks, chosen.firsts))
    partition = Partition(jnp.minimum(breaks, rows.n), jnp.pad(chosen.partition.shares, spare, constant_values=1))
    if model.continuous:
        return traced.solution(model, given, rows, chosen.fences, partition, None)
    solution = traced.solution(
        model, given, rows, chosen.fences, partition, given.columns.x[jnp.minimum(firsts, n - 1)]
    )
    fields = solution._replace(break_indices=jnp.where(solution.status == 0, firsts, -1))
    return remembering(fields, pieces_of(solution), Form())


def _chosen(options: Options, plan: Plan, stream: Stream, given: Given, penalty: Array | None) -> _Chosen:
    """Outliers that the first fit does not confirm are let back in, and a shape is estimated in turn with the fit."""
    model, n = plan.model, len(given.real)
    usable = packed(model, given)
    min_size = options.min_size or default_min_size(jnp, usable.n, model)
    sets_aside = penalty is None and model.family.least_squares
    whole, order = _task(model, usable, min_size)
    suspects = outliers.suspects(whole) if sets_aside else None

    def among_given(mask: Bool[Array, " rows"]) -> Bool[Array, " n"]:
        """For any channel."""
        return model.largest(jnp.zeros(n, np.int32).at[usable.rows[order]].max(1 * (mask & whole.series.real))) > 0

    def turn(_: Any, last: tuple[_Chosen, Array]) -> tuple[tuple[_Chosen, Array], Any]:
        aside = last[1]
        rows = packed(model, given._replace(real=given.real & ~aside))
        rows = rows._replace(tuning=last[0].shape) if model.family.has_shape else rows
        partition, theta, units, fences = traced.within_fences(
            model, rows, functools.partial(_best, options, plan, stream, rows, min_size, penalty)
        )
        firsts = jnp.where(partition.breaks < rows.n, rows.rows[jnp.minimum(partition.breaks, n - 1)], n)
        shape = traced.best_shape(model, rows, partition) if model.family.has_shape else None
        loss = units.restore_loss(model.total(theta.loss), model.family.power)
        found = _Chosen(partition, fences, aside, firsts, shape, loss)
        if suspects is None:
            return (found, aside), shape is None
        x, y, weights, _, _ = given.columns

        def mean(segment: Array) -> Array:
            own, _, _, covariates, fixed = units.apply(jnp, given.columns)
            return masked.mean_in(model, theta, segment, own, covariates, fixed) * units.y_unit + units.centres[0]

        places = knots.places(rows.raw.x, partition)
        if not model.continuous:
            misfits = jax.vmap(lambda k: abs(y - mean(jnp.full(n, k))))(np.arange(plan.capacity))
            between = aside & (x > rows.raw.x[partition.breaks - 1, None]) & (np.arange(n) < firsts[:, None])
            firsts = outliers.placed(jnp, x, model.total(misfits), between & (firsts < n)[:, None], firsts)
            places = x[jnp.minimum(firsts, n - 1)]
        residuals = (y - mean(((places[:, None] <= x) & (firsts < n)[:, None]).sum(0))) * jnp.sqrt(weights)
        unit = jnp.sqrt(whole.series.weights[0] / weights[usable.rows[order[0]]])
        confirmed = among_given(suspects.confirmed(whole, residuals[usable.rows[order]] * unit))
        return (found._replace(firsts=firsts), confirmed), (confirmed == aside).all()

    none = jnp.zeros(plan.capacity - 1, np.int32)
    aside = jnp.zeros(n, bool) if suspects is None else among_given(suspects.found)
    shape = usable.tuning if model.family.has_shape else None
    zero = jnp.zeros((), given.columns.y.dtype)
    blank = _Chosen(Partition(none, none * zero), traced.opening_fences(model, usable), aside, none, shape, zero)
    return until_done(jnp, turn, (blank, aside), 2 if sets_aside else SHAPE_TURNS)[0]


def _best(
    options: Options, plan: Plan, stream: Stream, rows: Packed, min_size: Any, penalty: Any, units: Scale, data: Data
) -> tuple[Partition, Theta]:
    """The best partition into each number of segments, and the choice among them."""
    model, counts = plan.model, jnp.arange(1, plan.capacity + 1, dtype=np.int32)
    cuts = find_cuts(jnp, rows.raw.x, rows.n, jnp.minimum(min_size, rows.n), model, plan.capacity)
    allowed = (cuts.room[1:] >= 0) & np.array([not flat_fault(model, k + 1) for k in range(plan.capacity)])
    if penalty is None:  # a parameter for every row would fit anything
        allowed &= (model.free_coefficients(counts) + counts <= rows.n) | (counts == 1)
    counts = jnp.where(allowed, counts, jnp.where(allowed, counts, 1).max())
    partitions, thetas = traced.best_of_restarts(plan, stream, cuts, options.restarts, counts, data)
    if penalty is not None:
        losses = units.restore_loss(model.total(thetas.loss), model.family.power) + penalty * counts
        return nth((partitions, thetas), losses.argmin())
    if isinstance(model.family, Robust):  # with y inside its fences, and any default δ
        y = data.y[: len(rows.real)] * units.y_unit + units.centres[0]
        y = jnp.where(abs(y - rows.columns.y) > 1e-3 * units.y_unit, y, rows.columns.y)  # the rest keep their digits
        rows = rows._replace(columns=rows.columns._replace(y=y), tuning=units.restore_tuning(model.family, data.tuning))
    task, order = _task(model, rows, min_size)
    etas = jax.vmap(functools.partial(masked.fitted, model, data))(partitions.breaks, thetas)[:, order]
    etas = etas.astype(task.series.y.dtype) * units.y_unit + units.centres[0]
    x = task.series.x
    places = jax.vmap(functools.partial(knots.places, x))(partitions) if model.continuous else x[partitions.breaks]
    trials = Trial(partitions.breaks, places, etas, task.row_losses(etas).sum(-1))
    times, clock, left = choice.timeline(task, ties=True), Clock(x, known=options.periods), choice.left_by(task, trials)
    twins = choice.twins_of(task, times, clock, choice.periods_of(task, times, clock, trials), trials, left)
    starts, shape = choice.starts_of(task, twins.breaks), choice.shape_of(task, times, left, twins)
    scores = choice.verdict(task, times, left, twins, starts, shape).scores.reshape(2, -1).min(0)
    if model.responses > 1:
        each, residuals = lax.all_gather((scores - scores.min(), left.residuals[-1]), RESPONSES)
        copies = shared_breaks.copies_among(jnp, residuals)
        scores = shared_breaks.together(jnp, each, counts - 1, rule.PLACE * jnp.log(task.n), copies)
    return nth((partitions, thetas), scores.argmin())


def _task(model: Model, rows: Packed, min_size: Any) -> tuple[Task, Int[Array, " rows"]]:
    """In the widest floats at hand, with tied rows in the order that `fit` gives them; and where each row was."""
    x, y, weights, covariates, fixed = rows.columns
    row = np.arange(padded_rows(len(x)), dtype=np.int32)

    def shuffled() -> Array:
        return among_ties(jnp, jnp.where(rows.real, x, np.inf), [y, weights, *covariates, *fixed])

    order = when((jnp.diff(x) == 0) & rows.real[1:], shuffled, row[: len(x)])[jnp.minimum(row, rows.n - 1)]
    precision = float(jnp.finfo(y.dtype).eps)
    (x, y, weights, covariates, fixed), sizes = jax.tree.map(
        lambda own: own[..., order].astype(float), (rows.columns, rows.sizes)
    )
    weights = jnp.where(row < rows.n, weights, 0)
    if model.family.least_squares:  # so that float32 can hold the fourth powers of weighted residuals
        weights /= weights.max() * jnp.where(jnp.ptp(y) > 0, jnp.ptp(y), 1) ** 2
    series = Series.traced(Axis(), x, y, weights, sizes, rows.n, precision, model.family, covariates, fixed)
    return Task(series, dataclasses.replace(model, responses=1), min_size, 1, 1, tuning=rows.tuning), order
