"""Between the unit cube and the user's units: linear and log scales, whole numbers, and fixed entries."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from vega_jax._optimize.box.bounds import Bounds
from vega_jax._optimize.operators import Points

Place = Float[Array, " entries"]  # a point in the user's units, flat. Near 0 it resolves finer than the cube
Places = Float[Array, "size entries"]


class Space(NamedTuple):
    """Flat bounds and masks. A cube with fewer genes than there are entries leaves fixed ones out."""

    low: Place
    high: Place
    integer: Bool[Array, " entries"] | None
    log: Bool[Array, " entries"] | None

    @property
    def free(self) -> Bool[Array, " entries"]:
        return self.low < self.high

    def place(self, points: Points) -> Places:
        """Points of the cube in the user's units."""
        return self.allowed(self._stretched(self.of_entries(points)))

    def encode(self, places: Places, genes: int) -> Points:
        """The nearest points of the cube."""
        start, end = (self._on_scale(edge[None]) for edge in self._edges())
        shares = (self._on_scale(self.allowed(places)) - start) / jnp.where(end != start, end - start, 1)
        return self.of_genes(jnp.clip(shares, 0, 1), genes)

    def allowed(self, places: Places) -> Places:
        """The nearest places that may be tried."""
        if self.integer is not None:
            places = jnp.where(self.integer[None], jnp.round(places), places)
        return jnp.clip(places, self.low[None], self.high[None])

    def slopes(self, point: Float[Array, " genes"]) -> Place:
        """The user's units in one of the cube's, near a point; 0 for a fixed entry."""
        shares = self.of_entries(point[None])
        return jnp.where(self.free, jax.jvp(self._stretched, (shares,), (jnp.ones_like(shares),))[1][0], 0)

    def of_genes(self, values: Array, genes: int) -> Array:
        """From a value for each entry, along the last axis, those of the genes."""
        return values if genes == len(self.low) else values[..., jnp.argsort(~self.free, stable=True)[:genes]]

    def of_entries(self, values: Array) -> Array:
        """From a value for each gene, one for each entry. A fixed entry's is arbitrary."""
        genes = values.shape[-1]
        return values if genes == len(self.low) else values[..., jnp.clip(jnp.cumsum(self.free) - 1, 0, genes - 1)]

    def is_valid(self, genes: int) -> Bool[Array, ""]:
        """What `checked_bounds` cannot see of traced values."""
        valid = jnp.isfinite(self.low) & jnp.isfinite(self.high) & (self.low <= self.high)
        if self.log is not None:
            valid &= ~(self.log & self.free) | (self.low > 0) | (self.high < 0)
        return valid.all() & (self.free.sum() <= genes)

    def _edges(self) -> tuple[Place, Place]:
        """Where the cube's faces lie. Each whole number has the stretch that rounds to it."""
        if self.integer is None:
            return self.low, self.high
        return self.low - self.integer / 2, self.high + self.integer / 2

    def _on_scale(self, places: Places) -> Places:
        if self.log is None:
            return places
        logged = (self.log & self.free)[None]
        return jnp.where(logged, jnp.log(jnp.where(logged, jnp.abs(places), 1)), places)

    def _stretched(self, shares: Places) -> Places:
        start, end = (self._on_scale(edge[None]) for edge in self._edges())
        along = (1 - shares) * start + shares * end
        if self.log is None:
            return along
        logged = (self.log & self.free)[None]
        return jnp.where(logged, jnp.sign(self.low)[None] * jnp.exp(jnp.where(logged, along, 0)), along)


class Layout:
    """Between flat places and pytrees like the bounds."""

    def __init__(self, bounds: Bounds) -> None:
        lows, self._structure = jax.tree.flatten(bounds.lower)
        pairs = zip(lows, jax.tree.leaves(bounds.upper))
        self._leaves = [jax.ShapeDtypeStruct(low.shape, jnp.result_type(low, high, float)) for low, high in pairs]
        self.dtype = jnp.result_type(np.float32, *(leaf.dtype for leaf in self._leaves))

    def space(self, bounds: Bounds) -> Space:
        """The flat bounds, with those of whole numbers drawn in to whole numbers."""
        low, high = self.flat(bounds.lower), self.flat(bounds.upper)
        integer, log = (None if mask is None else self.flat(mask) > 0 for mask in (bounds.integer, bounds.log))
        if integer is not None:
            low, high = jnp.where(integer, jnp.ceil(low), low), jnp.where(integer, jnp.floor(high), high)
        return Space(low, high, integer, log)

    def flat(self, tree: PyTree) -> Place:
        """The leaves end to end."""
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in jax.tree.leaves(tree)])

    def shaped(self, place: Place) -> PyTree:
        """A place with the structure of the bounds."""
        parts = jnp.split(place, np.cumsum([leaf.size for leaf in self._leaves])[:-1])
        leaves = [part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in zip(parts, self._leaves)]
        return jax.tree.unflatten(self._structure, leaves)

    def places_of(self, points: PyTree, name: str) -> Places:
        """One point in the user's units, or several along a leading axis, each as a flat row."""
        leaves, structure = jax.tree.flatten(points)
        shapes = [leaf.shape for leaf in self._leaves]
        if [leaf.shape for leaf in leaves] == shapes:
            leaves = [leaf[None] for leaf in leaves]
        alike = structure == self._structure  # type: ignore[operator]
        if not alike or [leaf.shape[1:] for leaf in leaves] != shapes or not leaves[0].ndim:
            raise ValueError(f"{name} must be shaped like the bounds, {shapes}, or have one more leading axis")
        return jax.vmap(self.flat)(leaves)
