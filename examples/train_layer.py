"""Learn a transform through a segmented layer.

Demand follows three straight regimes in time, plus a response to price that saturates at an unknown rate.
optax learns the response while `vj.segment` finds the breaks and lines afresh at each step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vega_jax as vj

TRUE_RATE, TRUE_EFFECT = 0.8, -6.0
truth = vj.datasets.simulate(120, 3, noise=0.1, key=1)
price = np.random.default_rng(0).uniform(0, 5, 120)
demand = truth.y + TRUE_EFFECT * np.tanh(TRUE_RATE * price)


def loss(parameters):
    response = parameters["effect"] * jnp.tanh(jnp.exp(parameters["log_rate"]) * price)
    solution = vj.segment(0, truth.x, demand - response, 3)
    return jnp.log(solution.rss), solution


optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 300))


@jax.jit
def step(parameters, state):
    gradient, solution = jax.grad(loss, has_aux=True)(parameters)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(parameters, updates), state, solution


parameters = {"effect": jnp.float32(0), "log_rate": jnp.float32(1)}
state = optimizer.init(parameters)
for i in range(300):
    parameters, state, solution = step(parameters, state)
    if i == 0:
        print("breaks before training:", solution.break_indices)

rate, effect = float(jnp.exp(parameters["log_rate"])), float(parameters["effect"])
print("breaks after training: ", solution.break_indices, "truth", truth.break_indices)
print(f"rate {rate:.2f} (truth {TRUE_RATE}), effect {effect:.2f} (truth {TRUE_EFFECT})")
