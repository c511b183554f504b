"""Rule out, from a few gradients, the kinds of map whose fit would be costly and in vain.

Each kind assumes something of how a scale changes the other gradients. A basis needs that change
to be linear in the other coordinates. Rescaling can also serve if each one's depends on it alone.
"""

import numpy as np

from jaxmc.adapt.funnels.rows import Oracle, Rows

_PROBED_DRAWS, _NUDGE = 8, 0.5  # the latter in spreads
_MIRRORED = 0.25  # a share of the coordinates, so small that some probe spares every shared mean
_CURVED, _COUPLED = 0.005, 0.02  # shares of the squared change, which are 0 if the assumption holds


def screen(rows: Rows, picks: np.ndarray, oracle: Oracle) -> tuple[bool, bool]:
    """Whether any scale might yield to rescaling, and whether any to a basis. NumPy only."""
    centre, others = rows.mean(rows.x), 1 - picks.sum(0)
    offsets = (rows.x[np.linspace(0, len(rows.x) - 1, _PROBED_DRAWS, dtype=int)] - centre) * others
    spared = np.random.default_rng(0).random(offsets.shape) > _MIRRORED
    points = centre + np.stack([offsets, -offsets, np.where(spared, offsets, -offsets)])
    nudges = _NUDGE * picks[picks.any(1), None, None] * rows.spread(rows.x)
    nudged = np.stack([points + nudges, points - nudges])
    up, down = oracle.gradients(nudged.reshape(-1, len(centre))).reshape(nudged.shape)
    there, opposite, partly = ((up - down) * others / rows.size(rows.g)).swapaxes(0, 1)

    odd, even = there - opposite, there + opposite
    curvature = ((even - even.mean(1, keepdims=True)) ** 2).sum(-1) / (odd**2).sum(-1)
    coupling = (((there - partly) * spared) ** 2).sum(-1) / ((odd * spared) ** 2).sum(-1)
    linear = not (np.median(curvature, 1) > _CURVED).all()
    return linear or not (coupling > _COUPLED).all(), linear
