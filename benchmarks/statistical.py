"""Runs that reach the best known value on statisticians' problems, at equal evaluations.

`--data FOLDER` holds nist.json (NIST's nonlinear regressions, each with a box from a tenth to ten times its starts),
wood.csv (Rousseeuw and Leroy, 1987) and work_trips.csv (Horowitz, 1993).
"""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import arguments, header, row
from optimizers import Counted, chosen
from problems import Problem, box

FUNCTIONS = {"exp": np.exp, "cos": np.cos, "sin": np.sin, "arctan": np.arctan, "pi": np.pi}


class Case(NamedTuple):
    problem: tuple  # the arguments of `Counted.start`
    target: float
    runs: int


def nist(case, inner):
    """The residual sum, with the linear coefficients searched or solved. The budget is `minimize`'s default."""
    names = [f"b{i + 1}" for i in range(len(case["lower"]))]
    searched = [name not in case["linear_columns"] or not inner for name in names]
    names, lower, upper = (np.array(own)[searched] for own in (names, case["lower"], case["upper"]))
    known = FUNCTIONS | {name: np.array(case[name]) for name in ("x", "x2", "y") if name in case}
    residuals = compile(f"y - ({case['offset' if inner else 'model']})", "nist", "eval")
    columns = compile(f"[{', '.join(case['linear_columns'].values())}]", "nist", "eval")

    def rss(b):
        values = known | dict(zip(names.tolist(), b))
        left = eval(residuals, values)
        if inner:
            design = np.column_stack(eval(columns, values))
            design /= np.maximum(np.abs(design).max(0), 1e-300)
            if not np.isfinite(design).all():
                return np.inf
            left = left - design @ np.linalg.lstsq(design, left)[0]
        return left @ left

    return Case((Problem(rss, lower, upper), max(1000 * len(lower), 2107), lower * upper > 0), case["target_rss"], 5)


def least_median(table):
    """The 13th smallest of 20 squared residuals. The target is within 0.1% of the optimum by enumeration."""
    design, y = np.column_stack([np.ones(20), table.drop(columns="y")]), table.y.to_numpy()
    problem = Problem(lambda b: np.sort((y - design @ b) ** 2)[12], *box(-5, 5, 6))
    return Case((problem, 60_000), 1.001 * 1.65684e-5, 20)


def maximum_score(table):
    """Wrong predictions among 842, with standardised columns and 1 on the cost."""
    columns, chose = table.drop(columns="by_car"), table.by_car.to_numpy() == 1
    columns = (columns - columns.mean()) / columns.std()
    cost, design = columns.cost.to_numpy(), columns.assign(cost=1.0).to_numpy()
    problem = Problem(lambda b: np.count_nonzero((cost + design @ b >= 0) != chose), *box(-10, 10, 4))
    return Case((problem, 40_000), 77, 20)


def suites(folder):
    regressions = json.loads((Path(folder) / "nist.json").read_text()).values()
    return {
        "NIST": [nist(case, False) for case in regressions],
        "NIST, inner": [nist(case, True) for case in regressions if case["linear_columns"]],
        "wood": [least_median(pd.read_csv(Path(folder) / "wood.csv"))],
        "work trips": [maximum_score(pd.read_csv(Path(folder) / "work_trips.csv"))],
    }


def solved(solve, f, cases, first):
    hits = []
    for case in cases:
        for seed in range(first, first + case.runs):
            f.start(*case.problem)
            solve(f, seed)
            hits.append(f.best <= case.target)
    return f"{sum(hits)} of {len(hits)}"


if __name__ == "__main__":
    flags = arguments(__doc__, data="", only="default|pycma|SciPy|without", first=100)
    if not flags.data:
        raise SystemExit(__doc__)
    found, counted = suites(flags.data), Counted()
    if flags.quick:
        found = {"NIST": [found["NIST"][0]._replace(runs=1)]}
    header("optimizer", *found)
    for name, solve in chosen(flags.only).items():
        row(name, *(solved(solve, counted, cases, flags.first) for cases in found.values()))
