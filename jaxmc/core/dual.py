"""Control flow and products for code that runs in NumPy when it can, and is traced when it must.

NumPy compiles nothing, takes only the branches that it needs, and may drop what is masked.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmc.core.products import matmul
from jaxmc.core.pytree import cast_like, take

T = TypeVar("T")


def library(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def dot(left: Any, right: Any) -> Any:
    return matmul(left, right) if jnp in (library(left), library(right)) else left @ right


def dot_rows(vectors: Any, matrix: Any) -> Any:
    """`vectors @ matrix.T`. For one vector, XLA would copy the transpose."""
    return dot(matrix, vectors) if vectors.ndim == 1 else dot(vectors, matrix.T)


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, and else the value."""
    if library(condition) is np:
        return change(value) if condition else value
    return lax.cond(condition, lambda x: cast_like(change(x), x), lambda x: x, value)


def sparing(needed: Any, change: Callable[[T], T], value: T) -> T:
    """`when`, for a change that does nothing unless it is needed.

    An accelerator makes it anyway, since it would ask the host which branch to take.
    """
    if library(needed) is np:
        return when(needed, change, value)
    return lax.platform_dependent(
        value, cpu=lambda x: when(needed, change, x), default=lambda x: cast_like(change(x), x)
    )


@jax.custom_batching.custom_vmap
def anywhere(flag: Any) -> Any:
    """`any`, across the axes of `vmap` too: a batched condition would run both branches."""
    return jnp.any(flag)


anywhere.def_vmap(lambda size, batched, flag: (anywhere(flag), False))


def iterate(goes_on: Callable[[T], Any], step: Callable[[T], T], value: T) -> T:
    """A while loop. Unlike `when`, it costs nothing under `vmap` if no lane needs it."""
    if any(library(leaf) is jnp for leaf in jax.tree.leaves(value)):
        value = jax.tree.map(jnp.asarray, value)
        value = cast_like(value, value)  # which makes weak types strong
        return lax.while_loop(goes_on, lambda x: cast_like(step(x), x), value)
    while goes_on(value):
        value = step(value)
    return value


def put(array: Any, index: Any, values: Any) -> Any:
    """The array with new entries. NumPy's is changed in place."""
    if library(array) is jnp:
        return array.at[index].set(values.astype(array.dtype))
    array[index] = values
    return array


def those(rows: Any, wanted: Any) -> Any:
    """The rows that are wanted. A traced array keeps its shape, and has zeros for the others."""
    return rows[wanted] if library(rows) is np else jnp.where(wanted[:, None], rows, 0)


def scan_last(step: Callable[[T], tuple[T, Any]], value: T, length: int) -> Any:
    """The last output of a `lax.scan` without inputs."""
    if library(value) is jnp:
        return take(lax.scan(lambda x, _: step(x), value, length=length)[1], -1)
    for _ in range(length):
        value, output = step(value)
    return output


def svd(square: Any) -> Any:
    """As JAX's, which gives NaN where NumPy's would raise."""
    try:
        if library(square) is jnp or np.isfinite(square).all():
            return library(square).linalg.svd(square)
    except np.linalg.LinAlgError:
        pass
    unknown = np.full_like(square, np.nan)
    return unknown, unknown[0], unknown


def conform(tree: T, like: T) -> T:
    """`cast_like`, which keeps to NumPy where `like` does."""

    def cast(leaf: Any, other: Any) -> Any:
        return cast_like(leaf, other) if library(other) is jnp else np.asarray(leaf, other.dtype)

    return jax.tree.map(cast, tree, like)


def nanmedian(values: Any) -> Any:
    """As JAX's, which is silent if all are NaN."""
    if library(values) is np and np.isnan(values).all():
        return values[0]
    return library(values).nanmedian(values)
