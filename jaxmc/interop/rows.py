"""Functions of every draw, in memory that grows only with their results."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_memory
from jaxmc.core.pytree import PyTree, num_bytes, take

_BATCH_BYTES, _LARGEST_BATCH = 2**24, 256


def row_bytes(function: Callable[..., PyTree], *rows: PyTree) -> int:
    """The size of the function's result for one row."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    return num_bytes(jax.eval_shape(function, *one))


def map_rows(function: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """Apply a JAX function along the leading axis of its arguments."""
    count, size = len(jax.tree.leaves(rows)[0]), row_bytes(function, *rows)
    check_memory(f"The results for {count:,} draws", count * size, "Use fewer draws or less data.")
    batch = max(1, min(_BATCH_BYTES // max(size, 1), _LARGEST_BATCH))
    while count % batch:  # a remainder would be compiled apart
        batch -= 1
    return jax.jit(lambda rows: jax.lax.map(lambda x: function(*x), rows, batch_size=batch))(rows)


def map_rows_anyhow(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`map_rows`, or a loop in Python if JAX cannot trace the function."""
    try:
        return map_rows(function, rows)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError):
        if not is_concrete(rows):
            raise
    rows, count = jax.device_get(rows), len(jax.tree.leaves(rows)[0])
    return stack([function(take(rows, i)) for i in range(count)])


def stack(trees: list[Any]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
