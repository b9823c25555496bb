"""All that leans on private or experimental JAX, or on XLA's options, and what happens in a version that lacks it.

Each function imports what it needs when it is called, so that nothing else fails with it.
"""

import logging
import sys
from typing import Any

from vega_jax._common.overlap import cores

# In jaxlib 0.11.2 an FFT waits for XLA's thread pool from inside that pool, and so can wait for ever.
_ALWAYS: dict[str, Any] = {"xla_cpu_multi_thread_eigen": False}
_FOR_BRIEF_JOBS = {
    "xla_cpu_use_fusion_emitters": False,  # where XLA still has its older emitters, they halve the compile
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),  # each part has a cost of its own
    # The first is the slowest, and our loops gain nothing by it. The second would drop our optimization barriers.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cse_barrier_expander",
}


def compile_for(platform: str, brief: bool, lowered: Any) -> Any:
    """The executable of a lowered program. A `brief` job gives up some speed for a shorter compile.

    An option that XLA does not know is dropped alone.
    """
    import jax

    if platform != "cpu":
        return lowered.compile()
    options = dict(_ALWAYS)
    if brief:
        level = 0 if jax.config.read("jax_disable_most_optimizations") else 1  # fewer of LLVM's passes save a fifth
        options |= _FOR_BRIEF_JOBS | {"xla_backend_optimization_level": level}
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not options:
                raise
            blamed = [name for name in options if name in str(error)] or list(options)
            options = {name: value for name, value in options.items() if name not in blamed}


def shows_its_constants(text: str) -> bool:
    """Whether a lowered program's text says all that it computes. From jax 0.12, arrays become hidden arguments."""
    return "jax.const" not in text


def serialise(executable: Any) -> tuple[bytes, Any, Any]:
    """A compiled program as something that pickles. If this fails, the disk cache stores nothing."""
    from jax.experimental import serialize_executable

    return serialize_executable.serialize(executable)


def deserialise(stored: tuple[bytes, Any, Any], device: Any) -> Any:
    """The program that was serialised, on this device. If this fails, the disk cache compiles it again."""
    from jax.experimental import serialize_executable

    return serialize_executable.deserialize_and_load(*stored, backend=device.client, execution_devices=[device])


def from_every_host(own: Any) -> Any:
    """Each host's array, stacked. Only a job on several hosts needs it."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(own)


def callback_logger() -> logging.Logger:
    """Where JAX logs what a callback raises. Under another name, the traceback would be printed twice."""
    return logging.getLogger("jax._src.callback")


def has_started() -> bool:
    """Whether JAX has a backend; False if that cannot be told.

    JAX has no public way to ask this without starting one, and its own check takes a lock that a fork may find held.
    """
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
