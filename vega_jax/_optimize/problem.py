"""A user's objective and bounds, seen as a landscape on the unit cube."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from vega_jax._optimize.operators import Losses, Points

Places = Float[Array, "size genes"]  # points in the user's units, which resolve finer than the cube near 0

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_arrays(tree: Any) -> PyTree:
    """A pytree of arrays, in which a list or tuple of plain numbers is one array."""

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list | tuple) and all(np.isscalar(item) or is_numbers(item) for item in node)

    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf), tree, is_leaf=is_numbers
    )


def checked_bounds(lower: Any, upper: Any) -> tuple[PyTree, PyTree]:
    """Bounds with equal structure and shapes, or an error that says what is wrong with them."""
    (paths, structure), (highs, other) = (
        jax.tree.flatten_with_path(as_arrays(lower)),
        jax.tree.flatten(as_arrays(upper)),
    )
    if structure != other:  # type: ignore[operator]
        raise ValueError(f"lower and upper must have the same structure, not {structure} and {other}")
    pairs = []
    for (path, low), high in zip(paths, highs):
        name = jax.tree_util.keystr(path)
        if not all(jnp.issubdtype(b.dtype, jnp.floating) or jnp.issubdtype(b.dtype, jnp.integer) for b in (low, high)):
            raise ValueError(f"lower{name} and upper{name} must be real numbers, not {low.dtype} and {high.dtype}")
        if low.shape != high.shape and low.ndim and high.ndim:
            raise ValueError(f"lower{name} has shape {low.shape} and upper{name} {high.shape}; give equal shapes")
        traced = is_traced((low, high))
        pairs.append(jnp.broadcast_arrays(low, high) if traced else np.broadcast_arrays(low, high))
        low, high = pairs[-1]
        if not traced and not (np.isfinite(low).all() and np.isfinite(high).all()):
            raise ValueError(f"lower{name} and upper{name} must be finite: a GA needs a box to search")
        if not traced and (wrong := np.flatnonzero(low > high)).size:
            raise ValueError(
                f"lower{name} is above upper{name} at position {wrong[0]} "
                f"({low.ravel()[wrong[0]]} > {high.ravel()[wrong[0]]}); swap the bounds"
            )
    if not sum(low.size for low, _ in pairs):
        raise ValueError("lower and upper are empty; give bounds for at least one variable")
    lows, highs = zip(*pairs)
    return jax.tree.unflatten(structure, lows), jax.tree.unflatten(structure, highs)


class Problem:
    """What an algorithm's `init` and `step` search. The arguments are those of `minimize`."""

    def __init__(
        self, fun: Callable[..., Any], lower: Any, upper: Any, args: tuple = (), inner: Callable[..., Any] | None = None
    ) -> None:
        self._fun, self._args, self._inner = fun, args, inner
        lower, upper = checked_bounds(lower, upper)
        lows, self._structure = jax.tree.flatten(lower)
        highs = jax.tree.leaves(upper)
        self._leaves = [jax.ShapeDtypeStruct(a.shape, jnp.result_type(a, b, float)) for a, b in zip(lows, highs)]
        self.dtype = jnp.result_type(np.float32, *(leaf.dtype for leaf in self._leaves))
        self._low, self._high = self._flat(lows), self._flat(highs)
        self.genes = len(self._low)

    def decode(self, point: Float[Array, " genes"]) -> PyTree:
        """A point of the unit cube in the user's units, with the structure of the bounds."""
        return self._shaped(self._place(point[None])[0])

    def evaluate(self, points: Points) -> tuple[Points, Losses]:
        """The points and their losses, with +inf for NaN."""
        return points, self._score(self._place(points))

    def _place(self, points: Points) -> Places:
        low, high = self._low[None], self._high[None]
        return jnp.clip((1 - points) * low + points * high, low, high)

    def _encode(self, places: Places) -> Points:
        """The nearest points of the cube."""
        width = self._high - self._low
        return jnp.clip((places - self._low[None]) / jnp.where(width > 0, width, 1)[None], 0, 1)

    def _clip(self, places: Places) -> Places:
        return jnp.clip(places, self._low[None], self._high[None])

    def _score(self, places: Places) -> Losses:
        losses = jax.vmap(lambda place: self._value(self._shaped(place)))(places)
        return jnp.where(jnp.isnan(losses), jnp.inf, losses)

    def _shaped(self, place: Float[Array, " genes"]) -> PyTree:
        parts = jnp.split(place, np.cumsum([leaf.size for leaf in self._leaves])[:-1])
        leaves = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)

    def _places_of(self, starts: PyTree) -> Places:
        """One point in the user's units, or several along a leading axis, each as a flat row."""
        leaves, structure = jax.tree.flatten(starts)
        shapes = [leaf.shape for leaf in self._leaves]
        if [leaf.shape for leaf in leaves] == shapes:
            leaves = [leaf[None] for leaf in leaves]
        alike = structure == self._structure  # type: ignore[operator]
        if not alike or [leaf.shape[1:] for leaf in leaves] != shapes or not leaves[0].ndim:
            raise ValueError(f"x0 must be shaped like the bounds, {shapes}, or have one more leading axis")
        return self._clip(jax.vmap(self._flat)(leaves))

    def _theta(self, z: PyTree) -> Any:
        return None if self._inner is None else self._inner(z, *self._args)

    def _value(self, z: PyTree) -> Float[Array, ""]:
        arguments = self._args if self._inner is None else (self._theta(z), *self._args)
        try:
            value = jnp.asarray(self._fun(z, *arguments))
        except _NOT_TRACEABLE as error:
            raise TypeError(
                "fun uses NumPy or Python on values that JAX is tracing; write it with jax.numpy, "
                "or pass vj.host_objective(fun)"
            ) from error
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(f"fun must return one real number, not {value.dtype} of shape {value.shape}")
        return (
            value
            if jnp.issubdtype(value.dtype, jnp.floating) and value.dtype.itemsize >= 4
            else value.astype(self.dtype)
        )

    def _is_box(self) -> Bool[Array, ""]:
        return (jnp.isfinite(self._low) & jnp.isfinite(self._high) & (self._low <= self._high)).all()

    def _flat(self, leaves: list[Array]) -> Float[Array, " genes"]:
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in leaves])
