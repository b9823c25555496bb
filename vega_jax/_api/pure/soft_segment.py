"""`soft_segment`: the sum over all partitions, which a model can learn through."""

import functools

import jax.numpy as jnp
from jaxtyping import ArrayLike

from vega_jax._api.pure.checks import check_positive, room_for
from vega_jax._common.checks import check_count
from vega_jax._common.contexts import usual_promotion, with_auto_axes
from vega_jax._common.forks import refuse_if_forked
from vega_jax._regression.embedding import arguments, soft
from vega_jax._regression.embedding.soft import SoftSolution
from vega_jax._regression.given import Given
from vega_jax._regression.model import FEW_SEGMENTS, Model, Unchecked


@usual_promotion()
def soft_segment(
    x: ArrayLike,
    y: ArrayLike,
    segments: int,
    temperature: ArrayLike = 1.0,
    degree: int = 1,
    min_size: int | None = None,
    where: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
) -> SoftSolution:
    """Weigh every partition into so many segments by exp(-rss / temperature), so that breaks can be learned.

    The sum is exact, and smooth in y and the temperature, so `break_probabilities` have a gradient where `segment`'s
    breaks have none. Time grows with n², and a gradient's memory with n√n.

    Args:
        x: Sorted numbers, of shape (n,).
        y: Of shape (n,); or (n, channels), for channels that share their breaks and add their losses.
        segments: How many. It is static.
        temperature: In the units of the rss. For normal noise of variance σ², 2σ² makes the weights likelihoods. As it
            falls, the result becomes that of `segment`.
        degree, min_size, where, weights: As in `segment`.

    Returns:
        A `SoftSolution`. Bad values cannot raise under `jit`, so they set its `status`.

    Raises:
        ValueError: If a shape or a static option is wrong.

    Example:
        >>> nile = vj.datasets.load_nile()
        >>> soft = vj.soft_segment(nile.year, nile.volume, 2, temperature=2 * 130.0**2, degree=0)
        >>> print(nile.year[int(soft.break_probabilities.argmax())], f"{soft.break_probabilities.max():.2f}")
        1899 0.76
    """
    refuse_if_forked()
    model = Model(check_count("degree", degree, 0, 3))
    columns = arguments.checked_columns(Unchecked(x, y, weights, None, None), max(degree + 1, 2))
    given = Given(columns, arguments.real_rows(columns, where), None, None)
    min_size = None if min_size is None else check_count("min_size", min_size)
    segments = check_count("segments", segments, 1, FEW_SEGMENTS)
    room_for(model, len(given.real), min_size, weights, where).check(segments)
    check_positive("temperature", temperature)
    solve = functools.partial(soft.solve, model, segments, min_size)
    return with_auto_axes(solve, given, jnp.asarray(temperature, columns.y.dtype))
