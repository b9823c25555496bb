"""What an H100 would do for whole jobs, counted with no device: kernels, host syncs, and an estimate of their time.

Each program is compiled for the H100. A loop that depends on the data makes as many trips as when a CPU runs `--lanes`
replicates of the same program in step. Needs `ptxas`, and `pip install --no-deps jax-cuda12-pjrt jax-cuda12-plugin` at
jax's own version. Run it with JAX_PLATFORMS=cpu.
"""

import contextlib
from unittest import mock

import jax
import numpy as np
from common import arguments, header, row, timed
from device_jobs import BATCHED
from hlo import Program
from jax.experimental import topologies
from trips import Trips

from vega_jax._common import contexts
from vega_jax._runtime import batches, programs

MEMORY = 85_017_493_504
H100 = f"""platform_name: "CUDA" device_description_str: "H100 80GB" gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: {MEMORY} registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 9 }} }}"""
JAX_SHARE = 0.75  # of the memory


class Counter:
    """Stands where `batches.run` does. Only so many `lanes` of items run, and their results fill in for the rest."""

    def __init__(self, lanes):
        (self.device,) = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices
        self.lanes, self.trips, self.compiled = lanes, Trips(), {}
        self.calls, self.compiling, self.memory = [], 0.0, 0

    @contextlib.contextmanager
    def in_place(self):
        """Within it, the package plans and traces for the H100."""
        with (
            mock.patch.object(batches, "run", self.run),
            mock.patch.object(contexts, "default_device", lambda: self.device),
        ):
            yield

    def run(self, kernel, shared, items, count, item_bytes, *, wide, device_batch=0, **_):
        layout = batches.layout_for(count, item_bytes, int(JAX_SHARE * MEMORY), 1, device_batch=device_batch)
        lanes = self.lanes if device_batch else min(count, self.lanes)
        given = jax.tree.map(lambda leaf: leaf[None], items(np.arange(lanes, dtype=np.int32) * count // lanes))
        with jax.enable_x64(wide):
            program = self._once(self._for_h100, kernel, shared, given, layout.batch)
            self.trips.clear()
            found = self._once(self._for_cpu, kernel, shared, given, lanes)(shared, [given], np.ones(1, np.int32))
            found = jax.tree.map(lambda leaf: np.asarray(leaf)[0, np.arange(count) * lanes // count], found)
        jax.effects_barrier()
        self.calls.append((count, -(-count // layout.batch) * program.work(self.trips.mean)))
        return found

    def _once(self, compile_it, kernel, shared, given, batch):
        kinds = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1, batch, *leaf.shape[2:]), leaf.dtype), given)
        kinds = jax.eval_shape(lambda *own: own, shared, [kinds], np.ones(1, np.int32))
        key = compile_it, kernel, jax.tree.structure(kinds), *jax.tree.leaves(kinds)
        if key not in self.compiled:
            self.compiled[key] = compile_it(programs.build(kernel, programs.Layout(batch, 1)), kinds)
        return self.compiled[key]

    def _for_cpu(self, function, kinds):
        with self.trips.labelling(counting=True):
            return function.lower(*kinds).compile()

    def _for_h100(self, function, kinds):
        there = jax.sharding.make_single_device_sharding(self.device)
        with self.trips.labelling(counting=False):
            lowered = function.lower(*jax.tree.map(lambda leaf: leaf.update(sharding=there), kinds))
        compiled, seconds = timed(lowered.compile)
        self.compiling += seconds
        self.memory = max(self.memory, compiled.memory_analysis().temp_size_in_bytes)
        return Program(compiled.as_text())


if __name__ == "__main__":
    flags = arguments(__doc__, lanes=64, only="")
    header("job", "items in each call", "kernels", "host syncs", "estimated seconds", "memory GB", "compile s")
    for name in [name for name in BATCHED if flags.only in name][: 1 if flags.quick else None]:
        prepare, count = BATCHED[name]
        call, counter = prepare(count), Counter(flags.lanes)
        with counter.in_place():
            call()
        sizes, each = zip(*counter.calls)
        kernels, syncs, seconds = np.sum(each, 0)
        sizes = " + ".join(map(str, sizes)) if len(sizes) < 6 else f"{sizes[0]}, and {len(sizes) - 1} more calls"
        row(name, sizes, f"{kernels:,.0f}", f"{syncs:,.0f}", seconds, counter.memory / 1e9, counter.compiling)
