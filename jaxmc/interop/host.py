"""Log densities that run in Python, outside JAX."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import call_python, is_concrete, is_tracing
from jaxmc.core.checks import check_callable
from jaxmc.core.fixed import released
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct, is_float, static
from jaxmc.core.untraceable import NO_GRADIENT, relaying
from jaxmc.mcmc.mechanics.adjust import check_flag

# Chains run on several threads, and neither a pool nor compiled code need be safe for that.
_one_at_a_time = threading.RLock()


def from_numpy(
    logdensity: Callable[..., Any],
    gradient: Callable[..., Any] | None = None,
    *,
    vectorized: bool = False,
    pool: Any = None,
) -> Callable[..., Array]:
    """A log density that JAX can call, from one in NumPy, SciPy or compiled code.

    Pass it wherever a log density goes, or add it to one. Your functions get NumPy arrays, with
    floats as float64, and are never called at a position that is not finite. An exception in them
    stops the run, and is raised again as itself unless the run is under your own `jit`.

    Args:
        logdensity: Maps a position, and any args of a `Target`, to a number.
        gradient: Maps the same to the gradient, shaped like the position. It is called only where
            the log density is finite. Without it, choose a kernel that needs no gradient.
        vectorized: Both take many positions along a leading axis, and return as many results.
        pool: Has a method `map`, as a `multiprocessing.Pool` or an executor does. Positions that
            are evaluated together, such as half of an ensemble's walkers, go to it in one call.

    Examples:
        >>> logdensity = jaxmc.interop.from_numpy(lambda x: -np.abs(x).sum(), lambda x: -np.sign(x))
        >>> jax.grad(logdensity)(jnp.array([2.0, -3.0]))
        Array([-1.,  1.], dtype=float32)
    """
    check_callable("logdensity", logdensity)
    if gradient is not None:
        check_callable("gradient", gradient)
    check_flag("vectorized", vectorized)
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(
            f"pool must have a method map, as multiprocessing.Pool(4) does, but it is {pool!r}."
        )
    if pool is not None and vectorized:
        raise ValueError("A vectorized log density takes a batch whole, so leave pool unset.")
    return _Density(_Host(logdensity, gradient, vectorized, pool))


class _Host:
    """The user's functions. They are read at each call, so no change to them outdates any code."""

    __slots__ = ("gradient", "logdensity", "pool", "vectorized")

    def __init__(self, logdensity: Any, gradient: Any, vectorized: bool, pool: Any) -> None:
        self.logdensity, self.gradient = logdensity, gradient
        self.vectorized, self.pool = vectorized, pool

    def __hash__(self) -> int:
        return id(self.logdensity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Host) and all(
            getattr(self, name) is getattr(other, name) for name in self.__slots__
        )

    def __reduce__(self) -> tuple[Any, ...]:
        if self.pool is not None:
            raise TypeError("A log density that holds a pool cannot be pickled.")
        return _Host, (self.logdensity, self.gradient, self.vectorized, None)

    def evaluate(self, rows: PyTree, args: tuple[Any, ...], slopes: bool) -> list[np.ndarray]:
        """The log density at each row, and if asked the leaves of its gradient."""
        leaves, structure = jax.tree.flatten(rows)
        unflatten = functools.partial(jax.tree.unflatten, structure)
        finite = np.concatenate([np.isfinite(x).reshape(len(x), -1) for x in leaves], 1).all(1)
        levels = np.full(len(finite), np.nan)
        gradients = [np.zeros(x.shape) for x in leaves if slopes]

        def at(function: Any, wanted: np.ndarray) -> Any:
            some = [x[wanted] for x in leaves]  # copies, which the function may overwrite
            if self.vectorized:
                return function(unflatten(some), *args)
            is_array = leaves[0] is rows
            positions = list(some[0] if is_array else map(unflatten, zip(*some, strict=True)))
            bound = functools.partial(_call, function, args) if args else function
            return list((map if self.pool is None else self.pool.map)(bound, positions))

        with _one_at_a_time:
            if count := np.count_nonzero(finite):
                levels[finite] = self._checked_levels(at(self.logdensity, finite), count)
            if slopes and (inside := np.isfinite(levels)).any():
                found = at(self.gradient, inside)
                for stack, new in zip(gradients, self._stacked(found, structure), strict=True):
                    _check_gradient(new.shape, (int(inside.sum()), *stack.shape[1:]))
                    stack[inside] = new
        return [levels, *gradients]

    def _checked_levels(self, found: Any, count: Any) -> np.ndarray:
        try:
            levels = np.asarray(found)
        except ValueError:  # ragged
            levels = np.empty(0)
        if levels.dtype.kind in "fiu" and levels.size == count:
            return levels.ravel()
        if self.vectorized:
            raise ValueError(
                f"With vectorized=True, logdensity must return a number for each of the {count} "
                f"positions along the leading axis, but it returned shape {levels.shape}."
            )
        culprit = next((x for x in found if not isinstance(x, float)), found[0])
        raise ValueError(
            f"logdensity must return one real number, but it returned {culprit!r:.80}. Sum its "
            "terms, and compute any other quantities afterwards, from the draws."
        )

    def _stacked(self, found: Any, structure: Any) -> list[np.ndarray]:
        try:
            if self.vectorized:
                return list(map(np.asarray, structure.flatten_up_to(found)))
            return list(map(np.array, zip(*map(structure.flatten_up_to, found), strict=True)))
        except (TypeError, ValueError) as error:
            raise ValueError(f"gradient must return the position's structure: {error}") from None


class _Density(Struct):
    host: _Host = static()

    def __call__(self, position: PyTree, *args: PyTree) -> Array:
        position = as_position(position)
        leaves, structure = jax.tree.flatten((position, released(args)))
        count = len(jax.tree.leaves(position))
        given = [i < count or isinstance(x, jax.Array) for i, x in enumerate(leaves)]
        arrays = [x for x, flag in zip(leaves, given, strict=True) if flag]
        others = [None if flag else x for x, flag in zip(leaves, given, strict=True)]
        call = _Call(self.host, structure, others, [x.shape for x in arrays], count)
        if is_concrete(arrays) and not is_tracing():
            return jnp.asarray(call.on_host(False, _level_type(arrays[:count]), *arrays)[0])
        return _level(call, *arrays)


class _Call:
    """One place in a program that calls the host. Its first `count` arrays are the position."""

    def __init__(
        self, host: _Host, structure: Any, others: list[Any], shapes: list[Any], count: int
    ) -> None:
        self.host, self.structure, self.others = host, structure, others
        self.shapes, self.count = shapes, count

    def staged(self, slopes: bool, *arrays: Array) -> list[Array]:
        dtype = _level_type(arrays[: self.count])
        shapes = [(), *self.shapes[: self.count * slopes]]
        types = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        return call_python(relaying(functools.partial(self.on_host, slopes, dtype)), types, *arrays)

    def on_host(self, slopes: bool, dtype: Any, *given: Any) -> list[np.ndarray]:
        """Each `vmap` has put an axis before every array, of length 1 if it does not map it."""
        arrays = [np.array(x, np.float64 if x.dtype.kind in "fV" else None) for x in given]
        leading = [x.shape[: x.ndim - len(s)] for x, s in zip(arrays, self.shapes, strict=True)]
        batch, count = tuple(map(_broadcast_length, *leading)), self.count

        def rows(index: int) -> np.ndarray:
            x, shape = arrays[index], self.shapes[index]
            x = x if leading[index] == batch else np.broadcast_to(x, batch + shape)
            return x.reshape(math.prod(batch), *shape)

        positions, data = list(map(rows, range(count))), range(count, len(arrays))
        if all(set(axes) <= {1} for axes in leading[count:]):
            groups = [positions + [arrays[i].reshape(self.shapes[i])[()] for i in data]]
        else:  # each position has args of its own
            stacks = [x[:, None] for x in positions] + list(map(rows, data))
            groups = list(map(list, zip(*stacks, strict=True)))
        found = [self.host.evaluate(*self._arguments(group), slopes) for group in groups]
        stacks = list(map(np.concatenate, zip(*found, strict=True))) if found[1:] else found[0]
        with np.errstate(over="ignore"):
            return [x.reshape(batch + x.shape[1:]).astype(dtype) for x in stacks]

    def _arguments(self, arrays: list[np.ndarray]) -> tuple[PyTree, tuple[Any, ...]]:
        remaining = iter(arrays)
        leaves = [next(remaining) if x is None else x for x in self.others]
        return self.structure.unflatten(leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _level(call: _Call, *arrays: Array) -> Array:
    return call.staged(False, *arrays)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _level_and_gradient(call: _Call, *arrays: Array) -> list[Array]:
    return call.staged(True, *arrays)


@functools.partial(_level.defjvp, symbolic_zeros=True)
def _first_derivative(call: _Call, arrays: Any, tangents: Any) -> tuple[Array, Array]:
    moves = [not isinstance(x, jax.custom_derivatives.SymbolicZero) for x in tangents]
    if any(moves[call.count :]):
        raise ValueError(
            "A log density from from_numpy has no derivative in its args. Write the terms that "
            "hold them in jax.numpy, and add those to it."
        )
    if call.host.gradient is None:
        raise ValueError(f"from_numpy was given no gradient. Pass it one, {NO_GRADIENT}")
    level, *slopes = _level_and_gradient(call, *arrays)
    terms = zip(slopes, tangents, moves, strict=False)
    return level, sum((jnp.sum(g * t) for g, t, flag in terms if flag), jnp.zeros_like(level))


@_level_and_gradient.defjvp
def _second_derivative(call: _Call, arrays: Any, tangents: Any) -> NoReturn:
    raise ValueError(
        "A log density from from_numpy has no second derivatives. Use a kernel or an estimator "
        "that needs none, such as mcmc.NUTS() or diff.Covariance()."
    )


def _broadcast_length(*lengths: int) -> int:
    return min(lengths) and max(lengths)


def _level_type(leaves: Any) -> Any:
    return jnp.result_type(float, *(x.dtype for x in leaves if is_float(x)), jnp.float32)


def _check_gradient(found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    if found != wanted:
        raise ValueError(
            f"gradient must return the shape {wanted[1:]} for each position, but for "
            f"{wanted[0]} of them it returned {found} in all."
        )


def _call(function: Callable[..., Any], args: tuple[Any, ...], position: PyTree) -> Any:
    return function(position, *args)
