"""`test_break`: a bootstrap test for one more break."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from vega_jax._api.bootstrap import check_resampling
from vega_jax._api.fit import with_defaults, x_and_y
from vega_jax._api.options import Options, checked
from vega_jax._common.checks import check_count
from vega_jax._inference import working
from vega_jax._inference.estimate import Estimate
from vega_jax._inference.noise import outliers
from vega_jax._inference.resampling import schemes
from vega_jax._inference.selection import break_statistic
from vega_jax._inference.selection.break_statistic import statistic
from vega_jax._regression import kernels
from vega_jax._regression.choice.thresholds import FAINT
from vega_jax._regression.model import FEW_SEGMENTS, LONG, Unchecked
from vega_jax._regression.settings import flat_fault
from vega_jax._series import labels
from vega_jax._series.columns import FILL_OR_REMOVE
from vega_jax._series.curve import Curve
from vega_jax._series.many.collection import EXTRAS
from vega_jax._series.task import Task, task_of
from vega_jax._solving import padding
from vega_jax._solving import replicates as resampled
from vega_jax._solving.best_curves import best_curves
from vega_jax._solving.uncapped import Uncapped


@dataclasses.dataclass(frozen=True)
class BreakTest:
    """The result of `test_break`.

    Attributes:
        statistic: How much one more break improves the fit.
        p_value: The share of replicates, counting the data as one, whose statistic is at least as large.
        segments: Those of the null hypothesis.
        replicates: How many were drawn.
        resample: The name of the scheme that drew them.

    Example:
        >>> flow = vj.datasets.load_nile().set_index("year").volume
        >>> vj.test_break(flow, degree=0, replicates=199).segments
        1
    """

    statistic: float
    p_value: float
    segments: int
    replicates: int
    resample: str

    def summary(self) -> str:
        """The test as text for a report.

        Returns:
            One sentence, with the hypotheses, the statistic and the p-value.

        Example:
            >>> flow = vj.datasets.load_nile().set_index("year").volume
            >>> print(vj.test_break(flow, degree=0, replicates=199).summary())
            Test of no break against at least one: statistic 57.37, p = 0.005 (199 shuffle replicates)
        """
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
    x: Any, y: Any = None, segments: int = 1, *, replicates: int = 999, resample: str = "auto", **options: Any
) -> BreakTest:
    """Test a number of segments against more, by resampling about the smaller model.

    The statistic is n ln(1 + G / RSS), where G is what one more break takes from the loss. Under "sieve" and "block" it
    is multiplied by (1 - r) / (1 + r), for the lag-1 correlation r. RSS, r and the resampled noise come from a fit with
    every break that stands out, so that further breaks do not pass for noise. With `subject`, each subject's residuals
    take a random sign; for another family than least squares, that makes it a score test.

    Args:
        x, y: As in `fit`.
        segments: Those of the null hypothesis; 1 means no break. Known `breaks` belong to it.
        replicates: How many series to draw under it. The least p-value is 1 / (replicates + 1).
        resample: As in `bootstrap`.
        **options: Those of `fit`.

    Returns:
        A `BreakTest`.

    Raises:
        ValueError: As `fit` does; or if the rows have no room for one more segment.
        TypeError: If an option is not one of `fit`'s.

    References:
        Andrews (1993), Econometrica 61, for testing a break at an unknown place.

    Example:
        >>> flow = vj.datasets.load_nile().set_index("year").volume
        >>> vj.test_break(flow, degree=0, replicates=199).p_value
        0.005
    """
    check_resampling(replicates, resample)
    if options.get("penalty") is not None:
        raise ValueError("test_break compares two numbers of segments, and takes no penalty; drop it")
    known = options.get("breaks")
    if check_count("segments", segments, 1, FEW_SEGMENTS - 1) == 1 and known is not None:
        segments += np.size(known)
    keywords = with_defaults(segments + 1, options)
    chosen = checked(keywords)
    progress = keywords["progress"]
    schemes.check(resample, chosen.settings)
    task = chosen.task_of_columns(Unchecked(*x_and_y(x, y), *(keywords[name] for name in EXTRAS)), keywords["season"])
    if task.others:
        raise ValueError("test_break takes one response, not several; test each column of y on its own")
    if segments <= len(task.known):
        raise ValueError(f"breaks has {len(task.known)} places, so segments must be more than that, not {segments}")
    if fault := flat_fault(task.model, segments):
        raise ValueError(fault)
    if dropped := task.series.dropped():
        warnings.warn(f"{dropped}; {FILL_OR_REMOVE}", stacklevel=2)
    if (spikes := outliers.spikes(task)).any():
        where = labels.listed(labels.places(task.series, task.series.x[spikes]))
        advice = "check them, and set them to NaN to avoid this warning"
        warnings.warn(f"left out isolated values far above their neighbours, at {where}; {advice}", stacklevel=2)
        task = chosen.task(task.series.only(~spikes))
    task = dataclasses.replace(task, fewest=segments)
    task, curves = _searched(task, chosen, progress)
    if task.series.structure.subjects and resample in ("auto", "subject") and not task.model.least_squares:
        settings = dataclasses.replace(chosen.settings, family="gaussian", tau=0.5, delta=None)
        chosen = dataclasses.replace(chosen, settings=settings)
        task, curves = _searched(working.about(task, curves[segments])[0], chosen, progress)
    return compare(task, curves, chosen, replicates, resample, progress)


def _searched(task: Task, options: Options, progress: bool) -> tuple[Task, dict[int, Curve]]:
    """The curves of the null, of one more segment, and of any number that the default rule may take for the truth."""
    segments = task.fewest
    selection = dataclasses.replace(options.selection, segments="auto", criterion="auto")
    seeks_more = not (selection.iid or task.known or task.model.flat or task.series.structure.subjects)
    if seeks_more:
        room = task_of(task.series, task.model, "auto", selection.at_first, task.min_size).most
        task = dataclasses.replace(task, most=max(room, task.most))
    compared = segments + (task.n > LONG)  # so that this number and the next are both searched in full
    while True:
        (found,) = best_curves([task], options.settings, options.stream, progress, lambda *_: compared)
        if not (wider := task.widened_for(found.curves[segments + 1])):
            break
        task = wider
    if not seeks_more:
        return task, found.curves
    return task, Uncapped(selection, options.settings, options.stream, progress).extended(task, found).curves


def compare(
    task: Task, curves: dict[int, Curve], options: Options, replicates: int, resample: str, progress: bool = False
) -> BreakTest:
    """The test of `task.fewest` segments, given the best curves."""
    segments = task.fewest
    piloted = break_statistic.pilot(task, options.selection, curves)
    task, curves = break_statistic.winsorised(task, {k: curves[k] for k in (segments, segments + 1, piloted)})
    null = curves[segments]
    pilot = Estimate(task, options.selection, curves[piloted])
    resampling = schemes.pick(resample, pilot)
    if Estimate(task, options.selection, null).perfect:
        return BreakTest(0.0, 1.0, segments, replicates, resampling.name)
    fuller = curves[max(piloted, segments + 1)]
    gain = null.loss - curves[segments + 1].loss
    correlation = break_statistic.correlation_about(task, fuller)
    observed = statistic(task, gain, fuller.loss, correlation, resampling.serial)

    scheme = resampled.scheme_for(resampling, pilot, null, for_test=True)
    plan = resampled.plan_for(
        pilot, options.settings, segments + 1, FAINT, for_test=True
    )  # under the null, a break is noise
    shared = resampled.population(pilot, null, options.settings, plan, scheme, options.stream)
    job = "bootstrap" if progress else None
    drawn = resampled.run(kernels.comparison, shared, range(replicates), job=job).astype(np.float64)
    fewer, more = padding.restored_loss(task, drawn[:, :2].T)
    exceeding = np.count_nonzero(~(statistic(task, fewer - more, more, drawn[:, 2], resampling.serial) < observed))
    return BreakTest(float(observed), float((1 + exceeding) / (1 + replicates)), segments, replicates, resampling.name)


test_break.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it from a user's imports
