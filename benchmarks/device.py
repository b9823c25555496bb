"""A first day on a GPU, in one command: answers beside a CPU's, and the times of a first call and of a second.

It runs from a checkout, with no install and no network. Each job has a process of its own and an empty cache. One that
fails or outlasts its share of `--minutes` is reported, and the next still runs; the exit status is then 1.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parents[1]))

import jax
import numpy as np
from common import arguments, header, row, timed
from device_jobs import JOBS

CHECKED = 64  # items, which a CPU solves too
SAME = 1e-4  # of a loss, as float32 gives it
AGREEING = 0.9  # of those items; a search that proves nothing may end elsewhere after one other rounding
OVERRUN = 2  # times its even share of what is left, that a job may take


def measure(name, count):
    """Print what is known after each step, so that a job that is stopped still tells how far it got."""

    def report(**known):
        print(json.dumps(known), flush=True)

    report(device=f"{jax.device_count()} x {jax.devices()[0].device_kind}")
    call, seconds = timed(JOBS[name][0], count)
    report(setup=seconds)
    losses, seconds = timed(call)
    report(first=seconds, losses=losses[:CHECKED].tolist())
    report(second=timed(call)[1])


def in_a_process(name, count, seconds, **environment):
    """What `measure` reports, and a `fault` if it did not finish."""
    command = [sys.executable, __file__, "--job", name, "--items", str(count)]
    environment = os.environ | {"VEGA_JAX_CACHE": "", "JAX_ENABLE_COMPILATION_CACHE": "false"} | environment
    try:
        done = subprocess.run(command, env=environment, capture_output=True, timeout=seconds, check=False)
        printed, fault = done.stdout, f"failed:\n{done.stderr.decode()[-1500:]}" if done.returncode else None
    except subprocess.TimeoutExpired as stopped:
        printed, fault = stopped.stdout or b"", f"stopped after {seconds:.0f} s"
    reports = [json.loads(line) for line in printed.splitlines() if line.startswith(b"{")]
    return {key: value for own in reports for key, value in own.items()} | {"fault": fault}


def compare(name, count, seconds):
    """Print a job's row. Returns its device and its faults."""
    with ThreadPoolExecutor() as pool:
        on_cpu = pool.submit(in_a_process, name, min(count, CHECKED), seconds, JAX_PLATFORMS="cpu")
        own, on_cpu = in_a_process(name, count, seconds), on_cpu.result()
    faults = [f"{name}{where}: {run['fault']}" for where, run in [("", own), (", on the CPU", on_cpu)] if run["fault"]]
    agreement = "", ""
    if "losses" in own and "losses" in on_cpu:
        excess = np.divide(own["losses"], on_cpu["losses"]) - 1
        agreement = f"{np.sum(abs(excess) <= SAME)} of {len(excess)}", f"{excess.max():.0e}"
        if np.mean(abs(excess) <= SAME) < AGREEING or not np.isfinite(excess).all():
            faults.append(f"{name}: the losses differ from the CPU's")
    rate = f"{count / own['second']:,.0f}" if "second" in own else ""
    row(name, count, *(own.get(step, "") for step in ("setup", "first", "second")), rate, *agreement)
    return own.get("device"), faults


def main(flags):
    names, deadline = [name for name in JOBS if flags.only in name], time.monotonic() + 60 * flags.minutes
    header("job", "items", "setup, s", "first call, s", "second, s", "items a second", "the CPU's loss", "most above")
    results = []
    for done, name in enumerate(names):
        share = min(OVERRUN / (len(names) - done), 1) * max(deadline - time.monotonic(), 1)
        results.append(compare(name, flags.items or (CHECKED if flags.quick else JOBS[name][1]), share))
    devices = sorted({device for device, _ in results if device})
    print(f"\nOn {', '.join(devices) or 'no device'}, with jax {jax.__version__}. A bootstrap's setup is its `fit`.")
    sys.exit("\n".join(fault for _, faults in results for fault in faults) or None)


if __name__ == "__main__":
    flags = arguments(__doc__, minutes=7.5, only="", items=0, job="")
    measure(flags.job, flags.items) if flags.job else main(flags)
