"""Which breaks a summary lists, where there are too many for all."""

import numpy as np
from jaxtyping import Int

from vega_jax._inference.estimate import Estimate

MOST_LISTED = 20
_LARGEST = 10


def is_abridged(estimate: Estimate) -> bool:
    return estimate.curve.segments - 1 - len(estimate.task.known) > MOST_LISTED


def breaks(estimate: Estimate) -> Int[np.ndarray, " listed"]:
    """All of them; or those that were given, and those that explain most. They count from 0."""
    if not is_abridged(estimate):
        return np.arange(estimate.curve.segments - 1)
    explained = np.array([own.explained for own in estimate.evidence])
    return np.union1d(np.argsort(-explained, kind="stable")[:_LARGEST], np.flatnonzero(estimate.is_known))


def segments(estimate: Estimate) -> Int[np.ndarray, " listed"]:
    """Those beside the breaks that are listed."""
    listed = breaks(estimate)
    return np.union1d(listed, listed + 1) if len(listed) else np.zeros(1, int)
