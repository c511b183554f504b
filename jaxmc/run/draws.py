"""Where the draws of a run from Python are kept, as they come from each block's buffer."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core.pytree import PyTree

_ALIGNMENT = 64  # bytes: JAX then adopts a host array without a copy


def on_host(like: PyTree, num_chains: int, num_draws: int) -> PyTree:
    """Room for so many draws of these shapes, in NumPy arrays with the axes (chain, draw)."""

    def allocate(like: Any) -> np.ndarray:
        shape = (num_chains, num_draws, *like.shape)
        size = math.prod(shape) * like.dtype.itemsize
        memory = np.empty(size + _ALIGNMENT, np.uint8)
        skip = -memory.ctypes.data % _ALIGNMENT
        return memory[skip : skip + size].view(like.dtype).reshape(shape)

    return jax.tree.map(allocate, like)


def leading(buffer: PyTree, count: int) -> PyTree:
    """The first `count` rows or a few more, on their device. Each power of two compiles once."""
    return _leading(buffer, 1 << (count - 1).bit_length())


@functools.partial(jax.jit, static_argnums=1)
def _leading(buffer: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda x: x[:, :count], buffer)


@functools.partial(jax.jit, donate_argnums=0)
def store(rows: PyTree, buffer: PyTree, first: Array) -> PyTree:
    """Rows on a device, with the buffer's from `first` on. Its stale ones get overwritten later."""

    def write(table: Array, new: Array) -> Array:
        new = new[:, : table.shape[1]]
        chains, slots = jnp.arange(len(new))[:, None], first + jnp.arange(new.shape[1])
        return table.at[chains, slots].set(new, mode="drop", unique_indices=True)

    return jax.tree.map(write, rows, buffer)
