"""`minimize(noisy=True)` beside pycma with its noise handling: the true loss at the answer, and the bias of `fun`.

Both get 1000 evaluations a dimension, and at least 3000. pycma's answer is the mean of its distribution.
"""

import contextlib
import io

import cma
import jax
import numpy as np
from common import arguments, header, row
from problems.noisy import DRAWS, PROBLEMS

import vega_jax as vj


def ours(problem, budget, runs):
    def fun(x, key):
        return problem.draw(x, jax.random.normal(key, (DRAWS,)))

    found = [vj.minimize(fun, problem.lower, problem.upper, key, max_evaluations=budget, noisy=True) for key in runs]
    draws = np.random.default_rng(0).normal(size=(200_000, DRAWS))
    errors = [own.fun - jax.vmap(problem.draw, (None, 0))(own.x, draws).mean() for own in found]
    return [np.asarray(own.x) for own in found], np.mean(errors) / (np.std(errors, ddof=1) / len(errors) ** 0.5)


def pycma(problem, budget, seed, repeats):
    """It starts with the noise handler's default, or may average up to so many `repeats`."""
    rng, lower, upper = np.random.default_rng(seed), problem.lower[0], problem.upper[0]
    start = rng.uniform(lower, upper, len(problem.lower)) * 0.8 + (lower + upper) * 0.1

    def fun(x):
        return float(problem.draw(np.asarray(x), rng.normal(size=DRAWS)))

    options = {"bounds": [lower, upper], "maxfevals": budget, "seed": seed + 1, "verbose": -9, "verb_log": 0}
    options |= {"tolstagnation": np.inf, "tolflatfitness": np.inf, "tolfun": 0, "tolfunhist": 0}
    handler = cma.NoiseHandler(len(start), maxevals=[1, 1, repeats], aggregate=np.mean)
    with contextlib.redirect_stdout(io.StringIO()):
        return cma.fmin2(fun, start, 0.2 * (upper - lower), options, noise_handler=handler)[1].result.xfavorite


if __name__ == "__main__":
    flags = arguments(__doc__, runs=15, first=100, only="")
    jax.config.update("jax_enable_x64", True)
    runs = range(flags.first, flags.first + (2 if flags.quick else flags.runs))
    header("problem", "ours", "pycma", "pycma, averaging", "our bias, in standard errors")
    for name, problem in list(PROBLEMS.items())[: 1 if flags.quick else None]:
        if flags.only in name:
            budget = 1000 * max(len(problem.lower), 3)
            found, bias = ours(problem, budget, runs)
            theirs = [[pycma(problem, budget, seed, repeats) for seed in runs] for repeats in (1, 30)]
            row(name, *(f"{np.median([*map(problem.excess, own)]):.2g}" for own in (found, *theirs)), f"{bias:.1f}")
