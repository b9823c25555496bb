"""A task's answer: the plain record behind a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from vega_jax._inference import sizes, weighted_residuals, working
from vega_jax._inference.diagnostics import evidence
from vega_jax._inference.diagnostics.evidence import Evidence
from vega_jax._inference.noise import cycles, host, outliers
from vega_jax._inference.noise.noise import Noise
from vega_jax._inference.noise.noise_shape import FEWEST
from vega_jax._inference.noise.outliers import Mask
from vega_jax._inference.selection import choice
from vega_jax._inference.selection.candidates import Trial
from vega_jax._inference.selection.choice import Reading
from vega_jax._inference.selection.criteria import Selection
from vega_jax._inference.weighted_residuals import WeightedResiduals
from vega_jax._regression.model import are_many
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.season import Season
from vega_jax._series.series import Series
from vega_jax._series.task import Task

_CANDIDATES = (2, 3)  # segments: a break, or a change that comes back
_EXACT = 1e-6  # a segment's mean size of residuals, over that of all the rows


class Alternative(NamedTuple):
    """An answer that was not given."""

    places: list[float]
    loss: float
    min_size: int

    @classmethod
    def of(cls, task: Task, curve: Curve) -> "Alternative":
        return cls(curve.places.tolist(), float(task.loss(curve)) + task.excess, task.min_size)


class Method(NamedTuple):
    """How the breaks were found."""

    method: str = "not recorded"
    proved: bool = False  # whether no other breaks can have a lower loss

    def __str__(self) -> str:
        return f"{self.method}; {'proved best' if self.proved else 'the best found, but not proved best'}"


class Choice(NamedTuple):
    """What the search saw besides the chosen curve."""

    scores: dict[int, float] | None = None  # the criterion for each number of segments, if there were several
    by_plot: bool = False  # whether "auto" went by the plot, and not by the noise
    passed_over: Alternative | None = None  # the best breaks, where none was chosen
    shorter: Alternative | None = None  # the answer with a smaller min_size than the default, where it differs
    search: Method = Method()
    with_cycles: bool = False  # whether "auto" allowed for the cycles that the model leaves out
    other: Reading | None = None
    penalty: float | None = None  # that gives the chosen curve, where a ladder of them was climbed


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The chosen curve, and what its residuals say."""

    task: Task
    selection: Selection
    curve: Curve
    choice: Choice = Choice()
    probe: Callable[["Estimate"], Alternative | None] | None = None  # finds `shorter`, once a warning needs it

    def found_by(self, search: Method) -> "Estimate":
        return dataclasses.replace(self, choice=self.choice._replace(search=search))

    @property
    def series(self) -> Series:
        """The rows that were fitted."""
        return self.task.series

    @functools.cached_property
    def parts(self) -> list["Estimate"]:
        """Each response on its own, at the breaks that they share."""
        if not self.task.others:
            return [self]
        selection = self.selection
        choice = self.choice._replace(passed_over=None)
        return [Estimate(task, selection, curve, choice) for task, curve in zip(self.task.parts, self.curve.parts)]

    @functools.cached_property
    def groups(self) -> list["Estimate"]:
        """Each group's rows on their own, at the breaks that they share."""
        each = zip(self.task.groups, self.task.split(self.curve))
        return [Estimate(task, self.selection, curve) for task, curve in each]

    @property
    def each_series(self) -> list["Estimate"]:
        """The responses, or the groups, that each have a noise of their own; or else the whole."""
        return self.groups if self.task.has_series_in_groups else self.parts

    def at_rows(self, kept: Bool[np.ndarray, " n"]) -> "Estimate":
        """The same curve, judged by these rows alone; or by all, if those are no series. Segments may be left empty."""
        if kept.all() or any(len(np.unique(own[kept])) < 2 for own in (self.series.x, self.series.times.values)):
            return self
        series = dataclasses.replace(self.series.taken(kept), whole=None)
        task = dataclasses.replace(self.task, series=series, fences=None)
        breaks = np.clip(np.searchsorted(series.x, self.curve.places), 1, task.n - 1)
        loss = np.asarray(task.row_losses(self.curve.fitted(series)).sum())
        return Estimate(task, self.selection, self.curve._replace(breaks=breaks, loss=loss))

    @functools.cached_property
    def gaussian(self) -> "Estimate":
        """This, or the least-squares fit of its working response."""
        if self.task.model.least_squares:
            return self
        task, curve = (sizes.standardised if self.task.model.has_scales else working.about)(self.task, self.curve)
        return Estimate(task, self.selection, curve)

    @property
    def loss(self) -> float:
        return float(self.task.loss(self.curve)) + self.task.excess

    @property
    def rss(self) -> float:
        """The loss of least squares; for another family, the weighted squares of the residuals on y's scale."""
        if self.task.model.least_squares:
            return self.loss
        series = self.series if self.task.model.has_scales else self.series.usable
        return float(series.weights * series.multipliers @ self.curve.residuals(series) ** 2)

    @functools.cached_property
    def explained(self) -> float:
        """The share of the loss about one level that the fit removes. Under least squares it is R²."""
        task, series = self.task.of_the_mean, self.series
        level = dataclasses.replace(
            task.model, degree=0, continuous=False, covariates=0, fixed=0, flat=(), indicators=0
        )
        bare = dataclasses.replace(series.pooled, covariates={}, fixed_covariates={}, season=Season())
        task = dataclasses.replace(task, series=bare, model=level)
        about_a_level = Trial.at(task, np.zeros(0, int), np.zeros(0)).loss
        own = self.rss if self.task.model.has_scales else float(self.curve.loss)
        return max(1 - own / about_a_level, 0.0) if about_a_level > task.negligible_loss else 0.0

    @property
    def is_known(self) -> Bool[np.ndarray, " breaks"]:
        """Which breaks were given."""
        return np.isin(self.curve.breaks, self.task.known_rows)

    @property
    def has_many(self) -> bool:
        """Whether each break is judged beside its neighbours alone."""
        return are_many(self.task.model, self.curve.segments, self.task.n) and not self.task.known

    @property
    def perfect(self) -> bool:
        """Whether only rounding is left."""
        if self.task.model.has_scales:
            return self.rss <= self.task.of_the_mean.negligible_loss
        return bool(self.task.loss(self.curve) <= self.task.negligible_loss)

    @property
    def fitted(self) -> Vector:
        return self.curve.unlinked(self.curve.fitted(self.series))

    @property
    def residuals(self) -> Vector:
        return self.curve.residuals(self.series)

    @functools.cached_property
    def is_certain(self) -> Bool[np.ndarray, " n"]:
        """The rows whose counts the fit leaves in no doubt, as in a segment of zeros."""
        if self.series.sizes is None:
            return np.zeros(self.series.n, bool)
        return working.is_certain(self.task, self.curve.fitted(self.series))

    @property
    def segment_of_rows(self) -> Int[np.ndarray, " n"]:
        return np.asarray(np.searchsorted(self.curve.places, self.series.x, "right"))

    @functools.cached_property
    def _is_noiseless(self) -> Bool[np.ndarray, " n"]:
        """The certain counts; or for other values, the rows of long segments that are fitted exactly."""
        is_working = self.task.noise_sizes is not None  # its own family says which rows are certain
        if self.series.sizes is not None or is_working or self.task.model.has_scales or self.perfect:
            return self.is_certain
        segment, sizes = self.segment_of_rows, abs(self.residuals)
        lengths = np.bincount(segment)
        return ((lengths >= FEWEST) & (np.bincount(segment, sizes) < _EXACT * sizes.mean() * lengths))[segment]

    @functools.cached_property
    def dilution(self) -> Vector:
        """By what the noiseless rows of each row's group divide the variance of its residuals."""
        found = np.ones(self.series.n)
        for rows in self.series.members:
            found[rows] = rows.sum() / max(np.count_nonzero(~self._is_noiseless[rows]), 1)
        return found

    @functools.cached_property
    def coarse_step(self) -> float:
        return working.coarse_step(self.task, self.curve)

    @functools.cached_property
    def shorter(self) -> Alternative | None:
        return self.probe(self) if self.probe else self.choice.shorter

    @functools.cached_property
    def weighted_residuals(self) -> WeightedResiduals:
        return weighted_residuals.of_curve(self.gaussian.series, self.gaussian.curve)

    @functools.cached_property
    def noise(self) -> Noise:
        """Among groups, the most persistent of theirs."""
        if self.task.has_series_in_groups:
            return max((own.noise for own in self.groups), key=lambda own: (own.dependent, own.autocorrelation))
        found = host.about(self.gaussian.task, self.weighted_residuals)
        if (open_ := self.at_rows(~self._is_noiseless)) is self:
            return found
        return found._replace(partials=open_.noise.partials)  # a run of zeros says nothing of the correlation

    @property
    def cycles(self) -> tuple[float, ...]:
        """The periods that the model leaves out."""
        return cycles.of(self.gaussian.task).periods

    @functools.cached_property
    def evidence(self) -> list[Evidence]:
        if self.task.model.has_scales:
            return self._evidence_of_scales()
        if self.task.has_series_in_groups:
            return evidence.of_groups([(own.loss, own.evidence) for own in self.groups])
        if self.has_many:
            return evidence.among_neighbours(self.task, self.curve, self.gaussian.task, self.weighted_residuals)
        return evidence.of_breaks(self.task, self.curve)

    def _evidence_of_scales(self) -> list[Evidence]:
        """A break stands out if it does in the residuals' sizes, or in a mean that may change."""
        task, curve = self.task, self.curve
        stand_out = sizes.stand_out(task, curve)
        rises: Vector | float = 0.0
        if task.model.mean_changes:
            own, mean = sizes.of_the_mean(task, curve)
            stand_out |= np.array([each.stands_out for each in Estimate(own, self.selection, mean).evidence], bool)
            rises = weighted_residuals.rises(own.series, mean)
        shares = sizes.explained(task, curve, rises)
        return [Evidence(float(share), bool(stands), False) for share, stands in zip(shares, stand_out)]

    @functools.cached_property
    def outliers(self) -> Mask:
        """Among the usable rows: those set aside under the rule "auto", and otherwise those that were fitted."""
        if self.selection.rule == "auto" or not self.task.model.family.least_squares:
            return ~self.series.kept
        residuals = self.residuals * np.sqrt(self.series.weights)
        return outliers.suspects(self.task).confirmed(self.task, residuals, fitted=True)

    @functools.cached_property
    def scores(self) -> dict[int, float]:
        """The criterion for each number of segments tried."""
        return self.choice.scores or choice.scores(self.task, self.selection, {self.curve.segments: self.curve}).values


def best_of(task: Task, selection: Selection, curves: dict[int, Curve]) -> Estimate:
    """The curve with the lowest criterion."""
    if not selection.automatic:
        return Estimate(task, selection, curves[task.most])
    scores = choice.scores(task, selection, curves)
    if (penalty := selection.penalty) is not None:
        best = min(curves, key=lambda k: task.loss(curves[k]) + penalty * k)  # no `excess` takes its digits
        return Estimate(task, selection, curves[best], Choice(scores.values))
    passed_over = None
    if scores.best == 1 and (candidates := [k for k in _CANDIDATES if k in curves]):
        passed_over = Alternative.of(task, curves[min(candidates, key=scores.values.__getitem__)])
    seen = Choice(scores.values, scores.by_plot, passed_over, with_cycles=scores.with_cycles, other=scores.other)
    return Estimate(task, selection, curves[scores.best], seen)


def judged_beside_own_cycles(task: Task, selection: Selection) -> bool:
    """Whether its curves are scored by what they and `cycles.of(task)` leave, which needs no curve."""
    return selection.rule == "auto" and task.model.least_squares and not (task.others or task.groups)
