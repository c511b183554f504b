"""Adapters that give any object with `init` and `step` all that a built-in kernel gets."""

from typing import Any

import jax
from jax import Array

from jaxmc.core.closures import call_held, held, hold, refreshed
from jaxmc.core.kernel import Kernel
from jaxmc.core.position import as_floats
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.target import Target, as_target
from jaxmc.core.traces import UserCode
from jaxmc.mcmc.bases.wrapper import Wrapper


def as_kernel(kernel: Any) -> Kernel:
    """Return a `Kernel`, given one or any other object that has `init` and `step`."""
    if isinstance(kernel, Kernel):
        return refreshed(kernel)
    if isinstance(kernel, type):
        raise TypeError(f"kernel is a class. Call it: {kernel.__name__}().")
    if not (hasattr(kernel, "init") and hasattr(kernel, "step")):
        raise TypeError(
            f"kernel must have the methods init and step, as jaxmc.mcmc.NUTS() has, "
            f"but it is {kernel!r}."
        )
    return Foreign(*hold(kernel))


def adopt(kernel: Any, target: Target) -> Kernel:
    """Return a `Kernel` that honours the target's constraints."""
    kernel = as_kernel(kernel)
    if target.constraints is None or kernel.handles_constraints:
        return kernel
    return Unconstrained((kernel,))


def unwrap(kernel: Any) -> Any:
    """Undo `adopt`."""
    if isinstance(kernel, Unconstrained):
        return unwrap(kernel.parts[0])
    return kernel.inner if isinstance(kernel, Foreign) else kernel


class Foreign(Kernel):
    """A kernel of another class. Its settings are leaves if it is a pytree, and static if not."""

    tree: PyTree
    code: UserCode | None = static()

    @property
    def inner(self) -> Any:
        return held(self.tree, self.code)

    def init(self, key: Array, target: Any, position: PyTree) -> Any:
        return call_held(self.tree, self.code, _init, key, as_target(target), position)

    def step(self, key: Array, target: Any, state: Any) -> tuple[Any, Any]:
        return call_held(self.tree, self.code, _step, key, as_target(target), state)


def _init(kernel: Any, *args: Any) -> Any:
    return kernel.init(*args)


def _step(kernel: Any, *args: Any) -> Any:
    return kernel.step(*args)


# Stored results know these two by name.
class UnconstrainedState(Struct):
    position: PyTree
    parts: tuple[Any]


class UnconstrainedInfo(Struct):
    parts: tuple[Any]


class Unconstrained(Wrapper):
    """Run a kernel that knows nothing of constraints in the unconstrained coordinates."""

    def init(self, key: Array, target: Any, position: PyTree) -> UnconstrainedState:
        target = as_target(target)
        free = target.unconstrain(as_floats(position))
        return self._wrap(target, self.parts[0].init(key, target.unconstrained(), free))

    def refresh(self, key: Array, target: Any, state: Any, position: PyTree) -> UnconstrainedState:
        target = as_target(target)
        free = target.unconstrain(position)
        inner = self.parts[0].refresh(key, target.unconstrained(), state.parts[0], free)
        return self._wrap(target, inner)

    def step(self, key: Array, target: Any, state: Any) -> tuple[Any, UnconstrainedInfo]:
        target = as_target(target)
        inner, info = self.parts[0].step(key, target.unconstrained(), state.parts[0])
        return self._wrap(target, inner), UnconstrainedInfo((info,))

    def _wrap(self, target: Target, inner: Any) -> UnconstrainedState:
        constrain = jax.vmap(target.constrain) if self.has_walkers else target.constrain
        return UnconstrainedState(constrain(inner.position), (inner,))
