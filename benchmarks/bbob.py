"""Share of BBOB targets reached in 1000 x d evaluations, beside other optimizers, with an ablation.

The default was developed on instances below 9. This reports on five others, from `--first`.
"""

import ioh
import numpy as np
from common import arguments, header, row
from optimizers import Counted, chosen
from problems import Problem, box

TARGETS = np.logspace(2, -8, 51)


def share(solve, f, dimension, functions, instances):
    reached = []
    for function in functions:
        for instance in instances:
            problem = ioh.get_problem(function, instance, dimension)
            f.start(Problem(lambda x, own=problem: own(x.tolist()), *box(-5, 5, dimension)), 1000 * dimension)
            solve(f, 100 * function + instance)
            reached.append(np.mean(f.best - problem.optimum.y <= TARGETS))
    return np.mean(reached)


if __name__ == "__main__":
    flags = arguments(__doc__, first=21, only="")
    dimensions, functions = ([5], range(1, 25, 6)) if flags.quick else ([5, 20], range(1, 25))
    instances, counted = range(flags.first, flags.first + (1 if flags.quick else 5)), Counted()
    header("optimizer", *(f"d = {d}" for d in dimensions))
    for name, solve in chosen(flags.only).items():
        row(name, *(f"{share(solve, counted, d, functions, instances):.3f}" for d in dimensions))
