"""Counter-based random numbers, seeded by a JAX key.

On a CPU each `jax.random` call compiles to a loop of its own, and a generation makes a dozen. A keyed
integer hash of the position fuses into whatever consumes it, and gives the same draws in every dtype.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from vega_jax._common.contexts import varying_like
from vega_jax._common.forks import refuse_if_forked

Key = Any  # an integer seed, a JAX key (typed or raw), or a Stream


class Stream(NamedTuple):
    """64 bits of seed. Use a stream for one draw, and `fold` or `split` it for more."""

    high: UInt32[Array, ""]
    low: UInt32[Array, ""]


def as_stream(key: Key) -> Stream:
    """The stream of a key. The integer `s` and `jax.random.key(s)` give the same one."""
    if isinstance(key, Stream):
        return key
    words: Any = None
    if isinstance(key, int | np.integer):
        words = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    elif isinstance(key, jax.Array | np.ndarray):
        words = _words(key)
    if words is None or words.shape not in ((2,), (4,)):
        raise ValueError(f"key must be one integer or one JAX key, not {key!r}; use jax.vmap for several")
    high, low = (words[0], words[1]) if len(words) == 2 else (words[0] + 3 * words[2], words[1] + words[3])
    # A small negative seed has a high word of all ones in 64 bits, and of 0 in 32. It is one seed.
    widened = (high == np.uint32(2**32 - 1)) & (low >= np.uint32(2**31))
    return Stream(high + widened.astype(np.uint32) if isinstance(high, jax.Array) else high * ~widened, low)


def _words(key: Any) -> UInt32[Array, " words"] | None:
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        return jnp.concatenate([0 * words, words]) if words.shape == (1,) else words
    if not jnp.issubdtype(key.dtype, jnp.integer):
        return None
    if key.ndim:
        return key.astype(np.uint32)
    high = key >> 32 if key.dtype.itemsize == 8 else 0 * key
    return jnp.stack([high.astype(np.uint32), key.astype(np.uint32)])


def as_key(stream: Stream) -> Array:
    """For a user's function. For an integer seed, it is `jax.random.key` of that."""
    return jax.random.wrap_key_data(jnp.stack(stream), impl="threefry2x32")


def host_stream(key: Key) -> Stream:
    """A key's stream, as NumPy values that any device or host can take."""
    refuse_if_forked()
    return jax.tree.map(lambda word: np.asarray(word, np.uint32), as_stream(key))


def scramble(word: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A bijection in which each input bit flips about half of the output (MurmurHash3's finaliser)."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


@jax.jit
def fold(stream: Stream, number: Int[ArrayLike, ""]) -> Stream:
    """An unrelated stream for each number."""
    low = scramble(scramble(stream.low + np.uint32(0x9E3779B9)) + jnp.asarray(number).astype(np.uint32))
    high = scramble(stream.high + low + np.uint32(0x7F4A7C15))
    return Stream(high, scramble(low ^ (high >> 3)))


@functools.partial(jax.jit, static_argnums=1)
def split(stream: Stream, count: int) -> list[Stream]:
    """Streams for the separate draws of one folded stream. Cheaper to compile than a `fold` each."""
    tags = np.arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    return [Stream(stream.high * np.uint32(0x2C9277B5) + tag, stream.low ^ (tag >> 1)) for tag in tags]


@functools.partial(jax.jit, static_argnums=(1, 2))
def uniform(stream: Stream, shape: tuple[int, ...], dtype: Any = np.float32) -> Float[Array, "*shape"]:
    """Uniform draws strictly inside (0, 1)."""
    position = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    word = scramble(scramble(position + stream.low) ^ stream.high)
    return (((word >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23).astype(dtype)


def normal(stream: Stream, shape: tuple[int, ...], dtype: Any = np.float32) -> Float[Array, "*shape"]:
    """Standard normal draws."""
    return (math.sqrt(2) * lax.erf_inv(2 * uniform(stream, shape) - 1)).astype(dtype)


def integers(stream: Stream, shape: tuple[int, ...], count: Int[ArrayLike, "*#shape"]) -> Int[Array, "*shape"]:
    """Uniform draws from 0 to `count` - 1."""
    return jnp.minimum((uniform(stream, shape) * count).astype(np.int32), count - 1).astype(np.int32)


def permute(
    stream: Stream, index: Int[Array, " n"], size: Int[ArrayLike, "#n"], label: Int[ArrayLike, "#n"] = 0
) -> Int[Array, " n"]:
    """Where each index goes in a random permutation of 0 to `size` - 1; each label has its own permutation.

    The swap-or-not shuffle of Hoang, Morris and Rogaway, which needs no sort. Two indices keep their
    distance through all the rounds with probability 2 ** -16.
    """
    modulus = jnp.asarray(size, np.int32)
    seed = scramble(jnp.asarray(label).astype(np.uint32) + stream.low) ^ stream.high

    def swap(turn: Array, index: Array) -> Array:
        word = scramble(seed + turn.astype(np.uint32) * np.uint32(0x9E3779B9))
        share = (word >> 9).astype(np.int32).astype(np.float32) * 2.0**-23
        partner = (share * modulus).astype(np.int32) - index
        partner = jnp.where(partner < 0, partner + modulus, partner)
        coin = scramble(jnp.maximum(index, partner).astype(np.uint32) ^ word) >> 31
        return jnp.where(coin == 1, partner, index)

    return lax.fori_loop(0, 16, swap, varying_like(index.astype(np.int32), seed, modulus))
