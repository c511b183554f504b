"""Call Python from compiled code, at less cost than `jax.pure_callback`.

That makes a JAX array of each argument at each call, which takes longer than a small density does.
It puts them on a CPU device, too, and JAX may have been started without one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import versions
from jaxmc._compiler.versions import Shortcut


def call_python(function: Callable[..., Any], types: Sequence[Any], *arrays: Any) -> list[Array]:
    """As `pure_callback` with `vmap_method="expand_dims"`. The function must copy what it keeps.

    XLA calls it on a thread that knows nothing of `with jax.enable_x64(True)`, where JAX would
    round numbers of 64 bits. So those travel as words of 32.
    """
    dtypes = [x.dtype for x in arrays]
    if not any(map(_is_wide, [*dtypes, *(x.dtype for x in types)])):
        return _call(function, types, *arrays)

    def in_words(*given: Any) -> list[Any]:
        pairs = zip(given, dtypes, strict=True)
        found = function(*(_view(x, to)[..., 0] if _is_wide(to) else x for x, to in pairs))
        return [_view(x[..., None], np.uint32) if _is_wide(x.dtype) else x for x in found]

    shapes = [jax.eval_shape(_words, x) for x in types]
    pairs = zip(_call(in_words, shapes, *map(_words, arrays)), types, strict=True)
    return [lax.bitcast_convert_type(x, like.dtype) for x, like in pairs]


def spare_cpu() -> Any:
    """A device on which a callback may run JAX programs, or `None` if there is none.

    On the caller's own CPU they could wait for ever, for the very threads that run the callback.
    """
    return _second_client().local_devices()[0] if versions.uses(Shortcut.SPARE_CPU) else None


@functools.cache
def _second_client() -> Any:
    from jaxlib.xla_client import make_cpu_client

    return make_cpu_client(asynchronous=False, num_devices=1)


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _words(x: Array) -> Array:
    return x[..., None].view(np.uint32) if _is_wide(x.dtype) else x


def _view(x: Any, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(x).view(dtype)


def _call(function: Callable[..., Any], types: Sequence[Any], *arrays: Any) -> list[Array]:
    if not versions.uses(Shortcut.DIRECT_CALLBACK):
        return _publicly(*arrays, function=function, types=types)
    return _primitive().bind(*arrays, function=function, types=tuple(types))


def _publicly(*arrays: Any, function: Any, types: Any) -> list[Array]:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "To call Python from compiled code here, JAX needs its CPU backend. List it last in "
            "JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu. The work stays on the first."
        ) from error
    return jax.pure_callback(function, list(types), *arrays, vmap_method="expand_dims")


@functools.cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    def call(*arrays: Any, function: Any, types: Any) -> list[Array]:
        return [jnp.asarray(x) for x in function(*jax.device_get(arrays))]

    def shapes(*arrays: Any, function: Any, types: Any) -> list[Any]:
        return [jax.core.ShapedArray(x.shape, x.dtype) for x in types]

    def batch(arrays: Any, axes: Any, function: Any, types: Any) -> Any:
        pairs = zip(arrays, axes, strict=True)
        arrays = [jnp.expand_dims(x, 0) if a is None else jnp.moveaxis(x, a, 0) for x, a in pairs]
        size = next(len(x) for x, axis in zip(arrays, axes, strict=True) if axis is not None)
        types = [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in types]
        return _call(function, types, *arrays), [0] * len(types)

    lower_publicly = mlir.lower_fun(_publicly, multiple_results=True)

    def lower_directly(context: Any, *arrays: Any, function: Any, types: Any) -> Any:
        if getattr(context.module_context.axis_context, "num_devices", None) != 1:
            return lower_publicly(context, *arrays, function=function, types=types)
        signature = list(arrays), context.avals_in, context.avals_out
        options: Any = {"has_side_effect": False, "returns_token": False}
        return mlir.emit_python_callback(context, function, None, *signature, **options)[0]

    primitive = Primitive("call_python")
    primitive.multiple_results = True
    primitive.def_impl(call)
    primitive.def_abstract_eval(shapes)
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, lower_publicly)
    for platform in "cpu", "cuda", "rocm":  # a TPU's callbacks are built in another way
        mlir.register_lowering(primitive, lower_directly, platform=platform)
    return primitive
