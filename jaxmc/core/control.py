"""Branches and loops whose values keep their types."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc.core.pytree import cast_like

T = TypeVar("T")


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, and else the value.

    For a flag of Python's or NumPy's, the branch that is not taken is not even traced.
    """
    if not isinstance(condition, jax.Array):
        return change(value) if condition else value
    return lax.cond(condition, lambda x: cast_like(change(x), x), lambda x: x, value)


def seldom(condition: Any, change: Callable[[T], T], value: T) -> T:
    """As `when`, for a costly change, which `vmap` would otherwise compute whether due or not."""
    due = anywhere(condition) if isinstance(condition, jax.Array) else condition
    return when(due, lambda x: when(condition, change, x), value)


def iterate(goes_on: Callable[[T], Any], step: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`, for a step that may promote some types."""
    value = cast_like(value, value)  # which makes weak types strong
    return lax.while_loop(goes_on, lambda x: cast_like(step(x), x), value)


@jax.custom_batching.custom_vmap
def anywhere(flag: Any) -> Any:
    """`any`, across the axes of `vmap` too: a batched condition would run both branches."""
    return jnp.any(flag)


anywhere.def_vmap(lambda size, batched, flag: (anywhere(flag), False))
