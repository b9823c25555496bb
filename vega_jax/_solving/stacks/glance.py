"""A quick look at a traced series' fits. Where the noise is plainly independent, even and normal, the default rule
comes down to a penalised likelihood, and the model of the noise need not be fitted.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from vega_jax._inference.noise import noise
from vega_jax._inference.noise.autoregression import Partials, Timeline
from vega_jax._inference.noise.noise import Fits
from vega_jax._inference.selection import rule

_FEWEST_ROWS = 100  # from which Levinson's estimates are close to Burg's
_FEWEST_A_SEGMENT = 25  # rows; shorter pieces of a walk can look like noise
_SLACK = 1.0  # in a score, for what still differs
_BEHIND = 10.0  # in a score: a fit so far behind under an autoregression stays behind after a refit
_PEAKED = 2.3  # standard errors of the kurtosis
_UNEVEN = 1.4  # of Inclán and Tiao's statistic, which even noise passes one time in 25


def plain_choice(
    times: Timeline, fits: Fits, breaks: Int[Array, " fits"], added: int, generous: Array
) -> tuple[Array, Bool[Array, ""]]:
    """The best fit under such noise, and whether the whole rule is all but sure to agree. No rows may be tied."""
    n = times.n
    products = _lagged_products(fits.residuals, times.most_lags)
    scores = n * jnp.log(products[:, 0]) + rule.penalties(jnp, breaks, fits.parameters, added, n)
    best = scores.argmin()
    partials = noise.unbiased(jnp, times, fits, _levinson(products))
    gains = -jnp.cumsum(n * jnp.log1p(-(partials**2)) + jnp.log(n), 1).min(1, initial=np.inf)
    is_independent = ((gains < -_SLACK) | (scores - gains > scores[best] + _BEHIND)).all()
    is_one_run = times.age[n - 1] == n - 1
    is_noise = products[:, 0].min() > n * fits.least_variance
    is_long = (n >= _FEWEST_ROWS) & (n >= _FEWEST_A_SEGMENT * (breaks[best] + 1))
    # A generous fit can hide a heavy tail in short segments.
    is_normal = _is_normal(fits.residuals[generous], n) & _is_normal(fits.residuals[best], n)
    return best, is_long & is_one_run & is_noise & is_independent & is_normal


def _lagged_products(residuals: Float[Array, "fits rows"], lags: int) -> Float[Array, "fits lags+1"]:
    unit = abs(residuals[0]).max()
    scaled = jnp.pad((residuals / unit).astype(np.float32), [(0, 0), (0, lags)])
    rows = residuals.shape[1]
    each = [(scaled[:, lag : lag + rows] * scaled[:, :rows]).sum(1) for lag in range(lags + 1)]
    return jnp.stack(each, 1) * unit**2


def _levinson(products: Float[Array, "fits lags+1"]) -> Partials:
    """The partial autocorrelations, by Schur's form of the recursion."""

    forward, backward, partials = products[:, 1:], products[:, :-1], []
    while forward.size:
        partials.append(k := forward[:, :1] / backward[:, :1])
        forward, backward = lax.optimization_barrier(
            ((forward - k * backward)[:, 1:], (backward - k * forward)[:, :-1])
        )
    return jnp.concatenate(partials, 1)


def _is_normal(residuals: Float[Array, " rows"], n: Array) -> Bool[Array, ""]:
    """In their tails, and in keeping one size."""
    shares = residuals**2 / (residuals**2).sum()
    drift = abs(jnp.cumsum(shares) - jnp.minimum(np.arange(1, len(shares) + 1) / n, 1)).max()
    return (n * (shares**2).sum() < 3 + _PEAKED * jnp.sqrt(24 / n)) & (jnp.sqrt(n / 2) * drift < _UNEVEN)
