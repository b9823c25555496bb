"""The designs in which the manual says that an interval or the choice of K falls short, and by how much."""

import re
from functools import partial

import numpy as np
from common import arguments, autoregression, covers, header, row

import vega_jax as vj


def covered(fit, name, truth):
    """Whether the bootstrap's 95% intervals hold the true values."""
    low, high = vj.bootstrap(fit, 400, audit=False).interval(name).T
    return (low <= truth) & (truth <= high)


def tripled_noise(rng, degrees):
    """The place, and then each scale."""
    noise = rng.standard_t(degrees, 400) * (1 - 2 / degrees) ** 0.5 if degrees else rng.normal(size=400)
    fit = vj.fit(np.arange(400), np.repeat([1, 3], 200) * noise, 2, change="variance")
    return np.append(covered(fit, "breakpoints", 200), covered(fit, "scales", [1, 3]))


def skewed_amounts(rng, shape):
    """Each level."""
    y = np.repeat([1, 4], 50) * rng.gamma(shape, 1 / shape, 100)
    return covered(vj.fit(np.arange(100), y, 2, degree=0, family="gamma"), "intercepts", np.log([1, 4]))


def unequal_noise(rng):
    """The place."""
    y = rng.normal(np.repeat([0, 4], 100), np.repeat([0.3, 1.9], 100))
    return covered(vj.fit(np.arange(200), y, 2, degree=0), "breakpoints", 100)


def slight_knot(rng):
    """The table's interval, and then the bootstrap's."""
    x = np.linspace(0, 1, 100)
    fit = vj.fit(x, rng.normal(3 * np.maximum(x - 0.5, 0)), 2, continuous=True)
    return np.append(covers(fit.table().iloc[-1], 0.5), covered(fit, "breakpoints", 0.5))


def wandering_groups(rng):
    """Whether no break is found."""
    y = autoregression(rng, 120, 0.8) + np.array([autoregression(rng, 120, 0.8) for _ in range(2)])
    group, x = np.divmod(np.arange(y.size), 120)
    return [vj.fit(x, y.ravel(), groups=group).n_segments == 1]


DESIGNS = {
    "noise triples: place, scales covered": partial(tripled_noise, degrees=None),
    "Student's noise triples: place, scales covered": partial(tripled_noise, degrees=4),
    "exponential amounts: levels covered": partial(skewed_amounts, shape=1),
    "gamma amounts of shape 0.3: levels covered": partial(skewed_amounts, shape=0.3),
    "a jump between unequal noises: place covered": unequal_noise,
    "a slight knot: covered by the table, by the bootstrap": slight_knot,
    "two groups that wander: no break found": wandering_groups,
}

if __name__ == "__main__":
    flags = arguments(__doc__, series=500, only="")
    header("design", "% of series")
    for name in filter(partial(re.search, flags.only), DESIGNS):
        rng = np.random.default_rng(0)
        shares = np.mean([DESIGNS[name](rng) for _ in range(5 if flags.quick else flags.series)], 0)
        row(name, ", ".join(f"{100 * share:.0f}" for share in shares))
