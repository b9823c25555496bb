"""The paper's distance results against Monte Carlo, for a target `a` drawn inside the unit cube."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, header, row
from scipy import stats

import vega_jax as vj

RNG = np.random.default_rng(0)


def shell(a):
    """The mean and standard deviation of the distance from a uniform point, by the delta method."""
    offset = (a - 0.5) ** 2
    radius = np.sqrt(np.sum(1 / 12 + offset))
    return radius, np.sqrt(np.sum(1 / 180 + offset / 3)) / (2 * radius)


def nearest_after_search(algorithm, targets):
    def run(key, a):
        result = vj.minimize(
            lambda z: jnp.linalg.norm(z - a),
            0 * a,
            0 * a + 1,
            key,
            algorithm=algorithm,
            max_evaluations=10 * algorithm.population_size,
        )
        return result.fun

    return float(jax.jit(jax.vmap(run))(jnp.arange(len(targets)), targets).mean())


if __name__ == "__main__":
    quick = arguments(__doc__).quick
    dimensions, sizes = ((10,), (50,)) if quick else ((2, 10, 100), (50, 500))
    header(
        "Lemma 1: p",
        "mean / predicted",
        "SD / predicted",
        "skewness",
        "SD of distance / sqrt(p), times sqrt(p)",
        "SD of distance / p, times sqrt(p)",
    )
    for p in (2, 10, 100, 1000):
        a = RNG.uniform(0.1, 0.9, p)
        distances, (radius, spread) = np.linalg.norm(RNG.uniform(size=(10_000, p)) - a, axis=1), shell(a)
        row(
            p,
            distances.mean() / radius,
            distances.std() / spread,
            stats.skew(distances),
            distances.std(),
            distances.std() / p**0.5,
        )

    header("Theorem 1: p", "n", "mean least distance", "r - SD sqrt(2 ln n)", "with its ln ln n term")
    for p, n in itertools.product((2, 10, 100, 1000), (50, 500)):
        a, root = RNG.uniform(0.1, 0.9, p), np.sqrt(2 * np.log(n))
        least, (radius, spread) = (
            [np.linalg.norm(RNG.uniform(size=(n, p)) - a, axis=1).min() for _ in range(100)],
            shell(a),
        )
        row(
            p,
            n,
            np.mean(least),
            radius - spread * root,
            radius - spread * (root - np.log(4 * np.pi * np.log(n)) / (2 * root)),
        )

    header(
        "Theorem 4, least distance in 10 n evaluations: p",
        "n",
        "uniform draws",
        "no cells",
        "box cells",
        "partition search",
    )
    for p, n in itertools.product(dimensions, sizes):
        targets = RNG.uniform(0.1, 0.9, (20, p))
        uniform = np.mean([np.linalg.norm(RNG.uniform(size=(10 * n, p)) - a, axis=1).min() for a in targets])
        theory = {"population_size": n, "crossover": "arithmetic", "shrink_mutation": True}
        algorithms = vj.Vega(cells="none", **theory), vj.Vega(**theory), vj.VoronoiPartitionSearch(**theory)
        row(p, n, uniform, *(nearest_after_search(algorithm, targets) for algorithm in algorithms))
