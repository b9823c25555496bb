"""Autoregressions over the distinct x of a series, given by their partial autocorrelations."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from vega_jax._common.arrays import looped, products, sums_between
from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector

Partials = Float[Any, "*batch order"]  # zeros at the end change nothing

HIGHEST_ORDER = 14  # two weekly cycles
LONG_GAP = 10  # typical steps, after which the noise has forgotten its past

_TIMES_A_LAG = 7
_FEWEST_TIMES, _FEWEST_FREE = 12, 5  # for an autoregression: in all, and beyond the fit's parameters
_FILTERED = 500  # times, beyond which NumPy is quicker with one filter than with a pass for each lag
_LONG = 100_000  # times, beyond which the two ends no longer matter
_LARGEST = 0.9999  # of a partial autocorrelation


class Timeline(NamedTuple):
    """The distinct times in order, which are usually x. Rows may share a time, and a long gap starts a new run.

    Rows and times may end in padding, where values are 0. If any rows are tied, there are fewer times than rows.
    """

    index: Int[Any, " rows"]  # each row's time
    bounds: Int[Any, " times+1"]  # the rows before each time, and then n
    age: Int[Any, " times"]  # the earlier times in its run; -1 at the padding
    order: Int[Any, " rows"] | None = None  # of the rows by time, where that is not their own

    @classmethod
    def of(cls, x: Vector) -> "Timeline":
        """Of times in any order, with no padding."""
        if (x[1:] < x[:-1]).any():
            order = np.argsort(x, kind="stable")
            ordered = cls.of(x[order])
            return ordered._replace(index=ordered.index[np.argsort(order)], order=order)
        firsts = np.flatnonzero(np.diff(x, prepend=-np.inf))
        bounds, time = np.append(firsts, len(x)), np.arange(len(firsts))
        fresh = np.diff(x[firsts], prepend=-np.inf) > LONG_GAP * typical_step(x)
        return cls(np.repeat(time, np.diff(bounds)), bounds, time - np.maximum.accumulate(np.where(fresh, time, 0)))

    @classmethod
    def of_unrelated(cls, rows: int) -> "Timeline":
        """Each row is a run of its own."""
        return cls(np.arange(rows), np.arange(rows + 1), np.zeros(rows, int))

    @property
    def of_the_times(self) -> "Timeline":
        """That of one row for each."""
        return Timeline.of_unrelated(len(self.age))._replace(age=self.age)

    @property
    def n(self) -> Int[Any, ""]:
        return self.bounds[-1]

    @property
    def distinct(self) -> Int[Any, ""]:
        return (self.age >= 0).sum()

    @property
    def firsts(self) -> Int[Any, " times"]:
        """Each time's first row."""
        return self.bounds[:-1] if self.order is None else self.order[self.bounds[:-1]]

    @property
    def counts(self) -> Int[Any, " times"]:
        return self.bounds[1:] - self.bounds[:-1]

    @property
    def has_ties(self) -> bool:
        return len(self.age) < len(self.index)

    @property
    def are_few(self) -> Bool[Any, ""]:
        """Whether the rows are replicates at a few x, as in an experiment."""
        return (self.distinct < _FEWEST_TIMES) & (self.distinct < self.n)

    @property
    def most_lags(self) -> int:
        """That an autoregression could have, if there were no padding."""
        return min(HIGHEST_ORDER, len(self.age) // _TIMES_A_LAG)

    def real(self, xp: Any) -> Bool[Any, " rows"]:
        """The rows before the padding."""
        return xp.arange(len(self.index)) < self.n

    def leading(self, xp: Any) -> Bool[Any, " rows"]:
        """The first row of each time."""
        return (xp.arange(len(self.index)) == self.firsts[self.index]) & self.real(xp)

    def shows_its_noise(self, parameters: Int[Any, "*batch"] | int) -> Bool[Any, "*batch"]:
        """Whether a fit leaves enough of the times' means to judge their noise by. It may pass through them all."""
        return (self.distinct >= _FEWEST_TIMES) & (self.distinct >= parameters + _FEWEST_FREE)

    def between(self, xp: Any, values: Float[Any, "*batch rows"]) -> Float[Any, "*batch times"]:
        """Each time's mean, scaled to the variance of one row."""
        values = values if self.order is None else values[..., self.order]
        return sums_between(xp, values, self.bounds) / xp.sqrt(xp.maximum(self.counts, 1)) if self.has_ties else values

    def partials(self, xp: Any, series: Float[Any, "*batch times"], most: int = HIGHEST_ORDER) -> Partials:
        """Burg's estimates, which are always stationary. They are 0 at lags that so few times cannot show."""
        highest = xp.where(self.distinct >= _FEWEST_TIMES, self.distinct // _TIMES_A_LAG, 0)
        most = min(most, highest if xp is np else self.most_lags)
        if xp is np and len(self.age) > _LONG and (self.age[1:] > 0).all():
            return _from_products(series, most)

        def at_lag(number: Any, state: tuple[Any, Any, Partials]) -> tuple[Any, Any, Partials]:
            linked = self.age > number
            forward, backward = state[0] * linked, _lagged(xp, state[1]) * linked
            squares = products(xp, forward, forward) + products(xp, backward, backward)
            k = 2 * products(xp, forward, backward) / xp.where(squares > 0, squares, 1)
            k = xp.clip(k, -_LARGEST, _LARGEST)[..., None]
            return forward - k * backward, backward - k * forward, state[2] + k * (xp.arange(most) == number)

        none = xp.zeros((*series.shape[:-1], most), series.dtype)
        return looped(xp, at_lag, (series, series, none), most, highest)[2]

    def whiten(
        self, xp: Any, values: Float[Any, "*batch rows"], partials: Partials
    ) -> tuple[Float[Any, "*batch rows"], Float[Any, "*batch"]]:
        """Innovations in each time's first row and contrasts in its others, and the log determinant of doing so."""
        if self.order is not None:
            ordered = self._replace(index=self.index[self.order], order=None)
            white, log_determinant = ordered.whiten(xp, values[..., self.order], partials)
            return white[..., np.argsort(self.order)], log_determinant
        series = self.between(xp, values)
        partials = partials[..., : _order(np, partials)] if xp is np else partials
        young = (xp.arange(1, partials.shape[-1] + 1)[:, None] > self.age) & (self.age >= 0)
        log_determinant = (young.sum(-1) * xp.log(1 - partials**2)).sum(-1) / 2
        if xp is np and len(young) and len(self.age) > _FILTERED:
            forward = _filtered(series, partials)
            forward[..., young[-1]] = _lattice(np, series[..., young[-1]], partials, self.age[young[-1]])
        else:
            forward = _lattice(xp, series, partials, self.age)
        if not self.has_ties:
            return forward, log_determinant
        first = self.bounds[self.index]
        before, place = xp.cumsum(values, -1) - values, xp.maximum(xp.arange(len(first)) - first, 1)
        contrasts = (values - (before - before[..., first]) / place) * xp.sqrt(place / (place + 1))
        return xp.where(self.leading(xp), forward[..., self.index], contrasts * self.real(xp)), log_determinant


def _lattice(xp: Any, series: Float[Any, "*batch times"], partials: Partials, age: Int[Any, " times"]) -> Any:
    """The innovations, a lag at a time. Early in a run there is less to go on, so they are shrunk to one size."""

    def at_lag(number: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        k, forward, earlier = partials[..., number][..., None], state[0], _lagged(xp, state[1])
        return xp.where(age > number, forward - k * earlier, xp.sqrt(1 - k**2) * forward), earlier - k * forward

    return looped(xp, at_lag, (series, series), partials.shape[-1], _order(xp, partials))[0]


def _order(xp: Any, partials: Partials) -> Int[Any, ""]:
    """The highest of any."""
    return xp.where(partials != 0, xp.arange(1, partials.shape[-1] + 1), 0).max(initial=0)


def _lagged(xp: Any, series: Float[Any, "*batch times"]) -> Float[Any, "*batch times"]:
    return xp.concatenate([series[..., :1], series[..., :-1]], -1)


def _filtered(series: Float[np.ndarray, "*batch times"], partials: Partials) -> Float[np.ndarray, "*batch times"]:
    """The same but for those early times, in one pass."""
    if partials.ndim > 1:
        return np.array([_filtered(*own) for own in zip(series, partials)])
    return np.convolve(series.ravel(), polynomial(np.trim_zeros(partials, "b")))[: series.size].reshape(series.shape)


def _from_products(series: Float[np.ndarray, "*batch times"], most: int) -> Partials:
    """Levinson's recursion, which agrees with Burg's in a long series at a twentieth of the work."""
    partials = np.zeros((*series.shape[:-1], most))
    for at in np.ndindex(series.shape[:-1]):
        own = series[at]
        lagged = np.array([own[lag:] @ own[: len(own) - lag] for lag in range(most + 1)])
        for order in range(1, most + 1):
            so_far = polynomial(partials[at][: order - 1])
            k = so_far @ lagged[order:0:-1] / (so_far @ lagged[:order] or 1)
            partials[at][order - 1] = np.clip(k, -_LARGEST, _LARGEST)
    return partials


def of_best_order(xp: Any, partials: Partials, times: Int[Any, ""]) -> tuple[Partials, Int[Any, "*batch"]]:
    """The order with the lowest BIC, and the partials up to it."""
    changes = times * xp.log(1 - partials**2) + xp.log(times)
    order = xp.cumsum(xp.concatenate([xp.zeros((*partials.shape[:-1], 1)), changes], -1), -1).argmin(-1)
    return xp.where(xp.arange(partials.shape[-1]) < order[..., None], partials, 0), order


def autocorrelation(partials: Partials) -> Float[Any, "*batch"]:
    """The sum of the coefficients, which for an AR(1) is its own: 0 for white noise, and 1 for a random walk."""
    return 1 - (1 - partials).prod(-1)


def polynomial(partials: Vector) -> Float[np.ndarray, " order+1"]:
    """The filter 1, -a1, -a2, ... that turns the series into its innovations."""
    result = [1.0]
    for k in partials:
        result = [a - k * b for a, b in zip([*result, 0.0], [0.0, *result[::-1]])]
    return np.array(result)
