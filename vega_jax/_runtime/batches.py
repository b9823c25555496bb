"""Runs a kernel over many items, in bounded memory, on every core, device and host."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from vega_jax._common import progress as bars
from vega_jax._common import unstable
from vega_jax._common.contexts import usual_promotion
from vega_jax._common.forks import refuse_if_forked
from vega_jax._common.overlap import cores
from vega_jax._runtime import programs
from vega_jax._runtime.programs import Kernel, Layout

CPU_BATCH = 32  # items at most

_CPU_BYTES = 1 << 30  # for all the threads together
_CPU_BATCH_BYTES = 1 << 24  # about what stays in cache
_CPU_STEPS = 8
_BRIEF_ITEMS = 64  # in a call at least, since the call itself takes as long as one or two of them
_UNKNOWN_DEVICE_BYTES = 4 << 30
# Items at once on each GPU. A program takes far longer to compile there than to run, so there are few sizes. The usual
# 1000 and 5000 replicates all but fill one.
_DEVICE_BATCHES = 1, 5, 20, 80, 320, 1280, 5120, 20_480
_SMALL_BATCH, _SMALL_BYTES = 320, 1 << 29  # up to which counts share one size, as a pilot and an audit then do


def layout_for(
    count: int,
    item_bytes: int,
    device_bytes: int | None,
    devices: int,
    cpu_batch: int = CPU_BATCH,
    brief: bool = False,
    device_batch: int = 0,
) -> Layout:
    """How to run `count` items. `device_bytes` is None for a CPU, where the batch does not depend on the count."""
    if device_bytes is None and not cpu_batch:
        return Layout(1, 1)
    if device_bytes is None:
        fitting = max(_CPU_BATCH_BYTES // item_bytes, 1)
        batch = min(1 << (fitting.bit_length() - 1), cpu_batch)
        return Layout(batch, max(_CPU_STEPS, _BRIEF_ITEMS // batch) if brief else _CPU_STEPS)
    share = -(-count // devices)
    wanted = max(share, min(_SMALL_BATCH, _SMALL_BYTES // item_bytes)) if count > 1 else 1
    wanted = device_batch or wanted
    sizes = [size for size in _DEVICE_BATCHES if size == 1 or size * item_bytes <= device_bytes // 2]
    return Layout(next((size for size in sizes if size >= wanted), sizes[-1]), 1)


def run(
    kernel: Kernel,
    shared: Any,
    items: Callable[[np.ndarray], Any],
    count: int,
    item_bytes: int,
    *,
    wide: bool,
    cpu_batch: int = CPU_BATCH,
    device_batch: int = 0,
    local: bool = False,
    brief: bool = False,
    progress: tuple[str, str] | None = None,
) -> Any:
    """The kernel's result for each item, as NumPy arrays with a leading axis of `count`.

    `items(indices)` stacks some of the items. `wide` turns float64 on, for this call alone. `cpu_batch` is the
    most items that gain from moving in step on a CPU; 0 gives each a call of its own. A `device_batch` is a GPU's for
    every count, where several calls should share one program. `local` keeps to one device of
    this host, so that other hosts need not make the same call. `brief` says that compiling will take longer than
    running. `progress` names the job and its unit.
    """
    refuse_if_forked()
    devices = _devices(spread=count > 1 and not local)
    on_cpu = devices[0].platform == "cpu"
    device_bytes = None if on_cpu else _device_bytes(devices)
    layout = layout_for(count, item_bytes, device_bytes, len(devices), cpu_batch, brief, device_batch)
    mesh = Mesh(np.array(devices), ("items",)) if len(devices) > 1 else None
    batches = -(-count // layout.batch)
    workers = max(min(cores(), batches, _CPU_BYTES // (item_bytes * layout.batch)), 1) if on_cpu and not mesh else 1
    share = -(-batches // (workers * len(devices)))
    calls = -(-share // layout.steps)
    used = -(-share // calls)  # so that the workers end together
    starts = range(0, batches, used * len(devices))

    def arguments(start: int) -> tuple[Any, ...]:
        first = start + used * np.arange(len(devices))
        numbers = (first[:, None] + np.minimum(np.arange(layout.steps), used - 1)).reshape(-1, 1) * layout.batch
        numbers = np.minimum(numbers + np.arange(layout.batch), count - 1).astype(np.int32)
        stacked = jax.tree.map(lambda leaf: leaf.reshape(*numbers.shape, *leaf.shape[1:]), items(numbers.ravel()))
        own = [stacked], np.clip(batches - first, 0, used).astype(np.int32)
        return (shared, *own) if mesh is None else (_place(shared, mesh), *_place(own, mesh, "items"))

    def in_use(leaf: Array) -> np.ndarray:
        steps = np.asarray(leaf).reshape(len(devices), layout.steps, *leaf.shape[1:])[:, :used]
        return steps.reshape(len(devices) * used * layout.batch, *leaf.shape[2:]).copy()

    def call(start: int) -> Any:
        with _own_settings(wide, devices):
            return jax.tree.map(in_use, program(*(arguments(start) if start else first_arguments)))

    parts = []
    pool = ThreadPoolExecutor(workers)
    with bars.bar(progress is not None, count, *(progress or ("", ""))) as bar:
        with _own_settings(wide, devices):
            first_arguments = arguments(0)
            program = programs.compiled(kernel, layout, mesh, first_arguments, brief or not cpu_batch)
        try:
            for start, part in zip(starts, pool.map(call, starts) if workers > 1 else map(call, starts)):
                parts.append(part)
                bars.advance(bar, min(used * len(devices) * layout.batch, count - start * layout.batch))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _place(tree: Any, mesh: Mesh, *axes: str) -> Any:
    """Arrays that every host holds whole, laid out over the devices."""
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(np.shape(leaf), sharding, np.asarray(leaf).__getitem__), tree
    )


def _devices(spread: bool) -> list[Any]:
    """The caller's default device, or those of the caller's mesh, or else all."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    mesh = jax.sharding.get_mesh()
    if default is not None and not isinstance(default, str):
        return [default]
    devices = jax.devices(default) if mesh.empty else list(mesh.devices.flat)
    own = [device for device in devices if device.process_index == jax.process_index()]
    return devices if spread else own[:1]


@contextlib.contextmanager
def _own_settings(wide: bool, devices: list[Any]) -> Iterator[None]:
    """What programs are compiled and run under, whatever the caller has set, and in whichever thread."""
    device = next(device for device in devices if device.process_index == jax.process_index())
    with jax.enable_x64(wide), jax.set_mesh(None), jax.default_device(device), usual_promotion():
        yield


def _device_bytes(devices: list[Any]) -> int:
    """The memory of the smallest device of any host, since all must run one program."""
    own = [device for device in devices if device.process_index == jax.process_index()]
    least = min((device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES) for device in own)
    if len(own) == len(devices):
        return least
    with jax.set_mesh(None):
        return int(unstable.from_every_host(np.int32(least >> 20)).min()) << 20
