"""A training step through `soft_segment`, and the compile of a gradient through joined lines, each in a process."""

import subprocess
import sys
from pathlib import Path

from common import arguments, header, row

SOFT = """
import jax, jax.numpy as jnp, numpy as np, vega_jax as vj
from common import peak_gigabytes, timed
ys = np.random.default_rng(0).standard_normal(({count}, 500, {channels}), np.float32)
def loss(y):
    soft = vj.soft_segment(np.arange(500), y, 4, degree={degree})
    return {loss}
step = jax.jit(jax.grad(lambda ys: jax.vmap(loss)(ys).mean()))
program, compiling = timed(lambda: step.lower(ys).compile())
gradient, seconds = timed(lambda: np.asarray(program(ys)))
assert np.isfinite(gradient).all()
print(compiling, seconds, peak_gigabytes())
"""
JOINED = """
import jax, numpy as np, vega_jax as vj
from common import timed
rng, x = np.random.default_rng(0), np.linspace(0, 1, 133)
means = [np.interp(x, [0, *np.sort(rng.random(2)), 1], rng.normal(size=4)) for _ in range({count})]
ys = rng.normal(means, 0.1)
step = jax.jit(jax.vmap(jax.value_and_grad(lambda y: vj.segment(0, x, y, 3, continuous=True).rss)))
program, compiling = timed(lambda: step.lower(ys).compile())
losses, seconds = timed(lambda: np.asarray(program(ys)[0]))
best = np.array([vj.fit(x, y, 3, continuous=True).rss for y in ys])
print(compiling, 1e3 * seconds / len(ys), (losses < best * 1.0001).sum())
"""
LOSSES = {
    "probabilities": "-jnp.log(soft.break_probabilities[250] + 1e-6)",
    "mean fit": "((soft.fitted - y) ** 2).mean()",
}


def figures(script):
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True, text=True, check=True
    )
    return map(float, done.stdout.split())


if __name__ == "__main__":
    flags = arguments(__doc__, parts="soft,joined")
    count = 8 if flags.quick else 256
    if "soft" in flags.parts:
        header("a loss on the", "degree", "channels", "compile s", "a step, s", "peak GB")
        for name, degree, channels in [
            ("probabilities", 0, 1),
            ("probabilities", 1, 1),
            ("probabilities", 1, 8),
            ("mean fit", 1, 1),
            ("mean fit", 1, 8),
        ]:
            row(
                name,
                degree,
                channels,
                *figures(SOFT.format(count=count, degree=degree, channels=channels, loss=LOSSES[name])),
            )
    if "joined" in flags.parts:
        header("joined lines: series", "compile s", "ms a series", "at `fit`'s loss")
        row(count, *figures(JOINED.format(count=count)))
