"""The keys of a stored dict, and their order."""

import collections
import datetime
import enum
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core.pytree import PyTree

# For each kind of key that is stored as text: its class, the way there, and the way back.
AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "datetime64": (np.datetime64, str, np.datetime64),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def encode_key(key: Any) -> Any:
    """A document's entry for the key's plain value, or else for the name of its class."""
    for kind, (cls, to_text, _) in AS_TEXT.items():
        if isinstance(key, cls):
            return {kind: to_text(key)}
    if isinstance(key, enum.Enum):
        return encode_key(key.value)
    if isinstance(key, tuple):
        return {"tuple": list(map(encode_key, key))}
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, float):
        return {"float": key.hex()}
    return key if key is None or isinstance(key, int | str) else {"code": type(key).__name__}


def is_ordered(node: dict[Any, Any]) -> bool:
    """Whether JAX takes a dict's items in their own order. A plain dict's it sorts."""
    plain = type(node) in (dict, collections.defaultdict)
    return isinstance(node, collections.OrderedDict) or not (plain or is_sorted(node))


def all_keys(tree: PyTree) -> list[Any]:
    """The keys of every dict in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict))
    dicts = [node for node in nodes if isinstance(node, dict)]
    return [key for node in dicts for key in (*node, *all_keys(list(node.values())))]


def is_sorted(node: dict[Any, Any]) -> bool:
    try:
        return all(first < second for first, second in itertools.pairwise(node))
    except TypeError:
        return False
