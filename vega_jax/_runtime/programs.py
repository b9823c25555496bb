"""A kernel as a compiled program over batches of items, compiled once for each shape."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from vega_jax._runtime import disk_cache

Kernel = Callable[[Any, Any], Any]  # (what the items share, one item) to that item's result

_MOST_IN_MEMORY = 64

_in_memory: dict[Any, Any] = {}  # the latest used last
_folder: contextvars.ContextVar[Path | None] = contextvars.ContextVar("folder of programs", default=None)


class Layout(NamedTuple):
    """One call runs up to `steps` batches on each device, one after another, each a `vmap` over `batch` items."""

    batch: int
    steps: int


@contextlib.contextmanager
def kept_on_disk() -> Iterator[None]:
    """Within this block, programs are also looked for on disk, and stored there."""
    token = _folder.set(disk_cache.open_folder())
    try:
        yield
    finally:
        _folder.reset(token)


def build(kernel: Kernel, layout: Layout, mesh: Mesh | None = None) -> Any:
    """The jitted function of (shared, items as [step, batch, ...], steps in use on each device)."""

    @jax.jit
    def batch(shared: Any, items: Any) -> Any:
        if layout.batch > 1:
            return jax.vmap(kernel, (None, 0))(shared, items)
        return jax.tree.map(lambda leaf: leaf[None], kernel(shared, jax.tree.map(lambda leaf: leaf[0], items)))

    def steps(shared: Any, items: Any, used: Int[Array, " 1"]) -> Any:
        def run(step: Any) -> Any:
            return batch(shared, jax.tree.map(lambda leaf: leaf[step], items))

        def add(step: Array, done: Any) -> Any:
            return jax.tree.map(lambda all_, one: all_.at[step].set(one), done, run(step))

        if layout.steps == 1:
            return jax.tree.map(lambda leaf: leaf[None], run(0))
        blank = jax.tree.map(lambda leaf: jnp.zeros((layout.steps, *leaf.shape), leaf.dtype), jax.eval_shape(run, 0))
        return lax.fori_loop(np.int32(0), used[0], add, blank)

    if mesh is None:
        return jax.jit(steps)
    split, whole = PartitionSpec("items"), PartitionSpec()
    sharded = jax.shard_map(steps, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False)
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, whole) if jax.process_count() > 1 else None)


def compiled(kernel: Kernel, layout: Layout, mesh: Mesh | None, arguments: tuple[Any, ...]) -> Any:
    """The program for arguments like these: from memory, from disk, or from the compiler."""

    def compile_it() -> Any:
        lowered = build(kernel, layout, mesh).lower(*arguments)
        if layout.steps == 1 and jax.default_backend() == "cpu":
            # A single search waits mostly for the compiler. Where XLA still has its older emitters, they halve that.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile({"xla_cpu_use_fusion_emitters": False})
        return lowered.compile()

    kinds, structure = jax.tree.flatten(jax.tree.map(jax.typeof, arguments))
    settings = jax.config.values["jax_default_device"], jax.config.read("jax_enable_x64")
    form = layout, mesh, structure, tuple(kinds), settings
    program, folder = _in_memory.pop((kernel, form), None), _folder.get()
    if program is None and folder is not None and mesh is None:
        program = disk_cache.fetch(folder, repr((kernel.__name__, form)), compile_it)
    elif program is None:
        program = compile_it()
    _in_memory[kernel, form] = program
    for old in list(_in_memory)[:-_MOST_IN_MEMORY]:
        _in_memory.pop(old, None)
    return program
