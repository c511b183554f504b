"""Frozen dataclasses that are pytrees, and the few tree operations that every package needs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.promotion import with_usual_promotion

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `Struct` as structure, not data: a new value of it recompiles.

    Use it for functions, flags and numbers that fix a shape. It takes the keyword arguments of
    `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True,
    eq_default=False,
    field_specifiers=(static, dataclasses.field),
)
class Struct:
    """Base class whose subclasses are frozen dataclasses and pytrees.

    `__post_init__` runs when the class is called, and not when JAX rebuilds an instance, so it
    is the place to check arguments.

    Examples:
        >>> class Scaled(jaxmc.core.Struct):
        ...     scale: float
        ...     power: int = jaxmc.core.static(default=2)
        >>> jax.tree.leaves(Scaled(3.0).replace(scale=4.0))
        [4.0]
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in {"__init__", "__post_init__"} & vars(cls).keys():
            setattr(cls, name, with_usual_promotion(vars(cls)[name]))
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not checked."""
        values = self._field_values()
        if unknown := changes.keys() - values.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)[0]!r}.")
        copy = object.__new__(type(self))
        vars(copy).update(values, **changes)
        return copy

    def _field_values(self) -> dict[str, Any]:
        """The fields as they are stored, which a property may show otherwise."""
        return dict(zip(self._field_names, _stored(self, self._field_names), strict=True))  # type: ignore[attr-defined]

    def _set(self, **fields: Any) -> None:
        """Assign fields from `__init__` or `__post_init__`."""
        vars(self).update(fields)


def _stored(node: Any, names: tuple[str, ...]) -> list[Any]:
    own = vars(node)
    return [own[name] if name in own else getattr(node, name) for name in names]


def _register(cls: Any) -> None:
    # Not `register_dataclass`: in JAX 0.10 it gives equal tree structures to two classes with
    # the same fields, and `jit` then runs the code compiled for the other class.
    fields = dataclasses.fields(cls)
    data = tuple(field.name for field in fields if not field.metadata.get("static"))
    structure = tuple(field.name for field in fields if field.metadata.get("static"))
    keys = tuple(jax.tree_util.GetAttrKey(name) for name in data)
    cls._field_names = names = data + structure

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        return _stored(node, data), tuple(_stored(node, structure)) if structure else ()

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, statics = flatten(node)
        return list(zip(keys, children, strict=True)), statics

    def unflatten(statics: tuple[Any, ...], children: Any) -> Any:
        node = object.__new__(cls)
        node.__dict__.update(zip(names, (*children, *statics), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def is_float(leaf: Any) -> bool:
    """Whether a number, an array or the shape of one has a floating type."""
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def is_key(leaf: Any) -> bool:
    """Whether it is an array of random keys, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def identity(tree: T) -> T:
    """For `jit`, which would compile each new lambda anew."""
    return tree


def align(leading: Any, like: Any) -> Any:
    """Line an array up with the leading axes of another."""
    return leading.reshape(leading.shape + (1,) * (like.ndim - leading.ndim))


def select(condition: Any, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure by a scalar condition."""

    def choose(a: Any, b: Any) -> Any:
        # `where` would add a call and a broadcast to the program, for each of hundreds of leaves.
        arrays = all(isinstance(x, jax.Array) for x in (condition, a, b))
        alike = arrays and jax.typeof(a) == jax.typeof(b) and condition.shape in ((), a.shape)
        return (jax.lax.select if alike else jnp.where)(condition, a, b)

    return jax.tree.map(lambda a, b: a if a is b else choose(a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index every leaf along its leading axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def concatenate(trees: Sequence[T]) -> T:
    """Join pytrees of one structure along their leading axes. NumPy's arrays stay NumPy's."""

    def join(*leaves: Any) -> Any:
        return (np if all(isinstance(x, np.ndarray) for x in leaves) else jnp).concatenate(leaves)

    return jax.tree.map(join, *trees)


def stack(trees: Sequence[T]) -> T:
    """Join concrete pytrees of one structure along a new leading axis, in NumPy."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def zeros_like(shapes: T, leading: tuple[int, ...] = ()) -> T:
    """Zeros for a pytree of arrays or array shapes, with further axes in front."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def cast_like(tree: T, like: PyTree) -> T:
    """Give each leaf the type of its counterpart, as a loop's carry needs."""

    def cast(leaf: Any, other: Any) -> Any:
        dtype = other.dtype if hasattr(other, "dtype") else jnp.result_type(other)
        return leaf if jnp.issubdtype(dtype, jax.dtypes.prng_key) else jnp.asarray(leaf, dtype)

    return jax.tree.map(cast, tree, like)


def leaf_name(path: Any, root: str = "x") -> str:
    """Name a leaf as a user would: `mu`, `group.scale`, or `x[0]` for an unnamed one."""
    name = ""
    for entry in path:
        if isinstance(entry, jax.tree_util.DictKey | jax.tree_util.GetAttrKey):
            label = entry.key if isinstance(entry, jax.tree_util.DictKey) else entry.name
            name = f"{name}.{label}" if name else str(label)
        else:
            name = f"{name or root}[{getattr(entry, 'idx', getattr(entry, 'key', entry))}]"
    return name or root


def named_leaves(tree: PyTree, root: str = "x") -> list[tuple[str, Any]]:
    """The leaves of a pytree, each with its `leaf_name`."""
    return [(leaf_name(path, root), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


def num_bytes(tree: PyTree) -> int:
    """The memory that the arrays, or array shapes, of a pytree take."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
