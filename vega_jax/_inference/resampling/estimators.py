"""The replicates of a user's own estimator as a plain record, and the intervals that follow."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from vega_jax._inference.resampling.intervals import Audit, quantiles_of

Quantities = Float[np.ndarray, " quantities"]

_AT_OPTIMUM = 0.95  # the share of replicates below which an audit warns
_FEWEST = 100  # replicates, for the ends of an interval
_RESOLVED = 4  # last digits of an estimate: a smaller spread is mostly rounding
_LUMP = 0.2  # of the replicates at one value, which a smooth estimator does not give


class Runs(NamedTuple):
    """Of an estimator."""

    values: Float[np.ndarray, "runs quantities"]
    losses: Float[np.ndarray, " runs"] | None  # if it searches

    @property
    def failed(self) -> Bool[np.ndarray, " runs"]:
        return ~(np.isfinite(self.values).all(1) & (True if self.losses is None else np.isfinite(self.losses)))

    def only(self, rows: np.ndarray) -> "Runs":
        return Runs(self.values[rows], None if self.losses is None else self.losses[rows])


class Scheme(NamedTuple):
    """How the rows were drawn."""

    name: str
    n: int
    size: int  # of a block or a subsample
    rates: Quantities | None = None  # a subsample's: each error shrinks as n to the power of minus this


@dataclasses.dataclass(frozen=True, eq=False)
class Draws:
    """The plain record behind an `EstimatorBootstrap`."""

    names: list[str]
    estimate: Quantities
    runs: Runs
    scheme: Scheme
    last_digits: Quantities  # the relative rounding of each
    audit: Audit | None = None
    estimate_excess: float = 0.0  # of its own loss over the best that other keys found, as a share

    @functools.cached_property
    def failed(self) -> int:
        return int(self.runs.failed.sum())

    @functools.cached_property
    def at_full_size(self) -> Float[np.ndarray, "succeeded quantities"]:
        """The replicates that did not fail. Those of subsamples are drawn in towards the estimate, by their rates.

        Subsamples share rows with the whole, and so stray less than fresh ones would. Hence n less their size.
        """
        values, (_, n, size, rates) = self.runs.values[~self.runs.failed], self.scheme
        return values if rates is None else self.estimate + (values - self.estimate) * (size / (n - size)) ** rates

    def standard_errors(self) -> Quantities:
        return self.at_full_size.std(0, ddof=1) if len(self.at_full_size) > 1 else np.full(len(self.names), np.nan)

    def intervals(self, level: float) -> Float[np.ndarray, "quantities 2"]:
        """Percentiles; or for subsamples, the symmetric interval of Politis, Romano and Wolf (1999)."""
        ends = quantiles_of(level)
        if self.scheme.rates is None:
            return np.quantile(self.at_full_size, ends, 0).T
        reach = np.quantile(abs(self.at_full_size - self.estimate), level, 0)
        return self.estimate[:, None] + reach[:, None] * np.array([-1, 1])

    @property
    def warnings(self) -> list[str]:
        notes, audit = [], self.audit
        if self.failed:
            notes.append(
                f"{self.failed:,} of {len(self.runs.values):,} replicates failed, and are left out. If they are the "
                "extreme ones, the intervals are too narrow. See what makes the estimator fail, such as an empty group."
            )
        if self.estimate_excess:
            notes.append(
                f"The estimate is not at its optimum: another key finds a loss that is {_percent(self.estimate_excess)}"
                " lower. Give minimize more restarts or evaluations."
            )
        if audit and audit.at_optimum < _AT_OPTIMUM:
            notes.append(
                f"{_percent(1 - audit.at_optimum)} of the replicates that were checked missed their optimum, so the "
                "intervals include the search's own error. Give minimize more restarts or evaluations."
            )
        if len(self.at_full_size) < _FEWEST:
            return [*notes, "These are too few replicates for an interval; take 1,000 or more."]
        if self.scheme.name == "block" and self.scheme.size > self.scheme.n / 4:
            notes.append("Blocks of over a quarter of the rows give intervals that are too narrow; lower size.")
        is_still = self.standard_errors() <= _RESOLVED * self.last_digits * abs(self.estimate)
        is_still |= np.ptp(self.at_full_size, axis=0) == 0
        if is_still.any():
            notes.append(
                f"The replicates of {self.names[is_still.argmax()]} differ by no more than rounding, so its interval "
                "means nothing. Subtract any large offset from the data, or turn on jax_enable_x64; draw with the key "
                "that you are given, and not with NumPy; and see that the estimator does not fail on every resample."
            )
        lumps = ((self.at_full_size == self.estimate).mean(0) > _LUMP) & ~is_still
        if self.scheme.rates is None and lumps.any():
            notes.append(
                f"Many replicates of {self.names[lumps.argmax()]} equal the estimate exactly, as at a threshold or a "
                'bound. Percentile intervals can fail there; consider resample="subsample".'
            )
        return notes


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
