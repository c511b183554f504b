"""What is being traced, and what a traced function holds."""

import math
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import versions

if versions.is_tested():
    # Its import adds to the key of `jit`'s cache, so one in mid-trace would cost a second trace.
    from jax.extend.core import take_current_trace

_TYPED_ARRAY = re.compile(r":([a-z]+)(\d*)[\w<>]*\[([\d,]+)\]")  # as in x:f32[4,3]


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf is a tracer, so that Python can branch on the values."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or another transformation."""
    if not versions.is_tested():
        return _is_traced_by_jax()
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def is_staging() -> bool:
    """Whether operations are recorded to run later, as under `jit`, even if nothing is traced."""
    return is_tracing() and not is_concrete(jax.lax.neg(np.int32(0)))


def convert_closure(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list]:
    """The tracers that a function closes over, and a version that takes them after its `args`."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(*args)
    traced = [value for value in getattr(closed, "consts", ()) if not is_concrete(value)]
    if not versions.is_tested():
        # The public way leaves traced integers behind, which `grad` of a `jit` then trips over.
        # Only there, with nothing to lose, do we try the other.
        integers = any(not jnp.issubdtype(value.dtype, jnp.inexact) for value in traced)
        if not (integers and hasattr(jax.core, "eval_jaxpr") and hasattr(closed, "jaxpr")):
            return jax.closure_convert(function, *args)
    jaxpr, structure, count = closed.jaxpr, jax.tree.structure(shape), len(args)
    constants = [value if is_concrete(value) else None for value in closed.consts]

    def converted(*given: Any) -> Any:
        remaining = iter(given[count:])
        values = [next(remaining) if value is None else value for value in constants]
        results = jax.core.eval_jaxpr(jaxpr, values, *jax.tree.leaves(given[:count]))
        return jax.tree.unflatten(structure, results)

    return converted, traced


def captured(function: Callable[..., Any], *args: Any) -> list[Any]:
    """The arrays that a function closes over."""
    return list(getattr(jax.make_jaxpr(function)(*args), "consts", ()))


def constants_of(function: Callable[..., Any], *args: Any) -> Iterator[np.ndarray]:
    """The arrays of several entries that a function closes over, as far as they can be found."""

    # Checkpoints rest on these, so we look on every JAX, in a way that can only come up empty.
    def visit(node: Any) -> Iterator[np.ndarray]:
        yield from (np.asarray(x) for x in getattr(node, "consts", ()) if np.size(x) > 1)
        for equation in getattr(getattr(node, "jaxpr", node), "eqns", ()):
            for inner in jax.tree.leaves(getattr(equation, "params", ())):
                yield from visit(inner)

    return visit(jax.make_jaxpr(function)(*args))


def largest_array(function: Callable[[], Any], length: int) -> tuple[Any, int]:
    """The shapes of a function's result, and the bytes of its largest array with such an axis."""
    program, output = jax.make_jaxpr(function, return_shape=True)()
    arrays = [(x.shape, x.dtype.itemsize) for x in jax.tree.leaves(output)]
    for kind, bits, shape in set(_TYPED_ARRAY.findall(str(program))):
        arrays.append(
            ([int(n) for n in shape.split(",")], int(bits or (64 if kind == "key" else 8)) / 8)
        )
    sizes = [
        math.prod(shape) * size for shape, size in arrays if any(n % length == 0 for n in shape)
    ]
    return output, int(max([1, *sizes]))


def calls(name: str, function: Callable[..., Any], *args: Any) -> bool:
    """Whether a function is seen to use one of JAX's, such as `where` or `cholesky`.

    It must be a pytree. Its leaves are traced too, as they are in a run.
    """
    return name in str(jax.make_jaxpr(lambda f, xs: f(*xs))(function, args))


def _is_traced_by_jax() -> bool:
    """Whether a frame of JAX holds a trace. A mere decorator's frame holds none."""
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        in_jax = frame.f_globals.get("__name__", "").startswith("jax.")
        if in_jax and any(map(_transforms, frame.f_locals.values())):
            return True
    return False


def _transforms(trace: Any) -> bool:
    name = type(trace).__name__
    return name.endswith(("Trace", "Tracer")) and name != "EvalTrace"
