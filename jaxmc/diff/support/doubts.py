"""Reporting a doubt about some entries of a derivative."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.errors import warn_if
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.status import unreliable_if

E = TypeVar("E", bound=Estimate)


def anywhere(flags: PyTree) -> Any:
    """Whether any entry of a pytree is true."""
    xp: Any = np if is_concrete(flags) else jnp
    return xp.stack([xp.any(leaf) for leaf in jax.tree.leaves(flags)]).any()


def describe(flags: PyTree, root: str) -> str:
    """Name the first few entries whose flag is set, if the flags are concrete."""
    if not is_concrete(flags):
        return ""
    names = [
        f"{name}{index.tolist()}" if index.size else name
        for name, leaf in named_leaves(flags, root)
        for index in np.argwhere(np.asarray(leaf))[:4]
    ]
    return ", ".join(names[:3]) + (" and more" if len(names) > 3 else "")


def doubt(estimate: E, condition: Any, message: str) -> E:
    """If the condition holds, warn, and mark an estimate that was sound `UNRELIABLE`."""
    warn_if(condition, message)
    return estimate.replace(status=unreliable_if(estimate.status, condition))
