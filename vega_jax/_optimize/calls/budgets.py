"""From the user's budgets to generations, in a way that lets another budget use the same program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from vega_jax._common.checks import check_count
from vega_jax._optimize.base import Algorithm
from vega_jax._optimize.box.bounds import is_traced
from vega_jax._optimize.status import Status

_MOST_DRAWS, _DRAWN_SHARE = 100, 10  # a noisy answer's fresh draws: so many, or one evaluation in so many


class Budget(NamedTuple):
    generations: Int[Any, ""]  # a Python number, unless it is traced
    ending: Int[Any, ""]  # the status of a run that uses them all
    recorded: int  # the length of the history


def fresh_draws(evaluations: Any, restarts: int) -> int:
    """For each of the estimates of a noisy objective that end a run."""
    if evaluations is None or is_traced(evaluations):
        return _MOST_DRAWS
    share = _checked("max_evaluations", evaluations, 1) // _DRAWN_SHARE // estimates(restarts)
    return max(min(share, _MOST_DRAWS), 2)


def estimates(restarts: int) -> int:
    """One of each restart's answer, to choose among them, and one of the chosen."""
    return 1 if restarts == 1 else restarts + 1


def budget_of(
    algorithm: Algorithm, genes: int, generations: Any, evaluations: Any, restarts: int, fresh: bool, kept_back: int
) -> Budget:
    """The generations that leave `kept_back` evaluations over."""
    usual = algorithm._default_generations(genes)
    generations = None if generations is None else _checked("max_generations", generations, 0)
    if evaluations is None:
        generations = usual if generations is None else generations
        return Budget(generations, Status.OK, usual if is_traced(generations) else generations)
    evaluations = _checked("max_evaluations", evaluations, 1)
    first = algorithm._size(genes) if fresh else algorithm._size(genes) + 1  # a state may need scoring again
    if not is_traced(evaluations) and evaluations < (needed := first * restarts + kept_back):
        raise ValueError(
            f"max_evaluations is {evaluations}, but the first population needs {needed}; "
            "raise it, or pass an algorithm with a smaller population_size"
        )
    affordable = ((evaluations - kept_back) // restarts - first) // algorithm._cost(genes)
    wanted = affordable + 1 if generations is None else generations
    if not is_traced((affordable, wanted)):
        ending = Status.OK if wanted <= affordable else Status.MAX_EVALUATIONS
        return Budget(min(wanted, affordable), ending, min(wanted, affordable))
    status = jnp.where(wanted <= affordable, Status.OK, Status.MAX_EVALUATIONS)
    known = [own for own in (wanted, affordable) if not is_traced(own)]
    return Budget(jnp.minimum(wanted, affordable), status, known[0] if known else usual)


def _checked(name: str, budget: Any, least: int) -> Any:
    """A Python number, or a traced one of 32 bits."""
    is_whole = np.shape(budget) == () and hasattr(budget, "dtype") and jnp.issubdtype(budget.dtype, jnp.integer)
    if is_whole and is_traced(budget):
        return budget.astype(np.int32)
    return check_count(name, int(budget) if is_whole else budget, least, 2**31 - 1)
