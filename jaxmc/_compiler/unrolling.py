"""Run a simulation's calls to `jax.random` through the written-out Threefry of `noise`.

The bits are the same. On a CPU they come several times faster, because the rounds fuse and
vectorise across the draws of a block.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxmc._compiler import noise
from jaxmc._compiler.jaxprs import has_only, rewrite

_MIN_KEYS = 64  # with fewer, there is too little to vectorise across


def call_unrolled(function: Callable[[Array], Any], keys: Array) -> Any:
    """`function(keys)`, with stand-ins for its operations on batches of Threefry keys."""
    if not jax.threefry_partitionable.value or jax.debug_key_reuse.value:
        return function(keys)
    closed, output = jax.make_jaxpr(function, return_shape=True)(keys)
    results = jaxpr_as_fun(rewrite(closed, _stand_in))(keys)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _stand_in(equation: JaxprEqn) -> Callable[..., Array] | None:
    if (function := _STAND_INS.get(equation.primitive.name)) is None:
        return None
    keys: Any = equation.invars[0].aval
    if str(keys.dtype) != "key<fry>" or keys.size < _MIN_KEYS:
        return None
    params = equation.params
    if not has_only(params, "bit_width", "shape", num_streams=1):
        return None
    return functools.partial(
        function, **{n: params[n] for n in ("bit_width", "shape") if n in params}
    )


def _over_counters(make: Callable[..., Array], keys: Array, shape: tuple[int, ...]) -> Array:
    """Call `make` on each key with each counter. The longer of the two axes goes last in memory."""
    words, counts = jax.random.key_data(keys).reshape(-1, 2), lax.iota(jnp.uint32, math.prod(shape))
    if len(counts) > len(words):
        made = make(words[:, :1], words[:, 1:], np.uint32(0), counts)
    else:
        made = make(words[:, 0], words[:, 1], np.uint32(0), counts[:, None]).T
    return made.reshape(keys.shape + shape)


def _bits(keys: Array, *, bit_width: int, shape: tuple[int, ...]) -> Array:
    def make(*words: Array) -> Array:
        first, second = (x.astype(f"uint{bit_width}") for x in noise.threefry(*words))
        return noise.materialize(first << 32 | second if bit_width == 64 else first ^ second)

    return _over_counters(make, keys, shape)


def _split(keys: Array, *, shape: tuple[int, ...]) -> Array:
    return _over_counters(noise.encrypt_to_keys, keys, shape)


def _fold_in(keys: Array, data: Array) -> Array:
    words = jax.random.key_data(keys)
    return noise.encrypt_to_keys(words[..., 0], words[..., 1], np.uint32(0), data)


_STAND_INS: dict[str, Callable[..., Array]] = {
    "random_bits": _bits,
    "random_split": _split,
    "random_fold_in": _fold_in,
}
