"""Modules, such as Equinox's, that keep functions and other settings among their leaves."""

import operator
from collections.abc import Callable
from typing import Any

import jax

from jaxmc.core.closures import Function, as_pytree_function, refreshed
from jaxmc.core.pytree import PyTree, Struct, is_key, static
from jaxmc.core.traces import UserCode


class Fixed(Struct):
    """Takes the place of a leaf that is not data, and has no leaves itself.

    The module keeps its class, and passes through `jit` and `vmap`. A log density gets the true
    leaf back. For other code, this acts like the leaf in the common ways.
    """

    held: UserCode = static()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return Function(self.held)(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "held":
            raise AttributeError(name)
        return getattr(self.held.value, name)

    def __eq__(self, other: object) -> bool:
        return self.held.value == (other.held.value if isinstance(other, Fixed) else other)

    def __hash__(self) -> int:
        return hash(self.held.value)

    def __bool__(self) -> bool:
        return bool(self.held.value)

    def __index__(self) -> int:
        return operator.index(self.held.value)

    def __repr__(self) -> str:
        return repr(self.held)


class _Releasing(Function):
    @staticmethod
    def _apply(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        return function(*released(args), **kwargs)


def as_density(function: Callable[..., Any]) -> Callable[..., Any]:
    """`as_pytree_function`, such that a user's function gets the true leaves."""
    wrapped = as_pytree_function(function)
    is_ours = str(getattr(function, "__module__", None)).startswith("jaxmc.")
    if type(wrapped) is Function and not is_ours:
        return _Releasing(wrapped.function, wrapped.tree)
    return wrapped


def fix_position(position: PyTree) -> PyTree:
    """Fix all but the floats of each module that holds more than numbers."""

    def fix(node: Any) -> Any:
        leaves = jax.tree.leaves(node)
        if _is_leaf(node) or all(_is_number(x) and not is_key(x) for x in leaves):
            return node
        return jax.tree.map(lambda x: x if _is_inexact(x) else Fixed(UserCode(x)), node)

    return jax.tree.map(fix, position, is_leaf=_is_module)


def fix_args(args: PyTree) -> PyTree:
    """Fix the leaves that are not numbers, and the flags and sizes of a module that has any."""

    def fix(node: Any) -> Any:
        if _is_ours(node) or all(map(_is_number, jax.tree.leaves(node))):
            return node
        return jax.tree.map(
            lambda x: x if _is_number(x) and not isinstance(x, int) else Fixed(UserCode(x)), node
        )

    leaves = jax.tree.leaves(args, is_leaf=_is_ours)
    if all(refreshed(x) is x if _is_fixed(x) else _is_number(x) or _is_ours(x) for x in leaves):
        return args
    return jax.tree.map(fix, released(args), is_leaf=_is_module)


def released(tree: PyTree) -> PyTree:
    """The tree with its true leaves."""
    if not any(map(_is_fixed, jax.tree.leaves(tree, is_leaf=_is_ours))):
        return tree
    return jax.tree.map(lambda x: x.held.value if _is_fixed(x) else x, tree, is_leaf=_is_ours)


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Fixed)


def _is_ours(node: Any) -> bool:
    """Such a node is left whole. A target among the args of another sees to its own leaves."""
    return isinstance(node, Struct) and type(node).__module__.startswith("jaxmc.")


def _is_leaf(node: Any) -> bool:
    return jax.tree_util.all_leaves([node])


def _is_module(node: Any) -> bool:
    return not isinstance(node, dict | list | tuple | None)


def _is_number(leaf: Any) -> bool:
    """Or the shape of some. A pandas object passes too, so as to be refused where it is used."""
    return isinstance(leaf, int | float | complex) or hasattr(type(leaf), "shape")


def _is_inexact(leaf: Any) -> bool:
    kind = getattr(leaf, "dtype", type(leaf))
    return _is_number(leaf) and jax.dtypes.issubdtype(kind, jax.numpy.inexact)
