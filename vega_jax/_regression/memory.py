"""A bound on one search's working memory, from which batch sizes follow."""

from vega_jax._regression.costs.interface import SOLVED_CELLS
from vega_jax._regression.costs.moments import Line
from vega_jax._regression.costs.squares import Squares
from vega_jax._regression.searches.interface import Plan

# How many copies of each kind of array may be alive at once.
_ROW_COPIES = 8
_BLOCK_COPIES = 48
_LOOK_UP_COPIES = 12
_COPIES = 4  # of the others

_KINDS_OF_MOVE = 8


def working_bytes(plan: Plan, itemsize: int, shares_x: bool = False) -> int:
    """For numbers of `itemsize` bytes. Replicates share x, and so all that does not depend on y."""
    model = plan.model
    terms = len(plan.model.terms)
    population, tries, solves_each, places, levels, linear = plan.search.footprint(plan.capacity)
    if linear:
        summaries = _BLOCK_COPIES // plan.cost.block if isinstance(plan.cost, Squares) else 0
        refits = 0 if model.closed_form else _COPIES * (_ROW_COPIES + (terms + 1) * model.fixed)
        return itemsize * model.responses * plan.rows * ((_COPIES + summaries) * (terms + 1) ** 2 + refits)
    if not model.plain or model.responses > 1:  # every column at every row, for each candidate
        cells = min(plan.rows * population, SOLVED_CELLS) + plan.rows
        cells = cells * (plan.capacity * (terms + 1) + model.fixed + _ROW_COPIES) + plan.rows * levels
        return itemsize * model.responses * (_COPIES * cells + 2 * (places * min(terms, 4)) ** 2)
    if places:  # the sums after each row, the table of pairs, and the masked solve
        sums = 0 if shares_x else plan.rows * terms * (2 * terms + model.fixed)
        solve = plan.rows * (terms + model.fixed + plan.capacity)
        return itemsize * (_COPIES * (sums + solve) + 2 * (places * model.added_coefficients) ** 2)
    summary = len(Line._fields) if model.straight else 3 * (terms * terms + 2 * terms + 2)
    summary *= 1 + model.fixed
    candidates = population if model.separable else population + _KINDS_OF_MOVE * tries

    cells = plan.rows * (_ROW_COPIES + _BLOCK_COPIES // plan.cost.block) * summary  # the table of moments
    cells += _LOOK_UP_COPIES * plan.capacity * candidates * (1 + model.fixed // 2) * summary
    cells += _COPIES * plan.rows * plan.capacity  # a dynamic program, or the masked solve
    if model.continuous and not model.straight:  # the basis that joins each candidate's segments
        cells += _COPIES * plan.capacity * model.free_coefficients(plan.capacity) * terms * candidates
    if solves_each:
        cells += _COPIES * min(plan.rows * population, SOLVED_CELLS) * (terms + 2)
    return itemsize * cells
