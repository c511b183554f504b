"""Positions as users write them, and their pairing with constraints."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.constraints import Constraint
from jaxmc.core.fixed import fix_position
from jaxmc.core.pytree import PyTree, leaf_name


def as_position(position: PyTree, name: str = "position") -> PyTree:
    """Turn Python scalars and lists of numbers into arrays, keeping all other structure."""

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf.astype(leaf.dtype) if leaf.weak_type else leaf
        array = np.asarray(leaf)
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.number, jnp.bool_)):
            raise TypeError(f"{leaf_name(path, name)} must be numeric, but it is {leaf!r}.")
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    position = jax.tree.map_with_path(convert, fix_position(position), is_leaf=_is_list_of_numbers)
    if not any(leaf.size for leaf in jax.tree.leaves(position)):
        raise ValueError(f"{name} holds no numbers. Pass a starting point, such as jnp.zeros(3).")
    return position


def as_floats(position: PyTree) -> PyTree:
    """Turn integer and boolean leaves into floats of JAX's default type."""

    def convert(path: Any, leaf: Any) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.complexfloating):
            raise TypeError(
                f"{leaf_name(path, 'position')} is complex. "
                "Give its real and imaginary parts as two leaves."
            )
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf.astype(jax.dtypes.canonicalize_dtype(float))

    return jax.tree.map_with_path(convert, as_position(position))


def leaf_constraints(constraints: PyTree, position: PyTree) -> list[Constraint | None]:
    """The constraint of each leaf of a position, in the order of `jax.tree.leaves`."""
    if constraints is None or isinstance(constraints, Constraint):
        return [constraints] * len(jax.tree.leaves(position))
    if isinstance(constraints, type):
        raise TypeError(f"constraints holds a class. Call it: {constraints.__name__}().")
    given, children = _children(constraints), _children(position)
    if given is None:
        raise TypeError(f"constraints must hold jaxmc.constraints objects, not {constraints!r}.")
    if children is None:
        raise ValueError(
            f"constraints has the entries {list(given)} where the position has one array. "
            "Give one constraint for it, or split the array into several leaves."
        )
    if given.keys() - children.keys() or (
        not isinstance(constraints, dict) and len(given) != len(children)
    ):
        raise ValueError(
            f"constraints has the entries {list(given)} where the position has {list(children)}. "
            "Make them match; a dict may leave out what is unconstrained."
        )
    return [c for name, child in children.items() for c in leaf_constraints(given.get(name), child)]


def _children(node: PyTree) -> dict[Any, PyTree] | None:
    """The children of a node by key, attribute name or index; `None` for a leaf."""
    entries = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if entries and not entries[0][0]:
        return None
    return {
        getattr(key, "key", getattr(key, "name", getattr(key, "idx", None))): child
        for (key,), child in entries
    }


def _is_list_of_numbers(node: Any) -> bool:
    if not isinstance(node, list) or not node:
        return False
    if all(isinstance(item, int | float | np.number | np.bool_) for item in node):
        return True
    return all(map(_is_list_of_numbers, node)) and len({np.shape(item) for item in node}) == 1
