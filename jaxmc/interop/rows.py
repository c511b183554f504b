"""Functions of every draw, in memory that grows only with their results."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from jaxmc.core.checks import check_memory
from jaxmc.core.pytree import PyTree, num_bytes, stack, take

_BATCH_BYTES, _LARGEST_BATCH = 2**24, 256


def row_bytes(function: Callable[..., PyTree], *rows: PyTree) -> int:
    """The size of the function's result for one row."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    return num_bytes(jax.eval_shape(function, *one))


def map_rows(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """Apply a JAX function along the leading axis of its arguments."""
    count, size = len(jax.tree.leaves(rows)[0]), row_bytes(function, *rows)
    _check_size(count, size)
    batch = max(1, min(_BATCH_BYTES // max(size, 1), _LARGEST_BATCH))
    while count % batch:  # a remainder would be compiled apart
        batch -= 1
    return jax.jit(lambda rows: jax.lax.map(lambda x: function(*x), rows, batch_size=batch))(rows)


def loop_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Apply any function along the leading axis, by a loop in Python."""
    rows, count = jax.device_get(rows), len(jax.tree.leaves(rows)[0])
    first = jax.tree.map(np.asarray, function(take(rows, 0)))
    _check_size(count, 2 * num_bytes(first), host=True)  # stacking copies them
    return stack([first, *(function(take(rows, i)) for i in range(1, count))])


def map_rows_anyhow(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`map_rows`, or `loop_rows` if JAX cannot trace the function."""
    with contextlib.suppress(TypeError, jax.errors.JAXIndexError):
        return map_rows(function, rows)
    return loop_rows(function, rows)


def _check_size(count: int, size: int, host: bool = False) -> None:
    check_memory(
        f"The results for {count:,} draws", count * size, "Use fewer draws or less data.", host=host
    )
