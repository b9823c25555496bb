"""Runs a kernel over many items, in bounded memory, on every core, device and host."""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from vega_jax._optimize import progress as bars

_CPU_BYTES = 1 << 30  # for all the threads together
_CPU_BATCH_BYTES = 1 << 24  # about what stays in cache
_MOST_PROGRAMS = 64

_ready: dict[Any, Any] = {}  # compiled programs, the latest used last
store: Callable[[str, Callable[[], Any]], Any] | None = None  # (name, compile) to a program; the command line's cache


class Layout(NamedTuple):
    """One call runs up to `steps` batches on each device, one after another, each a `vmap` over `batch` items."""

    batch: int
    steps: int


def layout(count: int, item_bytes: int, device_bytes: int | None, devices: int, alone: bool = False) -> Layout:
    """How to run `count` items. `device_bytes` is None for a CPU, where the batch does not depend on the count."""
    if device_bytes is None:
        fitting = max(_CPU_BATCH_BYTES // item_bytes, 1)
        return Layout(1, 1) if alone else Layout(min(1 << (fitting.bit_length() - 1), 32), 8)
    share = -(-count // devices)
    steps = -(-share // max(device_bytes // 2 // item_bytes, 1))
    return Layout(-(-share // steps), steps)


def program(kernel: Callable[..., Any], plan: Any, shape: Layout, mesh: Mesh | None = None) -> Any:
    """The jitted function of (shared, items as [step, batch, ...], steps in use on each device)."""
    one = functools.partial(kernel, plan)

    @jax.jit
    def batch(shared: Any, items: Any) -> Any:
        if shape.batch > 1:
            return jax.vmap(one, (None, 0))(shared, items)
        return jax.tree.map(lambda leaf: leaf[None], one(shared, jax.tree.map(lambda leaf: leaf[0], items)))

    def steps(shared: Any, items: Any, used: Int[Array, " 1"]) -> Any:
        def run(step: Any) -> Any:
            return batch(shared, jax.tree.map(lambda leaf: leaf[step], items))

        if shape.steps == 1:
            return jax.tree.map(lambda leaf: leaf[None], run(0))
        blank = jax.tree.map(lambda leaf: jnp.zeros((shape.steps, *leaf.shape), leaf.dtype), jax.eval_shape(run, 0))
        return lax.fori_loop(
            np.int32(0), used[0], lambda i, done: jax.tree.map(lambda a, b: a.at[i].set(b), done, run(i)), blank
        )

    if mesh is None:
        return jax.jit(steps)
    split = PartitionSpec("items")
    sharded = jax.shard_map(
        steps, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, PartitionSpec()) if jax.process_count() > 1 else None)


def run(
    kernel: Callable[..., Any],
    plan: Any,
    shared: Any,
    items: Callable[[np.ndarray], Any],
    count: int,
    item_bytes: int,
    *,
    wide: bool,
    alone: bool = False,
    progress: tuple[str, str] | None = None,
) -> Any:
    """`kernel(plan, shared, item)` for each item, as NumPy arrays with a leading axis of `count`.

    `items(indices)` stacks some of the items. `wide` turns float64 on, for this call alone. `alone` says that
    an item is large enough to keep a CPU busy without a batch. `progress` names the job and its unit.
    """
    devices = jax.devices() if count > 1 else jax.local_devices()[:1]
    on_cpu = devices[0].platform == "cpu"
    memory = None if on_cpu else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 4 << 30)
    shape = layout(count, item_bytes, memory, len(devices), alone)
    mesh = Mesh(np.array(devices), ("items",)) if len(devices) > 1 else None
    batches = -(-count // shape.batch)
    workers = max(min(_cores(), batches, _CPU_BYTES // (item_bytes * shape.batch)), 1) if on_cpu and not mesh else 1
    used = min(shape.steps, -(-batches // (workers * len(devices))))
    starts = range(0, batches, used * len(devices))

    def arguments(start: int) -> Any:
        first = start + used * np.arange(len(devices))
        numbers = (first[:, None] + np.minimum(np.arange(shape.steps), used - 1)).reshape(-1, 1) * shape.batch
        numbers = np.minimum(numbers + np.arange(shape.batch), count - 1).astype(np.int32)
        stacked = jax.tree.map(lambda leaf: leaf.reshape(*numbers.shape, *leaf.shape[1:]), items(numbers.ravel()))
        own = stacked, np.clip(batches - first, 0, used).astype(np.int32)
        return (shared, *own) if mesh is None else (_place(shared, mesh), *_place(own, mesh, "items"))

    def in_use(leaf: Array) -> np.ndarray:
        steps = np.asarray(leaf).reshape(len(devices), shape.steps, *leaf.shape[1:])[:, :used]
        return steps.reshape(len(devices) * used * shape.batch, *leaf.shape[2:]).copy()

    def call(start: int) -> Any:
        with jax.enable_x64(wide):
            return jax.tree.map(in_use, compiled(*arguments(start)))

    parts, pool = [], ThreadPoolExecutor(workers)
    with bars.bar(progress is not None, count, *(progress or ("", ""))) as bar:
        with jax.enable_x64(wide):
            compiled = _compiled(kernel, plan, shape, mesh, arguments(0))
        try:
            for start, part in zip(starts, pool.map(call, starts) if workers > 1 else map(call, starts)):
                parts.append(part)
                bars.advance(bar, min(used * len(devices) * shape.batch, count - start * shape.batch))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _compiled(kernel: Callable[..., Any], plan: Any, shape: Layout, mesh: Mesh | None, arguments: Any) -> Any:
    def compile_it() -> Any:
        lowered = program(kernel, plan, shape, mesh).lower(*arguments)
        if shape.steps == 1 and jax.default_backend() == "cpu":
            # A single search waits mostly for the compiler. Where XLA still has its older emitters, they halve that.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile({"xla_cpu_use_fusion_emitters": False})
        return lowered.compile()

    kinds, structure = jax.tree.flatten(jax.tree.map(jax.typeof, arguments))
    key = (
        kernel,
        plan,
        shape,
        mesh,
        structure,
        tuple(kinds),
        jax.config.values["jax_default_device"],
        jax.config.read("jax_enable_x64"),
    )
    if (compiled := _ready.pop(key, None)) is None:
        compiled = compile_it() if store is None or mesh else store(repr((kernel.__name__, *key[1:])), compile_it)
    _ready[key] = compiled
    for old in list(_ready)[:-_MOST_PROGRAMS]:
        _ready.pop(old, None)
    return compiled


def _place(tree: Any, mesh: Mesh, *axes: str) -> Any:
    """Arrays that every host holds whole, laid out over the devices."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
