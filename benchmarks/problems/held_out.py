"""Problems on which nothing is tuned. If you tune on one, move it to `development.py` and write another."""

import numpy as np

from problems import Problem, box, keys, order, pair_distances, pick, xp_of

rng = np.random.default_rng(2)


def three_bar_truss():
    """Nowacki, 1974."""

    def limits(x):
        a, b = x
        stiffness = 2**0.5 * a**2 + 2 * a * b
        return [2 * (2**0.5 * a + b) / stiffness - 2, 2 * b / stiffness - 2, 2 / (a + 2**0.5 * b) - 2]

    return Problem(lambda x: 100 * (8**0.5 * x[0] + x[1]), *box(0, 1, 2), 263.8958434, limits)


def cantilever():
    """Five hollow blocks (Fleury and Braibant, 1986)."""
    loads = np.array([61, 37, 19, 7, 1])
    return Problem(lambda x: 0.0624 * x.sum(), *box(0.01, 100, 5), 1.33995636, lambda x: [(loads / x**3).sum() - 1])


def heat_exchangers():
    """Avriel and Williams, 1971; g10 of CEC 2006."""

    def limits(x):
        a, b, c, d, e, f, g, h = x
        return [
            0.0025 * (d + f) - 1,
            0.0025 * (e + g - d) - 1,
            0.01 * (h - e) - 1,
            833.33252 * d + 100 * a - a * f - 83333.333,
            1250 * (e - d) + b * (d - g),
            1250000 + c * (e - h) - 2500 * e,
        ]

    return Problem(lambda x: x[:3].sum(), [100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.248021, limits)


def concrete_beam():
    """Its steel comes from a table, and its width in inches (Amir and Hasegawa, 1989)."""
    areas = np.array([6, 6.16, 6.32, 6.6, 7, 7.11, 7.2, 7.8, 7.9, 8, 8.4])

    def steel(x):
        return pick(areas, xp_of(x).round(x[0]).astype(int))

    def limits(x):
        return [x[1] / x[2] - 4, 180 + 7.375 * steel(x) ** 2 / x[2] - steel(x) * x[1]]

    def cost(x):
        return 29.4 * steel(x) + 0.6 * x[1] * x[2]

    return Problem(cost, [0, 28, 5], [10, 40, 10], 359.208, limits, integer=[True, True, False])


def redundancy():
    """Five stages in series, each with a number of parts and their reliability (Kuo and others, 1978)."""
    prices = 1e-5 * np.array([2.33, 1.45, 0.541, 8.05, 1.95])

    def limits(x):
        xp, parts, reliability = xp_of(x), x[:5], x[5:]
        cost = prices * (-1000 / xp.log(reliability)) ** 1.5 * (parts + xp.exp(parts / 4))
        weight = np.array([7, 8, 8, 6, 9]) * parts * xp.exp(parts / 4)
        return [np.array([1, 2, 3, 4, 2]) @ parts**2 - 110, cost.sum() - 175, weight.sum() - 200]

    bounds = [1] * 5 + [0.5] * 5, [5] * 5 + [0.999] * 5
    return Problem(
        lambda x: -(1 - (1 - x[5:]) ** x[:5]).prod(), *bounds, -0.9316824, limits, None, [True] * 5 + [False] * 5
    )


def antenna():
    """The highest side lobe of a symmetric array, by where its elements stand (Khodier and Christodoulou, 2005)."""
    sines = np.linspace(0.16, 1, 120)[:, None]
    return Problem(lambda x: abs(xp_of(x).cos(2 * np.pi * sines * x).mean(1)).max(), *box(0, 4.5, 8))


def morse_cluster():
    """Eight atoms, with a range parameter of 6 (Doye and Wales, 1997)."""

    def energy(x):
        pull = xp_of(x).exp(6 * (1 - pair_distances(x.reshape(-1, 3))))
        return (pull * (pull - 2)).sum()

    return Problem(energy, *box(-1.5, 1.5, 24), -19.327420)


def tammes():
    """Nine points, as far apart as a sphere allows (Schütte and van der Waerden, 1951)."""

    def loss(x):
        xp, (height, angle) = xp_of(x), x.reshape(2, -1)
        radius = (1 - height**2) ** 0.5
        return -pair_distances(xp.stack([radius * xp.cos(angle), radius * xp.sin(angle), height], 1)).min()

    return Problem(loss, np.repeat([-1, 0], 9), np.repeat([1, 2 * np.pi], 9), -1.154701)


def heilbronn():
    """Six points in a square, whose smallest triangle is as large as can be (Goldberg, 1972)."""
    i, j, k = np.array([(i, j, k) for i in range(6) for j in range(i) for k in range(j)]).T

    def loss(z):
        x, y = z.reshape(2, -1)
        return -abs((x[j] - x[i]) * (y[k] - y[i]) - (x[k] - x[i]) * (y[j] - y[i])).min() / 2

    return Problem(loss, *box(0, 1, 12), -1 / 8)


def depots():
    """Five depots for 50 customers (Cooper, 1963)."""
    customers, demands = rng.uniform(0, 10, (50, 1, 2)), rng.lognormal(0, 0.7, 50)
    return Problem(lambda x: demands @ ((customers - x.reshape(-1, 2)) ** 2).sum(-1).min(1) ** 0.5, *box(0, 10, 10))


def circle_in_clutter():
    """The least quantile of distances, where three fifths of the points are clutter (Rosin, 1999)."""
    angles = rng.uniform(0, 4, 40)
    ring = [3, 6] + rng.normal(2, 0.05, (40, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([ring, rng.uniform(0, 10, (60, 2))])

    def loss(x):
        return xp_of(x).sort(abs(((points - x[:2]) ** 2).sum(1) ** 0.5 - x[2]))[30]

    return Problem(loss, [0, 0, 0.5], [10, 10, 5])


def biweight():
    """Tukey's loss at a known scale, where a second plane holds 35% of the rows (Yohai, 1987)."""
    design = np.column_stack([np.ones(100), rng.normal(size=(100, 5))])
    y = np.where(np.arange(100) < 35, *rng.uniform(-3, 3, (2, 6)) @ design.T) + rng.normal(0, 0.3, 100)
    return Problem(lambda b: (1 - (1 - xp_of(b).minimum((y - design @ b) ** 2 / 1.4**2, 1)) ** 3).sum(), *box(-5, 5, 6))


def treatment_rule():
    """The linear rule of greatest empirical welfare (Kitagawa and Tetenov, 2018)."""
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 4))])
    effects = design @ [0.2, 1, -0.5, 0, 0.5] + 0.5 * design[:, 1] * design[:, 3] + rng.normal(0, 2, 300)
    return Problem(lambda b: -(effects * (design @ b > 0)).sum(), *box(-1, 1, 5))


def linear_ordering(n=16):
    """The order that puts the least weight below a table's diagonal (Grötschel and others, 1984)."""
    table = rng.integers(0, 100, (n, n)).astype(float)
    return keys(lambda x: (table * (x[:, None] >= x) * ~np.eye(n, dtype=bool)).sum(), n)


def tardiness(n=20):
    """Weighted lateness on one machine, drawn as by Potts and Van Wassenhove (1985)."""
    durations, weights = rng.integers(1, 101, n).astype(float), rng.integers(1, 11, n)
    due = durations.sum() * rng.uniform(0.2, 0.6, n)

    def loss(x):
        late = pick(durations, order(x)).cumsum() - pick(due, order(x))
        return (pick(weights, order(x)) * xp_of(x).maximum(late, 0)).sum()

    return keys(loss, n)


def arrangement(n=16):
    """A graph's nodes in a row, with the shortest edges (Harper, 1964)."""
    first, second = np.nonzero(np.triu(rng.random((n, n)) < 0.2, 1))
    return keys(lambda x: 1.0 * abs(order(order(x))[first] - order(order(x))[second]).sum(), n)


def chemical_equilibrium():
    """White and others, 1958; g14 of CEC 2006."""
    energies = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    atoms = np.array([[1, 2, 2, 0, 0, 1, 0, 0, 0, 1], [0, 0, 0, 1, 2, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0, 1, 1, 2, 1]])

    def energy(x):
        return x @ (energies + xp_of(x).log(x / x.sum()))

    return Problem(energy, *box(1e-6, 10, 10), -47.761091, None, lambda x: atoms @ x - np.array([2, 1, 1]))


def hock_schittkowski_71():
    """Hock and Schittkowski, 1981."""

    def loss(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    return Problem(loss, *box(1, 5, 4), 17.0140173, lambda x: [25 - x.prod()], lambda x: [x @ x - 40])


def hanging_chain(links=6):
    """Links of length 1, between two points that are 4 apart (Luenberger, 1973)."""

    def lengths(x):
        xp = xp_of(x)
        joints = xp.concatenate([xp.zeros((1, 2)), x.reshape(-1, 2), xp.asarray([[4.0, 0]])])
        return (xp.diff(joints, axis=0) ** 2).sum(1) - 1

    return Problem(lambda x: x[1::2].sum(), [0, -3] * (links - 1), [4, 3] * (links - 1), None, None, lengths)


def basis_pursuit():
    """The least sum of absolute values that solves four equations (Chen, Donoho and Saunders, 1998)."""
    design, y = rng.normal(size=(4, 9)), rng.normal(size=4)
    return Problem(lambda x: abs(x).sum(), *box(-5, 5, 9), None, None, lambda x: design @ x - y)


PROBLEMS = {
    make.__name__.replace("_", " "): make()
    for make in (
        three_bar_truss, cantilever, heat_exchangers, concrete_beam, redundancy, antenna, morse_cluster, tammes,
        heilbronn, depots, circle_in_clutter, biweight, treatment_rule, linear_ordering, tardiness, arrangement,
        chemical_equilibrium, hock_schittkowski_71, hanging_chain, basis_pursuit,
    )
}  # fmt: skip
