"""Running medians, with the series mirrored at its ends."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from vega_jax._common.arrays import module_of

_MOST_UNROLLED = 9  # rows of a window, up to which it is sorted by exchanges


def running_median(values: Float[Any, " rows"], count: Int[Any, ""], width: int) -> Float[Any, " rows"]:
    """Of the first `count` values. A window wider than 9 rows is narrowed to that count, if need be."""
    xp = module_of(values)
    if xp is np:
        return scipy.ndimage.median_filter(values, min(width, count), mode="mirror")
    own = width if width <= _MOST_UNROLLED else xp.minimum(width, count)
    places = abs(xp.arange(len(values) + width - 1) - own // 2)
    mirrored = values[xp.maximum(xp.minimum(places, 2 * (count - 1) - places), 0)]
    window = [mirrored[shift : shift + len(values)] for shift in range(width)]
    if width > _MOST_UNROLLED:
        stacked = xp.where(np.arange(width)[:, None] < own, xp.stack(window), np.inf)
        at_most = sum(1 * (other <= stacked) for other in stacked)
        return xp.where(at_most > own // 2, stacked, np.inf).min(0)
    for last in range(width - 1, width // 2 - 1, -1):  # each pass carries the largest that is left to the end
        for i in range(last):
            lower = window[i] < window[i + 1]
            window[i : i + 2] = xp.where(lower, window[i], window[i + 1]), xp.where(lower, window[i + 1], window[i])
    return window[width // 2]
