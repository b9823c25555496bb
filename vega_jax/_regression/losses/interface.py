"""Where a loss meets a search. Any search can `solve`; those for least squares also use its `Scorer`."""

from typing import Protocol

from jaxtyping import Array, Float

from vega_jax._regression.losses.fitness import Tables
from vega_jax._regression.model import Data, Model, Partition, Theta


class Scorer(Protocol):
    """Least squares, prepared for one series. Partitions are allowed ones, with any batch axes last."""

    @property
    def squares(self) -> Tables:
        """The moments, for a search that needs a sum over segments."""

    def score(self, partitions: Partition) -> Float[Array, "*batch"]:
        """The loss at the best θ."""

    def settle(self, partitions: Partition) -> tuple[Partition, Float[Array, " batch"]]:
        """The knots moved to their best places between the same rows, and the losses there."""

    def descend(self, current: Partition, lengths: Float[Array, " tries"]) -> Partition:
        """All the knots moved downhill at once, by each of these shares of a Newton step."""


class Loss(Protocol):
    """A family of fits: a static, hashable value."""

    @property
    def model(self) -> Model: ...

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        """The best θ of one partition, with its loss. `eta`, the fit that it gives, can spare an iteration."""
