"""How trouble is reported outside `jit`."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from jaxmc._compiler import is_concrete

_collected: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("found", default=None)


class SamplingWarning(UserWarning):
    """A result was returned, but there is evidence that it is wrong or imprecise."""


def warn(message: str) -> None:
    """Issue a `SamplingWarning` at the user's line: the first outside jaxmc and JAX."""
    if (found := _collected.get()) is not None:
        found += message.splitlines()
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxmc.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SamplingWarning, stacklevel=level)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """A list that takes the sentences of this thread's warnings, which are then not issued."""
    found: list[str] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def warn_if(condition: Any, message: str) -> None:
    """Issue a `SamplingWarning` at the user's line. A traced condition passes."""
    if is_concrete(condition) and condition:
        warn(message)
