"""Each coefficient and searched knot, with its standard error."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vega_jax._inference.estimate import Estimate
from vega_jax._inference.wald import basis as bases
from vega_jax._inference.wald.basis import Basis
from vega_jax._inference.wald.errors import Errors, errors_of
from vega_jax._series import labels
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series

KNOT = "knot"

_AT_ONCE = 10  # segments, where nothing ties them to distant ones


class Term(NamedTuple):
    """What is estimated."""

    group: int | None
    segment: int | None  # from 0; a knot belongs to the segment that it starts
    name: str
    power: int | None  # of x, that it multiplies; None for a knot


class Coefficient(NamedTuple):
    """Its error is NaN if it was not estimated, or if the rows do not determine it."""

    term: Term
    estimate: float
    std_error: float
    p_value: float
    low: float
    high: float


def coefficients(estimate: Estimate, level: float, from_starts: bool = False) -> list[Coefficient]:
    """Of polynomials in x; or in x less each segment's start, with the level there at typical covariates."""
    errors, found = errors_of(estimate), []
    series, curve = errors.fitted.series, errors.fitted.curve
    bounds = curve.among_usable(series).bounds(series.usable)
    starts = series.usable.x[bounds[:-1]] if from_starts else None
    is_free = ~errors.fitted.is_known & curve.model.continuous
    for basis, rows, segments, shown in _windows(errors):
        own_starts = None if starts is None else starts[segments]
        part = bases.within(series, curve, segments)[1]
        values = np.append(_values(series, part.by_group(series), own_starts), part.places)
        each = [basis.curves.of_group(group) for group in range(curve.model.indicators + 1)]
        contrasts = np.hstack([_values(series, each, own_starts), basis.knots])
        terms = _terms(estimate, segments)
        wanted = [
            i
            for i, term in enumerate(terms)
            if term.segment is None or (term.segment in shown and (term.power is not None or is_free[term.segment - 1]))
        ]
        values, contrasts = values[wanted], contrasts[:, wanted]
        spreads = errors.among(basis, rows, contrasts)
        is_held = np.isnan(values) | ~contrasts.any(0) | ((values == 0) & _is_rounding(basis, contrasts))
        spreads = spreads._replace(sizes=np.where(is_held[:, None], np.nan, spreads.sizes))
        halves = spreads.half_widths(level)
        p_values = np.where([terms[i].power is None for i in wanted], np.nan, spreads.p_values(values))
        columns = values, spreads.standard_errors, p_values, values - halves, values + halves
        found += [Coefficient(terms[i], *map(float, row)) for i, *row in zip(wanted, *columns)]
    return sorted(found, key=lambda own: (own.term.power is None, own.term.group or 0))


def _is_rounding(basis: Basis, contrasts: np.ndarray) -> np.ndarray:
    """Whether nothing is left of each contrast once the collinear columns' coefficients are held."""
    left = np.linalg.norm(basis.coordinates(contrasts), axis=1)
    return left < 1e-6 * np.linalg.norm(contrasts / basis.units[:, None], axis=0)


def _windows(errors: Errors) -> Iterator[tuple[Basis, slice, range, range]]:
    """A basis, its rows and its segments, and those of them that it is for. Free knots leave lines as free as jumps."""
    series, curve, known = errors.fitted.series, errors.fitted.curve, errors.fitted.is_known
    model, count = curve.model, curve.segments
    if count <= _AT_ONCE or model.fixed or model.flat or known.any() or (model.continuous and not model.straight):
        yield errors.basis, slice(None), range(count), range(count)
        return
    for first in range(0, count, _AT_ONCE):
        segments = range(max(first - 1, 0), min(first + _AT_ONCE + 1, count))
        part, own, rows = bases.within(series, curve, segments)
        yield Basis.of(part, own, np.ones(len(own.places), bool)), rows, segments, range(first, first + _AT_ONCE)


def _values(series: Series, groups: list[Curve], starts: np.ndarray | None) -> np.ndarray:
    """For each group, each segment's coefficients and then the fixed ones."""
    each = []
    for curve in groups:
        own = curve.coefficients if starts is None else curve.from_starts(series, starts)
        each += [own.reshape(*curve.loss.shape, -1), curve.fixed]
    return np.concatenate(each, -1)


def _terms(estimate: Estimate, segments: range) -> list[Term]:
    """In the order of `_values`, and then the knots."""
    series, model = estimate.series, estimate.task.model
    own = list(zip(labels.terms(series, model), (power for _, power in model.pooled.terms)))
    terms = []
    for group in range(len(series.group_names)) or [None]:
        terms += [Term(group, k if model.mean_changes else None, *term) for k in segments for term in own]
        terms += [Term(group, None, name, 0) for name in (*series.fixed_covariates, *series.season.names)]
    return terms + [Term(None, k, KNOT, None) for k in segments[1:]]
