"""Any family's loss as a cost. Least squares on the working response rank moves, and the loss itself judges them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from vega_jax._families._base import Robust
from vega_jax._families._counts import Counts
from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream
from vega_jax._regression.costs import gaps, gram, masked
from vega_jax._regression.costs.gram import Gains, Gram
from vega_jax._regression.costs.interface import Additive, Advance, Cost
from vega_jax._regression.costs.iterative import iterated
from vega_jax._regression.costs.iterative.rowwise import Rowwise
from vega_jax._regression.lstsq import ratio
from vega_jax._regression.model import Data, Model, Partition, Theta

_MOST_ADDED = 4  # columns of a break in a proposal
_UNFLOORED_SHARE = 0.5  # of proposals, whose working response goes without a floor


class Iterated(Cost):
    """Every fit takes all the rows."""

    settle = staticmethod(iterated.settle)

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        if self.model.plain:
            return masked.solve(self.model, data, partition)
        return iterated.solve(self.model, data, partition, eta)

    def precompute(self, data: Data) -> Rowwise:
        return Rowwise(self.model, data)

    def evaluate(self, cache: Rowwise, partitions: Partition) -> Float[Array, " batch"]:
        return self.solve_each(cache.data, partitions)

    def as_separable(self, cache: Rowwise) -> Data:
        """Least squares whose best breaks make a start."""
        rough = cache.working_response(cache.start)
        return gram.as_separable(rough, Gram(self.model).precompute(rough))

    def to_the_end(self, cache: Rowwise, levels: Float[Array, " levels"]) -> Float[Array, "rows levels"]:
        """The loss from each row on, at each level."""
        data = cache.data
        losses = self.model.family.losses(jnp, data.y[:, None], data.tuning)(levels[None])
        return gram.to_the_end(data.weights[:, None] * losses)

    @property
    def ranks_gaps(self) -> bool:
        """Whether the working response is close enough to the loss to place a knot within its gap."""
        return iterated.has_crossings(self.model) and not self.model.flat and not isinstance(self.model.family, Robust)

    def gains(
        self,
        cache: Rowwise,
        stream: Stream,
        eta: Float[Array, " rows"],
        paired: Bool[Array, ""],
        held: Partition,
        count: Int[Array, ""],
        places: Partition,
    ) -> Gains:
        """Like `Gram.gains`, for the working response about `eta`."""
        model, working = self._least_squares(cache, streams.fold(stream, 0), eta)
        squares = Gram(model)
        sums = squares.precompute(working)
        if self.ranks_gaps:
            return gaps.gains(model, sums, paired, held, count, places)
        alone, together, _ = jax.tree.map(model.total, squares.gains(sums, held, count, places))
        if not model.flat:
            return Gains(alone, together)
        blind = streams.uniform(stream, together.shape, together.dtype)  # the gains know nothing of flat segments
        blindly = blind[0, 0] < 0.5
        return Gains(jnp.where(blindly, blind[:, -1:], alone), jnp.where(blindly, blind, together))

    def _least_squares(self, cache: Rowwise, stream: Stream, eta: Float[Array, " rows"]) -> tuple[Model, Data]:
        """The working response, in which only so many covariates break as a table of pairs can take."""
        model = self.model
        data = cache.working_response(eta)
        if model.continuous and isinstance(model.family, Counts):
            # Where the fitted mean is near zero, the working response is taken at a floor. That lets a knot leave a run
            # of zeros, but also shows a misfit there that draws spare knots in. So some proposals go without it.
            below_floor = cache.at_real_rows(eta) - cache.inside(eta)
            data = data._replace(y=data.y + jnp.where(streams.uniform(stream, ()) < _UNFLOORED_SHARE, below_floor, 0))
        while model.added_coefficients > _MOST_ADDED:
            model = dataclasses.replace(model, covariates=model.covariates - 1, fixed=model.fixed + 1)
        breaking, others = jnp.split(data.covariates, [model.covariates])
        return model, data._replace(covariates=breaking, fixed=jnp.concatenate([data.fixed, others]))


class MeanLevels(Iterated, Additive):
    """Levels whose best is their mean. Up to a constant, a segment gains its mean's deviance from any other level."""

    def running(self, cache: Rowwise, places: Int[Array, " rows"]) -> tuple[Advance, Float[Array, "2 rows"]]:
        """With a place for every row. Each start has its own sums, since differences of long ones would cancel."""
        data, family = cache.data, cache.family
        index = jnp.arange(len(places), dtype=np.int32)
        rows = jnp.stack([data.weights, data.weights * data.y])
        other = family.start(jnp, rows[1].sum() / rows[0].sum(), rows[0].sum(), data.tuning)

        def advance(sums: Float[Array, "2 rows"], end: Array) -> tuple[Array, Array]:
            sums = sums + jnp.where(index < end, rows[:, jnp.maximum(end - 1, 0), None], 0)
            return sums, -sums[0] * family.losses(jnp, ratio(sums[1], sums[0]), data.tuning)(other)

        return advance, jnp.zeros_like(rows)
