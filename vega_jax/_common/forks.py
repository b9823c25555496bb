"""A forked process inherits JAX's locks but not its threads, so its first computation would wait for ever."""

import os

from vega_jax._common import unstable

_inherited_jax = False


def refuse_if_forked() -> None:
    """An error in a process that was forked from one in which JAX was running."""
    if _inherited_jax:
        raise RuntimeError(
            "this process was forked from one that had already used JAX, which would hang here; start workers with "
            'multiprocessing.get_context("spawn"), or fit all the series in one process with fit_many'
        )


def _note_fork() -> None:
    global _inherited_jax
    _inherited_jax = unstable.has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
