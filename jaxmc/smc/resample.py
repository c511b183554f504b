"""Resampling: choose n ancestors, so that particle i has nWᵢ children on average.

A resampler is any function `(key, log_weights) -> indices` with that property. Douc, Cappé and
Moulines (2005) compare the four here. Each accepts unnormalised log weights and never picks one
that is −inf. If one is NaN or +inf, or all are −inf, it raises a `ValueError`; under `jit` every
index is then the most negative integer.

They count in integers, because a float32 running sum loses small weights and may end below 1.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import entry_point
from jaxmc.diagnostics.weights import as_log_weights
from jaxmc.exact.distribution import spoil

__all__ = ["multinomial", "residual", "stratified", "systematic"]

_MOST_CHILDREN = 2**28


@entry_point
def systematic(key: Array, log_weights: Any, n: int | None = None) -> Array:
    """Read the cumulative weights at (j + U)/n, with one uniform U (Kitagawa 1996).

    Particle i gets ⌊nWᵢ⌋ or ⌈nWᵢ⌉ children. This is the fastest scheme and usually the least noisy.

    Args:
        key: A random key.
        log_weights: A vector of unnormalised log weights.
        n: How many indices to return. Unset, one for each weight.

    Examples:
        >>> jaxmc.smc.resample.systematic(jax.random.key(0), jnp.log(jnp.array([2, 0, 1, 1])))
        Array([0, 0, 2, 3], dtype=int32)
    """
    return _checked(_systematic, key, log_weights, n)


@entry_point
def stratified(key: Array, log_weights: Any, n: int | None = None) -> Array:
    """Read the cumulative weights at (j + Uⱼ)/n, with independent uniforms (Kitagawa 1996).

    It is never noisier than `multinomial`. The arguments are those of `systematic`.

    Examples:
        >>> jaxmc.smc.resample.stratified(jax.random.key(0), [0.0, -np.inf, 0.0], 4)
        Array([0, 0, 2, 2], dtype=int32)
    """
    return _checked(_stratified, key, log_weights, n)


@entry_point
def residual(key: Array, log_weights: Any, n: int | None = None) -> Array:
    """Give particle i ⌊nWᵢ⌋ children, and draw the rest by nWᵢ − ⌊nWᵢ⌋ (Liu and Chen 1998).

    It is never noisier than `multinomial`. The arguments are those of `systematic`.

    Examples:
        >>> jaxmc.smc.resample.residual(jax.random.key(0), np.log([0.75, 0.25]), 4)
        Array([0, 0, 0, 1], dtype=int32)
    """
    return _checked(_residual, key, log_weights, n)


@entry_point
def multinomial(key: Array, log_weights: Any, n: int | None = None) -> Array:
    """Draw n independent indices (Gordon, Salmond and Smith 1993).

    The other schemes return sorted indices, and this one does not. The arguments are those of
    `systematic`.

    Examples:
        >>> jaxmc.smc.resample.multinomial(jax.random.key(0), [-np.inf, 1e4, -1e4])
        Array([1, 1, 1], dtype=int32)
    """
    return _checked(_multinomial, key, log_weights, n)


# Each scheme sees the weights as adjacent intervals of integers. `edges` holds their upper ends,
# the last of which is n·unit, so that a length of one unit is worth one child.


def _systematic(key: Array, edges: Array, n: int, unit: int) -> Array:
    offset = (noise.uniform(key, (), jnp.float32) * unit).astype(jnp.int32)
    return _ancestors(edges // unit + (offset < edges % unit), n)


def _stratified(key: Array, edges: Array, n: int, unit: int) -> Array:
    offsets = (noise.uniform_at(key, edges // unit, jnp.float32) * unit).astype(jnp.int32)
    return _ancestors(edges // unit + (offsets < edges % unit), n)


def _residual(key: Array, edges: Array, n: int, unit: int) -> Array:
    lengths = jnp.diff(edges, prepend=jnp.int32(0))
    certain = (lengths + (lengths >> 21)) // unit  # a whole nWᵢ may have been rounded down
    leftovers = _cumsum(jnp.maximum(lengths - certain * unit, 0))
    wanted = jnp.arange(n) < n - jnp.sum(certain)
    counts = certain.at[_multinomial(key, leftovers, n, unit)].add(wanted.astype(jnp.int32))
    return _ancestors(_cumsum(counts), n)


def _high_word(a: Array, b: Array) -> Array:
    """⌊ab/2³²⌋ of unsigned 32-bit integers, by halves. The oldest JAX has no `lax.mulhi`."""
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + (a_low * b_low >> 16)
    return a_high * b_high + (middle >> 16) + ((middle & 0xFFFF) + a_low * b_high >> 16)


def _multinomial(key: Array, edges: Array, n: int, unit: int) -> Array:
    # ⌊word·total/2³²⌋ is even over any range, which the remainder that `randint` takes is not.
    points = _high_word(jax.random.bits(key, (n,), jnp.uint32), edges[-1].astype(jnp.uint32))
    return jnp.searchsorted(edges, points.astype(jnp.int32), side="right")


def _ancestors(cumulative_counts: Array, n: int) -> Array:
    """Each index, repeated as often as its count."""
    return _cumsum(jnp.zeros(n, jnp.int32).at[cumulative_counts].add(1, mode="drop"))


def _cumsum(counts: Array) -> Array:
    return jnp.cumsum(counts, dtype=jnp.int32)


def _edges(key: Array, weights: Array, total: int) -> Array:
    lengths = weights * (total / jnp.sum(weights))
    # Rounding at random keeps the mean of a weight that is worth less than one integer.
    up = noise.uniform(key, weights.shape, jnp.float32) < lengths - jnp.floor(lengths)
    edges = _cumsum(lengths.astype(jnp.int32) + up)
    share = edges.astype(jnp.float32) / edges[-1].astype(jnp.float32)
    return edges + jnp.round((total - edges[-1]) * share).astype(jnp.int32)


@functools.partial(jax.jit, static_argnames=("scheme", "n"))
def _resample(scheme: Callable[..., Array], key: Array, log_weights: Array, n: int) -> Array:
    log_weights = lax.stop_gradient(log_weights)
    largest, unit = jnp.max(log_weights), 2 ** (30 - (n - 1).bit_length())
    edges = _edges(noise.fold_in(key, 0), jnp.exp(log_weights - largest), n * unit)
    indices = scheme(noise.fold_in(key, 1), edges, n, unit)
    return spoil(~jnp.all(log_weights < jnp.inf) | (largest == -jnp.inf), indices)


def _checked(scheme: Callable[..., Array], key: Array, log_weights: Any, n: int | None) -> Array:
    key, log_weights = as_key(key), as_log_weights(log_weights)
    if log_weights.ndim != 1:
        raise ValueError(
            f"log_weights must be a vector, but it has shape {log_weights.shape}. "
            "Use jax.vmap for several sets of particles."
        )
    n = len(log_weights) if n is None else as_count("n", n)
    if n > _MOST_CHILDREN:
        raise ValueError(f"n is {n:,}, and the limit is 2**28. Resample in several parts.")
    return _resample(scheme, key, log_weights, n)
