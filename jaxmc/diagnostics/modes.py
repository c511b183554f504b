"""Whether chains from dispersed starts found the same modes, and move between them."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core.batch import attributed, batch_shape_of, each_member, stacked
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree
from jaxmc.diagnostics.agreement import rank_rhat
from jaxmc.diagnostics.layout import as_draws, flatten, pooled, where_meaningful
from jaxmc.diagnostics.precision import MIN_DRAWS

_TAIL = 0.05
_MIN_CROSSINGS = 50
_MIN_CONDUCTANCE = 0.1
_MAX_RHAT = 1.05


@dataclasses.dataclass(frozen=True, eq=False)
class Mixing:
    """What `check_mixing` found.

    Attributes:
        groups: A label 0, 1, … for each chain. Chains with different labels keep apart.
        cut: For each parameter, the value that is hardest to cross.
        crossings: How often all chains together crossed it.
        conductance: That count over what independent draws would give, 2p(1 − p) a step for a
            share p of the draws below the cut. The chain needs at least about 1/conductance steps
            to relax.
        warnings: Sentences that each name a cause and a remedy. Empty if nothing was found.

    Examples:
        >>> jaxmc.diagnostics.check_mixing(np.random.default_rng(0).normal(size=(4, 500))).warnings
        ()
    """

    groups: np.ndarray
    cut: PyTree
    crossings: PyTree
    conductance: PyTree
    warnings: tuple[str, ...]


@entry_point
def check_mixing(draws: Any, *, walkers: bool = False) -> Mixing:
    """Look for separate modes and bottlenecks in chains that had dispersed starts.

    Chains fall into separate groups when their central 90% ranges of some parameter do not
    overlap. A bottleneck is a value, with at least 5% of the draws on each side, that was crossed
    fewer than 50 times and at under a tenth of the independent rate. R-hat above 1.05 catches
    other disagreement. Parameters are judged one at a time, and no check of draws can reveal a
    mode that no chain has visited.

    Args:
        draws: A concrete `Result`, array or pytree with the leading axes (chain, draw).
        walkers: The axes are (chain, draw, walker). Groups are of whole ensembles, and crossings
            are counted along each walker's path.

    Returns:
        The groups, the narrowest place of each parameter, and the warnings.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(4, 500)) + [[-10], [10], [10], [-10]]
        >>> jaxmc.diagnostics.check_mixing(x).groups
        array([0, 1, 1, 0])
    """
    if (shape := batch_shape_of(draws)) and is_concrete(draws):
        found = each_member(check_mixing, draws)
        arrays = stacked([vars(x) | {"warnings": None} for x in found], shape)
        return Mixing(**arrays | {"warnings": attributed([x.warnings for x in found], shape)})
    chains = as_draws(draws, walkers)
    chains.require_concrete("check_mixing")
    if chains.num_draws < 2 * MIN_DRAWS:
        raise ValueError(
            f"check_mixing needs at least {2 * MIN_DRAWS} draws a chain. "
            "For many short chains, use nested_rhat."
        )
    labels = chains.map(_overlap_labels)
    apart = jax.tree.map(lambda label: label.any(axis=-1), labels)
    table = flatten(labels).reshape(-1, chains.num_chains)
    groups = np.unique(table, axis=1, return_inverse=True)[1].ravel()
    cut, crossings, conductance = chains.map(
        lambda block: tuple(where_meaningful(block, np.array([_narrowest(x) for x in block])).T)
    )
    narrow = (flatten(crossings) < _MIN_CROSSINGS) & (flatten(conductance) < _MIN_CONDUCTANCE)
    narrow &= ~flatten(apart)
    rhat = flatten(chains.map(lambda x: where_meaningful(x, rank_rhat(x))))
    judged = flatten(chains.map(lambda x: where_meaningful(x, np.zeros(len(x))) == 0))

    notes = []
    if chains.num_chains == 1:
        notes.append("One chain cannot show a missed mode. Run several from dispersed starts.")
    if names := chains.describe(apart):
        notes.append(
            f"The chains form {groups.max() + 1} groups that do not overlap in {names}. They are "
            "in separate modes, whose shares of the draws reflect the starts and not the target. "
            "Use parallel tempering or tempered SMC."
        )
    if names := chains.describe(narrow):
        worst = np.where(narrow, flatten(crossings), np.inf).argmin()
        notes.append(
            f"There is a bottleneck in {names}: {chains.names()[worst]} crossed "
            f"{flatten(cut)[worst]:.4g} only {flatten(crossings)[worst]:.0f} times, so the weight "
            "of each side is uncertain. Run for longer, reparametrise, or use tempering."
        )
    if names := chains.describe((rhat > _MAX_RHAT) & ~narrow & ~flatten(apart)):
        notes.append(
            f"The chains overlap but disagree on {names} (R-hat above {_MAX_RHAT}). "
            "Run them for longer."
        )
    if names := chains.describe(~judged):
        notes.append(
            f"The draws of {names} are constant or not finite, so they cannot be judged. "
            "Check the log density and the step size."
        )
    return Mixing(groups, cut, crossings, conductance, tuple(notes))


def _overlap_labels(block: np.ndarray) -> np.ndarray:
    """Number the connected pieces of the union of the chains' central ranges."""
    low, high = np.quantile(block, [_TAIL, 1 - _TAIL], axis=(2, 3))
    order = low.argsort(axis=1)
    low, high = np.take_along_axis(low, order, 1), np.take_along_axis(high, order, 1)
    gaps = low[:, 1:] > np.maximum.accumulate(high, axis=1)[:, :-1]
    gaps &= np.isfinite(pooled(block)).all(axis=1, keepdims=True)
    return np.take_along_axis(np.pad(gaps, ((0, 0), (1, 0))).cumsum(1), order.argsort(axis=1), 1)


def _narrowest(x: np.ndarray) -> tuple[float, float, float]:
    """The cut of least conductance in draws with the axes (chain, draw, walker)."""
    values, index, counts = np.unique(x, return_inverse=True, return_counts=True)
    before, after = index[:, :-1].ravel(), index[:, 1:].ravel()
    # A step crosses every cut between its ends.
    opened = np.bincount(np.minimum(before, after), minlength=len(values))
    closed = np.bincount(np.maximum(before, after), minlength=len(values))
    crossings = np.cumsum(opened - closed)[:-1]
    share = np.cumsum(counts)[:-1] / x.size
    candidates = np.flatnonzero((share >= _TAIL) & (share <= 1 - _TAIL))
    if not len(candidates):
        return np.nan, np.nan, np.nan
    conductance = crossings / (2 * share * (1 - share) * len(before))
    best = candidates[conductance[candidates].argmin()]
    return (values[best] + values[best + 1]) / 2, float(crossings[best]), conductance[best]
