"""What is to be fitted: a series, a model, and the partitions to try. It is checked before anything compiles."""

import dataclasses
import functools

import numpy as np

from vega_jax._regression.cuts import default_min_size, find_cuts
from vega_jax._regression.model import Model
from vega_jax._series.series import Series


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """One series, to be cut into `fewest` to `most` segments of at least `min_size` rows."""

    series: Series
    model: Model
    min_size: int
    fewest: int
    most: int

    @property
    def n(self) -> int:
        return self.series.n

    @functools.cached_property
    def least_rss(self) -> float:
        """The loss below which a fit is perfect but for rounding."""
        series = self.series
        spread, largest = np.ptp(series.y), np.abs(series.y).max()
        if self.model.degree:  # a slope passes x's rounding on to y
            largest = max(largest, spread * (np.abs(series.x).max() / np.ptp(series.x)))
        error = max(2 * series.precision * largest, 1e-10 * spread)
        return max(float(series.weights.sum() * error**2), 1e-290)


def task_of(series: Series, model: Model, segments: int | str, max_segments: int, min_size: int | None) -> Task:
    """The task for these options, or an error that says why the series cannot hold it."""
    n, degree = series.n, model.degree
    min_size = int(min_size or default_min_size(n, model))
    if (distinct := 1 + np.count_nonzero(np.diff(series.x))) <= degree:
        raise ValueError(f"degree={degree} needs {degree + 1} distinct x, and there are {distinct}; lower the degree")
    wanted = int(max_segments if segments == "auto" else segments)
    room = find_cuts(np, np.append(series.x, series.x[-1]), n, min(min_size, n), degree, wanted).room
    most = max(int((room[1:] >= 0).sum()), 1)
    if segments == "auto":
        while most > 1 and model.free_coefficients(most) + most > n:
            most -= 1  # a model with a parameter for every row fits anything
        return Task(series, model, min_size, 1, most)
    if most < wanted:
        ties = f" with {distinct} distinct x" if distinct < n else ""
        raise ValueError(
            f"segments={wanted} is too many: {n} rows{ties} hold at most {most} "
            f"of min_size={min_size}; lower segments or min_size"
        )
    return Task(series, model, min_size, wanted, wanted)
