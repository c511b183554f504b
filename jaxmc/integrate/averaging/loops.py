"""A while loop that reverse-mode differentiation can pass through in little memory."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxmc.core.control import anywhere
from jaxmc.core.pytree import select

T = TypeVar("T")

_MAX_SCAN_LENGTH = 256


def bounded_while(proceed: Callable[[T], Any], body: Callable[[T], T], state: T, bound: int) -> T:
    """Apply `body` while `proceed` holds, which must be for no more than `bound` steps.

    The steps run in nested, checkpointed scans that skip whatever lies past the end. Reverse mode
    keeps 256 states for each level of nesting, and repeats the forward work once for each level.
    """
    if bound <= 1:
        return select(proceed(state), body(state), state)
    depth = math.ceil(math.log(bound, _MAX_SCAN_LENGTH))
    length = math.ceil(bound ** (1 / depth))

    def repeat(inner: Callable[[T], T], state: T) -> T:
        def step(state: T, _: None) -> tuple[T, None]:
            return lax.cond(anywhere(proceed(state)), inner, lambda same: same, state), None

        return lax.scan(jax.checkpoint(step, prevent_cse=False), state, length=length)[0]

    def loop(state: T) -> T:
        return select(proceed(state), body(state), state)

    for _ in range(depth):
        loop = functools.partial(repeat, loop)  # type: ignore[assignment]
    return loop(state)
