"""Standard problems with constraints, from Liang and others' definitions for CEC 2006. All have been tuned on."""

import numpy as np

from problems import Problem, box, xp_of


def g04(x):
    return 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141


def g04_limits(x):
    u = 85.334407 + 0.0056858 * x[1] * x[4] + 0.0006262 * x[0] * x[3] - 0.0022053 * x[2] * x[4]
    v = 80.51249 + 0.0071317 * x[1] * x[4] + 0.0029955 * x[0] * x[1] + 0.0021813 * x[2] ** 2
    w = 9.300961 + 0.0047026 * x[2] * x[4] + 0.0012547 * x[0] * x[2] + 0.0019085 * x[2] * x[3]
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


def g06(x):
    return (x[0] - 10) ** 3 + (x[1] - 20) ** 3


def g06_limits(x):
    return [100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81]


def g08(x):
    sin = xp_of(x).sin
    return -(sin(2 * np.pi * x[0]) ** 3) * sin(2 * np.pi * x[1]) / (x[0] ** 3 * (x[0] + x[1]))


def g08_limits(x):
    return [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2]


def g09(x):
    a, b, c, d, e, f, g = x
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return first + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def g09_limits(x):
    a, b, c, d, e, f, g = x
    return [
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def g07(x):
    a, b, c, d, e, f, g, h, i, j = x
    first = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    return first + 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45


def g07_limits(x):
    a, b, c, d, e, f, g, h, i, j = x
    return [
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]


def g01(x):
    return 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum()


def g01_limits(x):
    pairs = [2 * (x[i] + x[j]) + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    return (
        pairs + [x[9 + i] - 8 * x[i] for i in range(3)] + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]
    )


def g05(x):
    return 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3


def g05_equalities(x):
    a, b, c, d = x

    def flow(first, second):
        return 1000 * (xp_of(x).sin(first - 0.25) + xp_of(x).sin(second - 0.25))

    return [flow(-c, -d) + 894.8 - a, flow(c, c - d) + 894.8 - b, flow(d, d - c) + 1294.8]


def g13_equalities(x):
    return [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]


def g15(x):
    return 1000 - x[0] ** 2 - 2 * x[1] ** 2 - x[2] ** 2 - x[0] * x[1] - x[0] * x[2]


def g23(x):
    return -9 * x[4] - 15 * x[7] + 6 * x[0] + 16 * x[1] + 10 * (x[5] + x[6])


def g23_limits(x):
    return [x[8] * x[2] + 0.02 * x[5] - 0.025 * x[4], x[8] * x[3] + 0.02 * x[6] - 0.015 * x[7]]


def g23_equalities(x):
    a, b, c, d, e, f, g, h, i = x
    return [a + b - c - d, 0.03 * a + 0.01 * b - i * (c + d), c + f - e, d + g - h]


INEQUALITIES = {
    "g01": Problem(g01, [0] * 13, [1] * 9 + [100] * 3 + [1], -15, g01_limits),
    "g04": Problem(g04, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.5386717833, g04_limits),
    "g06": Problem(g06, [13, 0], [100, 100], -6961.8138755802, g06_limits),
    "g07": Problem(g07, *box(-10, 10, 10), 24.3062090682, g07_limits),
    "g08": Problem(g08, *box(0, 10, 2), -0.0958250414, g08_limits),
    "g09": Problem(g09, *box(-10, 10, 7), 680.6300573744, g09_limits),
}
# Their best values are for exact equalities.
EQUALITIES = {
    "g03": Problem(lambda x: -(10**0.5 * x).prod(), *box(0, 1, 10), -1, None, lambda x: [x @ x - 1]),
    "g05": Problem(
        g05,
        [0, 0, -0.55, -0.55],
        [1200, 1200, 0.55, 0.55],
        5126.498110,
        lambda x: [abs(x[2] - x[3]) - 0.55],
        g05_equalities,
    ),
    "g11": Problem(lambda x: x[0] ** 2 + (x[1] - 1) ** 2, *box(-1, 1, 2), 0.75, None, lambda x: [x[1] - x[0] ** 2]),
    "g13": Problem(
        lambda x: xp_of(x).exp(x.prod()),
        [-2.3] * 2 + [-3.2] * 3,
        [2.3] * 2 + [3.2] * 3,
        0.0539498,
        None,
        g13_equalities,
    ),
    "g15": Problem(g15, *box(0, 10, 3), 961.7151721, None, lambda x: [x @ x - 25, x @ np.array([8, 14, 7]) - 56]),
    "g23": Problem(
        g23, [0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400, g23_limits, g23_equalities
    ),
}
