"""The batching rule of a run on a CPU: each core takes the next members that wait, one at a time.

So no member waits for another's deep tree or long warm-up, or pays for a branch that only another
takes. And each runs the very program that it would run alone, so its draws are the same.

XLA runs a program's loops on one core. So the batch leaves the program by a callback, and threads
run a second program that was compiled for a few members.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxmc._compiler import call_python, spare_cpu
from jaxmc.core.checks import check_memory, num_cores
from jaxmc.core.pytree import num_bytes
from jaxmc.core.threads import Pool

_TURNS = 16  # of each core, so that the last one to end leaves the others idle only briefly


def shared_among_cores(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that closes over no tracer, with that rule for `vmap`."""
    function = jax.jit(function)
    ruled = jax.custom_batching.custom_vmap(function)

    @ruled.def_vmap
    def rule(size: int, in_batched: Any, *args: Any) -> Any:
        (leaves, structure), mapped = jax.tree.flatten(args), jax.tree.leaves(in_batched)

        def in_turn(*leaves: Any) -> Any:
            def member(own: list[Any]) -> Any:
                whole = [x if y is None else y for x, y in zip(leaves, own, strict=True)]
                # The barriers keep a member's rounding the same in any loop, or in none.
                whole = jax.tree.unflatten(structure, lax.optimization_barrier(whole))
                return lax.optimization_barrier(function(*whole))

            return lax.map(member, [x if m else None for x, m in zip(leaves, mapped, strict=True)])

        program = jax.jit(in_turn).trace(*leaves)
        types, output = jax.tree.flatten(program.out_info)
        remedy = "Run them in parts with lax.map, or store less with thin or keep."
        check_memory(f"The results of {size:,} runs", 2 * num_bytes(types), remedy)
        if size and _may_leave(program, [*leaves, *types]):
            call = functools.partial(call_python, _Threads(in_turn, mapped, types), types)
            results = jax.tree.unflatten(output, jax.custom_batching.sequential_vmap(call)(*leaves))
        else:
            results = jax.custom_batching.sequential_vmap(in_turn)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return ruled


def _may_leave(program: Any, arrays: list[Any]) -> bool:
    """A callback takes plain arrays on one device, and would hide the program's effects."""
    types = [jax.typeof(x) for x in arrays]
    plain = all(isinstance(x.dtype, np.dtype) and x.sharding.mesh.empty for x in types)
    alone = jax.sharding.get_abstract_mesh().empty and not program.jaxpr.effects
    return plain and alone and spare_cpu() is not None


class _Threads:
    """`in_turn` on NumPy's arrays, with the `mapped` ones cut up. It compiles at its first call."""

    def __init__(self, in_turn: Callable[..., Any], mapped: list[bool], types: list[Any]) -> None:
        self._in_turn, self._mapped, self._types = in_turn, mapped, types
        self._size, self._x64 = types[0].shape[0], jax.config.jax_enable_x64
        self._span = max(1, self._size // (_TURNS * num_cores()))
        self._compiled: Any = None
        self._lock = threading.Lock()

    def __call__(self, *arrays: Any) -> list[np.ndarray]:
        results, span = [np.empty(x.shape, x.dtype) for x in self._types], self._span
        pairs, device = list(zip(map(np.asarray, arrays), self._mapped, strict=True)), spare_cpu()
        with jax.enable_x64(self._x64):
            shared = [None if m else jax.device_put(x, device) for x, m in pairs]

        def run(start: int) -> None:
            rows = slice(min(start, self._size - span), start + span)  # the last two may overlap
            with jax.enable_x64(self._x64):
                args = [x[rows] if m else y for (x, m), y in zip(pairs, shared, strict=True)]
                found = self._program(args, device)(*args)
            for result, part in zip(results, jax.tree.leaves(found), strict=True):
                result[rows] = part

        with Pool(num_cores()) as pool:
            list(pool.map(run, range(0, self._size, span)))
        return results

    def _program(self, args: list[Any], device: Any) -> Any:
        with self._lock:
            if self._compiled is None:
                placed = jax.device_put(args, device)
                self._compiled = jax.jit(self._in_turn).lower(*placed).compile()
            return self._compiled
