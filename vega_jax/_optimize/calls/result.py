"""What `minimize` returns: a named tuple of eight fields, with attributes for what only some calls give."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int, PyTree

from vega_jax._optimize.base import State

_EXTRAS = ("aux", "standard_error")


class _Fields(NamedTuple):
    x: PyTree
    fun: Float[Array, ""]
    theta: Any
    nit: Int[Array, ""]
    nfev: Int[Array, ""]
    status: Int[Array, ""]
    history: Float[Array, " generations"]
    state: State


class Result(_Fields):
    """What `minimize` found: a named tuple, and a pytree. Counts are of this call, even where it continued a run.

    Attributes:
        x: The best point, shaped like the bounds. Its gradient is 0 unless `gradient="implicit"`.
        fun: The loss there. With `noisy`, the mean of new draws.
        theta: `inner` at x, or None.
        nit: The generations that ran.
        nfev: The evaluations that were made.
        status: A `Status`.
        history: The best loss after each generation; constant after a stop.
        state: A `State`, to pass to `minimize` to go on.
        aux: With `has_aux`, the second thing that `fun` returns at x.
        standard_error: With `noisy`, that of `fun`.

    Example:
        >>> result = vj.minimize(jnp.square, -1, 1, algorithm=vj.Vega(), max_generations=10)
        >>> print(result.nit, result.history.shape)
        10 (10,)
    """

    aux: Any = None
    standard_error: Float[Array, ""] | None = None

    @property
    def success(self) -> Array:
        """Whether a point with a finite loss was found."""
        return self.status >= 0

    def _replace(self, **changes: Any) -> "Result":  # type: ignore[misc]
        extras = [changes.pop(name, getattr(self, name)) for name in _EXTRAS]
        return _unflatten(None, [*_Fields(*self)._replace(**changes), *extras])


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], None]:
    return [(jax.tree_util.GetAttrKey(name), getattr(result, name)) for name in (*result._fields, *_EXTRAS)], None


def _unflatten(_: None, children: Any) -> Result:
    *fields, aux, standard_error = children
    result = Result(*fields)
    result.aux, result.standard_error = aux, standard_error
    return result


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)
