"""Noisy objectives whose mean is known. Each takes a point and a few standard normal draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from problems import box, xp_of

DRAWS = 8
rng = np.random.default_rng(3)


class Noisy(NamedTuple):
    draw: Callable
    excess: Callable  # the mean loss, less its least
    lower: list
    upper: list


def with_noise(fun, dimension, size):
    return Noisy(lambda x, draws: fun(x) + size * draws[0], fun, *box(-5, 5, dimension))


def bowl(x):
    return ((x - 1) ** 2).sum()


def ellipsoid(dimension, decades):
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    return lambda x: np.logspace(0, decades, dimension) @ (turn @ (x - 1)) ** 2


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rastrigin(x):
    return bowl(x) + (10 - 10 * xp_of(x).cos(2 * np.pi * x)).sum()


def minibatch():
    """A regression's squared error on one fresh row."""
    return Noisy(lambda x, draws: (draws[:6] @ (x - 1) + draws[6]) ** 2, bowl, *box(-5, 5, 6))


def newsvendor():
    """Three stocks against lognormal demand. A shortage costs five times what a surplus does."""

    def cost(stock, draws):
        short = 10 * xp_of(stock).exp(0.5 * draws[:3]) - stock
        return xp_of(stock).maximum(5 * short, -short).sum()

    def mean(stock):
        z, demand = np.log(stock / 10) / 0.5, 10 * np.exp(0.125)
        return np.sum(6 * (demand * norm.sf(z - 0.5) - stock * norm.sf(z)) + stock - demand)

    return Noisy(cost, lambda stock: mean(stock) - mean(np.full(3, 10 * np.exp(0.5 * norm.ppf(5 / 6)))), *box(1, 60, 3))


def rare_losses():
    """Two margins of safety, each of which costs a little, and makes a loss of 100 rarer."""

    def cost(margins, draws):
        chances = 0.2 * xp_of(margins).exp(-margins)
        uniform = xp_of(margins).exp(-(draws[:2] ** 2 + draws[2:4] ** 2) / 2)
        return (margins + 100 * (uniform < chances)).sum()

    return Noisy(cost, lambda margins: (margins + 20 * np.exp(-margins) - np.log(20) - 1).sum(), *box(0, 10, 2))


def profit():
    """Two stocks that cost 1 and sell for 5, against a very skewed demand."""

    def mean(stock):
        z = np.log(stock) - 3
        return np.sum(stock - 5 * (np.exp(3.5) * norm.cdf(z - 1) + stock * norm.sf(z)))

    def cost(stock, draws):
        return (stock - 5 * xp_of(stock).minimum(stock, xp_of(stock).exp(3 + draws[:2]))).sum()

    return Noisy(cost, lambda stock: mean(stock) - mean(np.full(2, np.exp(3 + norm.ppf(0.8)))), *box(1, 300, 2))


def success_rate():
    """One trial that fails or not."""

    def threshold(x):
        return -1 + bowl(x) / 8

    return Noisy(
        lambda x, draws: 1.0 * (draws[0] < threshold(x)),
        lambda x: norm.cdf(threshold(x)) - norm.cdf(-1),
        *box(-5, 5, 3),
    )


PROBLEMS = {
    "bowl, d = 2": with_noise(bowl, 2, 1),
    "bowl, d = 10": with_noise(bowl, 10, 1),
    "bowl, d = 30": with_noise(bowl, 30, 1),
    "bowl, faint noise": with_noise(bowl, 5, 1e-3),
    "bowl, optimum on bounds": with_noise(lambda x: bowl(x - np.array([6, 6, 6, 0, 0])) - 12, 5, 1),
    "ellipsoid": with_noise(ellipsoid(5, 3), 5, 1),
    "thin ellipsoid": with_noise(ellipsoid(8, 6), 8, 1),
    "Rosenbrock, d = 2": with_noise(rosenbrock, 2, 0.1),
    "Rosenbrock, d = 4": with_noise(rosenbrock, 4, 1),
    "Rosenbrock, d = 8": with_noise(rosenbrock, 8, 0.1),
    "Rastrigin": with_noise(rastrigin, 3, 1),
    "kinks": with_noise(lambda x: abs(x - 1).sum(), 5, 1),
    "noise in proportion": Noisy(lambda x, draws: bowl(x) * xp_of(x).exp(draws[0] - 0.5), bowl, *box(-5, 5, 5)),
    "heavy tails": Noisy(lambda x, draws: bowl(x) + draws[0] / (draws[1:3] ** 2).mean() ** 0.5, bowl, *box(-5, 5, 5)),
    "minibatch": minibatch(),
    "newsvendor": newsvendor(),
    "profit": profit(),
    "rare losses": rare_losses(),
    "success rate": success_rate(),
}
