"""Weighted least squares: θ from the masked solve, and losses from precomputed moments."""

from jaxtyping import Array, Float, Int

from vega_jax._regression.costs import fitness, knots, masked, table
from vega_jax._regression.costs.fitness import Tables
from vega_jax._regression.costs.interface import Additive
from vega_jax._regression.model import Data, Partition, Theta


class Squares(Additive):
    """Where knots or fixed covariates tie segments together, `segment` gives the loss without those ties."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return masked.solve(self.model, data, partition)

    def precompute(self, data: Data) -> Tables:
        return fitness.prepare(self.model, data, self.block)

    def evaluate(self, cache: Tables, partitions: Partition) -> Float[Array, "*batch"]:
        return fitness.loss(self.model, cache, partitions)

    def segment(self, cache: Tables, start: Int[Array, " *batch"], stop: Int[Array, " *batch"]) -> Array:
        return table.summary(self.model, cache.own, start, stop, rolled=not self.model.straight).rss

    def settle(self, cache: Tables, partitions: Partition) -> tuple[Partition, Float[Array, " batch"]]:
        """The knots moved to their best places between the same rows, and the losses there."""
        return knots.settle(self.model, cache, partitions)

    def descend(self, cache: Tables, current: Partition, lengths: Float[Array, " tries"]) -> Partition:
        """All the knots moved downhill at once, by each of these shares of a Newton step."""
        return knots.along_newton_step(self.model, cache, current, lengths)
