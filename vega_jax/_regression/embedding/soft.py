"""`soft_segment` as one traced function: from the user's rows to those of `partitions`, and back."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._common.contexts import usual_promotion, varying_like, with_auto_axes
from vega_jax._optimize import streams
from vega_jax._optimize.status import Status
from vega_jax._optimize.streams import Key, Stream
from vega_jax._regression import scale
from vega_jax._regression.cuts import default_min_size
from vega_jax._regression.embedding import partitions
from vega_jax._regression.embedding.partitions import Summed
from vega_jax._regression.embedding.running import Rows
from vega_jax._regression.given import Given, packed
from vega_jax._regression.model import Model


class _Sampler(NamedTuple):
    rows: Rows
    found: Summed
    positions: Int[Array, " n"]  # of those rows among the user's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class SoftSolution:
    """A distribution over partitions, from `soft_segment`. It is a pytree.

    Attributes:
        log_partition: ln of the sum of the partitions' weights, exp(-rss / temperature).
        break_probabilities: For each row, the probability that a new segment starts there. They sum to `segments` - 1.
        fitted: The weighted mean of the partitions' fits.
        status: A `Status`. Unless it is 0, the others are NaN.

    Example:
        >>> nile = vj.datasets.load_nile()
        >>> soft = vj.soft_segment(nile.year, nile.volume, 2, temperature=2 * 130.0**2, degree=0)
        >>> print(f"{soft.break_probabilities.sum():.2f}")
        1.00
    """

    log_partition: Float[Array, ""]
    break_probabilities: Float[Array, " n"]
    fitted: Float[Array, "n *channels"]
    status: Int[Array, ""]
    _sampler: _Sampler
    _degree: int = dataclasses.field(metadata={"static": True})

    @usual_promotion()
    def sample(self, key: Key) -> Int[Array, " breaks"]:
        """Draw one partition by its weight.

        Args:
            key: An integer or a JAX key. For more draws, `vmap` over keys.

        Returns:
            Its `break_indices`; -1 unless `status` is 0. A batch of solutions gives one of each.

        Example:
            >>> nile = vj.datasets.load_nile()
            >>> print(vj.soft_segment(nile.year, nile.volume, 2, temperature=10.0, degree=0).sample(0))
            [28]
        """
        return with_auto_axes(_drawn, self, streams.as_stream(key))

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"SoftSolution({', '.join(shown)})"


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def solve(model: Model, segments: int, min_size: int | None, given: Given, temperature: Array) -> SoftSolution:
    """The default `min_size` follows the number of real rows."""
    given, temperature = varying_like((given, temperature))
    x, all_y = given.columns.x, jnp.atleast_2d(given.columns.y)
    # y is left out, so that a batch which shares x shares the work on it too.
    own = packed(model, given._replace(columns=given.columns._replace(y=jnp.zeros_like(x))))
    y = all_y[:, own.rows[jnp.minimum(np.arange(len(x)), own.n - 1)]]
    own = own.failing(~(jnp.isfinite(y).all() & (temperature > 0) & (temperature < np.inf)), Status.NOT_FINITE)
    y, temperature = jnp.where(own.status == 0, y, 0), jnp.where(own.status == 0, temperature, 1)

    units = scale.find_scale(jnp, lax.stop_gradient(own.columns))
    x_unit = units.x_unit / 2 ** (len(x).bit_length() // 2)  # so that high powers of near and far x both fit in a float
    centres, ranges = lax.stop_gradient((y[:, :1], jnp.ptp(y, 1)))
    y_unit = scale.power_of_two(jnp, ranges.max())
    spare = [(0, partitions.rows_for(len(x)) - len(x))]
    rows = Rows(
        jnp.pad(own.columns.x / x_unit, spare, "edge"),
        jnp.pad((y - centres) / y_unit, [(0, 0), *spare], "edge"),
        jnp.pad(own.columns.weights / units.weight_unit, spare),
        jnp.asarray(1 if segments == 1 else min_size or default_min_size(jnp, own.n, model)),
    )
    warmth = temperature / y_unit / units.weight_unit / y_unit
    found = partitions.summed(rows, model.degree, segments, warmth)
    own = own.failing(~jnp.isfinite(found.total), Status.INFEASIBLE)
    total = jnp.where(own.status == 0, found.total, 0) * y_unit * units.weight_unit * y_unit  # `warmth` may underflow
    own = own.failing(~jnp.isfinite(total / temperature), Status.NOT_FINITE)
    status = own.failing(
        partitions.blur(found.total) > jnp.maximum(warmth, _usual_square(rows)), Status.IMPRECISE
    ).status

    has_x = jnp.isfinite(x)
    x = jnp.where(has_x, x, own.columns.x[0])
    nearest = jnp.maximum(jnp.searchsorted(own.columns.x, x, side="right") - 1, 0)
    polynomials = partitions.mean_polynomials(rows, model.degree, found)[:, nearest]
    fitted = scale.moved(jnp, model, polynomials, (x - own.columns.x[nearest]) / x_unit)[..., 0] * y_unit + centres
    chances = found.probabilities.sum(0)[jnp.cumsum(given.real) - 1] * given.real

    def if_solved(values: Any) -> Array:
        return jnp.where(status == 0, values, jnp.nan)

    return SoftSolution(
        log_partition=if_solved(-jnp.where(status == 0, total, 0) / temperature),
        break_probabilities=if_solved(chances),
        fitted=if_solved(jnp.where(has_x, fitted, jnp.nan)).reshape(given.columns.y.shape).T,
        status=status,
        _sampler=lax.stop_gradient(_Sampler(rows, found, own.rows)),
        _degree=model.degree,
    )


def _usual_square(rows: Rows) -> Float[Array, ""]:
    """The weighted square of a usual row's distance from the median, which a few gross values leave as it is."""
    y = jnp.where(rows.weights > 0, lax.stop_gradient(rows.y), jnp.nan)
    squares = rows.weights * ((y - jnp.nanmedian(y, 1, keepdims=True)) ** 2).sum(0)
    return jnp.nanmedian(jnp.where(squares > 0, squares, jnp.nan))


@jax.jit
def _drawn(solution: SoftSolution, stream: Stream) -> Int[Array, "*batch breaks"]:
    if solution.status.ndim:
        numbers = np.arange(len(solution.status))
        return jax.vmap(lambda own, number: _drawn(own, streams.fold(stream, number)))(solution, numbers)
    rows, found, positions = solution._sampler
    breaks = partitions.draw(streams.fold(stream, 0), rows, solution._degree, found)
    return jnp.where(solution.status == 0, positions[breaks], -1)
