"""`partition`: the best breaks under a loss of segments that the user writes."""

import functools
import numbers
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from vega_jax._common.checks import check_count
from vega_jax._common.contexts import advice_on_closures, usual_promotion, with_auto_axes
from vega_jax._common.forks import refuse_if_forked
from vega_jax._partition.problem import MOST_SEGMENTS
from vega_jax._regression import own_cost
from vega_jax._regression.own_cost import Partitioned, Sizes


@usual_promotion()
def partition(
    cost: Callable[..., ArrayLike],
    n: int,
    segments: int | None = None,
    penalty: ArrayLike | None = None,
    max_segments: int | None = None,
    min_size: int = 1,
    args: tuple[Any, ...] = (),
) -> Partitioned:
    """Cut n rows into the segments whose costs have the least sum. Pure, for `jit`, `vmap` and `grad`.

    Args:
        cost: `cost(start, stop, *args)`, in JAX: the loss of rows `start` to `stop` - 1, for two traced integers.
            Infinity forbids a segment.
        n: The number of rows.
        segments: How many there are. Give this or `penalty`.
        penalty: What each break adds to the sum. It may be traced.
        max_segments: With `penalty`, the most segments. By default, as many as fit, up to 100,000.
        min_size: The fewest rows in a segment.
        args: Arrays, or pytrees of them, for `cost`.

    Returns:
        `break_indices`, the rows left of each break, padded with n; `n_segments`; `loss`, the sum with no penalty,
        which is differentiable in `args`; and a `status`. Up to 2048 rows the answer is exact.

    Raises:
        ValueError: Unless just one of `segments` and `penalty` is given, or if a size is not valid.

    References:
        Killick, Fearnhead and Eckley (2012), Journal of the American Statistical Association 107, for the pruning.

    Example:
        >>> def squares(start, stop, sums):  # about the segment's mean, less a constant
        ...     return -((sums[stop] - sums[start]) ** 2) / (stop - start)
        >>> sums = jnp.cumsum(jnp.array([0.0, 1, 1, 1, 5, 5]))
        >>> print(vj.partition(squares, 5, segments=2, args=(sums,)).break_indices)
        [3]
    """
    refuse_if_forked()
    if not callable(cost):
        raise ValueError(f"cost must be a function of (start, stop, *args), not {type(cost).__name__}")
    if not isinstance(args, tuple):
        raise ValueError(f"args must be a tuple, not {type(args).__name__}; write args=(values,)")
    n, min_size = check_count("n", n, 1, 2**30), check_count("min_size", min_size)
    if (segments is None) == (penalty is None):
        raise ValueError("give either segments, for so many, or penalty, to choose how many")
    if penalty is None:
        most = check_count("segments", segments, 1, MOST_SEGMENTS)
        if max_segments is not None:
            raise ValueError("max_segments limits what a penalty chooses; with segments, drop it")
    else:
        _check_penalty(penalty)
        most = max(min(n // min_size, MOST_SEGMENTS), 1)
        most = most if max_segments is None else check_count("max_segments", max_segments, 1, MOST_SEGMENTS)
    if (fewest := most if penalty is None else 1) * min_size > n:
        raise ValueError(f"{n} rows hold at most {n // min_size} segments of min_size={min_size}, not {fewest}")
    static = cost if _can_hash(cost) else functools.partial(cost)
    with advice_on_closures():
        return with_auto_axes(functools.partial(own_cost.solve, static, Sizes(n, min_size, most)), penalty, args)


def _check_penalty(penalty: Any) -> None:
    if isinstance(penalty, jax.Array | np.ndarray) and penalty.ndim:
        raise ValueError(f"penalty must be one number, not of shape {penalty.shape}; use jax.vmap for several")
    if not isinstance(penalty, jax.Array | np.ndarray) and not (
        isinstance(penalty, numbers.Real) and 0 <= float(penalty) < np.inf
    ):
        raise ValueError(f"penalty must be a finite number of 0 or more, not {penalty!r}")


def _can_hash(cost: Hashable) -> bool:
    """One that can keeps its compiled program from call to call."""
    try:
        hash(cost)
    except TypeError:
        return False
    return True
