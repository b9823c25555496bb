"""What a traced program shows of its cost before it is compiled."""

import math
from collections.abc import Iterator
from typing import Any

import jax


def array_sizes(jaxpr: Any) -> Iterator[int]:
    """The numbers in each array that it makes."""
    for equation in jaxpr.eqns:
        yield from (math.prod(getattr(own.aval, "shape", ())) for own in equation.outvars)
        for inner in jax.tree.leaves(equation.params):
            yield from array_sizes(inner) if hasattr(inner, "eqns") else ()
