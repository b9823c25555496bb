"""The user's bounds, masks and starting points, checked."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from vega_jax._common.checks import unwrapped


class Bounds(NamedTuple):
    """Pytrees of equal structure and shapes. A mask that was not given is None."""

    lower: PyTree
    upper: PyTree
    integer: PyTree
    log: PyTree

    @property
    def entries(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.lower))

    def count_free(self) -> int | None:
        """The entries that have more than one value, and at least 1; None if that is traced."""
        if is_traced((self.lower, self.upper, self.integer)):
            return None
        low, high = flat(self.lower), flat(self.upper)
        whole = False if self.integer is None else flat(self.integer)
        return max(int(np.where(whole, np.ceil(low) < np.floor(high), low < high).sum()), 1)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_numbers(node: Any) -> bool:
    """Whether it is a list or tuple of plain numbers, which counts as one array."""
    return isinstance(node, list | tuple) and all(np.isscalar(item) or is_numbers(item) for item in node)


def as_arrays(tree: Any) -> PyTree:
    """A pytree of arrays."""
    return jax.tree.map(unwrapped, tree, is_leaf=is_numbers)


def checked_bounds(lower: Any, upper: Any, integer: Any = None, log: Any = None) -> Bounds:
    """Bounds and masks, or an error that says what is wrong with them."""
    lower, upper = _checked_box(lower, upper)
    bounds = Bounds(lower, upper, _checked_mask("integer", integer, lower), _checked_mask("log", log, lower))
    if is_traced(bounds):
        return bounds
    low, high = flat(lower), flat(upper)
    if bounds.integer is not None:
        empty = flat(bounds.integer) & (np.ceil(low) > np.floor(high))
        refuse(bounds, empty, "is an integer, but no whole number lies between its bounds", "widen them")
    if bounds.log is not None:
        crossing = flat(bounds.log) & (low < high) & (low <= 0) & (high >= 0)
        refuse(bounds, crossing, "is on a log scale, but its bounds reach 0", "move them, or leave it out of log=")
    return bounds


def checked_starts(x0: Any, bounds: Bounds) -> PyTree:
    """Starting points as arrays, or an error if they are not in the search."""
    if x0 is None:
        return None
    x0 = _as_starts(x0, bounds)
    if is_traced((x0, bounds)):
        return x0
    lows = jax.tree.leaves(bounds.lower)
    wholes = jax.tree.leaves(bounds.integer) or [False] * len(lows)
    for start, low, high, whole in zip(jax.tree.leaves(x0), lows, jax.tree.leaves(bounds.upper), wholes):
        start = np.asarray(start)
        if low.shape not in (start.shape, start.shape[1:]):
            continue  # `Layout.places_of` names the shapes
        if not np.all((low <= start) & (start <= high)):
            raise ValueError("x0 must lie between lower and upper; move it, or widen the bounds")
        if np.any(whole & (start != np.round(start))):
            raise ValueError("x0 must hold whole numbers where integer= is set; round them")
    return x0


def is_for_each_leaf(lower: Any, upper: Any, x0: Any) -> bool:
    """Whether the bounds are two numbers, and x0 is a pytree that is no mere list of points."""
    are_numbers = all(np.isscalar(own) or getattr(own, "shape", None) == () for own in (lower, upper))
    if not are_numbers or x0 is None or jax.tree_util.all_leaves([x0]):
        return False
    if type(x0) not in (list, tuple):
        return True
    is_flat = is_numbers(x0) or jax.tree_util.all_leaves(x0)
    return not is_flat or any(np.ndim(leaf) or callable(leaf) for leaf in jax.tree.leaves(x0))


def spread_over(x0: Any, bounds: Bounds) -> Bounds | None:
    """Scalar bounds for every entry of x0, if they have fewer entries than it does. It could be one point or many."""
    starts, structure = jax.tree.flatten(None if x0 is None else _as_starts(x0, bounds))
    lows, own = jax.tree.flatten(bounds.lower)
    if structure != own or any(low.ndim for low in lows) or all(start.size == 1 for start in starts):  # type: ignore[operator]
        return None

    def spread(leaf: Any, start: Any) -> Any:
        return (jnp if is_traced(leaf) else np).broadcast_to(leaf, start.shape)

    like = jax.tree.unflatten(structure, starts)
    return Bounds(*(None if part is None else jax.tree.map(spread, part, like) for part in bounds))


def warn_if_several_starts(x0: Any, bounds: Bounds) -> None:
    """Say how x0 was read, where the objective cannot be traced to see which reading it suits."""
    if spread_over(x0, bounds) is not None:
        warnings.warn(
            "the bounds are scalars, so x0 is taken as several starting points, and not as one with several entries; "
            "for one, give bounds shaped like x0; to say several, give bounds of shape (1,) and x0 of (points, 1)",
            stacklevel=4,
        )


def _as_starts(x0: Any, bounds: Bounds) -> PyTree:
    return unwrapped(np.asarray(x0)) if isinstance(bounds.lower, np.ndarray) and not is_traced(x0) else as_arrays(x0)


def _checked_box(lower: Any, upper: Any) -> tuple[PyTree, PyTree]:
    paths, structure = jax.tree.flatten_with_path(as_arrays(lower))
    highs, other = jax.tree.flatten(as_arrays(upper))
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


def _checked_mask(name: str, mask: Any, lower: PyTree) -> PyTree:
    if mask is None or mask is False:
        return None
    lows, structure = jax.tree.flatten(lower)
    masks, other = jax.tree.flatten(as_arrays(mask))
    if jax.tree_util.treedef_is_leaf(other) and masks and not masks[0].ndim:
        masks = masks * len(lows)
        other = structure
    shapes = [low.shape for low in lows]
    alike = structure == other  # type: ignore[operator]
    if not alike or any(own.ndim and own.shape != shape for own, shape in zip(masks, shapes)):
        like = jax.tree.map(np.shape, lower)
        raise ValueError(f"{name} must be True, or masks shaped like the bounds, {like}; got {mask!r}")
    if not all(own.dtype == bool or is_traced(own) or np.isin(own, (0, 1)).all() for own in masks):
        raise ValueError(f"{name} must hold True or False for each entry, and not their positions; got {mask!r}")
    spread = [(jnp if is_traced(own) else np).broadcast_to(own != 0, shape) for own, shape in zip(masks, shapes)]
    return jax.tree.unflatten(structure, spread)


def flat(tree: PyTree) -> np.ndarray:
    """The leaves end to end."""
    return np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(tree)])


def refuse(bounds: Bounds, wrong: np.ndarray, fault: str, fix: str) -> None:
    """An error that names the first entry that is wrong."""
    if wrong.any():
        leaves = jax.tree.flatten_with_path(bounds.lower)[0]
        path, index = [(path, index) for path, leaf in leaves for index in np.ndindex(leaf.shape)][wrong.argmax()]
        name = f"z{jax.tree_util.keystr(path)}{list(index) or ''}"
        low, high = (flat(side)[wrong.argmax()] for side in bounds[:2])
        raise ValueError(f"{name} {fault} ({low:.15g} to {high:.15g}); {fix}")
