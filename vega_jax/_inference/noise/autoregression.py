"""Autoregressions over the distinct x of a series, given by their partial autocorrelations."""

import math

import numpy as np
from jaxtyping import Float

from vega_jax._series.axis import typical_step
from vega_jax._series.columns import Vector

Partials = Float[np.ndarray, " order"]

_HIGHEST_ORDER = 14  # two weekly cycles
_FEWEST_TIMES, _FEWEST_FREE = 12, 5  # for an autoregression: in all, and beyond the fit's parameters
_LONG = 100_000  # times, beyond which the two ends no longer matter
_LONG_GAP = 10  # typical steps, after which the noise has forgotten its past


class Timeline:
    """The distinct x in order. Rows that share an x share a time, and a long gap starts a new run."""

    def __init__(self, x: Vector) -> None:
        self.firsts = np.flatnonzero(np.diff(x, prepend=-np.inf))
        self.counts = np.diff(self.firsts, append=len(x))
        self.index = np.repeat(np.arange(len(self.firsts)), self.counts)
        self.ties = len(x) - len(self.firsts)
        time = np.arange(len(self.firsts))
        fresh = np.diff(x[self.firsts], prepend=-np.inf) > _LONG_GAP * typical_step(x)
        self.age = time - np.maximum.accumulate(np.where(fresh, time, 0))
        self.young = np.flatnonzero(self.age < _HIGHEST_ORDER)
        self.has_gaps = bool(fresh[1:].any())
        self.highest_order = min(_HIGHEST_ORDER, len(time) // 7 if len(time) >= _FEWEST_TIMES else 0)

    def shows_its_noise(self, parameters: int) -> bool:
        """Whether a fit leaves enough of the times' means to judge their noise by. It may pass through them all."""
        return len(self.firsts) >= max(_FEWEST_TIMES, parameters + _FEWEST_FREE)

    def between(self, values: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch times"]:
        """Each time's mean, scaled to the variance of one row."""
        return np.add.reduceat(values, self.firsts, -1) / np.sqrt(self.counts) if self.ties else values

    def partials(self, series: Float[np.ndarray, " times"], most: int = _HIGHEST_ORDER) -> Partials:
        """Burg's estimates up to the highest order. They are always stationary."""
        if len(series) > _LONG and not self.has_gaps:
            return _from_products(series, min(most, self.highest_order))
        forward, backward, *spare = np.tile(series, (4, 1))  # all is done in place, for the sake of long series
        result = []
        for order in range(1, min(most, self.highest_order) + 1):
            forward, backward = forward[1:], backward[:-1]
            if self.has_gaps:
                linked = self.age[order:] >= order
                forward, backward = forward * linked, backward * linked
            k = 2 * float(forward @ backward) / (float(forward @ forward + backward @ backward) + 1e-300)
            k = min(max(k, -0.9999), 0.9999)
            changes = [np.multiply(k, own, out=room[order:]) for own, room in zip((backward, forward), spare)]
            forward -= changes[0]
            backward -= changes[1]
            result.append(k)
        return np.array(result)

    def whiten(self, values: Float[np.ndarray, "*batch n"], partials: Partials) -> tuple[np.ndarray, float]:
        """Innovations in each time's first row and contrasts in its others, and the log determinant of doing so."""
        series = self.between(values)
        order = len(partials)
        white = np.convolve(series.ravel(), polynomial(partials))[: series.size].reshape(series.shape)
        log_determinant = 0.0
        for age in range(order):  # too early in a run for the whole polynomial
            at = self.young[self.age[self.young] == age]
            shrink = math.sqrt(math.prod(1 - partials[age:] ** 2))
            white[..., at] = shrink * sum(c * series[..., at - lag] for lag, c in enumerate(polynomial(partials[:age])))
            log_determinant += len(at) * np.log(shrink)
        if not self.ties:
            return white, log_determinant
        before = np.cumsum(values, -1) - values
        place = np.arange(len(self.index)) - self.firsts[self.index]
        result = (values - (before - before[..., self.firsts[self.index]]) / np.maximum(place, 1)) * np.sqrt(
            place / (place + 1)
        )
        result[..., self.firsts] = white
        return result, log_determinant


def _from_products(series: Float[np.ndarray, " times"], most: int) -> Partials:
    """Levinson's recursion, which agrees with Burg's in a long series at a twentieth of the work."""
    products = np.array([series[lag:] @ series[: len(series) - lag] for lag in range(most + 1)])
    partials: list[float] = []
    for order in range(1, most + 1):
        so_far = polynomial(np.array(partials))
        k = so_far @ products[order:0:-1] / (so_far @ products[:order] + 1e-300)
        partials.append(min(max(k, -0.9999), 0.9999))
    return np.array(partials)


def best_order(partials: Partials, times: int) -> int:
    """The order with the lowest BIC."""
    return int(np.argmin(np.cumsum([0, *(times * np.log(1 - partials**2) + np.log(times))])))


def autocorrelation(partials: Partials) -> float:
    """The sum of the coefficients, which for an AR(1) is its own: 0 for white noise, and 1 for a random walk."""
    return float(1 - polynomial(partials).sum())


def polynomial(partials: Partials) -> Float[np.ndarray, " order+1"]:
    """The filter 1, -a1, -a2, ... that turns the series into its innovations."""
    result = [1.0]
    for k in partials:
        result = [a - k * b for a, b in zip([*result, 0.0], [0.0, *result[::-1]])]
    return np.array(result)
