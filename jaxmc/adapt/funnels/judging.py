"""How much good a map does, on draws that it was not fitted to.

A funnel makes its scale stiff: the scale's gradient is far larger than its spread would suggest. So
a map is judged by how much it shrinks the scales' gradients.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxmc.adapt.funnels.centring import place_scales
from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.core.dual import dot, library
from jaxmc.mcmc.mechanics.coordinates import ROTATED, Coordinates

_COST = 0.5  # of any map, as the log of the gain that repays it
_BASIS_DOUBLES_COST_AT = 300  # dimensions, for a density of a few dozen operations in each
_NECK, _NECK_EXPONENT = 4.0, 10.0  # how far down a map is tried: in spreads, and at most in log φ


class Verdict(NamedTuple):
    merit: Any  # the log of the gain, less that of the cost
    stiffness: Any  # the most that the other coordinates still add to any scale's
    hope: Any  # the merit of a map with a basis, if it left none


def judge(coordinates: Coordinates, rows: Rows, oracle: Oracle) -> Verdict:
    xp, scales = library(rows.x), coordinates.hubs[: coordinates.num_scales]
    picks, used = xp.sign(scales), scales.sum(1) > 0

    def spreads(gradients: Any) -> Any:
        return rows.spread(dot(gradients, picks.T))

    z, image = coordinates.invert(rows.x)
    plain, mapped = spreads(rows.g), spreads(coordinates.pull_back(z, image, rows.g))
    # A metric can shear too, so the map gets no credit for what it does to first order.
    middle = rows.mean(z) * xp.sign(coordinates.hubs.sum(0))
    sheared = spreads(coordinates.pull_back(middle + 0 * z, coordinates.apply(middle), rows.g))
    gains = 2 * xp.log(xp.minimum(plain, sheared) / mapped)

    # A map that leaves a neck as stiff as it was, in logs, keeps half of its gain.
    rates = xp.diagonal(coordinates.exponents[1:])
    depths = xp.sign(rates) * xp.minimum(_NECK, _NECK_EXPONENT / abs(rates))
    places = xp.stack([0 * depths, depths])
    (_, slopes), (bulk, necks) = _slopes_at(places, coordinates, rows._replace(x=z), oracle)
    stiffness = (plain / scales.sum(1)) ** 2
    unmapped = xp.log1p(stiffness) + 2 * abs(rates * depths)
    gains -= xp.maximum(gains, _COST) * xp.log1p(necks) / unmapped / 2
    # Where the precision grows faster than the mass falls, the neck outweighs the bulk. The draws
    # cannot show that, since no chain gets down there without a map.
    gains += xp.fmax(rates * depths + xp.minimum(slopes * depths, 0) - xp.log1p(necks), 0)

    basis_cost = math.log1p(z.shape[1] / _BASIS_DOUBLES_COST_AT)
    cost = _COST + basis_cost * (coordinates.kind == ROTATED) - coordinates.relief
    return Verdict(
        merit=xp.where(used, gains, 0).sum() - cost,
        stiffness=xp.maximum(bulk, necks**0.5).max(),
        hope=xp.where(used, xp.log(stiffness), 0).sum() - _COST - basis_cost,
    )


def _slopes_at(places: Any, coordinates: Coordinates, latent: Rows, oracle: Oracle) -> Any:
    """The mean and variance of each scale's gradient, with that scale at each row of `places`.

    A chain seldom goes down a neck in warm-up, and there a small error in a mean is many widths.
    """
    xp, z, scales = library(places), latent.x, coordinates.hubs[: coordinates.num_scales]
    moved, own = place_scales(places, coordinates, latent)
    spans = xp.where(scales > 0, 1 / scales, 0)
    image = coordinates.apply(moved)
    found = oracle.gradients(image.vector.reshape(-1, z.shape[1])).reshape(moved.shape)
    slopes = xp.where(own, dot(coordinates.pull_back(moved, image, found), spans.T), 0)
    count = xp.maximum(own.sum(0), 1)
    means = slopes.sum(1) / count
    return means, xp.nan_to_num((own * (slopes - means[:, None]) ** 2).sum(1) / count, nan=np.inf)
