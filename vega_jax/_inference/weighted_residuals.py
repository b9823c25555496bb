"""The weighted residuals of a least-squares fit at given breaks."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from vega_jax._regression.model import Model
from vega_jax._series.columns import Vector
from vega_jax._series.curve import Curve
from vega_jax._series.designs.blocks import Design, Matrix, design_at
from vega_jax._series.series import Series

# The breaks that stay and those that go. Without every other one, no two merged segments overlap.
ALTERNATE = (slice(1, None, 2), slice(0, None, 2)), (slice(0, None, 2), slice(1, None, 2))


@dataclasses.dataclass(frozen=True, eq=False)
class WeightedResiduals:
    """Residuals, and the columns that they are orthogonal to. Both are times the square root of the weights."""

    values: Vector
    rss: float
    breaks: Int[np.ndarray, " breaks"]
    parameters: int  # the coefficients and the breaks
    fixed: int  # of those, the coefficients that no break changes
    build_design: Callable[[], Design]  # plain noise never needs it

    def without(self, columns: Matrix) -> "WeightedResiduals":
        """What is left when these weighted columns are fitted too, as fixed ones."""
        if not len(columns):
            return self

        def build_design() -> Design:
            return self.build_design().beside(columns)

        values = build_design().projected_out(self.values)
        more = len(columns)
        return WeightedResiduals(
            values, values @ values, self.breaks, self.parameters + more, self.fixed + more, build_design
        )

    def less(self, known: Vector) -> "WeightedResiduals":
        """What would have been left if this weighted part of y had been taken out first."""
        if not known.any():
            return self
        values = self.values - self.build_design().projected_out(known)
        return dataclasses.replace(self, values=values, rss=values @ values)


def of_curve(series: Series, curve: Curve) -> WeightedResiduals:
    """What a fitted curve leaves."""
    values = curve.residuals(series) * np.sqrt(series.weights)
    design = functools.partial(design_at, series, curve.model, curve.breaks, curve.places)
    return WeightedResiduals(values, float(curve.loss), curve.breaks, curve.parameters, curve.model.fixed, design)


def at_breaks(series: Series, model: Model, breaks: Int[np.ndarray, " breaks"], places: Vector) -> WeightedResiduals:
    """What a fit at these breaks would leave."""
    design = functools.partial(design_at, series, model, breaks, places)
    columns = design()
    centred = (series.y - np.average(series.y, weights=series.weights)) * np.sqrt(series.weights)
    values = columns.projected_out(centred, passes=2)
    return WeightedResiduals(values, values @ values, breaks, columns.size + len(breaks), model.fixed, design)


def unbroken(series: Series, model: Model) -> WeightedResiduals:
    """What one segment would leave."""
    return at_breaks(series, model, np.zeros(0, int), np.zeros(0))


def rises(series: Series, curve: Curve) -> Vector:
    """What the squares of segments that nothing ties together gain without each break."""
    own, gains = curve.residuals(series) ** 2 * series.weights, np.zeros(curve.segments - 1)
    for kept, merged in ALTERNATE:
        lacking = at_breaks(series, curve.model, curve.breaks[kept], curve.places[kept])
        gains[merged] = beside_each(lacking.values**2 - own, curve.bounds(series))[merged]
    return gains


def beside_each(values: Vector, bounds: Int[np.ndarray, " segments+1"]) -> Vector:
    """The sum over the two segments beside each break."""
    by_segment = np.add.reduceat(values, bounds[:-1])
    return by_segment[:-1] + by_segment[1:]
