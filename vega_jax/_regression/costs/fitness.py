"""The loss of a partition from precomputed moments, at a cost that does not grow with n."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._regression import lstsq
from vega_jax._regression.costs import joins, masked, moments, splines, table
from vega_jax._regression.costs.moments import Line, Moments
from vega_jax._regression.costs.table import Table
from vega_jax._regression.model import Data, Model, Partition, edges, spans


class Tables(NamedTuple):
    """The moments of y. With fixed covariates they have one more leading axis: y, then each of those."""

    data: Data  # y has lost its unbroken fit on the fixed covariates, which are now orthonormal
    moments: Table
    products: Float[Array, " fixed"]  # of y with each fixed covariate

    @property
    def own(self) -> Table:
        """The moments of y alone."""
        return jax.tree.map(lambda leaf: leaf[0], self.moments) if len(self.products) else self.moments


def prepare(model: Model, data: Data, block: int) -> Tables:
    """Everything that the loss needs and that no partition changes."""
    if not model.fixed:
        return Tables(data, table.build(model, data, block), jnp.zeros(0, data.y.dtype))
    data = _decorrelated(model, data)
    targets = jnp.concatenate([data.y[None], data.fixed])
    tables = jax.vmap(lambda column: table.build(model, data._replace(y=column), block))(targets)
    return Tables(data, tables, (data.fixed * (data.weights * data.y)[None]).sum(1))


def _decorrelated(model: Model, data: Data) -> Data:
    """The same problem, in the form where `misfits` has least to subtract."""

    def unbroken(y: Array, fixed: Array) -> Array:
        return masked.separate(model, data._replace(y=y, fixed=fixed), jnp.zeros(0, data.n.dtype)).residuals

    fixed = unbroken(data.x, data.fixed)[1:]
    sizes = lstsq.sizes(data.fixed, data.weights)
    _, y = lstsq.eliminate(fixed, unbroken(data.y, fixed[:0]), data.weights, sizes)
    return data._replace(y=y[0], fixed=lstsq.orthonormal(fixed, data.weights, sizes))


def pieces(model: Model, tables: Tables, breaks: Int[Array, "breaks *batch"]) -> Moments:
    """Look up each segment of allowed partitions."""
    bounds = edges(breaks, tables.data.n)

    def look_up(source: Table) -> Moments:
        return table.summary(model, source, bounds[:-1], bounds[1:], rolled=not (model.separable and model.straight))

    return (jax.vmap(look_up) if model.fixed else look_up)(tables.moments)


def misfits(model: Model, tables: Tables, found: Moments, partition: Partition) -> tuple[Array, Array]:
    """The loss, and the vector whose squares are the part of it that the knots' places can change."""
    data = tables.data

    def at_knots(summaries: Moments) -> Array:
        if not model.continuous:
            return summaries.rss[:0]
        left, right = spans(data, partition, summaries.origin)
        if isinstance(summaries, Line):
            return joins.line_misfits(summaries, left, right)
        return joins.join(splines.hats(model, left, right), summaries.reduced)[1][0]

    def explained(summaries: Moments) -> Array:
        reduced = moments.as_reduced(model, summaries)
        return (jnp.sqrt(reduced.weights) * reduced.targets[0]).reshape(-1, *summaries.rss.shape[1:])

    if not model.fixed:
        gaps = at_knots(found)
        return found.rss.sum(0) + jnp.square(gaps).sum(0), gaps
    # What the segments leave of the fixed covariates and y has these products; the rest is a small solve.
    all_gaps = jax.vmap(at_knots)(found)
    all_explained = jax.vmap(explained)(found)
    gaps, fixed_gaps = all_gaps[0], all_gaps[1:]
    total = found.rss[0].sum(0) + jnp.square(gaps).sum(0)
    gained = jnp.concatenate([fixed_gaps, -all_explained[1:]], 1)
    others = jnp.roll(jnp.concatenate([all_gaps, all_explained], 1), -1, 0)
    start = jnp.concatenate([jnp.eye(model.fixed, dtype=total.dtype), tables.products[:, None]], 1)
    products = start.reshape(*start.shape, *[1] * total.ndim) + (gained[:, None] * others[None]).sum(2)
    floor = max(256 * float(jnp.finfo(total.dtype).eps), 1e-11)  # of a unit column that the segments have absorbed
    coefficients = lstsq.swept(products, jnp.full_like(products[:, 0], floor))[:, -1]
    saved = (coefficients * products[:, -1]).sum(0)
    return jnp.maximum(total - saved, 0), gaps - (lax.stop_gradient(coefficients)[:, None] * fixed_gaps).sum(0)


def loss(model: Model, tables: Tables, partition: Partition) -> Float[Array, "*batch"]:
    """The residual sum of squares of allowed partitions."""
    return misfits(model, tables, pieces(model, tables, partition.breaks), partition)[0]
