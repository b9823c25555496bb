"""`test_break`: a bootstrap test for one more break."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vega_jax._api.bootstrap import check_resampling
from vega_jax._api.fit import with_defaults
from vega_jax._api.options import Options, checked
from vega_jax._common.checks import check_count
from vega_jax._inference import break_statistic, leftover, schemes
from vega_jax._inference.break_statistic import statistic
from vega_jax._regression import kernels
from vega_jax._regression.plan import FAINT
from vega_jax._regression.settings import MOST_SEGMENTS
from vega_jax._series.curve import Curve
from vega_jax._series.series import series_of
from vega_jax._series.task import Task, task_of
from vega_jax._solving import padding
from vega_jax._solving import replicates as resampled
from vega_jax._solving.best_curves import best_curves

_GROWTH = 3  # of the segments tried, while the last ones still pay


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
    """Test `segments` segments (1: no break) against more. Other keywords are those of `fit`.

    The statistic is n ln(1 + G / RSS), for G what one more break takes from the loss. Under "sieve" and "block" it
    is multiplied by (1 - r) / (1 + r). RSS, the lag-1 correlation r and the resampled noise come from a fit with
    every break that stands out, so that further breaks do not pass for noise.
    """
    check_resampling(replicates, resample)
    keywords = with_defaults(check_count("segments", segments) + 1, options)
    chosen, progress = checked(keywords), keywords["progress"]
    series = series_of(x, y, keywords["weights"], keywords["covariates"], keywords["fixed_covariates"])
    task = dataclasses.replace(chosen.seasonal_task(series, keywords["season"]), fewest=segments)
    if dropped := series.dropped():
        warnings.warn(dropped, stacklevel=2)
    most = task.most if chosen.selection.iid else chosen.selection.max_segments
    may_grow = task.model.separable and not chosen.selection.iid and "max_segments" not in options
    while True:
        room = task_of(task.series, task.model, "auto", most, task.min_size).most
        task = dataclasses.replace(task, most=max(room, task.most))
        curves = best_curves([task], chosen.settings, chosen.stream, progress, lambda *_: segments)[0].curves
        if not (may_grow and room == most < MOST_SEGMENTS and break_statistic.wants_more(task, curves)):
            return compare(task, curves, chosen, replicates, resample, progress)
        most = min(_GROWTH * most, MOST_SEGMENTS)


def compare(
    task: Task, curves: dict[int, Curve], options: Options, replicates: int, resample: str, progress: bool = False
) -> BreakTest:
    """The test of `task.fewest` segments, given the best curves."""
    segments, series = task.fewest, task.series
    null, pilot = curves[segments], break_statistic.pilot(task, options.selection, curves)
    resampling = schemes.pick(resample, pilot)
    if null.rss <= task.least_rss:
        return BreakTest(0.0, 1.0, segments, replicates, resampling.name)
    left = leftover.of_curve(series, curves[max(pilot.curve.segments, segments + 1)])
    correlation = left.values[1:] @ left.values[:-1] / max(left.rss, task.least_rss)
    observed = statistic(task, null.rss - curves[segments + 1].rss, left.rss, correlation, resampling.serial)

    scheme = schemes.build(resampling, pilot, padding.rows_for(task.n, replicates=True), for_test=True)
    plan = resampled.plan_for(pilot, options.settings, segments + 1, FAINT)  # under the null, a break is noise
    shared = resampled.population(pilot, null.fitted(series), options.settings, plan, scheme, options.stream)
    job = "bootstrap" if progress else None
    drawn = resampled.run(kernels.comparison, shared, range(replicates), job=job).astype(np.float64)
    fewer, more = series.scale.restore_rss(drawn[:, :2].T)
    exceeding = np.count_nonzero(~(statistic(task, fewer - more, more, drawn[:, 2], resampling.serial) < observed))
    return BreakTest(float(observed), float((1 + exceeding) / (1 + replicates)), segments, replicates, resampling.name)


test_break.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it from a user's imports
