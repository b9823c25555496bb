"""What `minimize` returns: a named tuple of eight fields, with attributes for what only some calls give."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float, Int, PyTree

from vega_jax._optimize.base import State

_EXTRAS = ("aux", "standard_error")


class _Fields(NamedTuple):
    x: PyTree  # shaped like the bounds; its gradient is 0 unless gradient="implicit"
    fun: Float[Array, ""]
    theta: Any  # `inner` at x, or None
    nit: Int[Array, ""]
    nfev: Int[Array, ""]
    status: Int[Array, ""]  # a `Status`
    history: Float[Array, " generations"]  # the best loss after each generation; constant after a stop
    state: State  # pass it as `state=` to go on


class Result(_Fields):
    """What `minimize` found. `nit`, `nfev` and `history` are this call's, even where it continued a run."""

    aux: Any = None  # with `has_aux`, the second thing that `fun` returns at x
    standard_error: Float[Array, ""] | None = None  # with `noisy`, that of `fun`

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
