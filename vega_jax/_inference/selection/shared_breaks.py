"""One score for several quantities that share their breaks. `xp` is `jax.numpy` or `numpy`."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from vega_jax._common.arrays import products

_UNCHANGED = 1.4  # the deviance of one bit: that a quantity does not change at a break


def together(
    xp: Any, scores: Float[Any, "quantities fits"], breaks: Int[Any, " fits"], place: Any, copies: Any
) -> Float[Any, " fits"]:
    """Of fits with ever more breaks. A quantity that does not change at some pays little for those.

    Each has been charged `place` for every break, and together they pay that `copies` times.
    """
    shares = xp.minimum.accumulate(scores - breaks * (place + _UNCHANGED), 1) + breaks * _UNCHANGED
    return shares.sum(0) + breaks * copies * place


def copies_among(xp: Any, residuals: Float[Any, "responses rows"]) -> Any:
    """1 for independent responses, and their number for copies of one."""
    lengths = xp.linalg.norm(residuals, axis=1, keepdims=True)
    units = residuals / xp.maximum(lengths, np.finfo(residuals.dtype).tiny)
    return xp.maximum((products(xp, units[:, None], units[None]) ** 2).sum() / len(units), 1)
