"""Two real series, and the paper's synthetic data."""

from vega_jax._files.shipped import Simulation, load_co2, load_nile, simulate

__all__ = ["Simulation", "load_co2", "load_nile", "simulate"]
