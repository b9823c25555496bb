"""Compile the paper's 5000-replicate job for an 80 GB A100, with no device: kernels and memory, but no times.

Needs `ptxas`, and `pip install --no-deps jax-cuda12-pjrt jax-cuda12-plugin` at jax's own version.
Run it with JAX_PLATFORMS=cpu.
"""

import re

import jax
import numpy as np
from common import arguments, header, papers_job, row, timed
from jax.experimental import topologies

from vega_jax._api.bootstrap import prepare
from vega_jax._regression import kernels
from vega_jax._regression.choice.thresholds import FAINT
from vega_jax._runtime import batches, programs
from vega_jax._solving import replicates

MEMORY = 85_100_068_864
A100 = f"""platform_name: "CUDA" device_description_str: "A100 80GB" gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048
  core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
  block_dim_limit_z: 65535 memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: {MEMORY} registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 8 }} }}"""


def launches(bodies, name):
    """Kernels that one pass through a computation launches; a loop of unknown length counts once."""
    total = 0
    for line in bodies[name].splitlines():
        if loop := re.search(r" while\(.*body=%([\w.-]+)", line):
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            total += launches(bodies, loop[1]) * (int(trips[1]) if trips else 1)
        elif call := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
            total += launches(bodies, call[1])
        elif branches := re.search(r" conditional\(.*branch_computations=\{(.*?)\}", line):
            total += max(launches(bodies, name) for name in re.findall(r"%([\w.-]+)", branches[1]))
        else:
            total += bool(re.search(r" (fusion|custom-call|sort|copy)\(", line))
    return total


if __name__ == "__main__":
    arguments(__doc__)
    shared = prepare(papers_job()[1], 5000, "shuffle", 0)[1].population(FAINT)  # every effort has this program
    shape = batches.layout_for(
        5000, replicates.item_bytes(shared), int(0.75 * MEMORY), 1
    )  # JAX takes three quarters of the memory
    (device,) = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1").devices
    given = shared, [np.zeros((shape.steps, shape.batch), np.int32)], np.ones(1, np.int32)
    there = jax.sharding.SingleDeviceSharding(device)
    given = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.typeof(leaf).dtype, sharding=there), given
    )
    compiled, seconds = timed(programs.build(kernels.replicate, shape).lower(*given).compile)
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))
    generation = re.search(r' while\(.*body=%([\w.-]+).*op_name="[^"]*generations\)?/while"', text)[1]
    header(
        "replicates at once",
        "kernels a generation",
        "kernels in all, with one round of refinement",
        "memory GB",
        "compile s",
    )
    entry = re.search(r"^ENTRY %([\w.-]+)", text, re.MULTILINE)[1]
    row(
        shape.batch,
        launches(bodies, generation),
        launches(bodies, entry),
        compiled.memory_analysis().temp_size_in_bytes / 1e9,
        seconds,
    )
