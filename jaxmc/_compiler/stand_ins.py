"""Stand-ins for operations that XLA's one-function CPU compiler lacks or runs slowly.

Each replaces a JAX primitive after all differentiation and batching is done, so it need support
neither. It applies only to the types and parameters that tests/_compiler/test_stand_ins.py covers.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import elementary
from jaxmc._compiler.jaxprs import has_only
from jaxmc._compiler.versions import Shortcut, uses

_LARGEST_FACTORISATION = 16  # beyond this, LAPACK wins by more than fusing does
_LARGEST_PRODUCT = 2**16  # multiplications; likewise for Eigen
_SHORTEST_VECTOR = 8
_LONGEST_SCATTER = 64  # updates. XLA's own is faster, unless the loop is marked and cannot hold it.
_MODES = tuple(
    lax.GatherScatterMode[name] for name in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")
)
_FLOATS = (np.dtype("float32"), np.dtype("float64"))
_HIGHEST = (lax.Precision.HIGHEST,) * 2
_SOLVE_FLAGS = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")

StandIn = Callable[..., Array] | None


def find(name: str, operands: list[Any], params: dict[str, Any]) -> StandIn:
    """The function to run in place of a primitive with these operand types, if there is one."""
    if name in _COMBINE:
        return (
            _for_scatter(name, operands[0], operands[1], params) if uses(Shortcut.SCATTER) else None
        )
    if {operand.dtype for operand in operands} not in [{dtype} for dtype in _FLOATS]:
        return None
    first = operands[0]
    if name in ("log", "log1p") and uses(Shortcut.LOGARITHM):
        suits = first.dtype == np.float64 and first.size >= _SHORTEST_VECTOR and has_only(params)
        return getattr(elementary, name) if suits else None
    if name in ("cholesky", "triangular_solve") and uses(Shortcut.FACTORISATION):
        if not (0 < first.shape[-1] <= _LARGEST_FACTORISATION and has_only(params, *_SOLVE_FLAGS)):
            return None
        return _cholesky if name == "cholesky" else lambda a, b: _triangular_solve(a, b, **params)
    if name == "dot_general" and uses(Shortcut.PRODUCT) and not is_matrix_vector(operands, params):
        return _for_product(first, operands[1], params)
    return None


def _for_scatter(name: str, operand: Any, indices: Any, params: dict[str, Any]) -> StandIn:
    free = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode", "update_jaxpr")
    if not has_only(params, *free, update_consts=()) or params["mode"] not in _MODES:
        return None
    if math.prod(indices.shape[:-1]) > _LONGEST_SCATTER and not uses(Shortcut.FUSION):
        return None
    kind = getattr(operand.dtype, "kind", "key")
    if not (kind in "iu" or operand.dtype in _FLOATS or (kind, name) == ("b", "scatter")):
        return None
    indexed = [operand.shape[i] for i in params["dimension_numbers"].scatter_dims_to_operand_dims]
    if max(indexed, default=0) > min(np.iinfo(indices.dtype).max, 2**31 - 1):
        return None  # XLA's own bounds then overflow
    # `x.at[i].apply(f)` is a plain scatter too, but one that carries f.
    update = params["update_jaxpr"] if name == "scatter" else None
    if update is not None and update.outvars[0] is not update.invars[1]:
        return None
    dims, mode = params["dimension_numbers"], params["mode"]
    return functools.partial(_scatter, combine=_COMBINE[name], dims=dims, mode=mode)


def _for_product(left: Any, right: Any, params: dict[str, Any]) -> StandIn:
    precision, dims = params["precision"], params["dimension_numbers"]
    # A CPU keeps all digits at any precision, unless it names an algorithm.
    known = precision is None or all(type(x) is lax.Precision for x in np.ravel(precision))
    known &= (
        params["preferred_element_type"] is None or params["preferred_element_type"] == left.dtype
    )
    known &= has_only(params, "precision", "dimension_numbers", "preferred_element_type")
    (_, right_summed), (_, right_batch) = dims
    size = left.size * np.prod(np.delete(right.shape, [*right_summed, *right_batch]))
    return (lambda a, b: _product(a, b, dims)) if known and size <= _LARGEST_PRODUCT else None


def by_platform(equation: Any) -> StandIn:
    """A CPU's products are always precise, but on JAX 0.12.2 asking for that slows them."""
    params = equation.params
    if equation.primitive.name != "dot_general" or params["precision"] != _HIGHEST:
        return None
    precise = functools.partial(equation.primitive.bind, **params)
    plain = functools.partial(precise, precision=None)
    return functools.partial(lax.platform_dependent, cpu=plain, default=precise)


def is_matrix_vector(operands: list[Any], params: dict[str, Any]) -> bool:
    """Whether a `dot_general` is one of the products that XLA writes out inline."""
    (summed, _), (batch, _) = params["dimension_numbers"]
    ranks = sorted(operand.ndim for operand in operands)
    return len(summed) == 1 and not batch and ranks[0] == 1 and ranks[1] <= 2


_COMBINE: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda _, new: new,
    "scatter-add": jnp.add,
    "scatter-sub": jnp.subtract,
    "scatter-mul": jnp.multiply,
    "scatter-min": jnp.minimum,
    "scatter-max": jnp.maximum,
}


def _scatter(
    operand: Array, indices: Array, updates: Array, combine: Any, dims: Any, mode: Any
) -> Array:
    """A loop that updates one window of the operand for each index."""
    grid, count = indices.shape[:-1], math.prod(indices.shape[:-1])
    if count == 0 or updates.size == 0 or operand.size == 0:
        return operand
    window_sizes = iter(updates.shape[axis] for axis in dims.update_window_dims)
    collapsed = (*dims.inserted_window_dims, *dims.operand_batching_dims)
    window = tuple(1 if axis in collapsed else next(window_sizes) for axis in range(operand.ndim))
    grid_axes = [axis for axis in range(updates.ndim) if axis not in dims.update_window_dims]
    updates = updates.transpose(*grid_axes, *dims.update_window_dims).reshape(count, *window)

    # The type of the indices may be too narrow to count the batch.
    if indices.dtype.itemsize >= 4 and indices.dtype != np.int32:
        indices = jnp.clip(indices, max(-1, np.iinfo(indices.dtype).min), 2**31 - 1)
    indices = indices.astype(np.int32)
    starts = {axis: indices[..., i] for i, axis in enumerate(dims.scatter_dims_to_operand_dims)}
    for axis, i in zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims, strict=True):
        starts[axis] = lax.broadcasted_iota(np.int32, grid, i)

    def update(i: Array, operand: Array) -> Array:
        def at(values: Array) -> Array:
            return lax.dynamic_index_in_dim(values, i, keepdims=False, allow_negative_indices=False)

        zero = np.int32(0)
        corner = [at(starts[a].ravel()) if a in starts else zero for a in range(operand.ndim)]
        old = lax.dynamic_slice(operand, corner, window, allow_negative_indices=False)
        new = combine(old, at(updates))
        if mode != lax.GatherScatterMode.CLIP:
            for axis in dims.scatter_dims_to_operand_dims:
                last = operand.shape[axis] - window[axis]
                new = jnp.where((corner[axis] >= 0) & (corner[axis] <= last), new, old)
        return lax.dynamic_update_slice(operand, new, corner, allow_negative_indices=False)

    return update(jnp.int32(0), operand) if count == 1 else lax.fori_loop(0, count, update, operand)


def _row(matrix: Array, i: Array) -> Array:
    return lax.dynamic_slice_in_dim(matrix, i, 1, matrix.ndim - 2, allow_negative_indices=False)


def _with_row(matrix: Array, row: Array, i: Array) -> Array:
    axis = matrix.ndim - 2
    return lax.dynamic_update_slice_in_dim(matrix, row, i, axis, allow_negative_indices=False)


def _entry(row: Array, i: Array) -> Array:
    return lax.dynamic_slice_in_dim(row, i, 1, row.ndim - 1, allow_negative_indices=False)


def _cholesky(matrix: Array) -> Array:
    """Build Lᵀ a row at a time. A pivot that is not positive leaves NaN in the whole factor."""
    index = jnp.arange(matrix.shape[-1])

    def add_row(j: Array, upper: Array) -> Array:
        row = _row(matrix.mT, j) - jnp.sum(_entry(upper, j) * upper, -2, keepdims=True)
        pivot = jnp.sqrt(jnp.maximum(_entry(row, j), 0))
        row = jnp.where(index > j, row / pivot, jnp.where(index == j, pivot, 0))
        return _with_row(upper, row, j)

    upper = lax.fori_loop(0, len(index), add_row, jnp.zeros_like(matrix))
    failed = jnp.any(~(upper > 0) & (index[:, None] == index), (-2, -1), keepdims=True)
    return jnp.where(failed, jnp.nan, upper.mT)


def _triangular_solve(
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Array:
    """Substitution, a row of the solution at a time."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b, size = (b if left_side else b.mT), a.shape[-1]
    off_diagonal = jnp.tril(a, -1) if lower else jnp.triu(a, 1)

    def solve_row(step: Array, x: Array) -> Array:
        i = step if lower else size - 1 - step
        row = _row(b, i) - jnp.sum(_row(off_diagonal, i).mT * x, -2, keepdims=True)
        return _with_row(x, row if unit_diagonal else row / _entry(_row(a, i), i), i)

    x = lax.fori_loop(0, size, solve_row, jnp.zeros_like(b))
    return x if left_side else x.mT


def _product(a: Array, b: Array, dims: Any) -> Array:
    """Any `dot_general`, as an elementwise product and a sum."""
    (a_summed, b_summed), (a_batch, b_batch) = dims

    def as_stack(x: Array, batch: Any, summed: Any) -> tuple[Array, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*batch, *summed)]
        sizes = [math.prod(x.shape[axis] for axis in axes) for axes in (batch, summed, free)]
        stack = x.transpose(*batch, *summed, *free).reshape(sizes)
        return stack, [x.shape[axis] for axis in free]

    (left, a_free), (right, b_free) = as_stack(a, a_batch, a_summed), as_stack(b, b_batch, b_summed)
    product = jnp.sum(left[..., :, None] * right[..., None, :], axis=1)
    return product.reshape([a.shape[axis] for axis in a_batch] + a_free + b_free)
