"""PyTensor's graphs as JAX functions."""

import concurrent.futures
import functools
import importlib
import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

_BACKEND = "pytensor.link.jax.dispatch"


class Graph:
    """A function from a dict that has at least the entries `reads`, to a dict like `outputs`.

    Args:
        outputs: PyTensor variables by name.
        inputs: The variables without an owner that they may depend on, by name.
    """

    __slots__ = ("_function", "_names", "_types", "reads")

    def __init__(self, outputs: Mapping[str, Any], inputs: Mapping[str, Any]) -> None:
        backend = _import_backend()
        from pytensor.compile import mode
        from pytensor.graph import FunctionGraph

        graph = FunctionGraph(list(inputs.values()), list(outputs.values()), clone=True)
        # As in PyMC's own sampler, a parameter out of range gives −inf.
        mode.JAX.including("local_check_parameter_to_ninf_switch").optimizer.rewrite(graph)
        with warnings.catch_warnings(), jax.ensure_compile_time_eval():
            warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
            try:
                self._function = backend.jax_funcify(graph)
            except NotImplementedError as error:
                raise ValueError(
                    f"PyTensor cannot translate this model to JAX ({error}). Rewrite that part, "
                    "or wrap the model's compiled functions in jaxmc.interop.from_numpy."
                ) from error
        pairs = dict(zip(inputs, graph.inputs, strict=True))
        self.reads = tuple(name for name, x in pairs.items() if graph.clients[x])
        self._names, self._types = tuple(outputs), {name: x.dtype for name, x in pairs.items()}

    def __call__(self, values: Mapping[str, Any]) -> dict[str, Array]:
        def argument(name: str) -> Any:
            dtype = jax.dtypes.canonicalize_dtype(self._types[name])
            return jnp.asarray(values[name], dtype) if name in self.reads else None

        with warnings.catch_warnings():
            # PyTensor asks for float64 throughout, and gets float32 unless x64 is on.
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            found = self._function(*map(argument, self._types)) or ()
        return dict(zip(self._names, map(jnp.asarray, found), strict=True))

    def __reduce__(self) -> Any:
        raise TypeError(
            "A target from PyMC cannot be pickled. Pickle the model, or save the result."
        )


def erfcx(x: Array) -> Array:
    """exp(x²)·erfc(x), by its asymptotic series where that is exact to rounding."""
    x = jnp.asarray(x, jnp.result_type(x, float))
    edge = 20 if x.dtype == jnp.float64 else 5
    near, far = jnp.where(x < edge, x, 0), jnp.where(x < edge, edge, x)
    # It stops short of overflow, which would spoil the gradient even in a branch that is not taken.
    near = jnp.maximum(near, -0.98 * math.log(jnp.finfo(x.dtype).max) ** 0.5)
    series = jnp.ones_like(x)
    for odd in range(15, 0, -2):
        series = 1 - odd * series / (2 * far**2)
    direct = jnp.exp(near**2) * special.erfc(near)
    return jnp.where(x < edge, direct, series / far / math.sqrt(math.pi))


@functools.cache
def _import_backend() -> Any:
    """Its import turns x64 on, which is for the user to decide."""
    if _BACKEND not in sys.modules:
        # A new thread sees the global setting, and not that of a context around us.
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            x64 = thread.submit(lambda: jax.config.jax_enable_x64).result()
        importlib.import_module(_BACKEND)
        jax.config.update("jax_enable_x64", x64)
    if not hasattr(special, "erfcx"):  # JAX 0.10 lacks it, and PyMC's normal CDF needs it
        from pytensor.scalar import Erfcx

        sys.modules[_BACKEND].jax_funcify.register(Erfcx, lambda op, **_: erfcx)
    return sys.modules[_BACKEND]
