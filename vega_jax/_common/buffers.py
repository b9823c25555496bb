"""Keeping XLA's CPU loops vectorised."""

from jax import lax
from jaxtyping import Array, Shaped


def out_of_place(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The same values, worked out into memory of their own.

    XLA writes an elementwise result over a spent input of its shape. LLVM's check for overlap then falls back to one
    element at a time, which is up to three times as slow. A result with another axis cannot take an input's place.
    """
    return lax.optimization_barrier(values[None])[0]
