"""A call from outside any trace. One program serves every budget, and is kept on disk where that is safe."""

from typing import Any

import jax
import numpy as np

from vega_jax._common import unstable
from vega_jax._common.contexts import default_device
from vega_jax._optimize import streams
from vega_jax._optimize.box.bounds import is_traced
from vega_jax._optimize.box.space import Layout
from vega_jax._optimize.calls.job import Given, Job, objective_of, run
from vega_jax._optimize.calls.result import Result
from vega_jax._runtime import disk_cache, jaxprs

_HISTORY = 1 << 17  # generations; a longer one is rounded up to a power of two
_LIGHT = 1 << 12  # numbers in the largest array of a program that waits mostly for the compiler
_MOST_IN_MEMORY = 256

_programs: dict[Any, Any] = {}  # for each of JAX's traces; the latest used last


def is_possible(given: Given) -> bool:
    """Whether all is plain: no trace, no mesh, no other device, and no debugging that needs JAX's own dispatch."""
    if is_traced((given, jax.numpy.add(0, 0))) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(jax.config.values[name] for name in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")):
        return False
    here = jax.sharding.make_single_device_sharding(default_device())
    return all(leaf.sharding == here for leaf in jax.tree.leaves(given) if isinstance(leaf, jax.Array))


def result_of(job: Job, given: Given) -> Result:
    # Restarts that stop apart copy their histories in every generation.
    least = 1 if job.restarts > 1 and given.patience is not None else _HISTORY
    roomy = job._replace(recorded=max(least, 1 << job.recorded.bit_length()))
    counted = given._replace(generations=np.int32(job.recorded))
    traced = run.trace(roomy, counted)
    # It has further inputs if the objective closes over what an enclosing `grad` or `vmap` traces.
    if len(traced.jaxpr.in_avals) > len(jax.tree.leaves(counted)) or is_traced(traced.jaxpr.consts):
        return run(job, given)
    steps = traced.jaxpr.jaxpr
    program = _programs[steps] = _programs.pop(steps, None) or _compiled(roomy, counted, steps)
    for old in list(_programs)[:-_MOST_IN_MEMORY]:
        _programs.pop(old, None)
    result = jax.tree.unflatten(jax.tree.structure(traced.out_info), program(jax.tree.leaves(counted)))
    return result._replace(history=jax.device_put(np.asarray(result.history)[: job.recorded]))


def _compiled(job: Job, given: Given, steps: Any) -> Any:
    """From leaves to leaves, so that what is stored names none of the user's classes."""

    def measure(given: Given) -> Any:
        layout = Layout(given.bounds)
        key = streams.as_key(given.stream) if job.draws else None
        objective, z = objective_of(job, given), layout.shaped(layout.flat(given.bounds.lower))
        return objective.measure(z, key), objective.aux(z, key), objective.theta(z, key)

    alone = jax.jit(measure).lower(given).as_text()
    sizes = (size for size in jaxprs.array_sizes(steps) if size % job.recorded)
    is_light = max(sizes) <= _LIGHT * job.restarts and "stablehlo.while" not in alone
    leaves, structure = jax.tree.flatten(given)
    flat = jax.jit(lambda leaves: jax.tree.leaves(run(job, jax.tree.unflatten(structure, leaves))), keep_unused=True)
    lowered = flat.lower(leaves)

    def compile_it() -> list[Any]:
        return [unstable.compile_for(default_device().platform, is_light, lowered)]

    # Stored code cannot call back into this process. Nor should the user's data, which show as hexadecimal, be stored.
    is_safe = not job.progress and not any(mark in alone for mark in ("custom_call", 'dense<"0x', "dense_resource"))
    if is_safe and (folder := disk_cache.open_folder()) and unstable.shows_its_constants(text := lowered.as_text()):
        name = f"{[jax.typeof(leaf) for leaf in leaves]} {text}"
        return disk_cache.fetch(folder, name, compile_it, lambda parts: parts[0])
    return compile_it()[0]
