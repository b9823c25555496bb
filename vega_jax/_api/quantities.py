"""The attributes that `Fit` and `Bootstrap` share."""

import numpy as np
from jaxtyping import Float, Int

from vega_jax._inference.resampling.intervals import quantity
from vega_jax._series.curve import Curve
from vega_jax._series.series import Series


class Quantities:
    """What a fit estimates. In a bootstrap, each has a leading axis of replicates."""

    def __init__(self, series: Series, curve: Curve) -> None:
        self._series, self._curve = series, curve

    @property
    def break_indices(self) -> Int[np.ndarray, "*replicates breaks"]:
        """The sorted, usable rows left of each break."""
        return self._quantity("break_indices")

    @property
    def breakpoints(self) -> np.ndarray:
        """The first x of each new segment or, for a continuous model, the knots. Dates where x held dates."""
        return self._series.axis.values(self._quantity("breakpoints"))

    @property
    def slopes(self) -> Float[np.ndarray, "*replicates segments"]:
        """Each segment's own coefficient of x; per day for dates."""
        return self._quantity("slopes")

    @property
    def intercepts(self) -> Float[np.ndarray, "*replicates segments"]:
        """Each segment's value at x = 0, or at the first date."""
        return self._quantity("intercepts")

    @property
    def jumps(self) -> Float[np.ndarray, "*replicates breaks"]:
        """How far the mean steps at each break, with any covariates at their means."""
        return self._quantity("jumps")

    @property
    def slope_changes(self) -> Float[np.ndarray, "*replicates breaks"]:
        """The slope just after each break, less the slope just before."""
        return self._quantity("slope_changes")

    @property
    def scales(self) -> Float[np.ndarray, "*replicates segments"] | None:
        """Each segment's standard deviation, for a weight of 1; None unless `change` lets that differ."""
        return None if self._curve.scales is None else self._quantity("scales")

    def _quantity(self, name: str) -> np.ndarray:
        return quantity(name, self._curve, self._series)
