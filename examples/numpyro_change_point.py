"""When did the Nile's flow fall? A change point in numpyro, with its place summed out. Needs numpyro and matplotlib.

NUTS cannot sample a discrete place, so `soft_segment` sums over all of them. The two levels are at their best fit for
each place, and not integrated out. NUTS samples the noise: its size, and how much of one year's carries into the next.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
from numpyro import distributions, infer

import vega_jax as vj

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", default="numpyro_change_point.png")
flags = parser.parse_args()

nile = vj.datasets.load_nile()
years, flow = nile.year.to_numpy(), nile.volume.to_numpy(float)


def change_point(carried, sigma):
    """Each year's flow is a share of the last one's, plus a level that changes once, plus noise."""
    return vj.soft_segment(years[1:], flow[1:] - carried * flow[:-1], 2, temperature=2 * sigma**2, degree=0)


def model():
    carried = numpyro.sample("carried", distributions.Uniform(-1, 1))
    sigma = numpyro.sample("sigma", distributions.LogNormal(np.log(flow.std()), 1))
    numpyro.factor("flow", change_point(carried, sigma).log_partition - (len(flow) - 1) * jnp.log(sigma))


sampler = infer.MCMC(
    infer.NUTS(model, init_strategy=infer.init_to_median), num_warmup=300, num_samples=1000, progress_bar=False
)
sampler.run(jax.random.key(0))
draws = sampler.get_samples()
chances = jax.vmap(change_point)(draws["carried"], draws["sigma"]).break_probabilities.mean(0)
print(f"noise {draws['sigma'].mean():.0f}; carried over {draws['carried'].mean():.2f} ± {draws['carried'].std():.2f}")
print(f"the new level starts in {years[1 + chances.argmax()]} with probability {chances.max():.2f}")

figure, axes = plt.subplots(2, sharex=True, figsize=(8.5, 4.4), layout="constrained")
axes[0].plot(years, flow, ".-", linewidth=0.6)
axes[0].set_ylabel("flow at Aswan, 10⁸ m³")
axes[1].bar(years[1:], chances)
axes[1].set(xlabel="year", ylabel="probability that the\nnew level starts here")
figure.savefig(flags.figure, dpi=90)
