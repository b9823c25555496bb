"""The options for choosing the number of segments, and the named criteria."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from vega_jax._common.checks import check_choice, check_count
from vega_jax._inference.noise import host
from vega_jax._inference.selection import joinpoint
from vega_jax._inference.selection.candidates import Compared
from vega_jax._partition.problem import MOST_SEGMENTS
from vega_jax._regression.model import FEW_SEGMENTS
from vega_jax._series.curve import Curve
from vega_jax._series.task import Task

USUAL_MOST = 10  # segments that a criterion compares at first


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

    def _check_penalty(self) -> None:
        penalty = self.penalty
        if isinstance(penalty, bool) or not isinstance(penalty, numbers.Real) or not 0 < float(penalty) < np.inf:
            raise ValueError(f"penalty must be a positive number, in the units of the loss, not {penalty!r}")
        if not self.automatic or self.criterion != "auto":
            raise ValueError("penalty chooses the number of segments; drop it, or drop segments, breaks and criterion")

    @property
    def most(self) -> int:
        """The segments that may be chosen."""
        return self.max_segments or MOST_SEGMENTS

    @property
    def at_first(self) -> int:
        """The segments that are searched for, until more turn out to be needed."""
        return self.most if self.penalty is not None or self.most <= FEW_SEGMENTS else USUAL_MOST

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


def of_losses(task: Task, selection: Selection, curves: dict[int, Curve]) -> dict[int, float]:
    """Joinpoint's criterion, or a named one where the loss is -2 ln L itself."""
    if selection.rule == "wbic":
        return {k: joinpoint.wbic(task, curve) for k, curve in curves.items()}
    return {
        k: float(own.loss) + task.excess + _penalty(selection.rule, task, own.breaks, own.parameters)
        for k, own in curves.items()
    }


def of_residuals(selection: Selection, found: Compared) -> list[float]:
    """A named criterion for each fit; the lowest wins."""
    task, resids, generous, _, _ = found
    negligible_loss = task.negligible_loss if task.noise_sizes is None else found.negligible_loss
    if selection.iid or any(own.rss <= negligible_loss for own in resids):
        deviances = [host.plain_deviance(max(own.rss, negligible_loss), task.n) for own in resids]
        counts = [0] * len(resids)
    else:
        shape = host.shape_beside(task, resids[generous], negligible_loss)
        deviances, counts = map(list, host.about_each(task.series, resids, negligible_loss, shape, None)[:2])
    return [
        float(deviance + _penalty(selection.rule, task, own.breaks, own.parameters + count))
        for own, deviance, count in zip(resids, deviances, counts)
    ]


def penalties(criterion: str, task: Task, starts: Bool[Any, "fits rows"]) -> Any:
    """For the fits of a traced series, whose segments start at these rows and the first."""
    xp, row = task.xp, np.arange(starts.shape[1])
    breaks = starts.sum(1)

    def of_lengths() -> Any:
        latest = xp.maximum.accumulate(xp.where(starts, row, 0), 1)
        lengths = xp.where(starts[:, 1:] | (row[1:] == task.n), row[1:] - latest[:, :-1], 1)
        return xp.log(lengths).sum(1)

    return _formula(criterion, task, breaks, task.model.free_coefficients(breaks + 1) + breaks, of_lengths)


def _penalty(criterion: str, task: Task, breaks: Int[np.ndarray, " breaks"], parameters: int) -> float:
    return float(_formula(criterion, task, len(breaks), parameters, np.log(np.diff([0, *breaks, task.n])).sum))


def _formula(criterion: str, task: Task, breaks: Any, parameters: Any, of_lengths: Callable[[], Any]) -> Any:
    """`of_lengths` gives the sum of the logs of the segments' lengths."""
    xp, n, segments = task.xp, task.n, breaks + 1
    count = parameters - len(task.known) + 1
    if criterion == "aic":
        return 2.0 * count
    if criterion == "lwz":
        return n * xp.log(n / xp.maximum(n - count + 1, 1)) + (count - 1) * 0.299 * xp.log(n) ** 2.1
    if criterion == "mdl":
        own = task.model.added_coefficients
        shared = count - breaks - own * segments
        return 2 * xp.log(segments) + (2 * breaks + shared) * xp.log(n) + own * of_lengths()
    return count * xp.log(n)
