"""The data sets behind `vega_jax.datasets`."""

import numbers
from importlib import resources
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from vega_jax._common.checks import check_count
from vega_jax._optimize.streams import Key, host_stream


def load_nile() -> pd.DataFrame:
    """The Nile's annual flow at Aswan in 10^8 m^3, 1871 to 1970, as `year` and `volume`.

    From Cobb (1978), Biometrika 65, 243-251. Public domain; exported from statsmodels.
    """
    return _read("nile.csv")


def load_co2() -> pd.DataFrame:
    """Weekly CO2 at Mauna Loa in ppmv, 1958 to 2001, as `date` and `co2`. 59 weeks are missing.

    From Keeling and Whorf (2004), Scripps Institution of Oceanography. Public domain; exported from statsmodels.
    """
    return _read("co2.csv", parse_dates=["date"])


def _read(name: str, **options: object) -> pd.DataFrame:
    with (resources.files("vega_jax._files") / "data" / name).open("rb") as file:
        return pd.read_csv(file, comment="#", **options)


class Simulation(NamedTuple):
    """Synthetic data, with the truth."""

    x: Float[np.ndarray, " n"]
    y: Float[np.ndarray, " n"]
    mean: Float[np.ndarray, " n"]
    break_indices: Int[np.ndarray, " breaks"]
    breakpoints: Float[np.ndarray, " breaks"]
    slopes: Float[np.ndarray, " segments"]
    intercepts: Float[np.ndarray, " segments"]


def simulate(
    n: int = 400, segments: int = 4, noise: float = 0.1, *, continuous: bool = False, key: Key = 0
) -> Simulation:
    """The paper's generator: lines of comparable width on an even grid over [0, 1], plus normal noise.

    Slopes and intercepts are uniform on (-1, 1), redrawn until the slope changes by 0.5 and the mean jumps by
    0.5 at each break. Joined lines have slopes `segments` times as large, to stay as distinct.
    """
    check_count("n", n, 4 * check_count("segments", segments))
    if not isinstance(noise, numbers.Real) or not 0 <= float(noise) < np.inf:
        raise ValueError(f"noise must be a standard deviation of 0 or more, not {noise!r}")
    rng = np.random.default_rng([int(word) for word in host_stream(key)])
    x = np.linspace(0, 1, n)
    breaks = np.round((np.arange(1, segments) + rng.uniform(-0.25, 0.25, segments - 1)) * n / segments).astype(int)
    lines = [rng.uniform(-1, 1, 2)]
    for place in x[breaks]:
        while True:
            change = (line := rng.uniform(-1, 1, 2)) - lines[-1]
            if abs(change[0]) >= 0.5 and abs(change[0] * place + change[1]) >= 0.5:
                break
        lines.append(line)
    slopes, intercepts = np.array(lines).T
    if continuous:
        slopes = slopes * segments
        intercepts = intercepts[0] - np.cumsum([0, *(np.diff(slopes) * x[breaks])])
    at = np.searchsorted(breaks, np.arange(n), side="right")
    mean = intercepts[at] + slopes[at] * x
    return Simulation(x, mean + noise * rng.standard_normal(n), mean, breaks, x[breaks], slopes, intercepts)
