"""One bootstrap over every device of every host. Each process makes the same calls, and gets the whole result.

On a cluster that JAX detects (Slurm, Open MPI, Kubernetes):   srun python cluster.py --cluster
On this machine, as two CPU processes:                         python cluster.py --local 2
In one process, on its own devices:                            python cluster.py
"""

import argparse
import hashlib
import os
import socket
import subprocess
import sys

import jax

import vega_jax as vj


def launch(count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, *sys.argv, "--port", str(port), "--process"]
    workers = [subprocess.Popen([*command, str(i)], env=os.environ | {"JAX_PLATFORMS": "cpu"}) for i in range(count)]
    return max(abs(worker.wait()) for worker in workers)


def join_locally(count, process, port):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"  # bound too, or the coordinator would listen on every interface
    jax.distributed.initialize(
        address, count, process, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--cluster", action="store_true")
parser.add_argument("--local", type=int, metavar="PROCESSES")
parser.add_argument("--process", type=int, help=argparse.SUPPRESS)
parser.add_argument("--port", type=int, help=argparse.SUPPRESS)
flags = parser.parse_args()
if flags.cluster:
    jax.distributed.initialize()
elif flags.local and flags.process is None:
    sys.exit(launch(flags.local))
elif flags.local:
    join_locally(flags.local, flags.process, flags.port)

data = vj.datasets.simulate(300, 3, noise=0.4)
boot = vj.bootstrap(vj.fit(data.x, data.y, 3), 1001, key=7)
if jax.process_index() == 0:
    print(boot.summary())
    print(f"\n{jax.device_count()} devices in {jax.process_count()} processes")
    print("digest of every replicate's breaks:", hashlib.sha256(boot.break_indices.tobytes()).hexdigest()[:16])
