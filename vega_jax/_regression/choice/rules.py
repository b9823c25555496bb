"""The table of rules: the first whose condition holds gives the search."""

from collections.abc import Callable
from typing import NamedTuple

from vega_jax._regression.choice import plans, thresholds
from vega_jax._regression.choice.request import Request
from vega_jax._regression.model import FEW_SEGMENTS, are_many
from vega_jax._regression.searches.interface import Plan


class Rule(NamedTuple):
    name: str
    applies: Callable[[Request], bool]
    plan: Callable[[Request], Plan]


def choose(request: Request) -> Plan:
    """The cost and the search for a problem."""
    return next(rule for rule in RULES if rule.applies(request)).plan(request)


def suits_many(request: Request) -> bool:
    """Whether the searches for any number of breaks can serve it."""
    model = request.model
    needs_prefixes = model.continuous or (model.closed_form and not model.plain)
    exact_enough = model.closed_form or request.settings.method != "exact"
    scored = model.is_local and exact_enough and (request.prefixes_resolve or not needs_prefixes)
    return scored and request.known is None and not request.settings.asks_for_ga


def is_penalised(request: Request) -> bool:
    """Other losses than those of sums have better searches for a few breaks."""
    has_room = request.model.closed_form or are_many(request.model, request.segments, request.rows)
    return request.penalty is not None and suits_many(request) and has_room


def _has_many_segments(request: Request) -> bool:
    if not (request.alone and suits_many(request) and are_many(request.model, request.segments, request.rows)):
        return False
    exact = request.settings.method == "exact" or request.rows <= request.effort.exhaustive
    return request.segments > FEW_SEGMENTS or not (exact if request.model.closed_form else _has_few_levels(request))


def _all_are_known(request: Request) -> bool:
    return request.known is not None and request.segments == len(request.known.breaks) + 1


def _affords_every_partition(request: Request) -> bool:
    """Under a loss that moments do not give."""
    if request.by_moments or request.known is not None or request.settings.asks_for_ga:
        return False
    most = request.effort.exhaustive if request.model.straight else thresholds.ALWAYS_EXACT_ROWS
    if request.model.straight and request.model.family.best_level == "observed":  # every row is a level to try
        most = max(most // 4, thresholds.CURVED_PLACES)
    elif request.model.straight and not request.of_replicates:  # a local search would try as many for its start
        most = max(most, thresholds.CURVED_PLACES * (request.model.responses > 1))
    return request.settings.method == "exact" or request.shared_rows <= most


def _has_few_levels(request: Request) -> bool:
    return _affords_every_partition(request) and request.model.has_exact_levels


def _has_few_shared_jumps(request: Request) -> bool:
    return _affords_every_partition(request) and request.model.plain and request.model.separable


def _has_jumps_in_few_rows(request: Request) -> bool:
    most = max(0 if request.of_replicates else request.places, thresholds.ALWAYS_EXACT_ROWS)
    return request.model.separable and request.rows <= most


def _has_one_break(request: Request) -> bool:
    model = request.model
    return request.segments == 2 and (model.separable or (model.straight and not model.fixed))


def _has_straight_jumps(request: Request) -> bool:
    most = max(request.effort.exhaustive, 0 if request.on_cpu else thresholds.DEVICE_EXACT_ROWS)
    return request.model.separable and request.model.straight and request.rows <= most


def _has_short_joined_lines(request: Request) -> bool:
    model = request.model
    is_searched = not (request.by_moments and _has_one_break(request)) and not request.settings.asks_for_ga
    return (
        model.plain and model.continuous and model.straight and is_searched and request.rows <= request.effort.by_rows
    )


def _suits_exchange(request: Request) -> bool:
    model = request.model
    terms = len(request.model.terms)
    if not model.continuous and (request.rows > thresholds.SHORT_ROWS or (model.separable and model.straight)):
        return False
    return (
        request.sums_resolve
        and model.added_coefficients <= thresholds.EXCHANGE_COLUMNS_A_BREAK
        and model.added_coefficients * (request.capacity - 1) <= thresholds.EXCHANGE_COLUMNS
        and request.rows * terms * (2 * terms + model.fixed) <= thresholds.EXCHANGE_SUMS
    )


RULES = (
    Rule("one segment", lambda request: request.segments == 1, plans.no_break),
    Rule("every break is known", _all_are_known, plans.known),
    Rule("a penalty", is_penalised, plans.penalised),
    Rule("many segments", _has_many_segments, plans.many),
    Rule("a change of variance", lambda request: request.model.has_scales, plans.scales),
    Rule("levels of another family", _has_few_levels, plans.every_level),
    Rule("jumps that responses share", _has_few_shared_jumps, plans.every_shared_partition),
    Rule("joined lines in a JAX program", _has_short_joined_lines, plans.exchange_by_rows),
    Rule("any other loss, or some known breaks", lambda request: not request.by_moments, plans.refitting),
    # From here on, the moments of y give the loss.
    Rule("exactness is asked for", lambda request: request.settings.method == "exact", plans.every_partition),
    Rule("a GA is asked for", lambda request: request.settings.asks_for_ga, plans.genetic),
    Rule("jumps in few rows", _has_jumps_in_few_rows, plans.every_partition),
    Rule("one break", _has_one_break, plans.one_break),
    Rule("levels or lines with jumps", _has_straight_jumps, plans.every_partition),
    Rule("segments that are tied together", _suits_exchange, plans.exchange),
    Rule("all else", lambda request: True, plans.genetic),
)
