"""Users' functions as pytrees, so that they pass through `jit` and their closures can be seen."""

import dataclasses
import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import convert_closure
from jaxmc.core.devices import full_precision
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.traces import UserCode
from jaxmc.core.untraceable import explained


def hold(value: Any) -> tuple[PyTree, UserCode]:
    """A user's object as two fields. If it is a pytree of arrays, only its structure is static."""
    if is_array_tree(value):
        return value, UserCode(jax.tree.structure(value))
    return None, UserCode(value)


def held(tree: PyTree, code: UserCode | None) -> Any:
    """Undo `hold`."""
    return _whole(code and code.value, tree)


def call_held(tree: PyTree, code: UserCode | None, method: Callable[..., Any], *args: Any) -> Any:
    """`method(object, *args)`. A loaded pytree has no `code`, since code is not stored."""
    return (code or hold(tree)[1]).call(_OnHeld(method), tree, *args)


@dataclasses.dataclass(frozen=True)
class _OnHeld:
    method: Callable[..., Any]

    def __call__(self, value: Any, tree: PyTree, *args: Any) -> Any:
        return self.method(_whole(value, tree), *args)


def _whole(value: Any, tree: PyTree) -> Any:
    return value if tree is None else tree


def refreshed(node: Any) -> Any:
    """One of our objects, made anew if any user's function in it would now read other values."""
    if isinstance(node, UserCode):
        return node if (new := UserCode(node.value)) == node else new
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
    function: UserCode = static()
    tree: PyTree = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if inspect.isfunction(own := self.function.value) and _is_ours(own):
            # It has no state, and the functions in its args are traced where they are called.
            with explained(), full_precision():
                return own(*args, **kwargs)
        return call_held(self.tree, self.function, self._apply, args, kwargs)

    @staticmethod
    def _apply(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return function(*args, **kwargs)


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two that come from one function are equal, so that a loop can carry either."""

    origin: Any  # the function's structure
    types: Any  # of its arguments
    call: Callable[..., Any] = dataclasses.field(compare=False)


class _Converted(Struct):
    """It holds only the function's leaves, since the tracers in its closure may be over."""

    leaves: list[Any]
    traced: list[Any]
    program: _Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.call(self.leaves, args, *self.traced)


def original(function: Any) -> Any:
    """The user's own object, from one that is wrapped or converted."""
    if isinstance(function, _Converted):
        return original(jax.tree.unflatten(function.program.origin, function.leaves))
    return held(function.tree, function.function) if isinstance(function, Function) else function


def is_array_tree(tree: PyTree) -> bool:
    """Whether every leaf is an array or a number, so that `jit` accepts the tree."""
    kinds = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex)
    return all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree))


def as_pytree_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function as a pytree. If it is a pytree of arrays, those stay leaves."""
    if isinstance(function, Struct) and _is_ours(function) and is_array_tree(function):
        return refreshed(function)
    tree, code = hold(function)
    return Function(code, tree)


def _is_ours(function: Any) -> bool:
    """Whether it is one of our classes, or a function of ours that is bound to nothing."""
    bound = getattr(function, "__closure__", None) or hasattr(function, "__self__")
    return str(getattr(function, "__module__", None)).startswith("jaxmc.") and not bound


def closure_converted(function: Callable[..., Any], *args: PyTree) -> Callable[..., Any]:
    """Closure conversion: a pytree whose leaves are the traced values that a function closes over.

    If there are any, the result accepts only arguments with the shapes and types of `args`.
    """
    function = as_pytree_function(function)
    leaves, structure = jax.tree.flatten(function)

    def call(leaves: list[Any], args: tuple[PyTree, ...]) -> PyTree:
        return jax.tree.unflatten(structure, leaves)(*args)

    converted, traced = convert_closure(call, leaves, args)
    if not traced:
        return function
    types = jax.tree.structure(args), tuple(np.shape(x) for x in jax.tree.leaves(args))
    return _Converted(leaves, traced, _Program(structure, types, converted))
