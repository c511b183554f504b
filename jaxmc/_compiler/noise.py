"""Random numbers for hot loops: Threefry-2x32 (Salmon, Moraes, Dror and Shaw 2011), written out.

On a CPU, `jax.random` runs the twenty rounds as a loop, which XLA can neither fuse nor
vectorise. These functions take and return ordinary keys, so users' code is unaffected.
`uniform`, `uniform_at` and `normal` are independent of each other, even for one key.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import elementary

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# The first counter word keeps the streams of one key apart. Derived keys use 0.
_UNIFORM, _INDEXED, _NORMAL = (np.uint32(0x9E3779B9 + i) for i in range(3))
_VECTOR_WIDTH = 8  # whole SIMD vectors: a scalar remainder loop costs more than the padding


@jax.jit
def threefry(key0: Array, key1: Array, count0: Array, count1: Array) -> tuple[Array, Array]:
    """Encrypt a pair of 32-bit counters under a pair of key words, elementwise."""
    keys = (key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA))
    a, b = jnp.broadcast_arrays(count0 + key0, count1 + key1)
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            left = lax.shift_left(b, np.uint32(bits))
            right = lax.shift_right_logical(b, np.uint32(32 - bits))
            b = lax.bitwise_xor(a, lax.bitwise_or(left, right))
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + np.uint32(group))
    return a, b


def key_words(key: Array) -> Array:
    """Two 32-bit words that determine the stream of a key of any implementation."""
    if jax.random.key_impl(key) == "threefry2x32":
        return jax.random.key_data(key)
    return jax.random.bits(key, (2,), jnp.uint32)


def key_at(words: Array, index: Any) -> Array:
    """The key with this index in the stream that two words determine."""
    return fold_in(from_words(words), index)


def from_words(words: Array) -> Array:
    """The key with these words. Under `vmap`, a key that enters a branch would count as reused."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def fold_in(key: Array, index: Any) -> Array:
    """A key for each entry of `index`. For a Threefry key it equals `jax.random.fold_in`'s."""
    words = key_words(key)
    pair = threefry(words[0], words[1], np.uint32(0), jnp.asarray(index).astype(jnp.uint32))
    data = lax.optimization_barrier(jnp.stack(pair, -1))
    return from_words(data)


def encrypt_to_keys(key0: Array, key1: Array, count0: Any, count1: Any) -> Array:
    """The keys whose words are the encrypted counters, for large batches."""
    first, second = threefry(key0, key1, count0, count1)
    # With `stack`, XLA would encrypt once for each word.
    words = jnp.where(jnp.arange(2) == 0, first[..., None], second[..., None])
    return from_words(materialize(words))


def uniform(key: Array, shape: tuple[int, ...] = (), dtype: Any = float) -> Array:
    """Uniform numbers strictly inside (0, 1), in float32 or float64."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    return _generate(key, _UNIFORM, shape, to_uniform, dtype)


def uniform_at(key: Array, index: Any, dtype: Any = float) -> Array:
    """The entries at `index` of an endless sequence of uniform numbers."""
    words = key_words(key)
    high, low = threefry(words[0], words[1], _INDEXED, jnp.asarray(index).astype(jnp.uint32))
    return to_uniform(high, low, jax.dtypes.canonicalize_dtype(dtype))


def normal(key: Array, shape: tuple[int, ...] = (), dtype: Any = float) -> Array:
    """Standard normal numbers of 64 random bits each, which reach 6.6 standard deviations."""
    return _generate(key, _NORMAL, shape, _box_muller, jax.dtypes.canonicalize_dtype(dtype))


def to_uniform(high: Array, low: Array, dtype: Any) -> Array:
    """Map random words to the midpoints of 2²³ (float32) or 2⁵² (float64) equal cells."""
    if dtype != jnp.float64:
        return (((high ^ low) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
    # Two halves of 26 bits, since a TPU has no integers of 64.
    halves = high >> 6, (high & 63) << 20 | low >> 12
    upper, lower = (half.astype(jnp.int32).astype(jnp.float64) for half in halves)
    return upper * 2.0**-26 + (lower + 0.5) * 2.0**-52


def to_normal(uniforms: Array) -> Array:
    """Map uniform numbers to standard normal ones by inversion."""
    return math.sqrt(2) * lax.erf_inv(2 * uniforms - 1)


def materialize(value: Array) -> Array:
    """Have XLA compute `value` once, and not again inside each loop that reads it."""

    def through_branch(value: Array) -> Array:
        # The CPU compiler drops barriers before it fuses loops, but never fuses across a branch.
        always = lax.optimization_barrier(np.True_)
        return lax.cond(always, lambda x: x, jnp.zeros_like, value)

    return lax.platform_dependent(value, cpu=through_branch, default=lax.optimization_barrier)


def _box_muller(high: Array, low: Array, dtype: Any) -> Array:
    def centred(word: Array) -> Array:
        return (lax.bitcast_convert_type(word, jnp.int32).astype(dtype) + 0.5) * 2.0**-32

    log = lax.platform_dependent(lax.abs(2 * centred(high)), cpu=elementary.log, default=lax.log)
    radius = lax.sqrt(lax.abs(2 * log))
    return radius * elementary.sin(math.pi * centred(low))


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _generate(key: Array, stream: Any, shape: tuple[int, ...], transform: Any, dtype: Any) -> Array:
    size, words = math.prod(shape), key_words(key)
    if size == 1:
        return transform(*threefry(words[0], words[1], stream, np.uint32(0)), dtype).reshape(shape)
    counts = lax.iota(jnp.uint32, size + -size % _VECTOR_WIDTH)
    values = transform(*threefry(words[0], words[1], stream, counts), dtype)
    return materialize(values)[:size].reshape(shape)
