"""How trouble is reported inside `jit`: as an integer in the result, which prints as a name."""

import enum
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete

T = TypeVar("T")


class Status(enum.IntEnum):
    """Why a computation failed. Results hold one as an integer, so that it passes through `jit`."""

    OK = 0
    BAD_ARGUMENT = 1
    """A traced argument was out of range."""
    BAD_START = 2
    """The log density or its gradient was not finite at the start."""
    NOT_FINITE = 3
    """A value or a weight was NaN or +inf."""
    ZERO_WEIGHTS = 4
    """Every weight was zero."""
    CAP_REACHED = 5
    """A loop hit its cap before it was done."""
    BOUND_VIOLATED = 6
    """A bound that the method relies on does not hold."""
    UNRELIABLE = 7
    """The value is kept, but a diagnostic says that it or its error bar cannot be trusted."""

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__

    def __format__(self, spec: str) -> str:
        return format(self.value if spec.endswith(tuple("bdfgx")) else self.name, spec)


class _Code(np.int32):
    """A status that prints by name, and otherwise acts as the array that it came from."""

    @property
    def name(self) -> str:
        return Status(int(self)).name

    def __str__(self) -> str:
        return self.name

    __repr__ = __str__

    def __format__(self, spec: str) -> str:
        return format(Status(int(self)), spec)

    def block_until_ready(self) -> "_Code":
        return self


def named(code: Any) -> Any:
    """A status that prints by name, if it is one known number."""
    if type(code) is int:
        return Status(code) if code in list(Status) else code
    is_one = isinstance(code, jax.Array | np.ndarray | np.generic) and code.shape == ()
    known = is_one and is_concrete(code) and code.dtype.kind == "i" and int(code) in list(Status)
    return _Code(int(code)) if known else code


def with_named_status(cls: type[T]) -> type[T]:
    """Have the field `status` of a `Struct` print by name."""
    cls.status = property(  # type: ignore[attr-defined]
        lambda node: named(vars(node)["status"]), lambda node, code: node._set(status=code)
    )
    return cls


def is_usable(status: Any) -> Any:
    """Whether the value that goes with a status was kept."""
    return (status == Status.OK.value) | (status == Status.UNRELIABLE.value)


def graver(first: Any, second: Any) -> Any:
    """The first failure of the two, or else `UNRELIABLE` if either is."""
    xp: Any = np if is_concrete(first, second) else jnp
    replaced = is_usable(first) & (second != Status.OK.value)
    return xp.where(replaced, second, first).astype(np.int32)[()]


def unreliable_if(status: Any, condition: Any) -> Any:
    """The status, but `UNRELIABLE` in place of `OK` where the condition holds."""
    return graver(status, condition * np.int32(Status.UNRELIABLE))
