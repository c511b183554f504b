"""Tell whether two traces of a function are the same computation."""

import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler.narrowing import may_be_narrowed

_LIBRARIES = tuple(str(Path(file).parents[1]) for file in (jax.__file__, __file__))
_USERS_RULE = "a derivative rule of the user's"


class Fingerprint(NamedTuple):
    """What a trace computes, to be compared with `==`, and whether it holds NumPy's constants."""

    entries: list[Any]
    may_be_narrowed: bool


def fingerprint(function: Callable[..., Any], *args: Any) -> Fingerprint | type[Exception]:
    """That of a new trace of a function, or the kind of error that tracing it raises.

    A derivative rule is not run until it is needed. So if the function has one that is no
    library's, and may therefore read the user's data, its derivative is traced as well.
    """
    closed = _traced(function, args)
    if isinstance(closed, type):
        return closed
    entries = [jax.tree.structure(closed[1]), *_program(closed[0])]
    if any(entry is _USERS_RULE for entry in entries):
        derivative = _traced(lambda *xs: _derivative(function, xs), args)
        entries += [derivative] if isinstance(derivative, type) else _program(derivative[0])
    return Fingerprint(entries, any(map(may_be_narrowed, getattr(closed[0], "consts", ()))))


def contents(tree: Any) -> list[Any]:
    """What a pytree of arrays holds now, to be compared with `==`."""
    leaves, structure = jax.tree.flatten(tree)
    return [structure, *map(_value, leaves)]


def _traced(function: Callable[..., Any], args: Any) -> Any:
    try:
        return jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
    except Exception as error:
        # The example may no longer fit the user's data. If the true call fails too, it raises.
        return type(error)


def _derivative(function: Callable[..., Any], args: Any) -> Any:
    def floats(*xs: Any) -> list[Any]:
        leaves = jax.tree.leaves(function(*xs))
        return [x for x in leaves if jnp.issubdtype(jnp.result_type(x), jnp.floating)]

    values, pull_back = jax.vjp(floats, *args)
    return [x for x in jax.tree.leaves(pull_back(values)) if x.dtype != jax.dtypes.float0]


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
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            source = getattr(equation.params.get("call_jaxpr"), "debug_info", None)
            if not str(getattr(source, "func_filename", "")).startswith(_LIBRARIES):
                yield _USERS_RULE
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
    elif hasattr(node, "callback_func"):
        # A callback reads most data when it runs, but keeps what it was bound to during the trace.
        function = node.callback_func
        bound = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
        bound += [getattr(function, name, None) for name in ("__defaults__", "args", "keywords")]
        numbers = (int, float, np.generic, np.ndarray)
        yield from (_digest(x) for x in jax.tree.leaves(bound) if isinstance(x, numbers))


def _value(constant: Any) -> Any:
    if isinstance(constant, jax.core.Tracer):
        return id(constant)
    return _Constant(constant) if isinstance(constant, jax.Array) else _digest(constant)


def _digest(array: Any) -> tuple[Any, ...]:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    raw = array.tobytes() if array.dtype.hasobject else array.ravel().view(np.uint8)
    return array.shape, array.dtype, hashlib.sha256(raw).digest()
