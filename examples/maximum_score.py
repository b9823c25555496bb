"""Manski's maximum score: binary choice with noise of unknown, unequal size.

The objective counts correct signs. It is a step function, so gradients say nothing about it.
"""

import jax.numpy as jnp
import numpy as np

import vega_jax as vj

rng = np.random.default_rng(0)
TRUTH = np.array([0.5, -1.5, 1.0])
anchor, others = rng.normal(size=4000), np.column_stack([np.ones(4000), rng.normal(size=(4000, 2))])
noise = 0.25 * (1 + others[:, 1] ** 2) * rng.logistic(size=4000)
chose = anchor + others @ TRUTH + noise > 0


def mistakes(beta, anchor, others, chose):
    """The first coefficient is fixed at 1, since only signs are seen."""
    return jnp.mean((anchor + (others * beta).sum(1) > 0) != chose)


result = vj.minimize(mistakes, np.full(3, -5.0), np.full(3, 5.0), args=(anchor, others, chose), restarts=4)
print("estimate", np.round(result.x, 2), "truth", TRUTH)
print(f"wrong on {result.fun:.1%} of choices; the truth is wrong on {mistakes(TRUTH, anchor, others, chose):.1%}")
