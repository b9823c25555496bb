"""`bootstrap_estimator`: any JAX estimator, on thousands of resamples."""

import dataclasses
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from vega_jax._api.bootstrap import MOST_REPLICATES
from vega_jax._common.checks import check_count, check_flag
from vega_jax._inference.resampling.estimators import Draws, Scheme
from vega_jax._inference.resampling.intervals import Audit
from vega_jax._optimize.streams import Key, host_stream
from vega_jax._report import estimators as reports
from vega_jax._report import tables
from vega_jax._solving.estimators import resamples
from vega_jax._solving.estimators.audit import CHECKED, audited
from vega_jax._solving.estimators.replicates import ORIGINAL, Estimator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERS = 1 << 27  # in all the replicates together


class EstimatorBootstrap:
    """The replicates of an estimator. Its results have the estimate's structure, with NumPy's float64 as leaves."""

    def __init__(self, draws: Draws, shapes: PyTree) -> None:
        self._draws, self._shapes = draws, shapes

    @property
    def estimate(self) -> PyTree:
        """From all the data."""
        return self._tree(self._draws.estimate)

    @property
    def replicates(self) -> PyTree:
        """With a first axis for them. All of one that failed is NaN. Those of subsamples are not scaled."""
        runs = self._draws.runs
        each = self._tree(np.where(runs.failed, np.nan, runs.values.T))
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), each)

    @property
    def failed(self) -> int:
        """How many replicates had a value that is not finite, or a search that failed. No interval includes them."""
        return self._draws.failed

    @property
    def audit(self) -> Audit | None:
        """Of `.checked` replicates, the share `.at_optimum`, and the `.worst_excess` of a loss.

        None unless the estimator returns a `Result`. A miss that every key shares is not seen.
        """
        return self._draws.audit

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt these intervals, in plain words."""
        return self._draws.warnings

    def interval(self, level: float = 0.95) -> PyTree:
        """With a last axis for the two ends: percentiles, or for subsamples a symmetric interval about the estimate."""
        return self._tree(self._draws.intervals(level))

    def standard_error(self) -> PyTree:
        """The replicates' standard deviation; that of subsamples is scaled to the whole."""
        return self._tree(self._draws.standard_errors())

    def summary(self, level: float = 0.95) -> str:
        """The estimate with its intervals, as text for a report."""
        return reports.summary(self._draws, level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each quantity: its `estimate`, `std_error`, `low` and `high`."""
        return reports.frame(self._draws, level)

    def plot(
        self, quantities: Any = None, *, level: float = 0.95, ax: Any = None, path: str | os.PathLike | None = None
    ) -> "Axes":
        """Draw a histogram for each of these names in `to_frame`, by default the first 12; to `path` if given."""
        return reports.histograms(self._draws, level, quantities, ax, path)

    def _tree(self, values: np.ndarray) -> PyTree:
        """From a first axis for the quantities."""
        leaves, structure = jax.tree.flatten(self._shapes)
        parts = np.split(values.copy(), np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(
            structure, [own.reshape(leaf.shape + own.shape[1:]) for own, leaf in zip(parts, leaves)]
        )

    def __repr__(self) -> str:
        count, resample = len(self._draws.runs.values), self._draws.scheme.name
        return f"EstimatorBootstrap(replicates={count}, failed={self.failed}, resample={resample!r})"

    def _repr_html_(self) -> str:
        return tables.as_html(self.to_frame().reset_index())


def bootstrap_estimator(
    estimator: Callable[..., Any],
    data: Any,
    replicates: int = 5000,
    resample: str | Callable[..., Any] = "pairs",
    key: Key = 0,
    *,
    size: int | None = None,
    rate: Any = None,
    progress: bool = False,
    audit: bool = True,
) -> EstimatorBootstrap:
    """Run `estimator(key, data)` on resampled data, in batches on every core, device and host.

    `data` is a pytree of arrays with a row for each observation; a DataFrame counts as a dict of its columns. The
    estimator is written in JAX, and returns a pytree of arrays. A `Result` of `minimize` counts as its `x`, or with
    `inner` as `(x, theta)`; `audit` then searches some replicates again with other keys.

    `resample` is "pairs" for independent rows; "block" for a series, in blocks of `size` rows (n^⅓); a function
    `(key, data) -> data`; or "subsample", of `size` rows (n^⅔). Use that where the objective jumps, since the others
    are then invalid. It needs the `rate`: errors shrink as n to the power of minus that. It is 1 for a threshold's
    place, 1/3 for maximum score and 1/2 for most else, and may be a pytree like the estimate.

    Replicate i depends on the key and i alone.
    """
    if not callable(estimator):
        raise ValueError(f"estimator must be a function (key, data), not {type(estimator).__name__}")
    replicates = check_count("replicates", replicates, 1, MOST_REPLICATES)
    check_flag("audit", audit)
    data, n = resamples.checked_data(data)
    scheme, stream = _scheme(resample, n, size, rate), host_stream(key)
    draw, owner = (resample, resample) if callable(resample) else (resamples.named(resample, n, scheme.size), None)
    of_samples = Estimator(estimator, draw, owner, data, stream)
    of_whole = of_samples if of_samples.takes_original else Estimator(estimator, None, None, data, stream)
    _check_shapes(of_whole.shapes, of_samples.shapes, replicates)
    scheme = scheme if rate is None else scheme._replace(rates=_rates(rate, of_whole.shapes))

    original = np.array([ORIGINAL])
    estimate = of_whole.run(original)
    if estimate.failed[0]:
        raise ValueError(
            "the estimator fails on the data themselves: a value is not finite, or its search found no finite loss; "
            "drop any missing rows, and try estimator(jax.random.key(0), data)"
        )
    runs = of_samples.run(np.arange(replicates), bar="bootstrap" if progress else None)
    if runs.failed.all():
        raise ValueError(
            f"all {replicates:,} replicates failed, though the data themselves did not; "
            "see whether the estimator needs more rows, distinct ones, or their order"
        )
    draws = Draws(of_whole.names, estimate.values[0], runs, scheme, of_whole.last_digits)
    if audit and runs.losses is not None:
        numbers, spreads = np.flatnonzero(~runs.failed)[:CHECKED], draws.at_full_size.std(0)
        found = audited(of_samples, numbers, runs.only(numbers), spreads, "audit" if progress else None)
        excess = audited(of_whole, original, estimate, spreads).worst_excess
        draws = dataclasses.replace(draws, audit=found, estimate_excess=excess)
    return EstimatorBootstrap(draws, of_whole.shapes)


def _scheme(resample: Any, n: int, size: int | None, rate: Any) -> Scheme:
    if not (callable(resample) or (isinstance(resample, str) and resample in ("pairs", "block", "subsample"))):
        raise ValueError(f'resample must be "pairs", "block", "subsample" or a function (key, data), not {resample!r}')
    name = "function" if callable(resample) else resample
    if name == "subsample" and rate is None:
        raise ValueError(
            "subsamples need the rate at which the error shrinks: rate=1 for a threshold's place, "
            "1/3 for maximum score, or 1/2 for a smooth estimator"
        )
    if name != "subsample" and rate is not None:
        raise ValueError('rate belongs to resample="subsample"; give that, or drop it')
    if size is None:
        return Scheme(name, n, min(round(n ** (1 / 3 if name == "block" else 2 / 3)), n // 2))
    if name not in ("block", "subsample"):
        raise ValueError('size belongs to resample="block" or "subsample"; give one of them, or drop it')
    if check_count("size", size) >= n:
        raise ValueError(f"size must be well below the {n:,} rows, not {size:,}")
    return Scheme(name, n, int(size))


def _check_shapes(whole: PyTree, sample: PyTree, replicates: int) -> None:
    shapes = [jax.tree.map(lambda leaf: leaf.shape, own) for own in (whole, sample)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"the estimate has shapes {shapes[0]} for the data, and {shapes[1]} for a resample; "
            "return nothing whose shape depends on the rows"
        )
    if (count := sum(leaf.size for leaf in jax.tree.leaves(whole))) * replicates > _MOST_NUMBERS:
        raise ValueError(
            f"{replicates:,} replicates of {count:,} numbers are too many to hold; return only what you need"
        )


def _rates(rate: Any, shapes: PyTree) -> np.ndarray:
    """One for each quantity."""

    def spread(own: Any, part: PyTree) -> list[np.ndarray]:
        return [np.broadcast_to(np.asarray(own, float), leaf.shape).ravel() for leaf in jax.tree.leaves(part)]

    try:
        rates = np.concatenate(jax.tree.leaves(jax.tree.map(spread, rate, shapes)))
    except (TypeError, ValueError):
        rates = np.zeros(0)
    if len(rates) != sum(leaf.size for leaf in jax.tree.leaves(shapes)) or not ((rates > 0) & (rates <= 2)).all():
        like = jax.tree.map(lambda _: 0.5, shapes)
        raise ValueError(
            f"rate must be a power above 0 and at most 2, not {rate!r}; for several, give them in the estimate's "
            f"structure, {like}, with a NumPy array in place of a number where an array's entries differ"
        )
    return rates
