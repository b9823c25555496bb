"""5000 GAs for a threshold regression: above what debt do firms invest less? Needs matplotlib.

The firms are simulated. The threshold is the irregular block, and each regime's line is the easy one. The ordinary
bootstrap is invalid for a threshold's place, so this draws subsamples.
"""

import argparse

import jax.numpy as jnp
import numpy as np

import vega_jax as vj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--replicates", type=int, default=5000)
parser.add_argument("--figure", default="bootstrap_threshold.png")
flags = parser.parse_args()

rng = np.random.default_rng(0)
debt, cash = rng.beta(2, 3, 800), rng.lognormal(-1.5, 0.6, 800)
investment = np.where(debt > 0.45, 0.01 + 0.1 * cash, 0.08 + 0.05 * cash) + 0.02 * rng.standard_t(5, 800)
firms = {"debt": debt, "cash": cash, "investment": investment}


def regimes(z, firms):
    high = firms["debt"] > z["threshold"]
    return jnp.stack([~high, high])


def lines(z, firms):
    """Least squares in each regime. An empty one gives NaN, which never wins."""
    x, y, inside = firms["cash"], firms["investment"], regimes(z, firms)
    mean_x, mean_y = ((inside * own).sum(1) / inside.sum(1) for own in (x, y))
    centred = inside * (x - mean_x[:, None])
    slopes = (centred * y).sum(1) / (centred**2).sum(1)
    return {"intercept": mean_y - slopes * mean_x, "slope": slopes}


def mean_square(z, theta, firms):
    means = theta["intercept"][:, None] + theta["slope"][:, None] * firms["cash"]
    return jnp.mean((firms["investment"] - (regimes(z, firms) * means).sum(0)) ** 2)


def estimator(key, firms):
    algorithm = vj.Vega(population_size=60)
    return vj.minimize(mean_square, {"threshold": 0.15}, {"threshold": 0.7}, key, (firms,), lines, algorithm, 12)


boot = vj.bootstrap_estimator(estimator, firms, flags.replicates, "subsample", rate=(1, 1 / 2))
print(boot.summary())
boot.plot(path=flags.figure)
