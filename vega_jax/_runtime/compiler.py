"""XLA's options for a CPU. They are not stable between its versions, so each is dropped alone where it is unknown."""

from typing import Any

import jax

from vega_jax._runtime.overlap import cores

# In jaxlib 0.11.2 an FFT waits for XLA's thread pool from inside that pool, and so can wait for ever.
_ALWAYS: dict[str, Any] = {"xla_cpu_multi_thread_eigen": False}
_FOR_BRIEF_JOBS = {
    "xla_cpu_use_fusion_emitters": False,  # where XLA still has its older emitters, they halve the compile
    "xla_cpu_parallel_codegen_split_count": min(2 * cores(), 32),  # each part has a cost of its own
    # The first is the slowest, and our loops gain nothing by it. The second would drop our optimization barriers.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cse_barrier_expander",
}


def compile_for(platform: str, brief: bool, lowered: Any) -> Any:
    """The executable of a lowered program. A `brief` job gives up some speed for a shorter compile."""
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
