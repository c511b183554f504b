"""Users' functions as pytrees, so that they pass through `jit` and their closures can be seen."""

import contextlib
import dataclasses
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import convert_closure, is_tracing
from jaxmc.core.captures import Path, Snapshot, differences, snapshot
from jaxmc.core.devices import full_precision
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.traces import Traces
from jaxmc.core.untraceable import explained


class Opaque:
    """Holds any object in a static field, so that code compiled for it can be found again.

    Two are equal if their objects are (an unhashable one by identity), and if those compute the
    same at the making of one and of the other. A new trace shows that. A snapshot of all in reach
    shows what a trace cannot: what a callback or a derivative rule has captured.
    """

    __slots__ = ("_identity", "_outdated", "_scratch", "_snapshot", "_traces", "value")

    def __init__(self, value: Any) -> None:
        self.value, self._snapshot, self._outdated = value, snapshot(value), False
        self._scratch: set[Path] = set()  # what the object writes itself, such as a cache
        try:
            hash(value)
            self._identity = (type(value), value)
        except TypeError:
            self._identity = (type(value), id(value))
        self._traces = Traces.of(self._identity, value)

    def call(self, method: Callable[..., Any], *args: Any) -> Any:
        """`method(object, *args)`. The method must not be made anew for each call."""
        with self.running() as value:
            if is_tracing():
                self._traces.record(method, value, args)
            return method(value, *args)

    @contextlib.contextmanager
    def running(self) -> Iterator[Any]:
        """A context in which to run the object's code."""
        before = snapshot(self.value) if is_tracing() else None
        with explained(), full_precision():
            yield self.value
        if before is not None:
            self._scratch |= differences(before, snapshot(self.value))
            # What was traced now is filed under an older snapshot, which must never match again.
            self._outdated |= self._differs(before)

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not (isinstance(other, Opaque) and self._traces is other._traces):
            return False
        # What one has learned of their object holds for the other too.
        self._scratch |= other._scratch
        other._scratch = self._scratch
        outdated = self._outdated or other._outdated
        return self is other or not (outdated or self._differs(other._snapshot))

    def __reduce__(self) -> tuple[Any, ...]:
        return Opaque, (self.value,)

    def __repr__(self) -> str:
        return getattr(self.value, "__qualname__", None) or repr(self.value)

    def _differs(self, other: Snapshot) -> bool:
        return any(
            not any(path[:n] in self._scratch for n in range(len(path) + 1))
            for path in differences(self._snapshot, other)
        )


def hold(value: Any) -> tuple[PyTree, Opaque]:
    """A user's object as two fields. If it is a pytree of arrays, only its structure is static."""
    if is_array_tree(value):
        return value, Opaque(jax.tree.structure(value))
    return None, Opaque(value)


def held(tree: PyTree, opaque: Opaque | None) -> Any:
    """Undo `hold`."""
    return _whole(opaque and opaque.value, tree)


def call_held(tree: PyTree, opaque: Opaque | None, method: Callable[..., Any], *args: Any) -> Any:
    """`method(object, *args)`. A loaded pytree has no `opaque`, since code is not stored."""
    return (opaque or hold(tree)[1]).call(_OnHeld(method), tree, *args)


@dataclasses.dataclass(frozen=True)
class _OnHeld:
    method: Callable[..., Any]

    def __call__(self, value: Any, tree: PyTree, *args: Any) -> Any:
        return self.method(_whole(value, tree), *args)


def _whole(value: Any, tree: PyTree) -> Any:
    return value if tree is None else tree


def refreshed(node: Any) -> Any:
    """One of our objects, made anew if any user's function in it would now read other values."""
    if isinstance(node, Opaque):
        return node if (new := Opaque(node.value)) == node else new
    if isinstance(node, Struct):
        changes = {
            name: new for name, x in node._field_values().items() if (new := refreshed(x)) is not x
        }
        return node.replace(**changes) if changes else node
    if type(node) is tuple:
        items = tuple(map(refreshed, node))
        return node if all(map(operator.is_, items, node)) else items
    return node


class Function(Struct):
    function: Opaque = static()
    tree: PyTree = dataclasses.field(default=None, compare=False)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if inspect.isfunction(own := self.function.value) and _is_ours(own):
            # It has no state, and the functions in its args are traced where they are called.
            with self.function.running() as function:
                return function(*args, **kwargs)
        return call_held(self.tree, self.function, self._apply, args, kwargs)

    @staticmethod
    def _apply(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return function(*args, **kwargs)


class _Hoisted(Struct):
    function: Callable[..., Any]
    traced: list[Any]
    program: Opaque = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.value(self.function, args, *self.traced)


def is_array_tree(tree: PyTree) -> bool:
    """Whether every leaf is an array or a number, so that `jit` accepts the tree."""
    kinds = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex)
    return all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree))


def as_pytree_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function as a pytree. If it is a pytree of arrays, those stay leaves."""
    if isinstance(function, Struct) and _is_ours(function) and is_array_tree(function):
        return refreshed(function)
    tree, opaque = hold(function)
    return Function(opaque, tree)


def _is_ours(function: Any) -> bool:
    """Whether it is one of our classes, or a function of ours that is bound to nothing."""
    bound = getattr(function, "__closure__", None) or hasattr(function, "__self__")
    return str(getattr(function, "__module__", None)).startswith("jaxmc.") and not bound


def hoist(function: Callable[..., Any], *args: PyTree) -> Callable[..., Any]:
    """Return `function` as a pytree whose leaves are the traced values that it closes over.

    If there are any, the result accepts only arguments with the shapes and types of `args`.
    """
    function = as_pytree_function(function)
    converted, traced = convert_closure(lambda f, xs: f(*xs), function, args)
    return _Hoisted(function, traced, Opaque(converted)) if traced else function
