"""Noise for a bootstrap replicate. Each scheme is a pytree with a `draw`, so all run in the same kernel."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from vega_jax._optimize import streams
from vega_jax._optimize.streams import Stream

Rows = Float[Array, " rows"]

FURTHEST_SCORE = 4.0


class Shuffle(NamedTuple):
    """The paper's: permute the residuals within each segment."""

    residuals: Rows  # times the square root of their weights
    sizes: Rows  # one over the square root of the weights
    starts: Int[Array, " rows"]  # of each row's segment
    lengths: Int[Array, " rows"]
    segment: Int[Array, " rows"]
    levels: Float[Array, " segments"]  # standard errors of the segments' means, which shuffling alone never moves

    def draw(self, stream: Stream) -> Rows:
        shuffling, shifting = streams.split(stream, 2)
        within = jnp.arange(len(self.starts), dtype=np.int32) - self.starts
        shuffled = self.residuals[self.starts + streams.permute(shuffling, within, self.lengths, self.starts)]
        shifts = self.levels * streams.normal(shifting, self.levels.shape, self.levels.dtype)
        return self.sizes * shuffled + shifts[self.segment]


class Wild(NamedTuple):
    """Each residual stays in its row, with a random sign; but a row near a break takes one from its neighbours.

    The few residuals beside a break decide its place, and the search chose that place for making them small.
    """

    residuals: Rows  # times the square root of their weights
    sizes: Rows  # one over the square root of the weights
    starts: Int[Array, " rows"]  # of the rows that each row draws from
    lengths: Int[Array, " rows"]

    def draw(self, stream: Stream) -> Rows:
        drawing, signing = streams.split(stream, 2)
        drawn = self.residuals[self.starts + streams.integers(drawing, self.starts.shape, self.lengths)]
        return _signs(signing, drawn) * self.sizes * drawn


class Times(NamedTuple):
    """How a series over the distinct x is spread over rows, which may share an x."""

    distinct: Int[Array, ""]  # how many x
    places: Int[Array, " rows"]  # each row's place among them
    sizes: Rows  # of the noise that the rows of one x share
    within: Rows  # each row's departure from it

    def spread(self, stream: Stream, series: Array) -> Rows:
        return self.sizes * series[self.places] + _signs(stream, self.within)[self.places] * self.within


class Sieve(NamedTuple):
    """An autoregression, driven by innovations drawn with replacement."""

    innovations: Rows
    polynomials: Float[Array, "variants lags"]  # a replicate takes one: they carry the estimate's own uncertainty
    times: Times

    def draw(self, stream: Stream) -> Rows:
        drawing, choosing, signing = streams.split(stream, 3)
        length = 2 * len(self.innovations)  # the filter is circular, so the spare half is its run-in
        shocks = self.innovations[streams.integers(drawing, (length,), self.times.distinct)]
        return self.times.spread(signing, _filtered(choosing, shocks, self.polynomials))


class Block(NamedTuple):
    """Runs of residuals from random places, wrapping round at the end."""

    residuals: Rows
    length: Int[Array, ""]
    times: Times

    def draw(self, stream: Stream) -> Rows:
        placing, shifting, signing = streams.split(stream, 3)
        time = jnp.arange(len(self.residuals), dtype=np.int32) + streams.integers(shifting, (), self.length)
        starts = streams.integers(placing, (len(time) + 1,), self.times.distinct)[time // self.length]
        return self.times.spread(signing, self.residuals[(starts + time) % self.times.distinct])


class Flipped(NamedTuple):
    """Each subject's residuals, with one random sign: the wild cluster bootstrap."""

    residuals: Rows
    subjects: Int[Array, " rows"]

    def draw(self, stream: Stream) -> Rows:
        return _signs(stream, self.residuals)[self.subjects] * self.residuals


class Subjects(NamedTuple):
    """Whole subjects, drawn with replacement within their strata. It draws each row's weight, and leaves y alone."""

    subjects: Int[Array, " rows"]  # each row's, numbered by stratum
    starts: Int[Array, " rows"]  # of each subject's stratum; and then a spare subject for the padding
    lengths: Int[Array, " rows"]
    absent: Float[Array, ""]  # the weight of a subject that was not drawn, which keeps every coefficient defined

    def draw(self, stream: Stream) -> Rows:
        drawn = self.starts + streams.integers(stream, self.starts.shape, self.lengths)
        counts = jnp.zeros_like(drawn).at[drawn].add(1)
        return jnp.maximum(counts[self.subjects].astype(self.absent.dtype), self.absent)


class Mixed(NamedTuple):
    """A weighted sum of independent draws."""

    parts: Any  # a scheme, with a first axis for them
    rows: Int[Array, "parts rows"]  # of each part's draw, that each row takes
    loadings: Float[Array, "parts rows"]

    def draw(self, stream: Stream) -> Rows:
        numbers = np.arange(len(self.rows), dtype=np.int32)
        drawn = jax.vmap(lambda part, number: part.draw(streams.fold(stream, number)))(self.parts, numbers)
        return (self.loadings * jnp.take_along_axis(drawn, self.rows, 1, mode="clip")).sum(0)


class Independent(NamedTuple):
    """Standard normal scores."""

    sizes: Rows

    def draw(self, stream: Stream) -> Rows:
        return self.sizes * streams.normal(stream, self.sizes.shape, self.sizes.dtype)


class Serial(NamedTuple):
    """Normal scores that follow an autoregression over the distinct x."""

    polynomials: Float[Array, "variants lags"]
    places: Int[Array, " rows"]
    within: Independent  # each row's departure from the others of its x

    def draw(self, stream: Stream) -> Rows:
        drawing, choosing, departing = streams.split(stream, 3)
        shocks = streams.normal(drawing, (2 * len(self.places),), self.polynomials.dtype)
        return _filtered(choosing, shocks, self.polynomials)[self.places] + self.within.draw(departing)


class ValuesAt(NamedTuple):
    """Each row's value at the quantile of its normal score. This is the whole of y, and nothing is added to it."""

    scores: Independent | Serial | Mixed
    values: Float[Array, "rows values"]  # that can be drawn; counts are over their exposures or trials
    thresholds: Float[Array, "rows values-1"]  # the scores from which the next of them is

    def draw(self, stream: Stream) -> Rows:
        scores = self.scores.draw(stream)

        def count(passed: Int[Array, " rows"], thresholds: Rows) -> tuple[Array, None]:
            return passed + (thresholds < scores), None

        # For one sum over all the comparisons, XLA can pick a GPU kernel that takes over a minute to compile.
        passed = lax.scan(count, jnp.zeros_like(scores, np.int32), self.thresholds.T)[0]
        return jnp.take_along_axis(self.values, passed[:, None], 1, mode="clip")[:, 0]


class ResidualsAt(NamedTuple):
    """The residuals' quantile at each row's normal score, which keeps their skew and their tails."""

    scores: Independent | Serial | Mixed
    sizes: Rows
    quantiles: Float[Array, " values"]  # at evenly spaced scores, out to `FURTHEST_SCORE`

    def draw(self, stream: Stream) -> Rows:
        place = jnp.clip(self.scores.draw(stream) / (2 * FURTHEST_SCORE) + 0.5, 0, 1) * (len(self.quantiles) - 1)
        return self.sizes * self.quantiles[jnp.round(place).astype(np.int32)]


Scheme = Shuffle | Wild | Sieve | Block | Flipped | Subjects | Mixed | ValuesAt | ResidualsAt


def _filtered(stream: Stream, shocks: Array, polynomials: Float[Array, "variants lags"]) -> Array:
    polynomial = polynomials[streams.integers(stream, (), len(polynomials))]
    return jnp.fft.irfft(jnp.fft.rfft(shocks) / jnp.fft.rfft(polynomial, len(shocks)))


def _signs(stream: Stream, like: Rows) -> Rows:
    return jnp.where(streams.uniform(stream, like.shape) < 0.5, -1, 1).astype(like.dtype)
