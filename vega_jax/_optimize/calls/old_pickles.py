"""From the earlier formats of a pickled `Search` to today's."""

from typing import Any

import jax
import numpy as np

from vega_jax._optimize.base import State
from vega_jax._optimize.objectives import feasibility

_ADDED_IN = {".newton.anchor": 2, ".scan.ties": 3, ".memory.brood": 3}  # parts of a state, and the first format of each


def fields_of(stored: dict[str, Any]) -> dict[str, Any]:
    """Earlier formats kept only the ranks of constrained points, so such a search goes on by ranks."""
    if stored["format"] >= 3:
        return stored
    stored = dict(stored)
    constrained, ranks = stored.pop("constrained"), stored["losses"]
    return stored | {
        "kinds": None if constrained is None else (constrained, False),
        "slides": not constrained,
        "equality_tol": feasibility.default_tol(float),
        "measured": (np.where(np.isnan(ranks), 0, ranks), *np.zeros((2, len(ranks), 0))),
    }


def state_of(stored: dict[str, Any], shapes: State) -> State:
    """What was added since starts as in a new run, so the points that wait for a loss stay the same."""
    old, leaves = iter(stored["state"]), []
    for path, like in jax.tree.leaves_with_path(shapes):
        name = jax.tree_util.keystr(path)
        if any(part in name and stored["format"] < first for part, first in _ADDED_IN.items()):
            leaves.append(np.full(like.shape, np.inf if name.endswith(".brood.losses") else 0, like.dtype))
        elif ".memory.turns" in name and stored["format"] < 3:  # there was one search fewer
            leaves.append(np.pad(next(old), (0, 1)))
        else:
            leaves.append(next(old))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
