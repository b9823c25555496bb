"""What changed at the breaks that were given: each jump and slope, and the total against the earlier trend."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.wald.errors import Errors, errors_of
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Points, Series


class Whose(NamedTuple):
    """A group, on its own or against the control. Without groups, it is group 0."""

    group: int
    control: int | None = None

    def of(self, by_group: list[np.ndarray]) -> np.ndarray:
        return by_group[self.group] - (0 if self.control is None else by_group[self.control])


class Change(NamedTuple):
    """On the link's scale."""

    number: int  # of its break, from 1
    whose: Whose
    quantity: str  # "jump" or "slope change"
    estimate: float
    low: float
    high: float
    std_error: float
    p_value: float


class Effect(NamedTuple):
    """Totals of y over some rows after a break."""

    number: int
    whose: Whose
    start: float
    end: float
    rows: int
    estimate: float  # the fitted total, less the counterfactual
    low: float
    high: float
    counterfactual: float


def compared(series: Series) -> list[Whose]:
    """Each group, and then each against the control."""
    groups, control = range(len(series.members)), series.structure.control
    return [*map(Whose, groups), *(Whose(own, control) for own in groups if control not in (None, own))]


def changes(estimate: Estimate, level: float) -> list[Change]:
    """Those that the model allows at each known break."""
    errors, series, model = errors_of(estimate), estimate.series, estimate.task.model
    quantities = {0: "jump"} if not model.continuous else {}
    quantities |= {1: "slope change"} if model.degree else {}
    wanted = [
        (k, whose, order)
        for k in np.flatnonzero(estimate.is_known)
        for whose in compared(series)
        for order in quantities
    ]

    def sizes(groups: list[Curve]) -> np.ndarray:
        each = [np.array(own.changes(series.pooled)) for own in groups]
        return np.stack([whose.of(each)[order, ..., k] for k, whose, order in wanted], -1)

    values = sizes(estimate.curve.by_group(series))
    spreads = errors.of(sizes([errors.basis.curves.of_group(group) for group in range(model.indicators + 1)]))
    halves = spreads.half_widths(level)
    columns = values, values - halves, values + halves, spreads.standard_errors, spreads.p_values(values)
    return [Change(int(k) + 1, whose, quantities[order], *row) for (k, whose, order), *row in zip(wanted, *columns)]


def earlier_segments(estimate: Estimate, x: Vector) -> Int[np.ndarray, " n"]:
    """For each x, the segment that the last known break before it ended; or its own, if there is no such break."""
    own = np.searchsorted(estimate.curve.places, x, "right")
    before = np.where(estimate.is_known, np.arange(len(estimate.is_known)), -1)
    latest = np.maximum.accumulate(np.append(-1, before))[own]
    return np.where(latest < 0, own, latest)


def effects(estimate: Estimate, start: float, end: float, level: float) -> list[Effect]:
    """Over the rows from each known break to the next, as far as they lie from `start` to `end`."""
    errors, series = errors_of(estimate), estimate.series
    known = np.flatnonzero(estimate.is_known)
    edges = np.append(estimate.curve.places[known], np.inf)
    return [
        _effect(errors, int(k), whose, rows & series.members[whose.group], level)
        for k, first, stop in zip(known, edges, edges[1:])
        for rows in [(series.x >= max(first, start)) & (series.x < stop) & (series.x <= end)]
        for whose in compared(series)
    ]


def _effect(errors: Errors, k: int, whose: Whose, rows: Bool[np.ndarray, " n"], level: float) -> Effect:
    """Each of the two totals has an interval on the link's scale. Those give one for their difference (Zou, 2008)."""
    estimate, series = errors.estimate, errors.estimate.series
    if not rows.any():
        return Effect(k + 1, whose, np.nan, np.nan, 0, 0.0, 0.0, 0.0, 0.0)
    points = Points(*(own[..., rows] for own in series.pooled.own_points))
    sizes = np.broadcast_to(series.multipliers, series.n)[rows]

    def fitted_and_counterfactual(groups: list[Curve]) -> tuple[np.ndarray, np.ndarray]:
        fitted = groups[whose.group].mean(points)
        return fitted, fitted - whose.of([own.mean(points) - own.mean(points, k) for own in groups])

    def total(eta: Vector) -> float:
        return float(sizes @ estimate.curve.unlinked(eta))

    etas = fitted_and_counterfactual(estimate.curve.by_group(series))
    moves = fitted_and_counterfactual([errors.basis.curves.of_group(group) for group in range(len(series.members))])
    with np.errstate(over="ignore", invalid="ignore"):
        slopes = [sizes * (1 if series.centred else estimate.curve.link_slopes(eta)) for eta in etas]
        contrasts = [np.nan_to_num(move @ own / max(own.sum(), 1e-300)) for move, own in zip(moves, slopes)]
        halves = errors.of(np.column_stack([*contrasts, contrasts[0] - contrasts[1]])).half_widths(level)
        correlation = np.clip((halves[:2] @ halves[:2] - halves[2] ** 2) / max(2 * halves[:2].prod(), 1e-300), -1, 1)

        def reach(sign: int) -> float:
            up = abs(total(etas[0] + sign * halves[0]) - total(etas[0]))
            down = abs(total(etas[1] - sign * halves[1]) - total(etas[1]))
            return float(np.sqrt((up - down) ** 2 + 2 * (1 - correlation) * up * down))

        reaches = [len(sizes) * halves[2]] * 2 if series.centred else [reach(-1), reach(1)]
    value = total(etas[0]) - total(etas[1])
    ends = value - reaches[0], value + reaches[1]
    return Effect(k + 1, whose, points.x[0], points.x[-1], len(sizes), value, *ends, total(etas[1]))
