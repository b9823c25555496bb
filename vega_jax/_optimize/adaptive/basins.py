"""Where searches have been. The best ends, one for each basin, are the elites; new searches start in large cells."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from vega_jax._optimize import operators, streams
from vega_jax._optimize.adaptive.genes import Point
from vega_jax._optimize.operators import Losses, Points
from vega_jax._optimize.streams import Stream

_ELITES = 12
_STARTS = 16
_NOWHERE = -10.0  # an unused site, whose cell does not reach the cube
_APART = 0.02  # ends that are nearer than this in every gene share a basin


class Basins(NamedTuple):
    """The sites of a Voronoi diagram."""

    elites: Points
    losses: Losses
    starts: Points  # the latest first

    @staticmethod
    def none(points: Points, losses: Losses) -> "Basins":
        """No search has begun."""
        elites, starts = (jnp.full((count, points.shape[1]), _NOWHERE, points.dtype) for count in (_ELITES, _STARTS))
        return Basins(elites, jnp.full(_ELITES, jnp.inf, losses.dtype), starts)

    def began(self, point: Point, wanted: Bool[Array, ""]) -> "Basins":
        """Note where a search starts, if `wanted`."""
        return self._replace(starts=jnp.where(wanted, jnp.concatenate([point[None], self.starts[:-1]]), self.starts))

    def ended(self, point: Point, loss: Float[Array, ""], apart: bool) -> "Basins":
        """Offer the end of a search as an elite. If basins are kept `apart`, it can only replace a near neighbour."""
        distances = jnp.abs(self.elites - point[None]).max(1)
        incumbent = jnp.where(apart & (distances.min() < _APART), distances.argmin(), self.losses.argmax())
        no_worse = (loss <= self.losses) & (loss < jnp.inf)  # a tie drifts along a plateau
        wins = (np.arange(_ELITES) == incumbent) & no_worse
        elites, losses = jnp.where(wins[:, None], point[None], self.elites), jnp.where(wins, loss, self.losses)
        return self._replace(elites=elites, losses=losses)

    def favourite(self, stream: Stream, best: Point) -> Point:
        """The best point, or as often an elite drawn by rank.

        Elites tie where the objective has flat steps. The best point is then only the first of its equals, and gets no
        such favour.
        """
        choosing, drawing = streams.split(stream, 2)
        drawn = operators.draw_parents(drawing, operators.selection_weights(self.losses, "rank"), 1)[0, 0]
        ties = (self.losses[:, None] == self.losses[None]) & np.tri(_ELITES, k=-1, dtype=bool)
        stepped = (ties & (self.losses < jnp.inf)[None]).any()
        stays = ((streams.uniform(choosing, ()) < 0.5) & ~stepped) | (self.losses[drawn] == jnp.inf)
        return jnp.where(stays, best, self.elites[drawn])

    def remotest(self, candidates: Float[Array, "candidates size genes"], free: Bool[Array, " genes"]) -> Points:
        """Of each set of candidates, the one farthest from its nearest site, which is deep in a large cell."""
        if len(candidates) == 1:
            return candidates[0]
        sites = jnp.where(free[None], jnp.concatenate([self.elites, self.starts]), 0)
        flat = jnp.where(free[None], candidates.reshape(-1, len(free)), 0)
        products = jnp.matmul(flat, sites.T, precision="highest")
        gaps = jnp.square(flat).sum(1) + (jnp.square(sites).sum(1)[None] - 2 * products).min(1)
        return candidates[gaps.reshape(candidates.shape[:2]).argmax(0), np.arange(candidates.shape[1])]

    def towards_others(self, stream: Stream, home: Point) -> tuple[Float[Array, "genes genes"], Bool[Array, ""]]:
        """A shape for steps that lean from `home` towards the other elites, and whether there are any.

        Good basins often line one valley, which round steps would leave at once.
        """
        gaps = jnp.where((self.losses < jnp.inf)[:, None], self.elites - home[None], 0)
        lengths = jnp.sqrt(jnp.square(gaps).mean(1))
        nearest = jnp.where(lengths > _APART / 3, lengths, jnp.inf).min()
        directions = gaps / jnp.maximum(lengths, nearest)[:, None]
        signs = jnp.sign(streams.uniform(stream, gaps.shape, gaps.dtype) - 0.5)
        shape = jnp.matmul(directions.T, signs, precision="highest")
        length = jnp.sqrt(jnp.square(shape).sum() / len(home))
        return shape / length, length > 0
