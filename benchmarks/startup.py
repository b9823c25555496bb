"""`vega-jax demo` as a whole process, with an empty cache and a warm one, beside importing JAX and pandas."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import arguments, header, row, timed


def seconds(*command, cache=""):
    env = os.environ | {"VEGA_JAX_CACHE": cache, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return timed(subprocess.run, [sys.executable, *command], env=env, check=True, capture_output=True)[1]


if __name__ == "__main__":
    runs = []
    for _ in range(1 if arguments(__doc__).quick else 3):
        with tempfile.TemporaryDirectory() as cache:
            runs.append(
                [
                    seconds("-c", "import jax, pandas"),
                    *(seconds("-m", "vega_jax", "demo", cache=cache) for _ in range(2)),
                ]
            )
    header("process", "median seconds", "times the import")
    medians = np.median(runs, 0)
    for name, value in zip(("import jax, pandas", "demo, empty cache", "demo, warm cache"), medians):
        row(name, value, value / medians[0])
