"""A threshold regression whose regime depends on an unknown mix of two variables.

The mix and the threshold are the irregular block, searched by the GA. Each regime's slope is the easy block,
in closed form.
"""

import jax.numpy as jnp
import numpy as np

import vega_jax as vj

rng = np.random.default_rng(0)
x, u, v = rng.normal(size=(3, 1000))
y = np.where(u + 0.7 * v > 0.3, 2.0, -1.0) * x + 0.5 * rng.normal(size=1000)


def regimes(z):
    high = u + z["mix"] * v > z["threshold"]
    return jnp.stack([~high, high]) * x[None]


def slopes(z):
    design = regimes(z)
    return (design * y[None]).sum(1) / (design**2).sum(1)  # NaN for an empty regime, which never wins


def mean_square(z, theta):
    return jnp.mean((y - (theta[:, None] * regimes(z)).sum(0)) ** 2)


result = vj.minimize(mean_square, {"mix": -3.0, "threshold": -3.0}, {"mix": 3.0, "threshold": 3.0}, inner=slopes)
print(f"mix {result.x['mix']:.2f} (truth 0.7), threshold {result.x['threshold']:.2f} (truth 0.3)")
print("slopes", np.round(result.theta, 2), "truth [-1, 2]")
