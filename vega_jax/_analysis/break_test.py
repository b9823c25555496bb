"""`test_break`: a bootstrap test for one more break."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vega_jax._analysis import curve, schemes, searches
from vega_jax._analysis.bootstrap import check_resampling, run_replicates
from vega_jax._analysis.fitting import options_of
from vega_jax._analysis.result import Fit
from vega_jax._analysis.series import series_of
from vega_jax._analysis.task import Task
from vega_jax._optimize.base import check_count
from vega_jax._regression import kernels, waves


@dataclasses.dataclass(frozen=True)
class BreakTest:
    """A test of `segments` segments against one more."""

    statistic: float
    p_value: float
    segments: int
    replicates: int
    resample: str

    def summary(self) -> str:
        """The test in a sentence."""
        null = (
            "no break against at least one"
            if self.segments == 1
            else f"{self.segments} segments against {self.segments + 1}"
        )
        return (
            f"Test of {null}: statistic {self.statistic:.4g}, p = {self.p_value:.3g} "
            f"({self.replicates} {self.resample} replicates)"
        )


def test_break(
    x: Any, y: Any, segments: int = 1, *, replicates: int = 999, resample: str = "auto", **options: Any
) -> BreakTest:
    """Test `segments` segments (1: no break) against one more. Other keywords are those of `fit`.

    The statistic is n ln(RSS / RSS with one more), times (1 - r) / (1 + r) under "sieve" and "block", for r the
    lag-1 correlation of the larger model's residuals. Its null distribution is resampled from the smaller model.
    """
    check_resampling(replicates, resample)
    checked, given = options_of(check_count("segments", segments) + 1, **options)
    series = series_of(
        x, y, given["weights"], given["covariates"], given["fixed_covariates"], waves.periods(given["season"])
    )
    task = Task(series, checked)
    if dropped := series.dropped():
        warnings.warn(dropped, stacklevel=2)
    task.fewest = segments
    curves = searches.best_curves([task], given["progress"])[0]
    return compare(Fit(task, curves[segments], None), curves[segments + 1], replicates, resample, given["progress"])


def compare(null: Fit, larger: curve.Curve, replicates: int, resample: str, progress: bool = False) -> BreakTest:
    """The test, given both fits."""
    task, segments = null._task, null.n_segments
    name, _ = schemes.pick(resample, null)
    if null.rss <= task.least_rss:
        return BreakTest(0.0, 1.0, segments, replicates, name)

    def statistic(fewer: Any, more: Any, correlation: Any) -> Any:
        ratio = task.n * np.log(np.maximum(fewer / np.maximum(more, task.least_rss), 1))
        return ratio * (1 - correlation) / (1 + correlation) if name in ("sieve", "block") else ratio

    residuals = curve.residuals(task, larger) * np.sqrt(task.series.weights)
    observed = statistic(null.rss, larger.rss, residuals[1:] @ residuals[:-1] / max(larger.rss, task.least_rss))
    scheme = schemes.build(name, null, for_test=True)
    drawn = run_replicates(kernels.comparison, null, segments + 1, scheme, task.options.stream, replicates, progress)
    fewer, more = task.scale.restore_rss(drawn[:, :2].T.astype(np.float64))
    exceeding = np.count_nonzero(~(statistic(fewer, more, drawn[:, 2]) < observed))
    return BreakTest(float(observed), float((1 + exceeding) / (1 + replicates)), segments, replicates, name)


test_break.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it from a user's imports
