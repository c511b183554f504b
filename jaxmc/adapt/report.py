"""What warm-up did, and what it learned, in the user's names."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.pytree import PyTree, Struct, named_leaves
from jaxmc.diagnostics.arrays import namespace
from jaxmc.mcmc.mechanics.bijection import Bijection

_SCALE, _MEAN, _EFFECT, _COUPLED_EFFECT = range(1, 5)
_FELT = 0.5  # the change in a term's log precision, for a change of 1 in a scale
_SLIGHT = 0.02  # a term's share of a precision
_MOST_NAMED = 6


class WarmupReport(Struct):
    """What warm-up did.

    Attributes:
        num_steps: The steps that each chain took.
        settled: Whether the settings and the chains had stopped drifting when it ended.
        restarted: For each chain, whether it was moved out of a mode of negligible mass.
        metric_rank: The directions that the fitted metric corrects beyond its diagonal: 0 for a
            diagonal metric, and up to the dimension for a dense one.
        num_gradients: The leapfrog steps and optimiser evaluations of all chains together.
        funnels: A sentence for each funnel that a learned change of coordinates takes out.
    """

    num_steps: Any
    settled: Any
    restarted: Any
    metric_rank: Any
    num_gradients: Any
    _roles: Any = dataclasses.field(default=None, repr=False)  # as `find_roles` gives them

    @property
    def funnels(self) -> tuple[str, ...]:
        if self._roles is None:
            return ()
        if not is_concrete(self._roles) or np.ndim(self.num_steps):
            raise TypeError(
                "funnels describes one run, outside jit. Return the Result, or pick one."
            )
        count = len(jax.tree.leaves(self._roles)[0])
        each = [{name: np.asarray(x[k]) for name, x in self._roles.items()} for k in range(count)]
        return tuple(filter(None, map(_sentence, each)))

    def __repr__(self) -> str:
        shown = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}  # type: ignore[arg-type]
        if isinstance(self.num_steps, np.generic | np.ndarray | jax.Array) and is_concrete(self):
            shown |= {} if np.ndim(self.num_steps) else {"funnels": self.funnels}
        return f"WarmupReport({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def find_roles(bijection: Bijection, shapes: PyTree) -> dict[str, Any]:
    """By each leaf's name, the part that its entries play in each funnel, which is the first axis.

    `shapes` are those of the unconstrained position.
    """
    xp, count = namespace(bijection), bijection.num_scales
    picks, weights = bijection.hyperparameters > 0, bijection.precisions
    # An effect's prior is a term that the scale moves. Its centre has a slope of 1 in their mean.
    units = bijection.hyperparameters.sum(1)[:, None, None]
    rates = abs(bijection.exponents[:count]) * units[:count]
    moved = (rates > _FELT) & (weights > _SLIGHT * weights.sum(0))
    pulls = bijection.shifts[1:, 0] * units
    votes = xp.sum(moved[:, None] & (abs(pulls - weights) < weights / 4), (2, 3))
    felt, effect = moved.any(1), _EFFECT
    means = ((2 * votes > felt.sum(1, keepdims=True))[..., None] & picks).any(1)
    if bijection.basis is not None:
        loads = bijection.inverse_basis**2
        felt = (felt[:, None] * loads).sum(2) > 5 * _SLIGHT * loads.sum(1)
        effect = _EFFECT + (bijection.rotated is None or bijection.rotated)
    if bijection.factor is not None:
        effect = xp.maximum(effect, _EFFECT + (bijection.factor.count > 0))
    roles = xp.where(picks[:count], _SCALE, xp.where(means, _MEAN, effect * felt))
    has_local = bijection.exponents[-1].any(0)
    local = _SCALE * has_local[bijection.partners] + _EFFECT * has_local
    roles, count = xp.concatenate([roles, local[None]]), count + 1
    names, leaves = zip(*named_leaves(shapes), strict=True)
    pieces = xp.split(roles.astype(np.int8), np.cumsum([x.size for x in leaves])[:-1], 1)
    return {
        n: x.reshape(count, *like.shape) for n, x, like in zip(names, pieces, leaves, strict=True)
    }


def _sentence(roles: dict[str, np.ndarray]) -> str:
    scale, means, effects, coupled = (_listed(roles, role) for role in range(1, 5))
    if not (scale and (effects or coupled)):
        return ""
    manner = "the joint modes of " * bool(coupled)
    return f"{scale} sets the scale of {manner}{effects or coupled}{means and ', about '}{means}."


def _listed(roles: dict[str, np.ndarray], role: int) -> str:
    names = [name for leaf, codes in roles.items() for name in _entries(leaf, codes == role)]
    return ", ".join(names[:_MOST_NAMED] + ["…"] * (len(names) > _MOST_NAMED))


def _entries(name: str, flags: np.ndarray) -> Iterator[str]:
    """The name of a whole leaf, or slices of its first axis."""
    if flags.size and flags.all():
        yield name
    elif flags.ndim and flags.any():
        rows = flags.reshape(len(flags), -1).any(1)
        for start, end in np.flatnonzero(np.diff(rows, prepend=False, append=False)).reshape(-1, 2):
            yield f"{name}[{start}]" if end == start + 1 else f"{name}[{start}:{end}]"
