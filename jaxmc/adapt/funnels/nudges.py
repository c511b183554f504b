"""Move one scale at a time at some draws, and see how the other gradients change.

Draws show only what goes with a scale, and these experiments show what it causes. All that the
scale does not touch, such as a likelihood, cancels. So for normal effects the changes give their
prior exactly, and the map then holds far down a neck that no chain has visited.

Effects with heavy tails answer a nudge in no such simple way. But any smooth law is normal near its
centre, so we nudge them again with the scale so wide that all of them lie there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmc.adapt.funnels.rows import Rows
from jaxmc.core.dual import dot, library, when

_SIZE = 0.5  # spreads
_LIFT = 4.0  # the fall in log precision. A larger one would drown the prior in float32 rounding.
_STEADY = 0.05  # the relative scatter of a rate, below which the effects count as normal


class Nudges(NamedTuple):
    """Pairs of rows, moved up and down from the draws `parents`. `owners` flags their scale."""

    rows: Rows
    parents: Any
    owners: Any


def nudge(rows: Rows, picks: Any, gradients: Callable[[Any], Any]) -> tuple[Nudges, Any]:
    """Share every other draw among the scales that are picked. Also returns their `_rates`."""
    xp, place = library(rows.x), np.arange(len(rows.x) // 2 * 2)
    parents, used, spreads = place // 2 * 2, picks.sum(1) > 0, picks * rows.spread(rows.x)
    turn = (xp.cumsum(rows.real[::2])[place // 2] % xp.maximum(used.sum(), 1))[:, None]
    owners = ((turn == xp.cumsum(used) - 1) & used).astype(rows.x.dtype)
    signs = (_SIZE * (1 - 2 * (place % 2))).astype(rows.x.dtype)[:, None]
    x, before = rows.x[parents] + signs * dot(owners, spreads), rows.g[parents]
    changes = gradients(x) - before
    real = xp.repeat(xp.isfinite(changes).reshape(len(x) // 2, -1).all(1), 2) & rows.real[parents]
    changes, owners = xp.where(real[:, None], changes, 0), owners * real[:, None]
    units = (1 - picks.sum(0)) / rows.size(rows.g)
    rates, scatter = _rates(changes * units, owners)

    def linearised(_: Any) -> tuple[Any, Any, Any]:
        """The changes that a normal law of the same centre would give, where that fits better."""
        lift = dot(owners * xp.where(rates != 0, -_LIFT / rates, 0), spreads)
        found = gradients(xp.concatenate([x + lift, (rows.x[parents] + lift)[::2]]))
        wide = found[: len(x)] - xp.repeat(found[len(x) :], 2, 0)
        wide = xp.nan_to_num(wide, posinf=0, neginf=0)
        wide_rates, wide_scatter = _rates(wide * units, owners)
        better = (wide_scatter < scatter) & (wide_rates / rates > 1)
        # Back at the draws, and with the strength that the changes have there.
        wide *= xp.exp(dot(owners, xp.where(better, _LIFT * wide_rates / rates, 0)))[:, None]
        alike, sizes = (dot(owners.T, dot(xp.sign(wide) * y, units)) for y in (changes, wide))
        factors = dot(owners, xp.where(better, alike / sizes, 0))[:, None]
        chosen = xp.where(better, wide_rates, rates), xp.where(better, wide_scatter, scatter)
        return xp.where(factors > 0, factors * wide, changes), *chosen

    unsteady = (scatter > _STEADY * abs(rates)).any()
    changes, rates, scatter = when(unsteady, linearised, (changes, rates, scatter))
    # A term that grows at some draws and shrinks at others, as a correlation's does, is no scale's.
    rates *= scatter < abs(rates)
    return Nudges(Rows(x, (before + changes) * real[:, None], real), parents, owners), rates


def _rates(changes: Any, owners: Any) -> tuple[Any, Any]:
    """For each scale, the c for which its terms go as exp(c·h), and its scatter among the draws.

    With h in spreads, such terms change exp(c·δ) times as much for a move of +δ as for one of −δ.
    A coordinate that merely follows a scale acts linearly, and gets 0.
    """
    xp, owners = library(changes), owners[::2]
    sizes = xp.log((changes**2).sum(1) + xp.finfo(changes.dtype).tiny) / 2
    each, shares = (sizes[::2] - sizes[1::2]) / _SIZE, owners / xp.maximum(owners.sum(0), 1)
    rates = dot(each, shares)
    return rates, (shares * abs(each[:, None] - rates)).sum(0)
