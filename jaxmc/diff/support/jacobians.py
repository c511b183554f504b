"""Parameters as users give them, and derivatives in the layout of `jax.jacobian`."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._compiler import is_concrete, is_tracing
from jaxmc.core.closures import closure_converted
from jaxmc.core.estimate import Estimate
from jaxmc.core.position import as_floats, as_position
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.untraceable import suppress_missing_derivative

E = TypeVar("E", bound=Estimate)


def as_params(params: PyTree) -> PyTree:
    """Make float arrays of the parameters, and require them to be finite."""
    if not jax.tree.leaves(params):
        raise ValueError("params holds no numbers. Pass the values to differentiate by.")
    params = as_floats(as_position(params, "params"))
    for name, leaf in named_leaves(params, "params"):
        if is_concrete(leaf) and not np.all(np.isfinite(leaf)):
            raise ValueError(f"params must be finite, but {name} is {leaf}.")
    return params


def count_entries(tree: PyTree) -> int:
    """How many numbers a pytree holds."""
    return sum(math.prod(jnp.shape(leaf)) for leaf in jax.tree.leaves(tree))


def jacobian(function: Callable[[PyTree], PyTree], params: PyTree) -> PyTree:
    """`jax.jacobian` in the cheaper mode, or in the only one that the function allows."""
    few_params = count_entries(params) <= count_entries(jax.eval_shape(function, params))
    first, second = (jax.jacfwd, jax.jacrev) if few_params else (jax.jacrev, jax.jacfwd)
    with suppress_missing_derivative():
        return first(function)(params)
    return second(function)(params)


def part(estimate: E, index: int) -> E:
    """One member of the estimate of a tuple."""
    value, stderr, ess = estimate.value[index], estimate.stderr[index], estimate.ess[index]
    return estimate.replace(value=value, stderr=stderr, ess=ess)


def lay_out(columns: PyTree, params: PyTree) -> PyTree:
    """From a last axis of flat parameters to the layout of `jax.jacobian`."""
    leaves, structure = jax.tree.flatten(params)
    ends = np.cumsum([0, *map(count_entries, leaves)])

    def split(column: Any) -> PyTree:
        pieces = [
            column[..., start:end].reshape(column.shape[:-1] + np.shape(leaf))[()]
            for start, end, leaf in zip(ends, ends[1:], leaves, strict=False)
        ]
        return jax.tree.unflatten(structure, pieces)

    return jax.tree.map(split, columns)


def constant(compute: Callable[[], PyTree]) -> PyTree:
    """Call a function with every traced value that it closes over cut off from differentiation."""
    return jax.lax.stop_gradient(closure_converted(compute))() if is_tracing() else compute()
