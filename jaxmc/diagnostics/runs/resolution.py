"""Find a parameter whose posterior is narrower than the floats around it can tell apart."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.core import devices
from jaxmc.core.position import leaf_constraints
from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.target import Estimated, Target
from jaxmc.diagnostics.runs.record import Record

_FEW_FLOATS = 8  # a chain that ranges over more has room to move
_DRAWS_TO_LOOK_AT = 32
_MOST_SUSPECTS = 16
_TOO_SHARP = 0.25  # the second difference of the log density, from one float to the next


def too_narrow(result: Record) -> str | None:
    """A sentence about the first such parameter. Only those that hardly moved are examined."""
    if result.target is None or result.has_walkers or result.num_draws < _FEW_FLOATS:
        return None
    if isinstance(result.target, Estimated):
        return None
    position = jax.tree.map(lambda x: _part(x, np.s_[0, ...]), result.state.position)
    names, leaves = zip(*named_leaves(position), strict=True)
    for i, at, gap in itertools.islice(_suspects(result, position), _MOST_SUSPECTS):
        shifts = [np.zeros_like(x) for x in leaves]
        shifts[i][at] = gap
        if _TOO_SHARP < _bend(result.target, position, shifts) < np.inf:
            return (
                f"The posterior of {names[i]}{list(at) or ''} is narrower than the gap of "
                f"{gap:.1e} between the {leaves[i].dtype} values that it can take near "
                f"{leaves[i][at]:.6g}, so no step size can explore it. Sample its offset from "
                "there, or enable x64 and start in float64."
            )
    return None


def _suspects(result: Record, position: PyTree) -> Iterator[tuple[int, tuple[int, ...], Any]]:
    """The leaf, the index and the gap between floats, where the first chain hardly moved."""
    leaves, stride = jax.tree.leaves(position), max(1, result.num_draws // _DRAWS_TO_LOOK_AT)
    draws = [_part(x, np.s_[0, ::stride]) for x in jax.tree.leaves(result.draws)]
    whole = [x.shape[1:] for x in draws] == [x.shape for x in leaves]
    if not whole and not all(np.all(x == x[0]) for x in draws):
        return
    constraints = leaf_constraints(result.target.constraints, position)
    for i, (leaf, constraint) in enumerate(zip(leaves, constraints, strict=True)):
        # A constrained matrix has entries that are fixed.
        if leaf.dtype.kind != "f" or (constraint is not None and leaf.ndim > 1):
            continue
        size = np.where(leaf == 0, np.nan, np.abs(leaf))
        gaps = np.spacing(size)
        if constraint is not None:  # the chain moves in logarithms, whose gaps are wider
            gaps = gaps * np.maximum(np.abs(np.log(size)), 1)
        span = np.ptp(draws[i] * 1.0, axis=0) if whole else 0
        for at in map(tuple, np.argwhere(span <= _FEW_FLOATS * gaps).tolist()):
            yield i, at, gaps[at]


def _part(array: Any, index: Any) -> np.ndarray:
    """On a CPU, NumPy's view compiles nothing. From an accelerator it would copy the whole."""
    return np.asarray(array)[index] if devices.on_cpu() else np.asarray(array[index])


@jax.jit
def _bend(target: Target, position: PyTree, shifts: list[Array]) -> Array:
    leaves, structure = jax.tree.flatten(position)

    def logdensity_at(sign: Array) -> Array:
        moved = [
            x + (sign * shift).astype(x.dtype) for x, shift in zip(leaves, shifts, strict=True)
        ]
        return target(jax.tree.unflatten(structure, moved))

    below, here, above = jax.lax.map(logdensity_at, jnp.array([-1, 0, 1]))
    rounding = 8 * jnp.finfo(here.dtype).eps * jnp.abs(here)
    return jnp.maximum(jnp.abs((below - here) + (above - here)) - rounding, 0)
