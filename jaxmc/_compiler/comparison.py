"""Tell whether two traces of a function are the same computation."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def fingerprint(function: Callable[..., Any], *args: Any) -> list[Any]:
    """The operations and constants of a new trace of a function, to be compared with `==`.

    What an operation holds as Python code, such as a callback or a derivative rule, is left out.
    """
    closed, output = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
    return [jax.tree.structure(output), *_program(closed)]


def trace_settings() -> Any:
    """A token that is the same for as long as JAX's settings would let `jit` reuse a trace."""
    return _new_token.eval_shape()


@jax.tree_util.register_static
class _Token:
    pass


@jax.jit
def _new_token() -> _Token:
    return _Token()


class _Constant:
    """A JAX array cannot change, so it is read only if another has taken its place."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and (
            self.array is other.array or _digest(self.array) == _digest(other.array)
        )


def _program(node: Any) -> Iterator[Any]:
    yield from map(_value, getattr(node, "consts", ()))
    jaxpr = getattr(node, "jaxpr", node)
    numbers = {var: n for n, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(var: Any) -> Any:
        return _value(var.val) if hasattr(var, "val") else numbers[var]

    for equation in jaxpr.eqns:
        yield equation.primitive.name, *map(operand, equation.invars)
        for name, parameter in equation.params.items():
            if name != "name":
                yield from _parameter(parameter)
        numbers.update({var: len(numbers) + n for n, var in enumerate(equation.outvars)})
    yield from map(operand, jaxpr.outvars)


def _parameter(node: Any) -> Iterator[Any]:
    if hasattr(node, "eqns"):
        yield from _program(node)
    elif isinstance(node, tuple | list):
        for item in node:
            yield from _parameter(item)
    elif isinstance(node, int | float | str | np.dtype):
        yield repr(node)


def _value(constant: Any) -> Any:
    if isinstance(constant, jax.core.Tracer):
        return id(constant)
    return _Constant(constant) if isinstance(constant, jax.Array) else _digest(constant)


def _digest(array: Any) -> tuple[Any, ...]:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    return array.shape, array.dtype, hashlib.sha256(array.ravel().view(np.uint8)).digest()
