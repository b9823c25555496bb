"""The jobs that a GPU is for. Each is set up for a number of items, and gives a call that returns their losses.

Item i is the same whatever their number, so a few on a CPU can check the first of many on a GPU.
"""

import jax
import jax.numpy as jnp
import numpy as np

import vega_jax as vj

ROWS, SHORT_ROWS = 1992, 200


def weak_breaks(**model):
    """A bootstrap of four segments whose breaks are faint, which is when a search works hardest."""

    def prepare(replicates):
        rng, x = np.random.default_rng(0), np.linspace(0, 1, ROWS)
        mean = np.interp(x, [0, 0.3, 0.55, 0.8, 1], [0, 0.3, 0, 0.3, 0.1])
        y = rng.poisson(np.exp(1 + mean / 2)) if "family" in model else rng.normal(mean)
        fit = vj.fit(x, y, 4, min_size=20, errors="iid", **model)
        return lambda: vj.bootstrap(fit, replicates).loss

    return prepare


def short_series(count):
    """Levels with three shifts."""
    steps = 3.0 * (np.arange(SHORT_ROWS) * 4 // SHORT_ROWS % 2)
    return steps + np.random.default_rng(0).standard_normal((count, SHORT_ROWS))


def many_series(count):
    series = short_series(count)
    return lambda: vj.fit_many(series, degree=0).groupby("series").rss.first().to_numpy()


def gradients(count):
    """The gradient of a least loss in y is twice the residuals, so its squares give that loss again."""
    x, series = np.linspace(0, 1, SHORT_ROWS), short_series(count)
    each = jax.jit(jax.vmap(jax.grad(lambda y: vj.segment(0, x, y, 4).rss)))
    return lambda: np.square(each(series)).sum(1) / 4


def optimizers(count):
    """Rosenbrock's function in five dimensions, raised so that its least value is 1."""

    def valley(z):
        return 1 + jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)

    each = jax.jit(jax.vmap(lambda key: vj.minimize(valley, np.full(5, -2.0), np.full(5, 2.0), key).fun))
    return lambda: np.asarray(each(np.arange(count)))


BOOTSTRAPS = {
    "jumps": (weak_breaks(), 5000),
    "joined lines": (weak_breaks(continuous=True), 5000),
    "Poisson lines": (weak_breaks(family="poisson"), 5000),
}
BATCHED = BOOTSTRAPS | {"fit_many": (many_series, 20_000)}
JOBS = BATCHED | {"segment under grad": (gradients, 1000), "minimize": (optimizers, 1000)}
