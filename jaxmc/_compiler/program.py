"""Compile a function, with whatever shortcuts the installed JAX is known to allow.

The modules that take them are imported only then, since on another JAX even that could fail.
"""

from collections.abc import Callable
from typing import Any

import jax

from jaxmc._compiler import versions
from jaxmc._compiler.tracing import is_concrete, is_tracing
from jaxmc._compiler.versions import Shortcut

Compiled = Callable[..., Any]


class TracedClosureError(Exception):
    """A function may close over a tracer, so it cannot be compiled by itself."""


class Program:
    """A function traced for arguments of one type, to be compiled for one device.

    Attributes:
        output: The shapes of its result.
    """

    def __init__(self, function: Compiled, *args: Any, on_cpu: bool = True) -> None:
        self._function, self._args, self._loop = function, args, None
        if not versions.is_tested():
            if is_tracing():  # no public interface tells what it closes over
                raise TracedClosureError
            self.output = jax.eval_shape(function, *args)
            return
        from jaxmc._compiler.fusion import TracedLoop

        loop = TracedLoop(function, args)
        if not is_concrete(loop.plain.consts):
            raise TracedClosureError
        self.output, self._function = loop.output, loop.call_plainly
        self._loop = loop if on_cpu else None

    def lower(self, donate: tuple[int, ...] = (), hot: bool = True) -> Callable[[], Compiled]:
        """Return a function that finishes compiling. That needs no GIL, so threads can overlap.

        A small program that is not `hot` compiles a third sooner, and runs a tenth slower.
        """

        def lower(function: Compiled) -> Any:
            return jax.jit(function, donate_argnums=donate).lower(*self._args)

        if self._loop is None or (native := self._loop.by_itself()) is None:
            return lower(self._function).compile
        lowered, options, x64 = lower(native[0]), native[1], jax.config.jax_enable_x64
        optimises = not jax.config.read("jax_disable_most_optimizations")
        if optimises and not hot and versions.uses(Shortcut.QUICK_COMPILATION):
            options = options | versions.LIGHT_OPTIONS

        def finish() -> Compiled:
            try:
                compiled = lowered.compile(options)
            except jax.errors.JaxRuntimeError:  # some shape of a listed operation may be beyond it
                with jax.enable_x64(x64):
                    return lower(self._function).compile()
            return lambda *args: compiled(*args)[0]

        return finish


def compile_quickly(lowered: Any) -> Compiled:
    """Compile for a CPU in half the time or less, to code that is several times slower."""
    if not versions.uses(Shortcut.QUICK_COMPILATION):
        return lowered.compile()
    # Sums that stay in line make fewer kernels.
    return lowered.compile(versions.installed().quick_options | versions.INLINE_OPTIONS)


def runs_natively(function: Compiled, *args: Any) -> bool:
    """Whether a loop of this function is known to run on a CPU with no dispatch in it."""
    if not versions.is_tested():
        return False
    from jaxmc._compiler.fusion import TracedLoop

    return TracedLoop(function, args).by_itself() is not None


def call_loop(function: Compiled, *args: Any) -> Any:
    """Call a function with a hot loop, inside a traced program.

    The result cannot be differentiated. Under `vmap`, the calls may run one after another.
    """
    if not versions.is_tested():
        return function(*args)
    from jaxmc._compiler.fusion import TracedLoop

    return TracedLoop(function, args).call_inside(*args)


def may_unbatch() -> bool:
    """Whether `call_unbatched` can be used."""
    return versions.is_tested()


def call_unbatched(rule: Compiled, function: Compiled, *args: Any) -> Any:
    """Call a function under a decorator like `sequential_vmap`, whatever it closes over.

    The result cannot be differentiated.
    """
    from jaxmc._compiler.fusion import TracedLoop

    return TracedLoop(function, args).call_unbatched(rule, *args)


def call_batch_of_keys(function: Compiled, keys: jax.Array) -> Any:
    """`function(keys)`, for a function that draws from many keys at once."""
    if not versions.uses(Shortcut.UNROLLED_RANDOM):
        return function(keys)
    from jaxmc._compiler.unrolling import call_unrolled

    return call_unrolled(function, keys)
