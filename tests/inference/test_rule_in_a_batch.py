"""The rule is one traced program for a batch of padded series, and gives what NumPy gives for each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import noise as simulated

from vega_jax._inference.noise import noise
from vega_jax._inference.noise.autoregression import Timeline
from vega_jax._inference.selection import rule

ROWS, BREAKS = 128, [[], [40], [40, 70], [20, 40, 70]]


def verdict(xp, times, y):
    """Levels at each list of breaks, with a dense refit."""
    real, row = times.real(xp), xp.arange(len(y))
    starts = xp.stack([xp.isin(row, xp.asarray(own, int)) for own in BREAKS])
    columns = (xp.cumsum(starts, 1)[:, None] == xp.arange(4)[None, :, None]) * real * 1.0

    def less_fit(values, innovations, white, weights, columns):
        weighted = white * weights[:, None]
        fits = xp.linalg.pinv(weighted @ white.swapaxes(1, 2)) @ (weighted @ innovations[..., None])
        return values - (fits * columns).sum(1)

    def refit(now, needed):
        own = columns / now.noise.shape.sizes
        white = times.whiten(xp, own, now.noise.partials[:, None])[0]
        refitted = less_fit(now.residuals, now.innovations, white, now.weights, own)
        return xp.where(needed[:, None], refitted, now.residuals)

    each, counts = xp.tile(y, (4, 1)), starts.sum(1)
    residuals = less_fit(each, each, columns, xp.ones_like(each), columns)
    fits = noise.Fits(residuals, 2 * counts + 1, 0 * counts, 1e-20)
    squares = (residuals**2).sum(1)
    generous = rule.generous(xp, times.n * squares / squares[-1], counts, 1, times.n)
    bounds = xp.minimum(xp.asarray([[0, *own] + [ROWS] * (4 - len(own)) for own in BREAKS])[generous], times.n)
    shape = noise.shape_beside(xp, times, fits, generous, bounds)
    given = rule.Candidates(fits, starts, 0 * counts, 1, 0, squares[0] / times.n, 1e-20)
    found = rule.judge(
        xp, times, given, generous, shape, lambda shape, held: noise.about_each(xp, times, fits, shape, refit, held)
    )
    return found.scores, found.by_plot, shape.tails, shape.drifts


def padded(times, length):
    index, bounds, age = times
    return Timeline(
        np.pad(index, (0, ROWS - len(index)), "edge"),
        np.pad(bounds, (0, length - len(age)), "edge"),
        np.pad(age, (0, length - len(age)), constant_values=-1),
    )


@pytest.mark.parametrize("rows_a_time", [1, 2])
def test_a_traced_batch_agrees_with_numpy(rows_a_time):
    rng, row = np.random.default_rng(0), np.arange(120)
    ys = [
        simulated(0, n=100),
        5 * (row >= 40) + simulated(1, 0.5),
        6 * (row >= 40) - 9 * (row >= 70) + rng.standard_t(2, 120),
        simulated(2) * np.linspace(1, 6, 120),
        np.cumsum(simulated(3, n=110)),
        np.repeat(simulated(4, n=60), 2) + 0.3 * simulated(5),
    ]
    times = [Timeline.of(np.arange(len(y)) // rows_a_time * 1.0) for y in ys]
    alone = [np.array(own) for own in zip(*(verdict(np, *own) for own in zip(times, ys)))]
    with jax.enable_x64():
        stacked = Timeline(*map(np.stack, zip(*(padded(own, ROWS // rows_a_time) for own in times))))
        batch = np.stack([np.pad(y, (0, ROWS - len(y))) for y in ys])
        together = jax.jit(jax.vmap(lambda times, y: verdict(jnp, times, y)))(stacked, batch)
    for ours, theirs in zip(together, alone):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert alone[0].argmin(1)[:4].tolist() == [0, 1, 2, 0] and all(own.any() for own in alone[1:])
