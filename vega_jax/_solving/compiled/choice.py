"""The default rule's verdict on the fits of a traced series, which are stacked on a first axis.

Spare breaks stand at n. Every fit has a twin with the series' cycles, which is judged only if there are any.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._common.arrays import until_done, when
from vega_jax._inference.noise import cycles, noise
from vega_jax._inference.noise.autoregression import LONG_GAP, Partials, Timeline
from vega_jax._inference.noise.noise import Fits, Noise, Stack, Whitened
from vega_jax._inference.noise.noise_shape import Shape
from vega_jax._inference.selection import candidates, rule
from vega_jax._inference.selection.candidates import Trial
from vega_jax._regression import lstsq
from vega_jax._regression.model import edges
from vega_jax._regression.waves import MOST_WAVES
from vega_jax._series.axis import typical_step
from vega_jax._series.designs import dense
from vega_jax._series.designs.blocks import any_design_at
from vega_jax._series.designs.dense import Dense, Matrix
from vega_jax._series.task import Task
from vega_jax._solving.compiled import periods
from vega_jax._solving.compiled.periods import Clock, Periods

_HOPELESS = 15.0  # in a score: no refit brings a fit from so far behind one with independent, normal noise
_FEW_WAVES = 12  # as a week or a year has


class Left(NamedTuple):
    """What the fits leave, in units of the noise that the family gives."""

    residuals: Stack
    roots: Stack | None  # of what their weights are multiplied by
    generous: Int[Array, ""]
    spread: Float[Array, ""]
    floor: Float[Array, ""]  # the loss below which there is no noise to judge
    exact: Float[Array, ""]  # and that below which a fit is perfect


class Twins(NamedTuple):
    """Each fit without the cycles, and with them."""

    residuals: Float[Array, "2 fits rows"]
    breaks: Int[Array, "2 fits breaks"]
    places: Float[Array, "2 fits breaks"]
    waves: Matrix  # weighted; the independent ones come first, and then zeros
    wave_count: Int[Array, ""]  # of those


def timeline(task: Task, ties: bool) -> Timeline:
    """`ties` says whether any rows may share an x."""
    x, n, row = task.series.x, task.n, np.arange(len(task.series.x), dtype=np.int32)
    gaps = jnp.diff(x, prepend=-np.inf)
    index, bounds = jnp.minimum(row, n - 1), jnp.minimum(np.arange(len(row) + 1, dtype=np.int32), n)
    if ties:  # there is at least one row of padding, and so a time fewer
        index = jnp.cumsum(gaps > 0, dtype=np.int32) - 1
        bounds = jnp.nonzero(gaps > 0, size=len(row), fill_value=n)[0]
        gaps = gaps[bounds[:-1]]
    time, fresh = row[: len(gaps)], gaps > LONG_GAP * typical_step(x)
    age = when(fresh[1:], lambda: time - lax.cummax(jnp.where(fresh, time, 0)), time)
    return Timeline(index, bounds.astype(np.int32), jnp.where(bounds[:-1] < n, age, -1))


def left_by(task: Task, trials: Trial) -> Left:
    """Of any family."""
    series = task.series
    generous = candidates.generous_among(task, lambda function: jax.vmap(function)(trials), nth(trials, -1))
    if task.model.family.least_squares:
        residuals = (series.y - trials.eta) * jnp.sqrt(series.weights)
        return Left(
            residuals, None, generous, candidates.spread_of(task), candidates.floor_of(task), task.negligible_loss
        )
    of_one, spread = candidates.of_another_loss(task, nth(trials, generous))
    residuals, _, roots = lax.map(lambda own: of_one(*own), (trials, np.arange(len(trials.loss)) == generous))
    return Left(residuals, roots, generous, spread, *[candidates.NEGLIGIBLE * task.n] * 2)


def periods_of(task: Task, times: Timeline, clock: Clock, trials: Trial) -> Periods:
    """Of the cycles that the model leaves out."""
    return periods.found_in(_gaussian(task, trials), times, clock)


def _gaussian(task: Task, trials: Trial) -> Task:
    return task if task.model.family.least_squares else candidates.working_task(task, nth(trials, 0))


def twins_of(task: Task, times: Timeline, clock: Clock, found: Periods, trials: Trial, left: Left) -> Twins:
    """A cycle pulls least squares' jumps off their rows, so those of a twin may move."""
    series, model, rows = task.series, task.model, len(task.series.x)

    def with_cycles() -> tuple[Any, ...]:
        time = clock.time - clock.time[0]
        columns = jnp.concatenate([periods.wave_columns(time, own, typical_step(time)) for own in found])
        waves, count = _independent(columns, times.leading(jnp), series.real)
        waves *= jnp.sqrt(_gaussian(task, trials).series.weights)

        def steady(breaks: Array, places: Array, roots: Array | None, values: Array) -> Array:
            design = design_of(task, breaks, places, roots)
            return _beside(design, waves, count, lambda own: own.projected_out(values))

        def twin(own: tuple[Trial, Array, Array | None]) -> tuple[Array, ...]:
            trial, values, roots = own
            held = steady(trial.breaks, trial.places, roots, values), trial.breaks, trial.places
            if model.continuous or not model.family.least_squares:
                return held
            moved = cycles.slid(task, trial.breaks, trial.eta, held[0])
            moved = jnp.where(moved < task.n, times.bounds[times.index[moved]], moved)

            def if_better() -> tuple[Array, ...]:
                centred = (series.y - series.y[0]) * jnp.sqrt(series.weights)
                other = steady(moved, series.x[moved], None, centred), moved, series.x[moved]
                return when((other[0] ** 2).sum() < (held[0] ** 2).sum(), lambda: other, held)

            is_allowed = ((jnp.diff(moved, prepend=0) > 0) | (moved == task.n)).all()
            return when(is_allowed & (moved != trial.breaks).any(), if_better, held)

        return *lax.map(twin, (trials, left.residuals, left.roots)), waves, count

    plain = left.residuals, trials.breaks, trials.places
    no_waves = jnp.zeros((len(found) * MOST_WAVES, rows), series.y.dtype), np.int32(0)
    *cyclic, waves, count = when(found > 0, with_cycles, (*plain, *no_waves))
    return Twins._make([*map(jnp.stack, zip(plain, cyclic)), waves, count])


def shape_of(task: Task, times: Timeline, left: Left, twins: Twins) -> Shape:
    """The noise's size and tails, beside the generous fit. Another family than least squares gives its own."""
    twin = 1 * (twins.wave_count > 0)
    given = Shape(jnp.ones(len(times.index), left.spread.dtype))

    def seen() -> Shape:
        fits = fits_of(task, left, twins.residuals[twin], _counts(task, twins)[twin], twins.wave_count)
        bounds = edges(twins.breaks[twin, left.generous], task.n)
        return noise.shape_beside(jnp, times, fits, left.generous, bounds, task.weighted_resolution)

    if task.model.family.least_squares:
        return seen()
    return given._replace(may_share=when(times.has_ties and times.are_few, lambda: seen().may_share, np.True_))


def fits_of(task: Task, left: Left, residuals: Stack, breaks: Int[Array, " fits"], waves: Any) -> Fits:
    """As the model of the noise takes them."""
    parameters = task.model.free_coefficients(breaks + 1) + breaks + waves
    return Fits(residuals, parameters, jnp.full(len(breaks), task.model.fixed + waves), left.floor / task.n)


def starts_of(task: Task, breaks: Int[Array, "*batch breaks"]) -> Bool[Array, "*batch rows"]:
    """The rows at which segments start, but for the first."""
    starts = jnp.zeros((*breaks.shape[:-1], len(task.series.x)), bool)
    for k in range(breaks.shape[-1]):
        starts |= breaks[..., k, None] == np.arange(starts.shape[-1], dtype=np.int32)
    return starts & task.series.real


def verdict(
    task: Task, times: Timeline, left: Left, twins: Twins, starts: Bool[Array, "2 fits rows"], shape: Shape
) -> rule.Verdict:
    """On the fits and then their twins. One whose `starts` are more than its breaks is judged without a refit."""
    counts, model = starts.sum(-1, dtype=np.int32), task.model
    waves = jnp.stack([0 * twins.wave_count, twins.wave_count])
    has_columns = counts == _counts(task, twins)

    def about(shape: Shape, held: Partials | None) -> Noise:
        def of_twin(twin: Any) -> tuple[Array, ...]:
            fits = fits_of(task, left, twins.residuals[twin], counts[twin], waves[twin])
            charges = rule.penalties(jnp, counts[twin], fits.parameters, model.added_coefficients, task.n)

            def refit(now: Whitened, needed: Bool[Array, " fits"]) -> Stack:
                scores = noise.bic(jnp, times, now.noise) + charges
                is_plain = ~now.noise.dependent[scores.argmin()] & ~shape.heavy
                hopeless = is_plain & (scores > scores.min() + _HOPELESS)
                return _refitted(task, times, left, twins, twin, now, needed & has_columns[twin] & ~hopeless)

            return noise.about_each(jnp, times, fits, shape, refit, held)[:-1]

        def step(twin: Any, so_far: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
            return tuple(
                both.at[twin].set(own.astype(both.dtype)) for both, own in zip(so_far, of_twin(twin))
            ), twins.wave_count == 0

        zeros = jnp.zeros(counts.shape, left.spread.dtype)
        lags = times.most_lags
        unjudged = zeros + np.inf, 0 * counts, zeros[..., None] * np.zeros(lags, zeros.dtype), counts < 0
        return Noise._make([*map(jnp.concatenate, until_done(jnp, step, unjudged, 2)), shape])

    each = jnp.repeat(waves, counts.shape[1])
    fits = fits_of(task, left, jnp.concatenate(twins.residuals), counts.ravel(), each)
    form = model.added_coefficients, model.degree
    given = rule.Candidates(fits, jnp.concatenate(starts), each, *form, left.spread, left.exact / task.n)
    return rule.judge(jnp, times, given, left.generous, shape, about)


def nth(tree: Any, index: Any) -> Any:
    """Of the fits."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _counts(task: Task, twins: Twins) -> Int[Array, "2 fits"]:
    return (twins.breaks < task.n).sum(-1, dtype=np.int32)


def design_of(task: Task, breaks: Array, places: Array, roots: Array | None = None) -> Dense:
    design = any_design_at(task.series, task.model, breaks, places)
    assert isinstance(design, Dense)
    return design if roots is None else design.weighted(roots)


def _beside(design: Dense, waves: Matrix, count: Array, function: Callable[[Dense], Array]) -> Array:
    """A function of the design with so many waves. Its work grows with the square of the columns, so few come apart.

    With no waves it is not called.
    """
    few = when((count > 0) & (count <= _FEW_WAVES), lambda: function(design.beside(waves[:_FEW_WAVES])), 0 * waves[0])
    return when(count > _FEW_WAVES, lambda: function(design.beside(waves)), few)


def _independent(columns: Matrix, counted: Bool[Array, " rows"], real: Bool[Array, " rows"]) -> tuple[Matrix, Array]:
    """The columns that neither a constant nor earlier ones explain in some rows, then zeros; and their number."""
    kept = dense.are_independent(columns, counted)
    return (columns * kept[:, None] * real)[jnp.argsort(~kept, stable=True)], kept.sum(dtype=np.int32)


def _refitted(
    task: Task, times: Timeline, left: Left, twins: Twins, twin: Any, now: Whitened, needed: Bool[Array, " fits"]
) -> Stack:
    """The residuals after a step of generalised least squares, for the fits that need one."""
    sizes = now.noise.shape.sizes

    def step(_: Any, state: tuple[Stack, Array]) -> tuple[tuple[Stack, Array], Array]:
        residuals, waiting = state
        fit = waiting.argmax()
        roots = jnp.sqrt(now.weights[fit] / now.weights[fit].max())
        own = now.noise.at(fit)

        def corrected(design: Dense) -> Array:
            columns = design.columns / sizes
            white = when(own.dependent, lambda: times.whiten(jnp, columns, own.partials)[0], columns)
            return residuals[fit] - lstsq.dot(dense.regress(white * roots, now.innovations[fit] * roots), columns)

        design = design_of(task, twins.breaks[twin, fit], twins.places[twin, fit], nth(left.roots, fit))
        cyclic = _beside(design, twins.waves, twin * twins.wave_count, corrected)
        values = when(twin == 0, lambda: corrected(design), cyclic)
        waiting = waiting.at[fit].set(False)
        return (residuals.at[fit].set(values), waiting), ~waiting.any()

    return when(needed, lambda: until_done(jnp, step, (now.residuals, needed), len(needed))[0], now.residuals)
