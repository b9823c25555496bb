"""Real series in the public domain, and the paper's synthetic data."""

from vega_jax._files.shipped import (
    Simulation,
    load_co2,
    load_elnino,
    load_engel,
    load_grunfeld,
    load_macrodata,
    load_nile,
    load_sunspots,
    simulate,
)

__all__ = [
    "Simulation",
    "load_co2",
    "load_elnino",
    "load_engel",
    "load_grunfeld",
    "load_macrodata",
    "load_nile",
    "load_sunspots",
    "simulate",
]
