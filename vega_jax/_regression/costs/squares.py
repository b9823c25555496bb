"""Weighted least squares. A partition's loss comes from precomputed moments, at a cost that does not grow with n."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._regression import lstsq
from vega_jax._regression.costs import joins, knots, masked, moments, splines, table
from vega_jax._regression.costs.interface import Additive, Advance
from vega_jax._regression.costs.moments import Line, Moments
from vega_jax._regression.costs.table import Table
from vega_jax._regression.model import Data, Model, Partition, Theta, edges, spans

_MOST_STEPS = 5  # in which knots settle


class Tables(NamedTuple):
    """The moments of y. With fixed covariates they have one more leading axis: y, then each of those."""

    data: Data  # y has lost its unbroken fit on the fixed covariates, which are now orthonormal
    moments: Table
    products: Float[Array, " fixed"]  # of y with each fixed covariate

    @property
    def own(self) -> Table:
        """The moments of y alone."""
        return jax.tree.map(lambda leaf: leaf[0], self.moments) if len(self.products) else self.moments


class Squares(Additive):
    """Where knots or fixed covariates tie segments together, `segment` gives the loss without those ties."""

    def solve(self, data: Data, partition: Partition, eta: Float[Array, " rows"] | None = None) -> Theta:
        return masked.solve(self.model, data, partition)

    def precompute(self, data: Data) -> Tables:
        model = self.model

        def of_column(column: Float[Array, " rows"]) -> Table:
            return table.build(model, moments.of_rows(model, data._replace(y=column)), self.block)

        if not model.fixed:
            return Tables(data, of_column(data.y), jnp.zeros(0, data.y.dtype))
        data = _decorrelated(model, data)
        tables = jax.vmap(of_column)(jnp.concatenate([data.y[None], data.fixed]))
        return Tables(data, tables, (data.fixed * (data.weights * data.y)[None]).sum(1))

    def evaluate(self, cache: Tables, partitions: Partition) -> Float[Array, "*batch"]:
        return _misfits(self.model, cache, _look_up(self.model, cache, partitions.breaks), partitions)[0]

    def segment(self, cache: Tables, start: Int[Array, " *batch"], stop: Int[Array, " *batch"]) -> Array:
        return table.summary(self.model, cache.own, start, stop, rolled=not self.model.straight).rss

    def running(self, data: Data, places: Int[Array, " places"]) -> tuple[Advance, Moments]:
        """Each start keeps the summary of the rows since. That is quicker than a look-up, and needs no table."""
        between = self._pieces(data, places)
        index = jnp.arange(len(places), dtype=np.int32)

        def advance(runs: Moments, end: Array) -> tuple[Moments, Array]:
            piece = table.take(between, jnp.maximum(end - 1, 0)[None], 0)
            if len(places) == len(data.x) and isinstance(runs, Line):  # a row without weight changes nothing
                runs = moments.with_row(runs, piece._replace(weight=jnp.where(index < end, piece.weight, 0)))
            else:
                runs = moments.only(index < end, moments.merge(self.model, runs, piece))
            return runs, self.model.total(runs.rss)

        return advance, jax.tree.map(jnp.zeros_like, between)

    def table_between(self, data: Data, places: Int[Array, " places"], spare: int, block: int) -> Table:
        """The table in which the rows from each place to the next count as one, with `spare` empty ones after them."""
        pieces = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, spare), "edge"), self._pieces(data, places))
        return table.build(self.model, pieces, block)

    def _pieces(self, data: Data, places: Int[Array, " places"]) -> Moments:
        """The summary of the rows from each place to the next."""
        rows = moments.of_rows(self.model, data)
        if len(places) == len(data.x):
            return rows
        lengths = jnp.diff(places, append=places[-1:])

        def add_row(step: Array, runs: Moments) -> Moments:
            return moments.merge(self.model, runs, moments.only(step < lengths, table.take(rows, places + step, 0)))

        return lax.fori_loop(0, lengths.max(), add_row, jax.tree.map(jnp.zeros_like, table.take(rows, places, 0)))

    def settle(self, cache: Tables, partitions: Partition, to_beat: Array) -> tuple[Partition, Float[Array, " batch"]]:
        """The knots moved to their best places between the same rows, and the losses there."""
        if not self.model.continuous:
            return partitions, self.evaluate(cache, partitions)
        newton = self._newton(cache, partitions.breaks, boxed=True)
        rounding = 4 * float(jnp.finfo(to_beat.dtype).eps) * jnp.where(to_beat < jnp.inf, to_beat, 0)
        shares, losses = knots.settle(newton, jnp.clip(partitions.shares, 0, 1), to_beat, rounding, _MOST_STEPS)
        return partitions._replace(shares=shares), losses

    def descend(self, cache: Tables, current: Partition, lengths: Float[Array, " tries"]) -> Partition:
        """All the knots moved at once, past any rows, by these shares of a Newton step. One at a time they zigzag."""
        breaks, shares = (leaf[:, None] for leaf in current)
        _, step, _ = self._newton(cache, breaks, boxed=False)(shares, jnp.zeros(shares.shape, bool))
        return knots.locate(cache.data, knots.places(cache.data.x, Partition(breaks, shares + step * lengths[None])))

    def _newton(self, cache: Tables, breaks: Int[Array, "breaks batch"], boxed: bool) -> knots.Newton:
        """If `boxed`, knots that are pressed against a row stay there."""
        found = _look_up(self.model, cache, breaks)

        def misfits(shares: Array) -> tuple[Array, Array]:
            return _misfits(self.model, cache, found, Partition(breaks, shares))

        def newton(shares: Array, held: Array) -> tuple[Array, Array, Array]:
            def push(direction: Array) -> Any:
                return jax.jvp(misfits, (shares,), (jnp.broadcast_to(direction[:, None], shares.shape),))

            (loss, gaps), (_, slopes) = jax.vmap(push, out_axes=(None, 0))(jnp.eye(len(shares), dtype=shares.dtype))
            pull = -(slopes * gaps[None]).sum(1)
            slopes = jnp.where((held | (boxed & knots.pressed(shares, pull)))[:, None], 0, slopes)
            step = jax.vmap(lstsq.solve, -1, -1)(slopes, -gaps, jnp.ones_like(gaps))
            return loss, step, (step * pull).sum(0)

        return newton


def _decorrelated(model: Model, data: Data) -> Data:
    """The same problem, in the form where `_misfits` has least to subtract."""

    def unbroken(y: Array, fixed: Array) -> Array:
        return masked.separate(model, data._replace(y=y, fixed=fixed), jnp.zeros(0, data.n.dtype)).residuals

    fixed = unbroken(data.x, data.fixed)[1:]
    sizes = lstsq.sizes(data.fixed, data.weights)
    _, y = lstsq.eliminate(fixed, unbroken(data.y, fixed[:0]), data.weights, sizes)
    return data._replace(y=y[0], fixed=lstsq.orthonormal(fixed, data.weights, sizes))


def _look_up(model: Model, tables: Tables, breaks: Int[Array, "breaks *batch"]) -> Moments:
    """Each segment of allowed partitions."""
    bounds = edges(breaks, tables.data.n)

    def summary(source: Table) -> Moments:
        return table.summary(model, source, bounds[:-1], bounds[1:], rolled=not (model.separable and model.straight))

    return (jax.vmap(summary) if model.fixed else summary)(tables.moments)


def _misfits(model: Model, tables: Tables, found: Moments, partition: Partition) -> tuple[Array, Array]:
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
