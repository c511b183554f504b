"""Find a parameter that repeats the bound of a constraint, and so was meant to move it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.constraints import Interval
from jaxmc.core.position import leaf_constraints
from jaxmc.core.pytree import PyTree, take
from jaxmc.core.target import Target
from jaxmc.diagnostics.nudges import Moving

_NUM_PROBES, _NUDGE = 16, 0.1
_MOST_ENTRIES = 16  # a larger leaf is data, of which some entries may equal a bound by chance


@functools.partial(jax.jit, static_argnames=("moving", "on_purpose"))
def repeats_bound(
    target: Target, moving: Moving, constraints: PyTree, draws: PyTree, on_purpose: bool = False
) -> Array:
    """For each leaf of the target, whether it moves, and equals a bound that the draws come near.

    Two numbers may be equal by chance. So if they are 0 or ±1, or if the caller kept the bound
    still `on_purpose`, the leaf must also have no other effect on the law.
    """
    leaves, structure = jax.tree.flatten(target)
    pairs = zip(leaf_constraints(constraints, take(draws, 0)), jax.tree.leaves(draws), strict=True)
    near = [
        jnp.where(abs(x - bound).min(0) < x.std(0), bound, jnp.nan).ravel()
        for constraint, x in pairs
        if isinstance(constraint, Interval)
        for bound in (constraint.low, constraint.high)
    ]
    if not near:
        return jnp.zeros(len(leaves), bool)
    bounds = jnp.concatenate(near)

    def repeated(leaf: Array) -> Array:
        equal = jnp.isin(leaf.astype(bounds.dtype), bounds)
        return equal if leaf.size <= _MOST_ENTRIES else equal.all()

    masks = [repeated(x) if moves else False for x, moves in zip(leaves, moving, strict=True)]
    rows = np.linspace(0, len(jax.tree.leaves(draws)[0]), _NUM_PROBES, endpoint=False, dtype=int)

    def levels(chosen: Array) -> Array:
        nudged = list(leaves)
        for i in np.flatnonzero(moving):
            nudged[i] += jnp.where(
                masks[i] & (chosen == i), _NUDGE * jnp.fmax(abs(leaves[i]), 1), 0
            )
        return jax.vmap(jax.tree.unflatten(structure, nudged))(take(draws, rows))

    def is_idle(chosen: Array) -> Array:
        before, after = lax.map(levels, jnp.stack([-1, chosen]))
        rounding = 100 * jnp.finfo(before.dtype).eps * (abs(before).max() + abs(after).max())
        return jnp.isfinite(rounding) & (jnp.ptp(after - before) <= rounding)

    equal = jnp.stack([jnp.any(mask) for mask in masks])
    idle = lax.map(
        lambda i: lax.cond(equal[i], is_idle, lambda _: False, i), np.arange(len(leaves))
    )
    if on_purpose:
        return idle
    is_rare = [
        moves and jnp.any(mask & (x != 0) & (abs(x) != 1))
        for x, moves, mask in zip(leaves, moving, masks, strict=True)
    ]
    return idle | jnp.array(is_rare)
