"""How draws are numbered, cut into blocks and given their random numbers.

Draws come in groups (strata or replicates; plain sampling has one). What a draw gets depends on
the key, its group and its index there, and never on blocks, threads or devices.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import call_batch_of_keys, largest_array, noise
from jaxmc.core import devices
from jaxmc.core.checks import as_count
from jaxmc.core.pytree import PyTree, Struct, static, zeros_like

MAX_BLOCKS = 2**30
_PROBE_SIZE = 509  # a prime, so that the arrays which grow with the block can be told apart


class Index(NamedTuple):
    """The 64-bit indices of the draws of a block: the high word that they share, and the low."""

    high: Array
    low: Array

    @classmethod
    def of_block(cls, block: Any, size: int) -> Self:
        """Past 2³² draws, `size` must be a power of two."""
        block = jnp.asarray(block).astype(jnp.uint32)
        high = block >> 1 >> (32 - size.bit_length())
        return cls(high, block * np.uint32(size) + lax.iota(jnp.uint32, size))


Source = Callable[[Array, Index], PyTree]
"""Maps a group and the indices of a block to its values, along a leading axis."""


def group_words(words: Array, group: Array, stream: int = 0) -> Array:
    """The key words of one of a group's independent streams."""
    domain = np.uint32(0xFFFFFFFF - stream)
    pair = noise.threefry(words[0], words[1], domain, group.astype(jnp.uint32))
    return noise.materialize(jnp.stack(pair))


def for_each_key(function: Callable[[Array], PyTree], words: Array, index: Index) -> PyTree:
    """Call a function with each draw's key. Below 2³² that is `jax.random.fold_in(key, index)`."""
    each, keys = jax.vmap(function), noise.encrypt_to_keys(words[0], words[1], *index)
    return call_batch_of_keys(each, keys) if devices.on_cpu() else each(keys)


def uniforms_for(words: Array, index: Index, dim: int) -> Array:
    """Uniform numbers with the axes (coordinate, draw)."""
    dtype, size = jax.dtypes.canonicalize_dtype(float), len(index.low)
    coordinate = lax.iota(jnp.uint32, dim)[:, None] + index.high * np.uint32(dim)
    encrypt = functools.partial(noise.threefry, words[0], words[1], coordinate)
    if dtype == jnp.float64:
        first, second = encrypt(index.low)
        return noise.materialize(noise.to_uniform(first, second, dtype))
    # One word is enough for a float32, so draws 2j and 2j + 1 share an encryption. A block of even
    # size starts at an even index, and makes each encryption once.
    if size % 2:
        counts, is_odd = index.low >> 1, index.low[:, None] & 1
    else:
        counts, is_odd = (index.low[0] >> 1) + lax.iota(jnp.uint32, size // 2), jnp.arange(2)
    first, second = encrypt(counts)
    word = jnp.where(is_odd == 1, second[..., None], first[..., None])
    return noise.materialize(noise.to_uniform(word, jnp.uint32(0), dtype)).reshape(dim, size)


class Plan(Struct):
    """Which draws make up each block.

    Equal groups take turns, so that every round of blocks is balanced, and `length` and `last`
    are then scalars. Unequal groups follow each other.

    Attributes:
        length: The number of blocks in each group.
        last: The number of draws in each group's last block.
        end: Where each group's blocks end, or `None` for equal groups.
    """

    length: Any
    last: Any
    end: Array | None
    num_groups: int = static()
    block_size: int = static()

    @classmethod
    def equal(cls, num_groups: int, size: int, max_block_size: int) -> Self:
        length = -(-size // max_block_size)
        if num_groups * length > MAX_BLOCKS:
            raise ValueError(
                f"n is too large: it needs more than 2**30 blocks of {max_block_size} draws. "
                "Lower n, or average several runs."
            )
        # A few blocks share the draws evenly. Many keep one size, so a new n compiles nothing.
        even_share = 2 * -(-size // (2 * length))
        few = length <= 8 and size < 2**31
        block_size = min(even_share, max_block_size) if few else max_block_size
        length = -(-size // block_size)
        last = size - (length - 1) * block_size
        return cls(np.int32(length), np.int32(last), None, num_groups, block_size)

    @classmethod
    def unequal(cls, sizes: Array, block_size: int) -> Self:
        length = (sizes - 1) // block_size + 1
        end = jnp.cumsum(length, dtype=jnp.int32)
        return cls(length, sizes - (length - 1) * block_size, end, len(sizes), block_size)

    @property
    def num_blocks(self) -> Any:
        return self.length * self.num_groups if self.end is None else self.end[-1]

    def locate(self, block: Array) -> tuple[Array, Index, Array]:
        """A block's group, the indices of its draws, and which of them count."""
        if self.end is None:
            local, group = jnp.divmod(block, self.num_groups)
            length, last = self.length, self.last
        else:
            group = jnp.searchsorted(self.end[:-1], block, side="right")
            length, last = self.length[group], self.last[group]
            local = block - (self.end[group] - length)
        counted = (local < length - 1) | (lax.iota(jnp.int32, self.block_size) < last)
        return group, Index.of_block(local, self.block_size), counted


def inspect(source: Source, block_size: int | None = None) -> tuple[PyTree, int]:
    """The shapes of one value of a source, and a power of two of draws that fit in the cache."""
    probe = _probe.eval_shape(source)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), probe.values)
    if block_size is not None:
        return like, 1 << as_count("block_size", block_size).bit_length() - 1
    most_draws, most_bytes = (2**14, 2**21) if devices.on_cpu() else (2**20, 2**28)
    fitting = most_bytes * _PROBE_SIZE / probe.largest_array
    return like, min(most_draws, 2 ** max(0, math.floor(math.log2(fitting))))


class _Probe(Struct):
    values: PyTree
    largest_array: int = static()  # in bytes, among those that have an axis of draws


@jax.jit  # for its cache
def _probe(source: Source) -> _Probe:
    values, largest = largest_array(
        lambda: source(jnp.int32(0), Index.of_block(0, _PROBE_SIZE)), _PROBE_SIZE
    )
    return _Probe(zeros_like(values), largest)
