"""Trace a user's function again, to see whether the code compiled for it still holds."""

import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxmc._compiler import fingerprint, is_concrete, trace_settings
from jaxmc.core.devices import full_precision

_MOST_CALLS = 16  # each is traced again before every use, so only the latest are kept

_current: weakref.WeakKeyDictionary["Traces", weakref.ref["Traces"]] = weakref.WeakKeyDictionary()


class Traces:
    """What an object's code computed in each kind of call that was traced since it last changed."""

    def __init__(self, identity: Any) -> None:
        self._identity = identity
        self._calls: dict[Any, tuple[list[Any], Any]] = {}

    @staticmethod
    def of(identity: Any, value: Any) -> "Traces":
        """The record that the object already has if that still holds, and else an empty one."""
        new = Traces(identity)
        known = _current.get(new, lambda: None)()
        if known is not None and known._hold(value):
            return known
        _current.pop(new, None)
        _current[new] = weakref.ref(new)
        return new

    def record(self, method: Callable[..., Any], value: Any, args: tuple[Any, ...]) -> None:
        """Note what `method(value, *args)` computes, unless a call of that kind is known."""
        leaves, structure = jax.tree.flatten(args)
        if (kind := (trace_settings(), method, structure)) not in self._calls:
            examples = [x if is_concrete(x) else _shape(x) for x in leaves]
            self._calls[kind] = examples, _trace(method, value, structure, examples)
            self._calls = dict(list(self._calls.items())[-_MOST_CALLS:])

    def _hold(self, value: Any) -> bool:
        if not (calls := list(self._calls.items())):
            return True
        with full_precision():
            now = trace_settings()
            return all(
                _trace(method, value, structure, examples) == computed
                for (settings, method, structure), (examples, computed) in calls
                if settings is now
            )

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traces) and self._identity == other._identity


def _shape(tracer: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(tracer)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _trace(method: Callable[..., Any], value: Any, structure: Any, examples: list[Any]) -> Any:
    shapes = {n: x for n, x in enumerate(examples) if isinstance(x, jax.ShapeDtypeStruct)}

    def call(traced: dict[int, Any]) -> Any:
        leaves = [traced.get(n, x) for n, x in enumerate(examples)]
        return method(value, *jax.tree.unflatten(structure, leaves))

    try:
        return fingerprint(call, shapes)
    except Exception as error:
        # The example may no longer fit the object's data. If the true call fails too, it raises.
        return type(error)
