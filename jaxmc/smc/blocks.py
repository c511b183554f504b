"""Work on a population in blocks, with each half tuned from the other.

A move that is fitted to the very particles that it moves does not keep their law, and biases the
evidence by about d²/N at every stage. Sorted resampling keeps relatives side by side, so the two
halves of a population are nearly independent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core import devices
from jaxmc.core.pytree import PyTree, take


def size_of(particles: PyTree) -> int:
    return len(jax.tree.leaves(particles)[0])


def thinned(particles: PyTree, most: int) -> PyTree:
    """At most so many particles, evenly spaced."""
    return jax.tree.map(lambda leaf: leaf[:: -(-len(leaf) // most)], particles)


def opposite_halves(particles: PyTree, most: int) -> PyTree:
    """The second half and the first along a new axis, each thinned to at most so many."""

    def swap(leaf: Array) -> Array:
        half = len(leaf) // 2
        return jnp.stack(thinned([leaf[-half:], leaf[:half]], most))

    return jax.tree.map(swap, particles)


def map_blocks(function: Callable[..., Any], key: Any, settings: PyTree, particles: PyTree) -> Any:
    """Call `function(key, setting, block)` on each block, with its half's entry of `settings`.

    Blocks keep a likelihood's intermediate arrays small, however many particles there are.
    """
    size, most = size_of(particles), 2048 if devices.on_cpu() else 2**17
    per_half = -(-size // (2 * most))
    width = -(-size // (2 * per_half))

    def cut(leaf: Array) -> Array:
        padded = jnp.concatenate([leaf, leaf[: 2 * per_half * width - size]])
        return padded.reshape(2 * per_half, width, *leaf.shape[1:])

    def call(entry: Any) -> Any:
        key, half, block = entry
        return function(key, take(settings, half), block)

    index = np.arange(2 * per_half)
    keys = None if key is None else noise.fold_in(key, index)
    results = lax.map(call, (keys, index // per_half, jax.tree.map(cut, particles)))
    return jax.tree.map(lambda x: x.reshape(2 * per_half * width, *x.shape[2:])[:size], results)


def map_particles(function: Callable[[PyTree], Any], particles: PyTree) -> Any:
    """`vmap(function)(particles)`, in blocks."""
    batched = jax.vmap(function)
    return map_blocks(lambda _, __, block: batched(block), None, None, particles)


def trimmer(rows: Array) -> Callable[[Array], Array]:
    """A function that pulls in whatever lies far outside the bulk of these rows.

    It leaves normal samples alone, and keeps the outliers of a heavy tail from setting a scale.
    """
    sample = thinned(rows, 256)
    finite = jnp.isfinite(sample)
    middle = jnp.sum(jnp.where(finite, sample, 0), 0) / jnp.maximum(jnp.sum(finite, 0), 1)

    def narrow(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        clipped = jnp.clip(jnp.where(finite, sample, middle), *bounds)
        centre = jnp.mean(clipped, 0)
        reach = 6 * jnp.mean(jnp.abs(clipped - centre), 0)
        return centre - reach, centre + reach

    low, high = lax.fori_loop(0, 4, narrow, (middle - jnp.inf, middle + jnp.inf))
    return lambda x: jnp.clip(jnp.where(jnp.isnan(x), middle, x), low, high)
