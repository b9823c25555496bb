"""Whether an estimator's searches ended at their optima, as far as other keys can tell."""

import numpy as np
from jaxtyping import Float, Int

from vega_jax._inference.resampling.estimators import Runs
from vega_jax._inference.resampling.intervals import Audit
from vega_jax._solving.estimators.replicates import Estimator

CHECKED = 100  # replicates

_ATTEMPTS, _ROUNDS = 6, 4  # of searches; a round follows another that has found a further miss
_LAST_DIGITS, _SAME_LOSS = 32, 1e-6
_SAME_PLACE = 1e-3  # of the replicates' standard deviation. A least loss of 0 is all rounding, and tells nothing


def audited(
    estimator: Estimator,
    numbers: Int[np.ndarray, " runs"],
    own: Runs,
    spreads: Float[np.ndarray, " quantities"],
    bar: str | None = None,
) -> Audit:
    """How these runs compare with the best of several more on the same rows."""
    assert own.losses is not None
    rounding = max(_SAME_LOSS, _LAST_DIGITS * float(np.finfo(own.losses.dtype).eps))
    best = own.losses.copy()
    for attempts in 1 + np.arange(_ROUNDS * _ATTEMPTS).reshape(_ROUNDS, _ATTEMPTS):
        others = estimator.run(np.tile(numbers, _ATTEMPTS), attempts.repeat(len(numbers)), bar)
        assert others.losses is not None
        losses, values = others.losses.reshape(_ATTEMPTS, -1), others.values.reshape(_ATTEMPTS, *own.values.shape)
        is_elsewhere = (abs(values - own.values) > _SAME_PLACE * spreads).any(-1)
        is_better = is_elsewhere & (losses < own.losses - rounding * abs(own.losses))
        missed_before = best < own.losses
        best = np.minimum(best, np.where(is_better, losses, np.inf).min(0))
        if ((best < own.losses) == missed_before).all():
            break
    excess = (own.losses - best) / np.maximum(abs(best), np.finfo(best.dtype).tiny).astype(float)
    return Audit(len(numbers), float(np.mean(excess == 0)), float(excess.max()), exact=False)
