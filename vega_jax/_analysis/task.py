"""A series with the options to fit it: what is checked before anything compiles, and what a kernel is given."""

import dataclasses
import functools
from typing import Any

import numpy as np

from vega_jax._analysis.series import Series
from vega_jax._optimize import streams
from vega_jax._optimize.base import check_choice, check_count
from vega_jax._optimize.streams import Key, Stream
from vega_jax._regression import table
from vega_jax._regression.cuts import Cuts, default_min_size, find_cuts
from vega_jax._regression.model import Data, padded
from vega_jax._regression.plan import MOST_SEGMENTS, Settings
from vega_jax._regression.scale import Scale, find_scale


def host_stream(key: Key) -> Stream:
    """A key's stream, as NumPy values that any device or host can take."""
    return Stream(*(np.asarray(word, np.uint32) for word in streams.as_stream(key)))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Options:
    """The options of `fit` that are not data."""

    settings: Settings
    stream: Stream
    segments: Any
    max_segments: int
    min_size: int | None
    criterion: str
    errors: str

    def __post_init__(self) -> None:
        if isinstance(self.segments, str):
            if self.segments != "auto":
                raise ValueError(f'segments must be a whole number or "auto", not {self.segments!r}')
        else:
            check_count("segments", self.segments, 1, MOST_SEGMENTS)
        check_count("max_segments", self.max_segments, 1, MOST_SEGMENTS)
        if self.min_size is not None:
            check_count("min_size", self.min_size)
        check_choice("criterion", self.criterion, ("bic", "mdl", "lwz", "aic"))
        check_choice("errors", self.errors, ("auto", "iid"))


class Task:
    """One series, and the numbers of segments to try on it."""

    def __init__(self, series: Series, options: Options) -> None:
        self.series, self.options = series, options
        self.model = options.settings.model(len(series.covariates), len(series.columns[4]))
        self.n, degree = len(series.x), self.model.degree
        self.min_size = int(options.min_size or default_min_size(self.n, len(self.model.terms)))
        if (distinct := 1 + np.count_nonzero(np.diff(series.x))) <= degree:
            raise ValueError(
                f"degree={degree} needs {degree + 1} distinct x, and there are {distinct}; lower the degree"
            )
        # Four lengths an octave, so that nearby n share a compiled program.
        step = max(table.LARGEST_BLOCK, 1 << max(self.n.bit_length() - 3, 0))
        self.rows = max((self.n // step + 1) * step, 128)
        auto = options.segments == "auto"
        wanted = int(options.max_segments if auto else options.segments)
        self.most = max(int((self.cuts(wanted).room[1:] >= 0).sum()), 1)
        if not auto and self.most < wanted:
            ties = f" with {distinct} distinct x" if distinct < self.n else ""
            raise ValueError(
                f"segments={wanted} is too many: {self.n} rows{ties} hold at most {self.most} "
                f"of min_size={self.min_size}; lower segments or min_size"
            )
        while auto and self.most > 1 and self.model.free_coefficients(self.most) + self.most > self.n:
            self.most -= 1  # a model with a parameter for every row fits anything
        self.fewest = 1 if auto else wanted

    @functools.cached_property
    def scale(self) -> Scale:
        """The units of this series in a kernel."""
        return find_scale(np, *self.series.columns)

    def cuts(self, capacity: int, rows: int | None = None) -> Cuts:
        """The allowed partitions into at most `capacity` segments."""
        x = np.concatenate([self.series.x, np.full((rows or self.rows) - self.n, self.series.x[-1])])
        return find_cuts(np, x, self.n, min(self.min_size, self.n), self.model.degree, capacity)  # type: ignore[arg-type]

    def data(self, dtype: Any, rows: int | None = None, y: np.ndarray | None = None) -> Data:
        """The scaled, padded columns, with another y if given."""
        x, own, *rest = self.series.columns
        scaled = self.scale.apply(np, x, own if y is None else y, *rest)
        return padded(np, rows or self.rows, *(column.astype(dtype) for column in scaled))

    @functools.cached_property
    def least_rss(self) -> float:
        """The loss below which a fit is perfect but for rounding."""
        series = self.series
        spread, far = np.ptp(series.y), np.abs(series.x).max() / np.ptp(series.x)
        error = max(
            2 * series.precision * max(np.abs(series.y).max(), spread * far * bool(self.model.degree)), 1e-10 * spread
        )
        return max(float(series.weights.sum() * error**2), 1e-290)
