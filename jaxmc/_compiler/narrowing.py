"""Without x64, JAX narrows a 64-bit NumPy array once, and finds that copy again by the array's id.

It does so for as long as any traced program holds the copy, even after the array has been changed
in place. So our programs, which are kept for reuse, hold copies of their own.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._compiler.tracing import is_concrete


def may_be_narrowed(constant: Any) -> bool:
    """Whether a constant of a traced program could be such a copy."""
    is_array = isinstance(constant, np.ndarray) and constant.ndim > 0
    return is_array and constant.dtype.itemsize >= 4 and not jax.config.jax_enable_x64


def call_with_own_constants(function: Callable[[], Any]) -> Any:
    """Call a function under `jit`, and leave none of JAX's copies in the program."""
    if not hasattr(jax.core, "eval_jaxpr"):
        return function()
    outputs = []

    def traced_leaves() -> list[Any]:
        leaves, structure = jax.tree.flatten(function())
        outputs.extend([structure, [x if is_concrete(x) else None for x in leaves]])
        return [x for x in leaves if not is_concrete(x)]

    closed = jax.make_jaxpr(traced_leaves)()
    constants = [np.array(x) if may_be_narrowed(x) else x for x in closed.consts]
    found, (structure, leaves) = iter(jax.core.eval_jaxpr(closed.jaxpr, constants)), outputs
    return jax.tree.unflatten(structure, [next(found) if x is None else x for x in leaves])
