"""A network learns where a machine changes gear, from labelled recordings. Needs equinox and matplotlib.

The recordings are simulated. A gear shows only in how hard the machine shakes. Six sensors pick that up, mixed with
loads that step at other times. The network turns each row into two features, and `soft_segment` finds their breaks.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import vega_jax as vj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--figure", default="learn_boundaries.png")
flags = parser.parse_args()

ROWS, GEARS, NEAR = 100, 3, 2
TIME, rng = np.arange(ROWS), np.random.default_rng(0)
MIX = np.linalg.qr(rng.normal(size=(6, 6)))[0]


def recordings(count):
    """The sensors, and the rows at which the gear changes."""
    changes = np.sort(rng.integers(10, ROWS - 20, (count, GEARS - 1)), 1) + [0, 10]
    gears = rng.permuted(np.tile([0.15, 0.5, 1.5], (count, 1)), axis=1)
    strength = np.take_along_axis(gears, (changes[..., None] <= TIME).sum(1), 1)
    shaking = strength[..., None] * rng.normal(size=(count, ROWS, 4))
    loads = np.cumsum(rng.normal(0, 1.5, (count, ROWS, 2)) * (rng.random((count, ROWS, 2)) < 0.03), 1)
    return np.concatenate([shaking, loads], -1) @ MIX, changes


def posterior(network, sensors):
    return vj.soft_segment(TIME, jax.vmap(network)(sensors), GEARS, degree=0).break_probabilities


def loss(network, sensors, changes):
    probabilities = jax.vmap(posterior, (None, 0))(network, sensors)
    return -jnp.log(jnp.take_along_axis(probabilities, changes, 1) + 1e-6).mean()


@eqx.filter_jit
def step(network, state, batch):
    updates, state = optimizer.update(eqx.filter_grad(loss)(network, *batch), state)
    return eqx.apply_updates(network, updates), state


@eqx.filter_jit
def found(network, sensors, changes):
    """The share of changes that `segment` then finds, to within two rows."""
    breaks = jax.vmap(lambda own: vj.segment(0, TIME, jax.vmap(network)(own), GEARS, degree=0).break_indices)(sensors)
    return (abs(breaks[:, None] - changes[..., None]).min(-1) <= NEAR).mean()


training, held_out = recordings(2000), recordings(500)
network = untrained = eqx.nn.MLP(6, 2, 32, 2, key=jax.random.key(0))
optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(0.02, flags.steps)))
state = optimizer.init(eqx.filter(network, eqx.is_array))
for rows in rng.integers(0, 2000, (flags.steps, 16)):
    network, state = step(network, state, [own[rows] for own in training])
before, after = found(untrained, *held_out), found(network, *held_out)
chance = found(untrained, held_out[0], held_out[1][::-1])
print(f"held-out changes found within {NEAR} rows: {chance:.0%} by chance, {before:.0%} untrained, {after:.0%} trained")

sensors, changes = (own[0] for own in held_out)
figure, axes = plt.subplots(3, sharex=True, figsize=(8.5, 5), layout="constrained")
axes[0].plot(sensors, linewidth=0.7)
axes[1].plot(jax.vmap(network)(sensors), linewidth=0.9)
for name, own in {"untrained": untrained, "trained": network}.items():
    axes[2].plot(posterior(own, sensors), label=name, drawstyle="steps-mid")
for ax, name in zip(axes, ["sensors", "learned features", "break probability"]):
    lines = [ax.axvline(change, color="black", linestyle=":") for change in changes]
    ax.set_ylabel(name)
lines[0].set_label("true change")
axes[2].legend(frameon=False)
axes[2].set_xlabel("row of a held-out recording")
figure.savefig(flags.figure, dpi=90)
