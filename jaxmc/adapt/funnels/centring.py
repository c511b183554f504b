"""Make a map exact in its necks, where a small error in a mean is many widths.

A regression leaves such an error unless the effects are normal and independent. So we go down each
neck, and take Newton steps on the mean gradient of pairs of points on opposite sides of the map's
mean. Under any symmetric law that is zero at the true mean, with no noise.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.core.dual import dot, iterate, library, put
from jaxmc.mcmc.mechanics.coordinates import Coordinates

_DEPTH = 13.0  # in log φ, where a width is about a thousandth of its usual size
_NUM_PAIRS, _MOST_TRIALS = 64, 8
_SLIGHT = 0.1  # as a share of a precision, so little that noise in the regression may explain it
_MEANS = np.s_[1:, 0]  # the shifts that are all that is left of a mean, far down a neck


class _Search(NamedTuple):
    """Each scale keeps its best shifts, and stops once a step makes them worse."""

    best: Any
    errors: Any
    trial: Any
    curvatures: Any  # in each neck, relative to what the map expects
    left: Any


def recentre(coordinates: Coordinates, rows: Rows, oracle: Oracle) -> Coordinates:
    xp, rows = library(rows.x), Rows(*(part[:_NUM_PAIRS] for part in rows))
    rates, weights = xp.diagonal(coordinates.exponents[1:]), coordinates.precisions[1:]
    latent = rows._replace(x=coordinates.invert(rows.x)[0])
    z, own = place_scales(xp.where(rates != 0, _DEPTH / rates, 0), coordinates, latent)
    pairs = xp.stack([z, z * (2 * xp.sign(coordinates.hubs.sum(0)) - 1)])
    (powers, places, _), narrowing = coordinates.terms(z), coordinates.apply(z).widths
    shares = dot(own * powers[:, 1:, 0], weights) * narrowing**2  # of each neck, in the precision
    spread = latent.spread(latent.x)
    widths = narrowing * spread
    # For each scale, the matrix that regresses a column on the locations, in that scale's rows.
    design = own.T[..., None] * places
    ridge = np.eye(places.shape[1], dtype=z.dtype) * xp.finfo(z.dtype).eps ** 0.5
    regress = xp.linalg.solve(dot(design.mT, design) + ridge, design.mT)

    def with_means(means: Any) -> Coordinates:
        return coordinates.replace(shifts=put(coordinates.shifts.copy(), _MEANS, means))

    def newton(search: _Search) -> _Search:
        points = with_means(search.trial).apply(pairs).vector
        found = oracle.gradients(points.reshape(-1, z.shape[1])).reshape(pairs.shape)
        pulls = coordinates.along_modes(found) * widths * shares
        up, down = xp.nan_to_num(pulls, posinf=0, neginf=0)
        errors = dot(own.T, abs(up + down).sum(1))
        curvatures = xp.sqrt(dot(own.T, (down - up) ** 2) / dot(own.T, (2 * z / spread) ** 2))
        steps = dot(regress, (up + down) / 2 * widths) / xp.fmax(curvatures, 1)[:, None]
        far = abs(dot(design, steps) / widths).max((1, 2), keepdims=True) > 1
        better = (errors < search.errors)[:, None, None]
        best = xp.where(better, search.trial, search.best)
        trial = xp.where(better & far, best + steps * weights[:, None], best)
        left = (better & far).any() * (search.left - 1)
        return _Search(best, xp.fmin(errors, search.errors), trial, curvatures, left)

    first = coordinates.shifts[_MEANS]
    search = _Search(first, xp.full_like(rates, np.inf), first, weights, _MOST_TRIALS)
    search = iterate(lambda search: search.left > 0, newton, search)
    # A coordinate that hardly narrows in a neck is no effect of that scale, and would block it.
    inert = (weights < _SLIGHT) & (search.curvatures < _SLIGHT)
    return _without(with_means(search.best), inert)


def _without(coordinates: Coordinates, terms: Any) -> Coordinates:
    """With the flagged terms of each coordinate held at their values for the scales' centres."""
    xp = library(terms)

    def moved(array: Any, flags: Any) -> Any:
        constant = array[:1] + (array[1:] * flags).sum(0)
        return xp.concatenate([constant, array[1:] * ~flags])

    return coordinates.replace(
        precisions=moved(coordinates.precisions, terms),
        shifts=moved(coordinates.shifts, terms[:, None, None]),
    )


def place_scales(places: Any, coordinates: Coordinates, latent: Rows) -> tuple[Any, Any]:
    """Rows in each of which one scale is put at its place, and flags for which. They take turns."""
    xp, z, scales = library(places), latent.x, coordinates.hubs[: coordinates.num_scales]
    used, spans = scales.sum(1) > 0, xp.where(scales > 0, 1 / scales, 0)
    turns = xp.cumsum(latent.real)[:, None] % xp.maximum(used.sum(), 1)
    own = (turns == xp.cumsum(used) - 1) & latent.real[:, None] & used
    now = dot(z, scales.T) - coordinates.centres[: len(scales)]
    return z + dot(own * (places[..., None, :] - now), spans), own
