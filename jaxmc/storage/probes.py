"""A target's values around the chains, by which a file knows the target that it cannot hold.

Any smooth change shows at a single point. A truncation shows only where it bites, so the points
reach from the chains out into the tails. They are part of the format.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxmc.core.pooled import pool
from jaxmc.core.pytree import PyTree, is_float, take
from jaxmc.core.target import Estimated, Target, member_ranks, spread_over

Probes = dict[str, Any] | None
_MOST_CENTRES = _MOST_MEMBERS = 8
_RADII = np.geomspace(0.5, 16, 48)  # in units of the spread of the centres
_NATS = 0.01  # A smaller change of the log density is lost in the error of any run.
_SHARE = 0.01  # of the fall into a tail, where a density may be badly conditioned


def probe(target: Target | None, fields: dict[str, Any]) -> Probes:
    """Some of a result's last positions, and the values around them."""
    if target is None or isinstance(target, Estimated):
        return None
    leaves, structure = jax.tree.flatten(fields["state"].position)
    axes = 1 + fields["has_walkers"]
    centres = [x[:_MOST_CENTRES] for x in pool(list(map(np.asarray, leaves)), axes)]
    # The draws must be saved even if the user's function fails, as when its pool has been closed.
    with contextlib.suppress(_TargetError):
        values = _values(target, jax.tree.unflatten(structure, centres))
        return {"centres": centres, "values": values}
    return None


def differs(target: Target, probes: Probes, like: PyTree) -> bool:
    """Whether a target, of positions `like` this one, is plainly not the one that was probed."""
    if probes is None:
        return False
    # A position of the user's class may be loaded as a named tuple, which the target refuses.
    with contextlib.suppress(_TargetError), np.errstate(invalid="ignore"):
        centres = jax.tree.unflatten(jax.tree.structure(like), probes["centres"])
        ours, theirs = _values(target, centres), probes["values"]
        eps = max(np.finfo(x.dtype).eps for x in (ours, theirs))
        higher = np.maximum(ours, theirs)
        fall = np.max(theirs, where=np.isfinite(theirs), initial=-np.inf) - higher
        excess = abs(ours - theirs) - _NATS - 64 * eps * abs(higher) - _SHARE * np.maximum(fall, 0)
        if np.any(excess > 0):
            # Another processor or version of JAX rounds otherwise, as a point next door does.
            nearby = np.array([_values(target, centres, 1 + n * eps) for n in (-4, -2, 2, 4)])
            rounding = np.where(nearby == ours, 0, abs(nearby - ours)).max(0)
            return bool(np.any(excess / 8 > rounding))
    return False


def probe_batch(target: Target | None, fields: dict[str, Any]) -> Probes:
    """The ranks of a member's arrays, and the probes of a few members from first to last."""
    if target is None:
        return None
    shape = np.shape(fields["status"])
    places = np.unique(np.linspace(0, math.prod(shape) - 1, _MOST_MEMBERS).round().astype(int))
    indices = [tuple(map(int, np.unravel_index(place, shape))) for place in places]
    members = {
        at: probe(take(target, at), fields | {"state": take(fields["state"], at)}) for at in indices
    }
    return {"ranks": member_ranks(target, shape), "members": members}


def spread(target: Target, probes: Probes, shape: tuple[int, ...]) -> Target:
    """The target of a stored batch. If it was saved with none, no array counts as shared."""
    ranks = member_ranks(target, shape) if probes is None else probes["ranks"]
    return spread_over(target, ranks, shape)


def batch_differs(target: Target, probes: Probes, like: PyTree) -> bool:
    members = {} if probes is None else probes["members"]
    return any(differs(take(target, at), found, like) for at, found in members.items())


class _TargetError(Exception):
    """The user's function failed."""


def _call(function: Callable[..., Any], target: Target, position: PyTree) -> Any:
    try:
        return jax.device_get(function(target, position))
    except Exception as error:
        raise _TargetError from error


def _values(target: Target, centres: PyTree, factor: float = 1.0) -> np.ndarray:
    free = _call(_unconstrain, target, centres)
    count, spreads = len(jax.tree.leaves(free)[0]), jax.tree.map(_spread, free)
    random = np.random.RandomState(0)  # the stream that NumPy keeps from release to release

    def point(i: int) -> PyTree:
        def move(x: np.ndarray, spread: np.ndarray) -> np.ndarray:
            moved = x + _RADII[i] * spread * random.standard_normal(x.shape)
            return np.asarray(factor * moved, x.dtype) if is_float(x) else x

        return jax.tree.map(move, take(free, i % count), spreads)

    return np.array([_call(_logdensity, target, point(i)) for i in range(len(_RADII))])


def _spread(rows: np.ndarray) -> np.ndarray:
    rows = rows.astype(float)
    spread = np.where(np.ptp(rows, axis=0) > 0, rows.std(0), abs(rows[0]))
    return np.where(spread > 0, spread, 1)


@jax.jit
def _unconstrain(target: Target, positions: PyTree) -> PyTree:
    return jax.vmap(target.unconstrain)(positions)


@jax.jit
def _logdensity(target: Target, free: PyTree) -> jax.Array:
    return target(target.constrain(free))
