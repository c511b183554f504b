"""Pytrees as JSON and raw numbers. Decoding calls no function that a file names."""

import collections
import dataclasses
import functools
import importlib
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc.core.closures import Function
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.traces import UserCode
from jaxmc.storage import migrations
from jaxmc.storage.keys import AS_TEXT, all_keys, encode_key, is_ordered

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_FLOATS = ["bfloat16", "float16", "float32", "float64", "complex64", "complex128"]
DTYPES = {name: jnp.dtype(name) for name in ("bool", *_INTEGERS, *_FLOATS)}
_PACKAGES_WITH_KERNELS = ("mcmc", "ensemble", "exact", "diff", "models")


@dataclasses.dataclass(frozen=True)
class Column:
    """Stands for an array of draws, which is stored in the rows."""

    index: int


def encode(tree: PyTree, for_digest: bool = False) -> bytes:
    """The length of a JSON document, the document, and the bytes of the arrays that it lists.

    Checkpoints hold digests, so for those a dict is written as it was in version 1.
    """
    data = bytearray()

    def visit(node: Any) -> Any:
        if node is None or type(node) in (bool, int, str):
            return node
        if isinstance(node, Function) and node.tree is not None:
            return visit(node.tree)
        if isinstance(node, UserCode) and isinstance(node.value, jax.tree_util.PyTreeDef):
            return None  # the pytree beside it is written whole
        if isinstance(node, float) and not isinstance(node, np.generic):
            return {"float": node.hex()}
        if isinstance(node, Column):
            return {"column": node.index}
        if isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
            return {"key": [str(jax.random.key_impl(node)), visit(jax.random.key_data(node))]}
        if isinstance(node, np.ndarray | np.generic | jax.Array):
            entry = [dtype_name(node), list(node.shape), len(data)]
            data.extend(np.asarray(node).tobytes())
            return {"array": entry}
        if type(node) in (tuple, list):
            return {type(node).__name__: [visit(item) for item in node]}
        if isinstance(node, dict):
            pairs = [[(visit if for_digest else encode_key)(k), visit(v)] for k, v in node.items()]
            return {"ordered" if is_ordered(node) and not for_digest else "dict": pairs}
        if (fields := _fields(node)) is not None:
            return {"record": [_class_name(type(node)), {k: visit(v) for k, v in fields.items()}]}
        code = node.value if isinstance(node, UserCode) else node
        return {"code": getattr(code, "__name__", type(code).__name__)}

    document = json.dumps(visit(tree), separators=(",", ":")).encode()
    return len(document).to_bytes(8, "little") + document + data


def decode(snapshot: bytes) -> PyTree:
    """The inverse of `encode`. An object whose class is unknown, or held code, is a named tuple."""
    length = int.from_bytes(snapshot[:8], "little")
    data = memoryview(snapshot)[8 + length :]
    code_seen: list[str] = []

    def visit(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, body),) = node.items()
        match kind:
            case "float":
                return float.fromhex(body)
            case "column":
                return Column(body)
            case "key":
                return jax.random.wrap_key_data(visit(body[1]), impl=body[0])
            case "array":
                dtype, shape, start = DTYPES[body[0]], body[1], body[2]
                raw = data[start : start + math.prod(shape) * dtype.itemsize]
                return np.frombuffer(raw, dtype).reshape(shape).copy()
            case "tuple" | "list":
                return (tuple if kind == "tuple" else list)(map(visit, body))
            case "dict" | "ordered":
                pairs = ((as_key(key, i), visit(value)) for i, (key, value) in enumerate(body))
                return (dict if kind == "dict" else collections.OrderedDict)(pairs)
            case _ if kind in AS_TEXT:
                return AS_TEXT[kind][2](body)
            case "record":
                before = len(code_seen)
                fields = {name: visit(value) for name, value in body[1].items()}
                return _rebuild(body[0], fields, whole=len(code_seen) == before)
            case "code":
                return code_seen.append(body)
        raise ValueError(f"unknown entry {kind!r}")

    def as_key(node: Any, place: int) -> Any:
        before, key = len(code_seen), visit(node)
        if len(code_seen) > before:  # its value was not stored, so it goes by its place
            return f"{code_seen[before]} {place}"
        return jax.tree.map(lambda x: x.item() if isinstance(x, np.ndarray) else x, key)

    return visit(json.loads(snapshot[8 : 8 + length]))


def check_storable(tree: PyTree) -> None:
    """Refuse a pytree that would come back with other keys, or with its leaves in another order."""
    for key in all_keys(tree):
        if key not in decode(encode({key: 0})):
            raise TypeError(
                f"The key {key!r} cannot be stored. The keys of a dict must be strings, bytes, "
                "numbers, dates, or tuples of those."
            )
    leaves, structure = jax.tree.flatten(tree)
    columns = list(map(Column, range(len(leaves))))
    loaded = jax.tree.leaves(decode(encode(jax.tree.unflatten(structure, columns))))
    if [x for x in loaded if isinstance(x, Column)] != columns:
        raise TypeError(
            f"A pytree with the structure {structure} cannot be stored whole. "
            "Use dicts, lists, tuples or named tuples."
        )


def dtype_name(array: Any) -> str:
    if array.dtype.name not in DTYPES:
        raise TypeError(f"Arrays of type {array.dtype} cannot be stored. Convert them first.")
    return array.dtype.name


def _fields(node: Any) -> dict[str, Any] | None:
    if isinstance(node, Struct):
        values = node._field_values()
        ordered = {field.name: values[field.name] for field in dataclasses.fields(node)}  # type: ignore[arg-type]
        return migrations.as_stored(node, ordered)
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if children and not children[0][0]:
        return None
    return {jax.tree_util.keystr(path, simple=True): child for path, child in children}


def _class_name(cls: type) -> str:
    # Ours go by their package, so that moving one to another file breaks no stored result.
    parts = cls.__module__.split(".")
    return ".".join([*(parts[:2] if parts[0] == "jaxmc" else parts), cls.__name__])


def _rebuild(name: str, fields: dict[str, Any], whole: bool) -> Any:
    module, _, label = name.rpartition(".")
    if module.removeprefix("jaxmc.") in _PACKAGES_WITH_KERNELS and module.startswith("jaxmc."):
        importlib.import_module(module)
    for cls in _subclasses(Struct) if whole else ():
        if cls.__name__ == label and _class_name(cls) == name:
            values = migrations.as_loaded(cls, fields)
            if {*cls._field_names} == {*values}:
                node = object.__new__(cls)
                vars(node).update(values)
                return node
    known = getattr(sys.modules.get(module), "__dict__", {}).get(label)
    is_tuple = isinstance(known, type) and issubclass(known, tuple)
    if not (is_tuple and getattr(known, "_fields", None) == tuple(fields)):
        known = _stand_in(label if label.isidentifier() else "Record", tuple(fields))
    return tuple.__new__(known, fields.values())  # type: ignore[arg-type]


@functools.lru_cache(256)
def _stand_in(name: str, fields: tuple[str, ...]) -> type:
    return collections.namedtuple(name, fields, rename=True)


def _subclasses(cls: type) -> Iterator[Any]:
    child: Any
    for child in reversed(cls.__subclasses__()):  # the newest definition of a name comes first
        yield child
        yield from _subclasses(child)
