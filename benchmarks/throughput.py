"""Runs a second for 1000 vmapped runs on Rastrigin's function, beside evosax's GA with crossover.

As it stands the function is a sum over genes, which suits crossover and scans; rotated, it is not.
All have 10 dimensions, a population of 50, and 50 generations.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import arguments, header, row, timed
from evosax.algorithms import SimpleGA

import vega_jax as vj

DIMENSIONS, SIZE, GENERATIONS = 10, 50, 50
BOX = np.full(DIMENSIONS, 5.12, np.float32)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIMENSIONS, DIMENSIONS)))[0]


def rastrigin(z):
    return jnp.sum((z - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (z - 1)))


def rotated(z):
    return rastrigin(1 + ROTATION @ (z - 1))


def ours(algorithm):
    return lambda fun, key: vj.minimize(fun, -BOX, BOX, key, algorithm=algorithm, max_generations=GENERATIONS).fun


def theirs(fun, key):
    ga = SimpleGA(SIZE, BOX, std_schedule=optax.exponential_decay(0.5, GENERATIONS, 0.05))
    params = ga.default_params.replace(crossover_rate=0.5)

    def step(state, key):
        points, state = ga.ask(key, state, params)
        points = jnp.clip(points, -BOX[None], BOX[None])
        return ga.tell(key, points, jax.vmap(fun)(points), state, params)[0], None

    points = jax.random.uniform(key, (SIZE, DIMENSIONS), minval=-5.12, maxval=5.12)
    state = ga.init(key, points, jax.vmap(fun)(points), params)
    return jax.lax.scan(step, state, jax.random.split(key, GENERATIONS))[0].best_fitness


if __name__ == "__main__":
    keys = jax.random.split(jax.random.key(0), 50 if arguments(__doc__).quick else 1000)
    runs = {
        "evosax SimpleGA": theirs,
        "Vega": ours(vj.Vega(population_size=SIZE)),
        "the default": ours(vj.AdaptiveVega(population_size=SIZE)),
    }
    header("function", "optimizer", "runs a second", "times evosax", "median best loss")
    for fun in (rastrigin, rotated):
        base = None
        for name, run in runs.items():
            batch = jax.jit(jax.vmap(functools.partial(run, fun))).lower(keys).compile()
            losses, seconds = min(
                (timed(lambda b=batch: np.asarray(b(keys))) for _ in range(3)), key=lambda own: own[1]
            )
            base = base or seconds
            row(fun.__name__, name, f"{len(keys) / seconds:,.0f}", base / seconds, np.median(losses))
