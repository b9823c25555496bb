"""The default beside pycma and SciPy on problems from the literature, at 1000 evaluations a dimension.

`--set development` and `--set held_out` give each optimizer's median result. `--set constrained` counts the runs that
come within 1e-4 of the best known value, as a share of it, or within 1e-3 where there are equalities.
"""

import numpy as np
from common import arguments, header, row
from optimizers import Counted, chosen
from problems import cec2006, development, held_out

DESIGNS = {name: own for name, own in development.PROBLEMS.items() if own.best and (own.constraints or own.equalities)}
SETS = {
    "development": development.PROBLEMS,
    "held_out": held_out.PROBLEMS,
    "constrained": DESIGNS | cec2006.INEQUALITIES | cec2006.EQUALITIES,
}
COUNTED = Counted()


def results(solve, problem, seeds):
    """Each run's best feasible value; inf if it has none."""
    found = []
    for seed in seeds:
        COUNTED.start(problem, 1000 * len(problem.lower))
        solve(COUNTED, seed)
        found.append(COUNTED.best)
    return np.array(found)


def is_as_good(problem, value, other, share):
    """Equalities are met within 1e-4, and using all of that room is no merit."""
    return value <= other + (1e-3 if problem.equalities else share) * abs(other) + 1e-15


def main():
    flags = arguments(__doc__, set="development", only="default|pycma|SciPy", runs=11, first=100)
    solvers, seeds = chosen(flags.only), range(flags.first, flags.first + (1 if flags.quick else flags.runs))
    problems = list(SETS[flags.set].items())[: 1 if flags.quick else None]
    header("problem", "d", *solvers)
    leads = 0
    for name, problem in problems:
        found = [results(solve, problem, seeds) for solve in solvers.values()]
        if flags.set == "constrained":
            row(name, len(problem.lower), *(is_as_good(problem, own, problem.best, 1e-4).sum() for own in found))
            continue
        medians = np.median(found, axis=1)
        is_best = is_as_good(problem, medians, medians.min(), 1e-6)
        leads += is_best[0]
        row(name, len(problem.lower), *(f"**{m:.6g}**" if best else f"{m:.6g}" for m, best in zip(medians, is_best)))
    if flags.set != "constrained":
        print(f"\nThe first optimizer is as good as the best on {leads} of {len(problems)}.")


if __name__ == "__main__":
    main()
