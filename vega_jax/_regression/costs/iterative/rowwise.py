"""A family's loss on one series, with what depends on the series alone worked out once, outside any loop."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from vega_jax._regression.model import Data, Model

Rows = Float[Array, " rows"]


class Rowwise:
    """Functions of η, the mean at every row on the link's scale. It may be anything at the padding."""

    def __init__(self, model: Model, data: Data) -> None:
        self.model, self.data, self.family = model, data, model.family
        self.start = self.family.start(jnp, data.y, data.weights, data.tuning)
        self._losses = self.family.losses(jnp, data.y, data.tuning)
        self._range = self.family.safe_range(jnp, data.y, data.weights, data.tuning)

    def at_real_rows(self, eta: Rows) -> Rows:
        return jnp.where(self.data.weights > 0, eta, 0)

    def inside(self, eta: Rows) -> Rows:
        """Moved to where no row's variance vanishes."""
        return jnp.clip(self.at_real_rows(eta), *self._range)

    def own_loss(self, eta: Rows) -> Float[Array, ""]:
        """Of this response alone."""
        return (self.data.weights * self._losses(self.at_real_rows(eta))).sum()

    def loss(self, eta: Rows) -> Float[Array, ""]:
        """Of all the responses."""
        return self.model.total(self.own_loss(eta))

    def working_response(self, eta: Rows) -> Data:
        """The data of a step of IRLS about η."""
        data = self.data
        y, weights = self.family.working_response(jnp, data.y, data.weights, self.inside(eta), data.tuning)
        return data._replace(y=y, weights=weights)
