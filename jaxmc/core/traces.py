"""A user's function or object as a static field, such that compiled code never outlives its data.

Compiled code holds copies of all that a function read while it was traced. So before that code is
used again we trace the function anew, and compare what it computes with what it computed then.
"""

import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxmc._compiler import (
    Fingerprint,
    call_with_own_constants,
    fingerprint,
    is_concrete,
    is_staging,
    is_tracing,
    trace_settings,
)
from jaxmc.core.devices import full_precision
from jaxmc.core.untraceable import explained

_MOST_CALLS = 16  # each is traced again before every use, so only the latest are kept

_current: weakref.WeakKeyDictionary["_Traces", weakref.ref["_Traces"]] = weakref.WeakKeyDictionary()


class UserCode:
    """Holds any object. Two are equal if their objects are, and computed the same when each was
    made. An unhashable object is equal only to itself."""

    __slots__ = ("_traces", "value")

    def __init__(self, value: Any) -> None:
        self.value, self._traces = value, _Traces.of(value)

    def call(self, method: Callable[..., Any], *args: Any) -> Any:
        """`method(object, *args)`. The method must not be made anew for each call."""
        with explained(), full_precision():
            found = self._traces.record(method, self.value, args) if is_tracing() else None
            if isinstance(found, Fingerprint) and found.may_be_narrowed and is_staging():
                return call_with_own_constants(lambda: method(self.value, *args))
            return method(self.value, *args)

    def __hash__(self) -> int:
        return hash(self._traces)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserCode) and self._traces is other._traces

    def __reduce__(self) -> tuple[Any, ...]:
        return UserCode, (self.value,)

    def __repr__(self) -> str:
        return getattr(self.value, "__qualname__", None) or repr(self.value)


class _Traces:
    """What an object's code computed in each kind of call that was traced since it last changed."""

    def __init__(self, value: Any) -> None:
        try:
            hash(value)
            self._identity = type(value), value
        except TypeError:
            self._identity = type(value), id(value)
        self._calls: dict[Any, tuple[list[Any], Any]] = {}

    @staticmethod
    def of(value: Any) -> "_Traces":
        """The record that the object already has if that still holds, and else an empty one."""
        new = _Traces(value)
        known = _current.get(new, lambda: None)()
        if known is not None and known._hold(value):
            return known
        _current.pop(new, None)
        _current[new] = weakref.ref(new)
        return new

    def record(self, method: Callable[..., Any], value: Any, args: tuple[Any, ...]) -> Any:
        """What `method(value, *args)` computes. It is traced if no call of that kind is known."""
        leaves, structure = jax.tree.flatten(args)
        if (known := self._calls.get(kind := (trace_settings(), method, structure))) is None:
            examples = [x if is_concrete(x) else _shape(x) for x in leaves]
            known = examples, _trace(method, value, structure, examples)
            self._calls = dict([*self._calls.items(), (kind, known)][-_MOST_CALLS:])
        return known[1]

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
        return isinstance(other, _Traces) and self._identity == other._identity


def _shape(tracer: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(tracer)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _trace(method: Callable[..., Any], value: Any, structure: Any, examples: list[Any]) -> Any:
    shapes = {n: x for n, x in enumerate(examples) if isinstance(x, jax.ShapeDtypeStruct)}

    def call(traced: dict[int, Any]) -> Any:
        leaves = [traced.get(n, x) for n, x in enumerate(examples)]
        return method(value, *jax.tree.unflatten(structure, leaves))

    return fingerprint(call, shapes)
