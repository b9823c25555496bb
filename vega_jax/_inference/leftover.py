"""What a least-squares fit at given breaks leaves of a series."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from vega_jax._regression.model import Model
from vega_jax._regression.model import columns as own_columns
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series

Design = Float[np.ndarray, "columns n"]


@dataclasses.dataclass(frozen=True, eq=False)
class Leftover:
    """Residuals, and the columns that they are orthogonal to. Both are times the square root of the weights."""

    values: Vector
    rss: float
    breaks: Int[np.ndarray, " breaks"]
    parameters: int  # the coefficients and the breaks
    fixed: int  # of those, the coefficients that no break changes
    build_design: Callable[[], Design]  # plain noise never needs it, and it is large

    def without(self, columns: Design) -> "Leftover":
        """What is left when these weighted columns are fitted too, as fixed ones."""
        if not len(columns):
            return self

        def build_design() -> Design:
            return np.concatenate([self.build_design(), columns])

        values, more = projected_out(build_design(), self.values), len(columns)
        return Leftover(values, values @ values, self.breaks, self.parameters + more, self.fixed + more, build_design)


def of_curve(series: Series, curve: Curve) -> Leftover:
    """What a fitted curve leaves."""
    values = curve.residuals(series) * np.sqrt(series.weights)
    design = functools.partial(design_at, series, curve.model, curve.breaks, curve.places)
    return Leftover(values, float(curve.rss), curve.breaks, curve.parameters, curve.model.fixed, design)


def at_breaks(series: Series, model: Model, breaks: Int[np.ndarray, " breaks"], places: Vector) -> Leftover:
    """What a fit at these breaks would leave."""
    design = functools.partial(design_at, series, model, breaks, places)
    columns = design()
    centred = (series.y - np.average(series.y, weights=series.weights)) * np.sqrt(series.weights)
    values = projected_out(columns, projected_out(columns, centred))  # twice, for the digits of a close fit
    return Leftover(values, values @ values, breaks, len(columns) + len(breaks), model.fixed, design)


def unbroken(series: Series, model: Model) -> Leftover:
    """What one segment would leave."""
    return at_breaks(series, model, np.zeros(0, int), np.zeros(0))


def projected_out(columns: Design, values: Vector) -> Vector:
    """The values less their least-squares fit."""
    return values - regress(columns, values, np.ones(len(values))) @ columns


def regress(columns: np.ndarray, target: Vector, weights: Vector) -> Vector:
    """Weighted least-squares coefficients of well-scaled columns, to the few digits that a correction needs."""
    weighted = columns * weights
    gram = weighted @ columns.T
    unit = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return unit * np.linalg.lstsq(gram * unit * unit[:, None], unit * (weighted @ target), rcond=1e-12)[0]


def design_at(series: Series, model: Model, breaks: Int[np.ndarray, " breaks"], places: Vector) -> Design:
    """Weighted columns that span the model at these breaks."""
    bounds, units = [0, *breaks, series.n], series.scale
    x, _, _, covariates, fixed = units.apply(np, series.columns)
    knots = (np.concatenate([series.x[:1], places, series.x[-1:]]) - units.x_centre) / units.x_unit
    result = np.zeros((model.free_coefficients(len(breaks) + 1), series.n))
    result[: model.fixed], row = fixed, model.fixed
    for k, (start, end) in enumerate(zip(bounds, bounds[1:])):
        # A continuous term rises from 0 across its segment, and then stays level.
        inside = slice(start, None if model.continuous else end)
        along = np.clip((x[inside] - knots[k]) / ((knots[k + 1] - knots[k]) or 1), 0, 1)
        for (_, power), column in zip(model.terms, own_columns(model, along, covariates[:, inside], np)):
            if power or k == 0 or not model.continuous:
                result[row, inside], row = column, row + 1
    return result * np.sqrt(series.weights)
