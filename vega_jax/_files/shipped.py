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
    """The Nile's annual flow at Aswan, 1871 to 1970.

    From Cobb (1978), Biometrika 65, 243-251. Public domain; exported from statsmodels.

    Returns:
        A table of `year`, and `volume` in 10^8 m³.

    Example:
        >>> vj.datasets.load_nile().shape
        (100, 2)
    """
    return _read("nile.csv")


def load_co2() -> pd.DataFrame:
    """Weekly CO2 at Mauna Loa, 1958 to 2001.

    From Keeling and Whorf (2004), Scripps Institution of Oceanography. Public domain; exported from statsmodels.

    Returns:
        A table of `date`, and `co2` in ppmv. 59 weeks are missing.

    Example:
        >>> vj.datasets.load_co2().shape
        (2284, 2)
    """
    return _read("co2.csv", parse_dates=["date"])


def load_elnino() -> pd.DataFrame:
    """The monthly temperature of the sea's surface off Peru and Ecuador (the region Niño 1+2), 1950 to 2010.

    From NOAA's National Weather Service, ERSST.V3B. Public domain; exported from statsmodels.

    Returns:
        A table of `date`, and `sst` in °C.

    Example:
        >>> vj.datasets.load_elnino().shape
        (732, 2)
    """
    return _read("elnino.csv", parse_dates=["date"])


def load_engel() -> pd.DataFrame:
    """Engel's data on what 235 Belgian households spent on food.

    As in Koenker and Bassett (1982), Econometrica 50, 43-61. Public domain; exported from statsmodels.

    Returns:
        A table of annual `income` and `foodexp`, in Belgian francs.

    Example:
        >>> vj.datasets.load_engel().shape
        (235, 2)
    """
    return _read("engel.csv")


def load_grunfeld() -> pd.DataFrame:
    """Investment by 11 US firms, 1935 to 1954.

    From Grunfeld's thesis, as recreated by Kleiber and Zeileis (2008). Public domain; exported from statsmodels.

    Returns:
        A table of `firm` and `year`; and in 1947 dollars, gross `invest`, market `value` and the stock of `capital`.

    Example:
        >>> vj.datasets.load_grunfeld().shape
        (220, 5)
    """
    return _read("grunfeld.csv")


def load_macrodata() -> pd.DataFrame:
    """The US economy by quarter, 1959 to the third quarter of 2009.

    From the Federal Reserve Bank of St. Louis and the Bureau of Labor Statistics, compiled by Skipper Seabold. Public
    domain; exported from statsmodels.

    Returns:
        A table with each quarter's first `date`. `realgdp`, `realcons`, `realinv`, `realgovt` and `realdpi` are output,
        consumption, investment, federal spending and disposable income, in billions of 2005 dollars a year. `cpi` is
        the consumer price index, `m1` the money stock and `pop` the population. `tbilrate`, `unemp`, `infl` and
        `realint` are the Treasury bill rate, unemployment, inflation and the real interest rate, in percent; the last
        two hold 0 in the first row, for want of an earlier price.

    Example:
        >>> vj.datasets.load_macrodata().shape
        (203, 13)
    """
    return _read("macrodata.csv", parse_dates=["date"])


def load_sunspots() -> pd.DataFrame:
    """Yearly sunspot numbers, 1700 to 2008.

    From NOAA's National Geophysical Data Center. Public domain; exported from statsmodels.

    Returns:
        A table of `year` and `sunspots`.

    Example:
        >>> vj.datasets.load_sunspots().shape
        (309, 2)
    """
    return _read("sunspots.csv")


def _read(name: str, **options: object) -> pd.DataFrame:
    with (resources.files("vega_jax._files") / "data" / name).open("rb") as file:
        return pd.read_csv(file, comment="#", **options)


class Simulation(NamedTuple):
    """Synthetic data, with the truth.

    Attributes:
        x: An even grid over [0, 1].
        y: The mean plus noise.
        mean: The true mean at each row.
        break_indices: The rows left of each break.
        breakpoints: The first x of each new segment.
        slopes: Each segment's.
        intercepts: Each segment's, at x = 0.

    Example:
        >>> data = vj.datasets.simulate(100, 3)
        >>> data.y.shape, data.slopes.shape
        ((100,), (3,))
    """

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

    Slopes and intercepts are uniform on (-1, 1), redrawn until the slope changes by 0.5 and the mean jumps by 0.5 at
    each break.

    Args:
        n: The number of rows.
        segments: How many.
        noise: Its standard deviation.
        continuous: Join the lines. Their slopes are then `segments` times as large, to stay as distinct.
        key: An integer or a JAX key. The same key gives the same answer.

    Returns:
        A `Simulation`.

    Raises:
        ValueError: If there are under four rows a segment, or `noise` is negative.

    Example:
        >>> vj.datasets.simulate(100, 3).break_indices
        array([36, 63])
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
