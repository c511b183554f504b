"""Find the coordinates that set the widths of others.

The second difference of the gradient over a small random shift of ±1 width in every coordinate is,
in entry j, about ∑ᵢ ∂ⱼ log qᵢ, where qᵢ is the precision of coordinate i. So two gradients show for
all coordinates at once how much they change the volume of the rest, even if no chain has mixed.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.adapt.funnels.nudges import nudge
from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.core.dual import library, when

_PROBED_DRAWS, _SHIFT = 16, 0.3  # the shift is in widths
_RMS_OVER_SIZE = 1.89  # of a normal law
_LEAST_SWAY = 2.5  # a coordinate's own skewness seldom gives it so much
_LEAST_SHARE = 0.02  # of the largest sway
# In stiffness, which is 1 for an independent coordinate. A fit costs about the cube of its scales.
_WORTH_A_FIT, _WORTH_A_LARGE_FIT, _WORTH_ADDING = 1.0, 3.0, 0.5
_LEAST_STIFFNESS = 2.5  # a map can at best bring it down to 1, and a smaller gain repays none


class Scales(NamedTuple):
    """Rows that pick out the scales, their rates, and the nudges that showed those."""

    picks: Any
    rates: Any
    nudges: Any


def find_scales(rows: Rows, oracle: Oracle, most: int) -> Scales:
    """The coordinates of most sway, strongest first, if they act as scales when they are nudged."""
    xp, dim = library(rows.x), rows.x.shape[1]
    stiff = (rows.spread(rows.x) * rows.spread(rows.g)) ** 2 > _LEAST_STIFFNESS
    sways = when(stiff.any(), lambda _: _sways(rows, oracle), 0 * rows.x[0])
    best = xp.argsort(-sways)[:most]
    picked = sways[best] > xp.maximum(_LEAST_SWAY, _LEAST_SHARE * sways.max())
    picked &= (picked & stiff[best]).any()
    picks = ((best[:, None] == np.arange(dim)) & picked[:, None]).astype(rows.x.dtype)

    def test(_: Scales) -> Scales:
        nudges, found = nudge(rows, picks, oracle.gradients)
        # J effects give a sway of J·rate, and add J·rate²/2 to the stiffness.
        added = xp.where(picked, sways[best] * abs(found) / 2, 0)
        strongest = (added == added.max()) & (added > _WORTH_A_FIT)
        true = strongest | ((added > _WORTH_ADDING) & (added.max() > _WORTH_A_LARGE_FIT))
        return Scales(picks * true[:, None], xp.where(true, found, 0), nudges)

    idle = None if xp is np else nudge(rows, 0 * picks, xp.zeros_like)[0]
    return when(picked.any(), test, Scales(0 * picks, 0 * picks[:, 0], idle))


def _sways(rows: Rows, oracle: Oracle) -> Any:
    """By how much one spread of each coordinate changes the sum of all log precisions."""
    xp, dim = library(rows.x), rows.x.shape[1]
    wanted = (np.arange(_PROBED_DRAWS) + 0.5) / _PROBED_DRAWS * rows.count
    places = (xp.cumsum(rows.real) < wanted[:, None]).sum(1)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_PROBED_DRAWS, dim))
    x, shifts = rows.x[places], _SHIFT * signs / (rows.size(rows.g) * _RMS_OVER_SIZE)
    up, down = xp.split(oracle.gradients(xp.concatenate([x + shifts, x - shifts])), 2)
    bends = xp.nan_to_num(abs(up + down - 2 * rows.g[places]), posinf=0) / _SHIFT**2
    return xp.nan_to_num(xp.median(bends, 0) * rows.spread(rows.x))
