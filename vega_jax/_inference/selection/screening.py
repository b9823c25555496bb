"""A quick, generous segmentation on the host, which tells whether a search for many breaks is worth its compiling.

In windows that double in width, a break is taken where it gains enough and the window holds none yet: the narrowest
over a threshold (Baranowski, Chen and Fryzlewicz, 2019).
"""

import numpy as np
from jaxtyping import Float, Int

from vega_jax._series.columns import Vector

_NARROWEST = 8  # rows


def breaks(values: Vector, sloped: bool, thresholds: Vector) -> list[Int[np.ndarray, " breaks"]]:
    """Those of levels or lines in the order of the rows, for each least fall in the sum of squares."""
    n, width = len(values), _NARROWEST
    taken = np.zeros((len(thresholds), n + 1), bool)
    while width <= n:
        starts = np.minimum(np.arange(0, n - width // 2, width // 2), n - width)
        windows = np.lib.stride_tricks.sliding_window_view(values, width)[starts]
        left, right = _explained(windows, sloped), _explained(windows[:, ::-1], sloped)
        gains = left[:, :-1] + right[:, -2::-1] - left[:, -1:]
        rows = gains.argmax(1) + 1
        central = (rows > width // 4) & (rows <= 3 * width // 4)  # or else a neighbouring window sees it better
        before = np.cumsum(taken, 1)
        empty = before[:, starts + width - 1] == before[:, starts]
        which, window = np.nonzero(empty & central & (gains.max(1) > thresholds[:, None]))
        taken[which, (starts + rows)[window]] = True
        width *= 2
    return [np.flatnonzero(own) for own in taken]


def _explained(windows: Float[np.ndarray, "windows width"], sloped: bool) -> Float[np.ndarray, "windows width"]:
    """The squares that a level or a line explains of the rows up to each."""
    count = np.arange(1.0, windows.shape[1] + 1)
    sums = np.cumsum(windows, 1)
    if not sloped:
        return sums**2 / count
    moments = np.cumsum(windows * count, 1) - sums * (count + 1) / 2
    return sums**2 / count + moments**2 / np.maximum(count * (count**2 - 1) / 12, 0.5)
