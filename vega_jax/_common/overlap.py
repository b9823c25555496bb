"""Using several cores, as to compile or load the stages of a program at once."""

import importlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(function: Callable[[Any], Any], stages: Iterable[Any]) -> list[Any]:
    """`function` of each stage, in a thread that starts as soon as the stage is yielded.

    XLA leaves the interpreter free. It spends the wait on the slowest import that reading a result needs, which is why
    other modules say `import scipy`, and let that load its parts on first use.
    """
    with ThreadPoolExecutor() as pool:
        results = pool.map(function, stages)
        importlib.import_module("scipy.special")
        return list(results)
