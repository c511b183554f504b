"""What a user's function or object can read, recorded so that a change to it can be seen.

Compiled code holds copies of all that a function captured. JAX reuses it for the same function
object, and we may do so only while the captured variables, arrays and attributes are the same too.
"""

import collections
import contextlib
import functools
import hashlib
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import forget_stale_copy

Path = tuple[Any, ...]
Snapshot = dict[Path, Any]
_Entries = list[tuple[Any, Any]]

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("purelib", "platlib")})
_PROTOCOLS = {"init", "step", "sample", "log_prob", "support"}  # what we may call on an object
_REFLECTION = {"getattr", "attrgetter", "vars", "__dict__", "asdict", "astuple", "replace"}
_NEVER_CALLED = {"__init__", "__post_init__", "__repr__", "__eq__", "__dict__", "__weakref__"}
_DEEPEST = 64


class _Same:
    """Stands for an object that cannot change, or that we cannot look into."""

    def __init__(self, value: Any) -> None:
        self.value = value  # held, so that its id is not used again

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def snapshot(root: Any) -> Snapshot:
    """A token for each thing that is in reach of an object, by the path that leads to it.

    An attribute of a user's own class or module counts only if some code in reach names it, so
    that a model may keep its results and keys beside its data.
    """
    tokens: Snapshot = {}
    first_paths: dict[int, tuple[Path, Any]] = {}
    names = set(_PROTOCOLS)
    attributes: _Entries = []
    queue: collections.deque[tuple[Path, Any]] = collections.deque([((), root)])
    home = root.__module__ if isinstance(root, types.FunctionType | types.MethodType) else None
    while queue:
        path, node = queue.popleft()
        if type(node) in _ATOMS:
            tokens[path] = pickle.dumps(node)
        elif id(node) in first_paths:
            tokens[path] = first_paths[id(node)][0]
        else:
            first_paths[id(node)] = path, node
            if isinstance(node, types.FunctionType) and _is_users(node.__module__, home):
                names |= _names_in(node.__code__)
            tokens[path], held, named = _open(node, home)
            if len(path) < _DEEPEST:
                queue.extend(((*path, key), child) for key, child in held)
                attributes.extend(((*path, key), child) for key, child in named)
        if not queue:
            waiting, attributes = attributes, []
            for entry in waiting:
                name = entry[0][-1]
                read = name in names or "__" in name or names & _REFLECTION
                (queue if read else attributes).append(entry)
    return tokens


def arrays_in_reach(root: Any) -> list[jax.Array]:
    held = (token.value for token in snapshot(root).values() if isinstance(token, _Same))
    return [x for x in held if isinstance(x, jax.Array)]


def differences(first: Snapshot, second: Snapshot) -> set[Path]:
    return {path for path in first.keys() | second.keys() if first.get(path) != second.get(path)}


def variables(function: Any, follow_globals: bool = True) -> dict[str, Any]:
    """The variables from outside that a plain function reads: cells, defaults and globals."""
    code, found = function.__code__, {}
    if follow_globals:
        known = function.__globals__
        found = {name: known[name] for name in sorted(_names_in(code)) if name in known}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            found[name] = cell.cell_contents
    arguments = reversed(code.co_varnames[: code.co_argcount])
    found.update(zip(arguments, reversed(function.__defaults__ or ()), strict=False))
    return found | (function.__kwdefaults__ or {})


def _open(node: Any, home: Any) -> tuple[Any, _Entries, _Entries]:
    """An object's token, what it holds, and what it holds for code that asks by name."""
    kind = type(node)
    if isinstance(node, np.ndarray | np.generic):
        return _open_array(np.asanyarray(node))
    if kind in (list, tuple):
        if all(type(item) in _ATOMS for item in node):
            return hashlib.sha256(pickle.dumps(node)).digest(), [], []
        return (kind, len(node)), list(enumerate(node)), []
    if kind is dict:
        return kind, list(node.items()), []
    if isinstance(node, jax.tree_util.PyTreeDef):
        return kind, [("node", node.node_data()), ("children", node.children())], []
    if isinstance(node, types.FunctionType):
        read = variables(node, _is_users(node.__module__, home))
        return _Same(node.__code__), [*read.items(), (None, vars(node))], []
    if isinstance(node, types.MethodType):
        return kind, [("function", node.__func__), ("self", node.__self__)], []
    if isinstance(node, property | functools.cached_property | staticmethod | classmethod):
        getters = [getattr(node, name, None) for name in ("fget", "func", "__func__")]
        return kind, list(enumerate(getters)), []
    if isinstance(node, types.ModuleType):
        own = _is_users(node.__name__, home)
        return _Same(node), [], [x for x in vars(node).items() if own and x[0][:2] != "__"]
    if isinstance(node, type):
        bases = [base for base in node.__mro__[::-1] if _is_users(base.__module__, home)]
        members = {name: x for base in bases for name, x in vars(base).items()}
        return _Same(node), [], [x for x in members.items() if x[0] not in _NEVER_CALLED]
    return _open_instance(node, home)


def _open_array(array: np.ndarray) -> tuple[Any, _Entries, _Entries]:
    held = [("mask", array.mask)] if isinstance(array, np.ma.MaskedArray) else []
    if array.dtype.hasobject:
        return array.shape, [*held, ("items", array.ravel().tolist())], []
    raw = np.asarray(array).ravel("K").view(np.uint8)
    digest = hashlib.sha256(raw).digest()
    if array.ndim and array.dtype.kind in "iufc":
        forget_stale_copy(array, digest)
    return (array.shape, array.strides, array.dtype, digest), held, []


def _open_instance(node: Any, home: Any) -> tuple[Any, _Entries, _Entries]:
    kind = type(node)
    is_leaf = jax.tree_util.all_leaves([node])
    if isinstance(node, jax.Array | Iterator) or (is_leaf and kind.__module__.startswith("jax")):
        # Among JAX's objects are wrappers, such as `custom_jvp`, and among ours is `Opaque`.
        inner = [getattr(node, name, None) for name in ("__wrapped__", "value")]
        return _Same(node), [] if isinstance(node, jax.Array) else list(enumerate(inner)), []
    plain = is_leaf and hasattr(node, "__dict__") and not hasattr(node, "__slots__")
    if plain and all(_is_users(base.__module__, home) for base in kind.__mro__[:-1]):
        return kind, [(None, kind)], list(vars(node).items())
    try:
        recipe = node.__reduce_ex__(4)  # what `pickle` would store
        parts = [list(x) if isinstance(x, Iterator) else x for x in recipe]
    except Exception:
        return _Same(node), [(None, kind), *getattr(node, "__dict__", {}).items()], []
    return kind, [(None, kind), *enumerate(parts[1:])], []


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> frozenset[str]:
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _is_users(module: Any, home: Any) -> bool:
    """Whether a module is no library's, or is that of the function that we were given."""
    package = str(module).partition(".")[0]
    if package in sys.stdlib_module_names or package in ("jax", "jaxlib", "jaxmc", "numpyro"):
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return module == home or not file.startswith(_LIBRARIES)
