"""The problems that the default is tuned on. Data are drawn here, and the sources give the kind of problem."""

import numpy as np

from problems import Problem, box, keys, order, pair_distances, pick, xp_of

rng = np.random.default_rng(1)


def spring():
    """A tension spring (Arora, 1989)."""

    def limits(x):
        wire, coil, turns = x
        return [
            1 - coil**3 * turns / (71785 * wire**4),
            (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ]

    return Problem(lambda x: (x[2] + 2) * x[1] * x[0] ** 2, [0.05, 0.25, 2], [2, 1.3, 15], 0.012665232788, limits)


def pressure_vessel():
    """Its plates come in sixteenths of an inch (Sandgren, 1990)."""

    def cost(x):
        shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
        return (
            0.6224 * shell * radius * length + 1.7781 * head * radius**2 + shell**2 * (3.1661 * length + 19.84 * radius)
        )

    def limits(x):
        volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return [0.0193 * x[2] - x[0] / 16, 0.00954 * x[2] - x[1] / 16, 1296000 - volume]

    return Problem(cost, [1, 1, 10, 10], [99, 99, 200, 200], 6059.714335, limits, integer=[True, True, False, False])


def welded_beam():
    """Coello, 2000."""

    def limits(x):
        weld, length, height, width = x
        square = length**2 / 4 + (weld + height) ** 2 / 4
        primary = 6000 / (2**0.5 * weld * length)
        torsion = 6000 * (14 + length / 2) * square**0.5 / (2 * 2**0.5 * weld * length * (square - length**2 / 6))
        shear = (primary**2 + primary * torsion * length / square**0.5 + torsion**2) ** 0.5
        buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * (30 / 48) ** 0.5)
        return [
            shear - 13600,
            504000 / (width * height**2) - 30000,
            weld - width,
            0.10471 * weld**2 + 0.04811 * height * width * (14 + length) - 5,
            0.125 - weld,
            2.1952 / (height**3 * width) - 0.25,
            6000 - buckling,
        ]

    def cost(x):
        return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])

    return Problem(cost, [0.1] * 4, [2, 10, 10, 2], 1.724852309, limits)


def speed_reducer():
    """Golinski, 1973."""

    def weight(x):
        b, m, z, first, second, c, d = x
        gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (c**2 + d**2)
        return gears + 7.4777 * (c**3 + d**3) + 0.7854 * (first * c**2 + second * d**2)

    def limits(x):
        b, m, z, first, second, c, d = x
        ratios = [
            27 / (b * m**2 * z),
            397.5 / (b * m**2 * z**2),
            1.93 * first**3 / (m * z * c**4),
            1.93 * second**3 / (m * z * d**4),
            ((745 * first / (m * z)) ** 2 + 16.9e6) ** 0.5 / (110 * c**3),
            ((745 * second / (m * z)) ** 2 + 157.5e6) ** 0.5 / (85 * d**3),
            m * z / 40,
            5 * m / b,
            b / (12 * m),
            (1.5 * c + 1.9) / first,
            (1.1 * d + 1.9) / second,
        ]
        return [ratio - 1 for ratio in ratios]

    bounds = [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]
    return Problem(weight, *bounds, 2994.471066, limits, integer=list(np.arange(7) == 2))


def process_synthesis():
    """Three flows and four choices (Yuan and others, 1988)."""

    def cost(x):
        targets = np.array([1, 2, 3, 1, 2, 1])
        return ((x[:6] - targets) ** 2).sum() - xp_of(x).log(x[6] + 1)

    def limits(x):
        a, b, c, p, q, r, s = x
        sums = [p + q + r + a + b + c - 5, r**2 + a**2 + b**2 + c**2 - 5.5, p + a - 1.2, q + b - 1.8, r + c - 2.5]
        return [*sums, s + a - 1.2, q**2 + b**2 - 1.64, r**2 + c**2 - 4.25, q**2 + c**2 - 4.64]

    return Problem(cost, [0] * 7, [1.2, 1.8, 2.5, 1, 1, 1, 1], 4.579582, limits, integer=list(np.arange(7) > 2))


def gear_train():
    """Sandgren, 1990. The error of the ratio is not squared."""
    return Problem(
        lambda x: abs(1 / 6.931 - x[0] * x[1] / (x[2] * x[3])), *box(12, 60, 4), 1.643428e-6, None, None, [True] * 4
    )


def fm_sound():
    """The parameters of a frequency-modulated wave (Das and Suganthan, 2010)."""
    t = 2 * np.pi / 100 * np.arange(101)

    def wave(x):
        sin = xp_of(x).sin
        return x[0] * sin(x[1] * t + x[2] * sin(x[3] * t + x[4] * sin(x[5] * t)))

    target = wave(np.array([1, 5, -1.5, 4.8, 2, 4.9]))
    return Problem(lambda x: ((wave(x) - target) ** 2).sum(), *box(-6.4, 6.35, 6), 0)


def radar_code(n=10):
    """The largest side lobe of a polyphase code (Dukić and Dobrosavljević, 1990)."""
    odd = [[(abs(2 * i - j - 1), j) for j in range(i, n + 1)] for i in range(1, n + 1)]
    even = [[(abs(2 * i - j), j) for j in range(i + 1, n + 1)] for i in range(1, n)]
    spans = np.array([[start <= k < stop for k in range(n)] for lobe in odd + even for start, stop in lobe], float)
    lobes = np.repeat(np.eye(2 * n - 1), [len(lobe) for lobe in odd + even], 1)
    halves = 0.5 * (np.arange(2 * n - 1) >= n)
    return Problem(lambda x: abs(halves + lobes @ xp_of(x).cos(spans @ x)).max(), *box(0, 2 * np.pi, n), 0.5)


def lennard_jones():
    """Seven atoms (Wales and Doye, 1997)."""

    def energy(x):
        sixth = pair_distances(x.reshape(-1, 3)) ** -6
        return 4 * (sixth * (sixth - 1)).sum()

    return Problem(energy, *box(-2, 2, 21), -16.505384)


def circle_packing():
    """Eight points, as far apart as a square allows (Schaer and Meir, 1965)."""
    return Problem(lambda x: -pair_distances(x.reshape(-1, 2)).min(), *box(0, 1, 16), -0.517638)


def k_means():
    points = (rng.uniform(1, 9, (9, 1, 2)) + rng.normal(0, 0.5, (9, 20, 2))).reshape(-1, 1, 2)
    return Problem(lambda x: ((points - x.reshape(-1, 2)) ** 2).sum(-1).min(1).mean(), *box(0, 10, 12))


def normal_mixture():
    """The likelihood of four components."""
    y = rng.normal(np.repeat([-4, -1, 0, 3.5], [20, 50, 60, 20]), np.repeat([0.3, 0.4, 1.5, 0.2], [20, 50, 60, 20]))

    def loss(x):
        xp, (weights, means, scales) = xp_of(x), x.reshape(3, 4)
        density = (weights / scales * xp.exp(-(((y[:, None] - means) / scales) ** 2) / 2)).sum(1) / weights.sum()
        return -xp.log(density + 1e-30).sum()

    return Problem(loss, np.repeat([0.05, -6, 0.15], 4), np.repeat([1, 6, 3], 4))


def trimmed_squares():
    """A third of the rows are outliers of high leverage (Rousseeuw, 1984)."""
    design = np.column_stack([np.ones(60), rng.normal(size=(60, 4))])
    y = design @ [1, 2, -1, 0.5, 3] + rng.normal(0, 0.5, 60)
    design[:20, 1] += 6
    return Problem(lambda b: xp_of(b).sort((y - design @ b) ** 2)[:33].sum(), *box(-10, 10, 5))


def censored_median():
    """Powell, 1984."""
    design = np.column_stack([np.ones(100), rng.normal(size=(100, 5))])
    y = np.maximum(design @ [-1, 1, -1, 0.5, 2, 0] + rng.standard_t(3, 100), 0)
    return Problem(lambda b: abs(y - xp_of(b).maximum(design @ b, 0)).sum(), *box(-10, 10, 6))


def rank_correlation():
    """Pairs that an index puts in the wrong order (Han, 1987)."""
    design = rng.normal(size=(60, 5))
    design = design[np.argsort(design @ [1, 2, -1, 0.5, 1] + rng.standard_t(2, 60))]
    gaps = np.subtract(*(design[own] for own in np.triu_indices(60, 1)))
    return Problem(lambda b: 1.0 * (gaps[:, 0] + gaps[:, 1:] @ b > 0).sum(), *box(-10, 10, 4))


def change_plane():
    """Two means, on either side of a plane (Lee and others, 2021)."""
    design = np.column_stack([rng.normal(size=(200, 4)), np.ones(200)])
    y = (design @ [1, -1, 0.5, 2, 0.7] > 0) + rng.normal(0, 0.6, 200)
    y -= y.mean()

    def loss(b):
        above = design[:, 0] + design[:, 1:] @ b > 0
        return y @ y - (y * above).sum() ** 2 * 200 / ((above.sum() + 1e-3) * (200.001 - above.sum()))

    return Problem(loss, *box(-5, 5, 4))


def salesman(n=15):
    cities = rng.uniform(size=(n, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=-1)
    return keys(lambda x: pick(distances, order(x), xp_of(x).roll(order(x), 1)).sum(), n)


def flow_shop(jobs=14, machines=6):
    """The time to finish all jobs, with durations as in Taillard (1993)."""
    durations = rng.integers(1, 100, (jobs, machines)).astype(float)

    def makespan(x):
        ends = 0
        for own in pick(durations, order(x)).T:
            ends = own.cumsum() + xp_of(x).maximum.accumulate(ends - own.cumsum() + own)
        return ends[-1]

    return keys(makespan, jobs)


def assignment():
    """Twelve departments on a grid of 3 by 4 (Nugent and others, 1968)."""
    grid = np.indices((3, 4)).reshape(2, -1).T
    distances, flows = abs(grid[:, None] - grid).sum(-1), np.triu(rng.choice([0.0, 0, 1, 2, 5, 10], (12, 12)), 1)
    return keys(lambda x: (flows * pick(distances, order(x)[:, None], order(x))).sum(), 12)


def shortfall_portfolio(assets=8):
    """The mean of the worst tenth of losses, for weights that sum to 1 (Rockafellar and Uryasev, 2000)."""
    gains = rng.standard_t(4, (100, 3)) @ rng.normal(size=(3, assets)) + rng.normal(0.3, 1, (100, assets))
    return Problem(
        lambda w: -xp_of(w).sort(gains @ w)[:10].mean(), *box(0, 1, assets), None, None, lambda w: [w.sum() - 1]
    )


def robust_direction():
    """The unit vector along which the absolute deviations are least (Li and Chen, 1985)."""
    points = rng.standard_t(3, (80, 5)) @ rng.normal(size=(5, 5))
    return Problem(lambda v: abs(points @ v).mean(), *box(-1, 1, 5), None, None, lambda v: [v @ v - 1])


def two_reactors():
    """Equalities with three choices (Kocis and Grossmann, 1988)."""
    return Problem(
        lambda x: x @ np.array([2, 3, 1.5, 2, -0.5]),
        [0] * 5,
        [1.6, 3, 1, 1, 1],
        7.667180,
        lambda x: [x[0] + x[2] - 1.6, 1.333 * x[1] + x[3] - 3, x[4] - x[2] - x[3]],
        lambda x: [x[0] ** 2 + x[2] - 1.25, x[1] ** 1.5 + 1.5 * x[3] - 3],
        [False, False, True, True, True],
    )


PROBLEMS = {
    make.__name__.replace("_", " "): make()
    for make in (
        spring, pressure_vessel, welded_beam, speed_reducer, process_synthesis, gear_train, fm_sound, radar_code,
        lennard_jones, circle_packing, k_means, normal_mixture, trimmed_squares, censored_median, rank_correlation,
        change_plane, salesman, flow_shop, assignment, shortfall_portfolio, robust_direction, two_reactors,
    )
}  # fmt: skip
