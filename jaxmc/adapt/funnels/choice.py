"""After a window of warm-up: keep the coordinates in use, or replace them by a better map."""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.adapt.funnels.fitting import fit
from jaxmc.adapt.funnels.judging import judge
from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.adapt.funnels.scales import find_scales
from jaxmc.adapt.funnels.screening import screen
from jaxmc.core.dual import dot, iterate, library, when
from jaxmc.mcmc.mechanics.coordinates import RESCALED, ROTATED, UNCHANGED, Coordinates

_OLD, _NO_MORE = -1, -2  # what to try next, beside the kinds of map
FEWEST_ROWS, _MOST_ROWS = 32, 128  # the latter to fit to, and as many to judge by
_HELD_OUT = 3  # one row in so many
# Stiffness that a map leaves: so little needs nothing more, and so little shows an exact fit.
_SLACK, _EXACT = 1.0, 0.05
_STRAYED = 1.6  # spreads, from where a map was fitted
# Logs of gains. A new map must repay the tuning that is lost with the old, unless the chains have
# strayed from where that was fitted.
_WORTH_A_CHANGE, _WORTH_REACH = 0.4, 0.25
_CHEAP_TO_FIT, _SPENT_PER_DIMENSION = 100, 100  # dimensions; gradients, as for about three fits
_LARGEST_BASIS = 1200  # dimensions: its two matrices then take 23 MB


class _Choice(NamedTuple):
    coordinates: Coordinates
    merit: Any
    stiffness: Any
    is_new: Any


def choose(old: Coordinates, rows: Rows, oracle: Oracle, due: Any) -> tuple[Coordinates, Any]:
    """The next window's map, and whether it is new. One that serves is refitted only if `due`."""
    xp, dim, mapped = library(rows.x), rows.x.shape[1], old.kind != UNCHANGED
    held_out = np.arange(len(rows.x)) % _HELD_OUT == 1
    training, testing = (rows.sample(flags, _MOST_ROWS) for flags in (~held_out, held_out))
    scales = find_scales(training, oracle, old.num_scales)
    found, blank = scales.picks.any(), Coordinates.identity(rows.x)
    unknown_scale = dot(scales.picks.sum(0), 1 - xp.sign(old.hubs.sum(0))) > 0
    reach = rows.mean((dot(rows.x, old.hubs.T) - old.centres) ** 2)[: old.num_scales].max()
    strayed = reach > _STRAYED**2
    may_rotate = dim <= _LARGEST_BASIS if xp is np else blank.basis is not None
    if xp is np and found and not mapped and _is_costly_to_fit(dim, oracle):
        found, linear = screen(training, scales.picks, oracle)
        may_rotate &= linear

    def attempt(carry: tuple[Any, _Choice]) -> tuple[Any, _Choice]:
        """Try the old map or a new one of some kind, and name the next that is worth a try."""
        kind, best = carry
        is_new = kind != _OLD
        candidate = when(is_new, lambda _: fit(kind, blank, scales, training, oracle), old)
        merit, stiffness, hope = judge(candidate, testing, oracle)
        outgrown = strayed & found & (stiffness > _EXACT) & (merit > _WORTH_REACH)
        merit += ~is_new * xp.where(outgrown, -_WORTH_REACH, _WORTH_A_CHANGE)
        best = when(
            merit > best.merit, lambda _: _Choice(candidate, merit, stiffness, is_new), best
        )
        stiff = xp.fmin(xp.where(is_new, stiffness, np.inf), best.stiffness) > _SLACK
        refits = ~is_new & found & (best.is_new | outgrown | (due & (unknown_scale | stiff)))
        rotates = (kind == RESCALED) & may_rotate & stiff & (hope > best.merit)
        return xp.where(refits, RESCALED, xp.where(rotates, ROTATED, _NO_MORE)), best

    zero = xp.zeros((), rows.x.dtype)
    first = xp.where(mapped, _OLD, xp.where(found, RESCALED, _NO_MORE)).astype(np.int32)
    none = _Choice(blank, zero + _WORTH_A_CHANGE * ~mapped, zero + np.inf, mapped)
    best = iterate(lambda carry: carry[0] != _NO_MORE, attempt, (first, none))[1]
    return best.coordinates, best.is_new


def _is_costly_to_fit(dim: int, oracle: Oracle) -> bool:
    """Beside the run itself. Chains that struggle get every fit, since even a rough map may pay."""
    return dim > _CHEAP_TO_FIT and oracle.spent < _SPENT_PER_DIMENSION * dim
