"""A kernel as a compiled program over batches of items, compiled once for each shape."""

import contextlib
import functools
import gc
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from vega_jax._common import unstable
from vega_jax._common.contexts import ITEMS, default_device
from vega_jax._common.overlap import side_by_side
from vega_jax._runtime import disk_cache

# Stages that run in turn. Each takes what the items share, one item, and the results of the stages before it.
Kernel = tuple[Callable[..., Any], ...]

_MOST_IN_MEMORY = 64

_in_memory: dict[Any, Any] = {}  # the latest used last


class Layout(NamedTuple):
    """One call runs up to `steps` batches on each device, one after another, each a `vmap` over `batch` items."""

    batch: int
    steps: int


def build(kernel: Kernel, layout: Layout, mesh: Mesh | None = None) -> Any:
    """The jitted function of (shared, [items, *earlier results] as [step, batch, ...], each device's steps in use)."""

    def one(shared: Any, given: list[Any]) -> Any:
        for stage in kernel:
            given = [*given, stage(shared, *given)]
        return given[-1]

    @jax.jit
    def batch(shared: Any, items: Any) -> Any:
        if layout.batch > 1:
            return jax.vmap(one, (None, 0), axis_name=ITEMS)(shared, items)
        return jax.tree.map(lambda leaf: leaf[None], one(shared, jax.tree.map(lambda leaf: leaf[0], items)))

    def steps(shared: Any, items: Any, used: Int[Array, " 1"]) -> Any:
        def run(step: Any) -> Any:
            return batch(shared, jax.tree.map(lambda leaf: leaf[step], items))

        def add(step: Array, done: Any) -> Any:
            return jax.tree.map(lambda all_, one: all_.at[step].set(one), done, run(step))

        if layout.steps == 1:
            return jax.tree.map(lambda leaf: leaf[None], run(0))
        blank = jax.tree.map(lambda leaf: jnp.zeros((layout.steps, *leaf.shape), leaf.dtype), jax.eval_shape(run, 0))
        return lax.fori_loop(np.int32(0), used[0], add, blank)

    def on_one_device(*arguments: Any) -> Any:
        # jaxlib 0.11.2 crashes while it compiles a `shard_map` that uses an empty input, so those are made inside.
        return steps(*jax.tree.map(lambda leaf: leaf if leaf.size else jnp.zeros(leaf.shape, leaf.dtype), arguments))

    if mesh is None:
        return jax.jit(steps)
    split, whole = PartitionSpec("items"), PartitionSpec()
    sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole) if jax.process_count() > 1 else None)


def compiled(kernel: Kernel, layout: Layout, mesh: Mesh | None, arguments: tuple[Any, ...], brief: bool) -> Any:
    """The program for arguments like these: from memory, from disk, or from the compiler.

    A `brief` job waits mostly for the compiler.
    """

    def compile_it() -> list[Any]:
        platform = default_device().platform
        compile_one = functools.partial(unstable.compile_for, platform, brief)
        with _without_collecting_garbage():
            if brief and platform == "cpu" and mesh is None:
                return side_by_side(compile_one, _lowered_stages(kernel, layout, *arguments))
            lowered = build(kernel, layout, mesh).lower(*arguments)
        return [compile_one(lowered)]

    kinds, structure = jax.tree.flatten(jax.tree.map(jax.typeof, arguments))
    settings = jax.config.values["jax_default_device"], jax.config.read("jax_enable_x64")
    form = layout, mesh, brief, structure, tuple(kinds), settings
    program = _in_memory.pop((kernel, form), None)
    if program is None and mesh is None and _is_all_ours(kernel, structure) and (folder := disk_cache.open_folder()):
        program = disk_cache.fetch(folder, repr(([stage.__name__ for stage in kernel], form)), compile_it, _chained)
    elif program is None:
        program = _chained(compile_it())
    _in_memory[kernel, form] = program
    for old in list(_in_memory)[:-_MOST_IN_MEMORY]:
        _in_memory.pop(old, None)
    return program


def _lowered_stages(kernel: Kernel, layout: Layout, shared: Any, given: list[Any], used: Any) -> Iterator[Any]:
    """A program for each stage. Tracing and half of XLA's work keep to one core, so several are ready sooner."""
    for stage in kernel:
        lowered = build((stage,), layout).lower(shared, given, used)
        yield lowered
        given = [*given, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), lowered.out_info)]


def _chained(programs: list[Any]) -> Any:
    def in_turn(shared: Any, given: list[Any], used: Any) -> Any:
        for program in programs:
            given = [*given, program(shared, given, used)]
        return given[-1]

    return in_turn


@contextlib.contextmanager
def _without_collecting_garbage() -> Iterator[None]:
    """Tracing makes many objects that last, and Python would spend a fifth of its time on looking through them."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _is_all_ours(kernel: Kernel, structure: Any) -> bool:
    """The cache on disk knows when our source changes, but not when a user's subclass does, or what a stage holds."""

    def kinds(node: Any) -> list[type]:
        own = [node.node_data()[0]] if node.node_data() else []
        return own + [kind for child in node.children() for kind in kinds(child)]

    is_ours = (code.__module__.startswith(("vega_jax.", "builtins")) for code in [*kernel, *kinds(structure)])
    return all(map(inspect.isfunction, kernel)) and all(is_ours)
