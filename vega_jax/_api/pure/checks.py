"""What can be told of a traced call's options before its values are known."""

from typing import Any, NamedTuple

import numpy as np

from vega_jax._optimize.box.bounds import is_traced
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.model import Model


class Room(NamedTuple):
    """For segments, at best."""

    n: int
    shortest: int  # the least that `min_size` can turn out to be
    most: int

    def check(self, segments: int) -> None:
        if segments > self.most:
            raise ValueError(
                f"{self.n} rows hold at most {self.most} segments of min_size={self.shortest}, not {segments}; "
                "lower one of them"
            )


def room_for(model: Model, n: int, min_size: int | None, *masks: Any) -> Room:
    """The default `min_size` follows the number of real rows, and a mask that is traced may leave none."""
    fewest = 0 if is_traced(masks) else int(np.all([np.ones(n), *(own for own in masks if own is not None)], 0).sum())
    shortest = min_size or int(default_min_size(np, np.arange(fewest, n + 1), model).min())
    return Room(n, shortest, max(n // max(shortest, 1 if model.flat else model.degree + 1), 1))


def check_positive(name: str, number: Any) -> None:
    """An error unless it is one number that is traced or positive."""
    if np.shape(number) or not (is_traced(number) or (np.asarray(number).dtype.kind in "iuf" and 0 < number < np.inf)):
        raise ValueError(f"{name} must be one positive number, in the units of the loss, not {number!r}")
