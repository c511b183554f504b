"""Sums of a kernel over all pairs of points, a tile at a time, and the precision they need."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, is_tracing
from jaxmc.core import devices
from jaxmc.core.products import matmul

_MAX_TILE = 512
# The most numbers that a tile's intermediate arrays may hold, if XLA does not fuse them.
_TILE_BUDGET = 2**22
# Up to this dimension, a loop written out lets XLA vectorise over the pairs.
_MAX_UNROLLED = 32


def sum_over_coordinates(term: Callable[..., Array], *vectors: Any) -> Array:
    """∑ₖ term(aₖ, bₖ, …) for an elementwise function. Scalars stand for constant vectors."""
    return _reduce(operator.add, jnp.sum, term, vectors)


def product_over_coordinates(term: Callable[..., Array], *vectors: Any) -> Array:
    """As `sum_over_coordinates`, for the product."""
    return _reduce(operator.mul, jnp.prod, term, vectors)


def _reduce(combine: Any, reduce: Any, term: Callable[..., Array], vectors: Any) -> Array:
    arrays = [jnp.asarray(vector) for vector in vectors]
    shape = jnp.broadcast_shapes(*(array.shape for array in arrays))
    if len(shape) != 1 or shape[0] > _MAX_UNROLLED:
        return reduce(term(*arrays))
    arrays = [jnp.broadcast_to(array, shape) for array in arrays]
    return functools.reduce(combine, (term(*(a[k] for a in arrays)) for k in range(shape[0])))


def gram(kernel: Callable[..., Array], x: Array, y: Array) -> Array:
    """The matrix k(xᵢ, yⱼ)."""
    return _gram_of_columns(kernel, x.T, y.T)


def _gram_of_columns(kernel: Callable[..., Array], x: Array, y: Array) -> Array:
    return jax.vmap(jax.vmap(kernel, (None, 1)), (1, None))(x, y)


def pair_sum(
    kernel: Callable[..., Array],
    x: Array,
    weights: Array,
    y: Array | None = None,
    other_weights: Array | None = None,
    *,
    width: int | None = None,
) -> Array:
    """∑ᵢⱼ wᵢ vⱼ k(xᵢ, yⱼ), in memory that is linear in the points, under `grad` too.

    Without `y`, the sum is of `x` against itself, and symmetry halves the work. Weights may have
    a second axis, which the result keeps. `width` is how many numbers one kernel value needs.
    """
    limit = max(8, min(_MAX_TILE, math.isqrt(_TILE_BUDGET // (width or x.shape[1]))))
    rows = _tiles(x, weights, limit)
    columns = rows if y is None or other_weights is None else _tiles(y, other_weights, limit)

    @jax.checkpoint
    def tile_sum(row: Any, column: Any) -> Array:
        (i, a, w), (j, b, v) = row, column

        def compute() -> Array:
            values = _gram_of_columns(kernel, a, b)
            return jnp.sum(w * matmul(values, v), axis=0).astype(w.dtype)

        if y is not None:
            return compute()
        value = jax.lax.cond(j >= i, compute, lambda: jnp.zeros_like(w[0]))
        return jnp.where(j > i, 2 * value, value)

    @jax.checkpoint
    def row_sum(row: Any) -> Array:
        return jax.lax.map(lambda column: tile_sum(row, column), columns).sum(axis=0)

    return jax.lax.map(row_sum, rows).sum(axis=0)


def _tiles(points: Array, weights: Array, limit: int) -> tuple[Array, Array, Array]:
    """Indices, points (tile, coordinate, point) and weights. The padding has no weight."""
    count = -(-len(points) // limit)
    size = -(-len(points) // count)
    extra = count * size - len(points)
    points = jnp.concatenate([points, jnp.broadcast_to(points[:1], (extra, points.shape[1]))])
    weights = jnp.concatenate([weights, jnp.zeros((extra, *weights.shape[1:]), weights.dtype)])
    return (
        jnp.arange(count),
        points.reshape(count, size, -1).swapaxes(1, 2),
        weights.reshape(count, size, *weights.shape[1:]),
    )


def precisely(function: Callable[..., Any], dtype: Any, *args: Any, **options: Any) -> Any:
    """Call a jitted function in float64 if nothing is traced, and give results of type `dtype`.

    A squared discrepancy is a small difference of terms near one, so float32 loses all that lies
    below about 1e-7. Accelerators keep the given type, since float64 is slow or absent there.
    """
    if is_tracing() or not is_concrete(args) or not devices.on_cpu():
        return function(*_cast(args, dtype), **options)
    with jax.enable_x64(True):
        result = function(*_cast(args, np.float64), **options)
    return jax.device_put(_cast(result, dtype))


def _cast(tree: Any, dtype: Any) -> Any:
    def cast(leaf: Any) -> Any:
        array = np.asarray(leaf) if is_concrete(leaf) else leaf
        return array.astype(dtype) if jnp.issubdtype(array.dtype, np.floating) else leaf

    return jax.tree.map(cast, tree)


def root(square: Array) -> Array:
    """The square root, which is 0 with a zero derivative where rounding made the square ≤ 0."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))
