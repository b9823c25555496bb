"""The options for choosing the number of segments, and the named criteria."""

import dataclasses
import math
import numbers

import numpy as np

from vega_jax._common.checks import check_choice, check_count
from vega_jax._inference import working
from vega_jax._inference.noise import noise
from vega_jax._inference.noise.noise import Noise
from vega_jax._inference.selection import joinpoint
from vega_jax._partition.problem import MOST_SEGMENTS
from vega_jax._regression.model import FEW_SEGMENTS
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

USUAL_MOST = 10  # segments that a criterion compares


@dataclasses.dataclass(frozen=True)
class Selection:
    """The options that say how many segments there are, or how to judge that."""

    segments: int | str
    max_segments: int | None
    criterion: str
    errors: str
    penalty: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.segments, str):
            check_count("segments", self.segments, 1, MOST_SEGMENTS)
        elif self.segments != "auto":
            raise ValueError(f'segments must be a whole number or "auto", not {self.segments!r}')
        if self.max_segments is not None:
            check_count("max_segments", self.max_segments, 1, MOST_SEGMENTS)
        if self.criterion != "wbic":  # which is `joinpoint`'s alone
            check_choice("criterion", self.criterion, ("auto", "bic", "mdl", "lwz", "aic"))
        check_choice("errors", self.errors, ("auto", "iid"))
        if self.penalty is not None:
            self._check_penalty()
        elif self.automatic and self.most > FEW_SEGMENTS:
            raise ValueError(
                f"max_segments is {self.most:,}, and a criterion's limit is {FEW_SEGMENTS}; for more, give penalty"
            )

    def _check_penalty(self) -> None:
        penalty = self.penalty
        if isinstance(penalty, bool) or not isinstance(penalty, numbers.Real) or not 0 < float(penalty) < np.inf:
            raise ValueError(f"penalty must be a positive number, in the units of the loss, not {penalty!r}")
        if not self.automatic or self.criterion != "auto":
            raise ValueError("penalty chooses the number of segments; drop it, or drop segments, breaks and criterion")

    @property
    def most(self) -> int:
        """The segments that may be chosen."""
        return self.max_segments or (USUAL_MOST if self.penalty is None else MOST_SEGMENTS)

    @property
    def automatic(self) -> bool:
        return self.segments == "auto"

    @property
    def iid(self) -> bool:
        return self.errors == "iid"

    @property
    def rule(self) -> str:
        """The criterion in force. "auto" is BIC in the paper's analysis, and where there is nothing to choose."""
        if self.penalty is not None:
            return "penalty"
        return "bic" if self.criterion == "auto" and (self.iid or not self.automatic) else self.criterion


def scores_of(task: Task, selection: Selection, curves: dict[int, Curve]) -> dict[int, float]:
    """A named criterion for each number of segments; the lowest wins."""
    if selection.rule == "wbic":
        return {k: joinpoint.wbic(task, curve) for k, curve in curves.items()}
    if task.model.has_scales:
        return {k: float(own.loss) + task.excess + _penalty(selection.rule, task, own, 0) for k, own in curves.items()}
    task, resids = working.residuals_of_each(task, curves)

    def scores(noises: dict[int, Noise]) -> dict[int, float]:
        return {k: noises[k].deviance + _penalty(selection.rule, task, curves[k], noises[k].parameters) for k in curves}

    if selection.iid or any(resid.rss <= task.negligible_loss for resid in resids.values()):
        return scores({k: noise.plain(task, resid) for k, resid in resids.items()})
    return scores(noise.about_each(task, resids, lambda noises: lowest(scores(noises))))


def lowest(scores: dict[int, float]) -> int:
    """The number of segments that wins."""
    return min(scores, key=scores.__getitem__)


def _penalty(criterion: str, task: Task, curve: Curve, noise_parameters: int) -> float:
    n, model = task.n, task.model
    breaks = curve.segments - 1
    count = curve.parameters - len(task.known) + 1 + noise_parameters
    if criterion == "aic":
        return 2.0 * count
    if criterion == "lwz":
        return n * math.log(n / max(n - count + 1, 1)) + (count - 1) * 0.299 * math.log(n) ** 2.1
    if criterion == "mdl":
        own = model.added_coefficients
        shared = count - breaks - own * curve.segments
        lengths = np.diff(curve.bounds(task.series))
        return 2 * math.log(curve.segments) + (2 * breaks + shared) * math.log(n) + own * float(np.log(lengths).sum())
    return count * math.log(n)
