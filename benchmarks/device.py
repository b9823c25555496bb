"""The paper's job on whatever JAX finds: run this as it is on a GPU. It needs no other solver."""

import jax
import numpy as np
from common import arguments, exact_losses, losses_of, papers_job, time_bootstrap

if __name__ == "__main__":
    flags = arguments(__doc__, replicates=5000, checked=500)
    replicates, checked = (200, 20) if flags.quick else (flags.replicates, min(flags.checked, flags.replicates))
    print(f"device: {jax.device_count()} x {jax.devices()[0].device_kind} (jax {jax.__version__})")
    data, fit = papers_job()
    boot, compiling, rate = time_bootstrap(fit, replicates)
    print(f"compile time: {compiling:.1f} s\nfits a second: {rate:,.0f} ({replicates} replicates)")
    optimal = losses_of(data.x, boot, checked) <= exact_losses(data.x, boot, checked) * (1 + 1e-6)
    print(f"at the exact optimum: {np.mean(optimal):.1%} of the first {checked}")
