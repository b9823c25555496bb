"""Seasons as sines and cosines of x, so that gaps do not shift them."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from vega_jax._common.checks import check_count

_MOST_PHASES = 31  # a cycle of up to this many steps gets a free effect at each
_HARMONICS = 6  # of a longer cycle
_MOST_HARMONICS = 25

MOST_WAVES = _MOST_PHASES - 1


class Wave(NamedTuple):
    """One column of a season."""

    period: float
    harmonic: int
    sine: bool

    def at(self, xp: Any, x: Float[Any, " n"]) -> Float[Any, " n"]:
        """The column. `xp` is `jax.numpy` or `numpy`."""
        return (xp.sin if self.sine else xp.cos)(2 * np.pi * self.harmonic * (x % self.period / self.period))


def periods(season: Any) -> tuple[float, ...]:
    """The `season` option as a tuple."""
    given = () if season is None else tuple(season) if isinstance(season, list | tuple | np.ndarray) else (season,)
    if not all(isinstance(p, numbers.Real) and not isinstance(p, bool) and 0 < float(p) < np.inf for p in given):
        raise ValueError(
            f"season must be a positive period or a list of them, such as 7 or [7, 365.25], not {season!r}; "
            'outside a traced function it may also be "auto"'
        )
    return tuple(dict.fromkeys(map(float, given)))


def harmonics(given: Any, seasons: int) -> tuple[int, ...]:
    """The option `harmonics`, as a number for each of so many seasons; none where it was not given."""
    if given is None:
        return ()
    each = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
    counts = tuple(check_count("harmonics", own, 1, _MOST_HARMONICS) for own in each)
    if len(counts) not in (1, seasons):
        raise ValueError(f"harmonics has {len(counts)} values; give one, or one for each period in season")
    return counts if len(counts) == seasons else counts * seasons


def waves(period: float, steps: float, harmonics: int | None = None) -> list[Wave]:
    """The columns of a cycle that is `steps` observations long."""
    return [Wave(period, 1 + i // 2, bool(i % 2)) for i in range(2 * harmonics if harmonics else count(np, steps))]


def count(xp: Any, steps: Any) -> Any:
    """How many those are."""
    return xp.where(steps < _MOST_PHASES + 0.5, xp.round(steps) - 1, 2 * _HARMONICS).astype(np.int32)
