"""Weighted least squares, as a `Loss`."""

import dataclasses
from typing import NamedTuple

from jaxtyping import Array, Float

from vega_jax._regression.losses import fitness, knots, masked
from vega_jax._regression.losses.fitness import Tables
from vega_jax._regression.model import Data, Model, Partition, Theta


class _Scorer(NamedTuple):
    model: Model
    squares: Tables

    def score(self, partitions: Partition) -> Float[Array, "*batch"]:
        return fitness.loss(self.model, self.squares, partitions)

    def settle(self, partitions: Partition) -> tuple[Partition, Float[Array, " batch"]]:
        return knots.settle(self.model, self.squares, partitions)

    def descend(self, current: Partition, lengths: Float[Array, " tries"]) -> Partition:
        return knots.along_newton_step(self.model, self.squares, current, lengths)


@dataclasses.dataclass(frozen=True)
class Squares:
    """θ comes from the masked solve, and scores from precomputed moments."""

    model: Model

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return masked.solve(self.model, data, partition)

    def prepare(self, data: Data, block: int) -> _Scorer:
        """Do the work that no partition changes. No segment will be shorter than `block`."""
        return _Scorer(self.model, fitness.prepare(self.model, data, block))
