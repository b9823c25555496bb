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
    """The result of `bootstrap_estimator`. What it gives has the estimate's structure, with float64 arrays as leaves.

    Example:
        >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
        >>> print(boot.estimate, boot.failed)
        24.5 0
    """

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
        """Percentile intervals; or for subsamples, symmetric ones about the estimate.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            The estimate's structure, with a last axis for the two ends.

        Raises:
            ValueError: If `level` is not between 0 and 1.

        Example:
            >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
            >>> boot.interval(0.9).round()
            array([21., 28.])
        """
        return self._tree(self._draws.intervals(level))

    def standard_error(self) -> PyTree:
        """The replicates' standard deviation. That of subsamples is scaled to all the rows.

        Returns:
            The estimate's structure.

        Example:
            >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
            >>> print(boot.standard_error().round())
            2.0
        """
        return self._tree(self._draws.standard_errors())

    def summary(self, level: float = 0.95) -> str:
        """The estimate with its intervals, as text for a report.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            How it was resampled and audited, a line for each quantity, and any warnings.

        Example:
            >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
            >>> print(boot.summary().splitlines()[0])
            1,000 replicates: the 50 rows, drawn with replacement. 0 failed.
        """
        return reports.summary(self._draws, level)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The intervals as a table.

        Args:
            level: The share that an interval should cover, between 0 and 1.

        Returns:
            A row for each quantity, with its `estimate`, `std_error`, `low` and `high`.

        Example:
            >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
            >>> boot.to_frame().round().to_numpy()
            array([[24.,  2., 20., 29.]])
        """
        return reports.frame(self._draws, level)

    def plot(
        self, quantities: Any = None, *, level: float = 0.95, ax: Any = None, path: str | os.PathLike | None = None
    ) -> "Axes":
        """Draw a histogram of each quantity's replicates, with its interval.

        Args:
            quantities: Their names, as in `to_frame`. By default, the first 12.
            level: The share that an interval should cover, between 0 and 1.
            ax: Matplotlib axes, one for each quantity. By default, a new figure.
            path: A file to save the figure to.

        Returns:
            The first axes.

        Raises:
            ValueError: If a name is no quantity's.
            ImportError: Without matplotlib, which the `plot` extra installs.

        Example:
            >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
            >>> ax = boot.plot(path="replicates.png")
        """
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
    """Run an estimator of your own on resampled data, in batches on every core, device and host.

    Args:
        estimator: `estimator(key, data)`, written in JAX, which returns a pytree of arrays. A `Result` of `minimize`
            counts as its `x`, or with `inner` as `(x, theta)`.
        data: A pytree of arrays with a row for each observation. A DataFrame counts as a dict of its columns.
        replicates: How many resamples.
        resample: "pairs" for independent rows; "block" for a series; a function `(key, data) -> data`; or "subsample",
            where the objective jumps and the others are not valid.
        key: An integer or a JAX key. Replicate i depends on it and on i alone.
        size: The rows in a block, by default n^⅓; or in a subsample, by default n^⅔.
        rate: For subsamples: errors shrink as n to the power of minus this. It is 1 for a threshold's place, 1/3 for
            maximum score and 1/2 for most else, and may be a pytree like the estimate.
        progress: Show a bar on standard error.
        audit: If the estimator returns a `Result`, search some replicates again with other keys.

    Returns:
        An `EstimatorBootstrap`.

    Raises:
        ValueError: If the arrays differ in length, subsamples lack their `rate`, or the estimator fails on the data.

    References:
        Politis, Romano and Wolf (1999), "Subsampling".

    Example:
        >>> boot = vj.bootstrap_estimator(lambda key, y: y.mean(), np.arange(50.0), 1000)
        >>> boot.interval().round()
        array([20., 29.])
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
