"""`test_break`: a bootstrap test for one more break."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vega_jax._api.bootstrap import check_resampling
from vega_jax._api.fit import with_defaults
from vega_jax._api.options import Options, checked
from vega_jax._common.checks import check_count
from vega_jax._inference import schemes
from vega_jax._inference.estimate import Estimate
from vega_jax._regression import kernels, waves
from vega_jax._series.curve import Curve
from vega_jax._series.series import series_of
from vega_jax._solving import padding
from vega_jax._solving import replicates as resampled
from vega_jax._solving.best_curves import best_curves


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
    keywords = with_defaults(check_count("segments", segments) + 1, options)
    chosen, periods = checked(keywords), waves.periods(keywords["season"])
    series = series_of(x, y, keywords["weights"], keywords["covariates"], keywords["fixed_covariates"], periods)
    task = dataclasses.replace(chosen.task(series), fewest=segments)
    if dropped := series.dropped():
        warnings.warn(dropped, stacklevel=2)
    (curves,) = best_curves([task], chosen.settings, chosen.stream, keywords["progress"])
    null = Estimate(task, chosen.selection, curves[segments])
    return compare(null, curves[segments + 1], chosen, replicates, resample, keywords["progress"])


def compare(
    null: Estimate, larger: Curve, options: Options, replicates: int, resample: str, progress: bool = False
) -> BreakTest:
    """The test, given both fits."""
    task, series, segments = null.task, null.series, null.curve.segments
    resampling = schemes.pick(resample, null)
    if null.perfect:
        return BreakTest(0.0, 1.0, segments, replicates, resampling.name)

    def statistic(fewer: Any, more: Any, correlation: Any) -> Any:
        ratio = task.n * np.log(np.maximum(fewer / np.maximum(more, task.least_rss), 1))
        return ratio * (1 - correlation) / (1 + correlation) if resampling.serial else ratio

    residuals = larger.residuals(series) * np.sqrt(series.weights)
    observed = statistic(null.curve.rss, larger.rss, residuals[1:] @ residuals[:-1] / max(larger.rss, task.least_rss))
    scheme = schemes.build(resampling, null, padding.rows_for(task.n), for_test=True)
    shared = resampled.population(null, options.settings, segments + 1, scheme, options.stream)
    drawn = resampled.run(kernels.comparison, shared, replicates, progress)
    fewer, more = series.scale.restore_rss(drawn[:, :2].T.astype(np.float64))
    exceeding = np.count_nonzero(~(statistic(fewer, more, drawn[:, 2]) < observed))
    return BreakTest(float(observed), float((1 + exceeding) / (1 + replicates)), segments, replicates, resampling.name)


test_break.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it from a user's imports
