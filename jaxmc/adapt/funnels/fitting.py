"""A whole map of one kind, for scales that have been found."""

from typing import Any

import jax
import numpy as np

from jaxmc.adapt.funnels import modes, regression
from jaxmc.adapt.funnels.centring import recentre
from jaxmc.adapt.funnels.locations import find_locations
from jaxmc.adapt.funnels.rows import Oracle, Rows
from jaxmc.adapt.funnels.scales import Scales
from jaxmc.core.dual import library, when
from jaxmc.mcmc.mechanics.coordinates import RESCALED, ROTATED, Coordinates


def fit(kind: Any, blank: Coordinates, scales: Scales, rows: Rows, oracle: Oracle) -> Coordinates:
    """A map with the room for hubs that `blank` has."""
    frame, (_, rates, nudges) = _frame(kind, blank, scales, rows, oracle), scales
    in_numpy, roomy = library(rows.x) is np, frame
    if in_numpy:  # spare hubs would only cost time
        used = frame.hubs.any(1)
        wanted = used[: frame.num_scales]
        rates, nudges = rates[wanted], nudges._replace(owners=nudges.owners[:, wanted])
        frame = frame.replace(
            hubs=frame.hubs[used],
            centres=frame.centres[used],
            exponents=frame.exponents[: len(rates) + 1, : len(rates)],
        )
    found = recentre(regression.fit(frame, rates, rows, nudges), rows, oracle)
    return _padded(found, roomy) if in_numpy else found


def _frame(
    kind: Any, blank: Coordinates, scales: Scales, rows: Rows, oracle: Oracle
) -> Coordinates:
    """A map with its hubs and basis, and no more."""
    xp, centre, spread = library(rows.x), rows.mean(rows.x), rows.spread(rows.x)
    locations = find_locations(rows, *scales, len(blank.hubs) - blank.num_scales)
    picks = xp.concatenate([scales.picks, locations * (kind == RESCALED)])
    frame = blank.replace(
        kind=xp.int32(kind),
        hubs=xp.where(picks > 0, 1 / spread, 0),
        centres=xp.where(picks > 0, centre / spread, 0).sum(1),
        origin=centre * (1 - picks.sum(0)),
    )

    def rotate(frame: Coordinates) -> Coordinates:
        basis, inverse, relief = modes.find_modes(oracle, rows, scales.picks, scales.rates)
        return frame.replace(basis=basis, inverse_basis=inverse, relief=relief)

    return (
        frame if blank.undecided and blank.basis is None else when(kind == ROTATED, rotate, frame)
    )


def _padded(found: Coordinates, like: Coordinates) -> Coordinates:
    """With the spare rows that were left out."""
    spare = [found.num_scales] * (like.num_scales - found.num_scales)
    found = found.replace(
        hubs=np.insert(found.hubs, spare, 0, 0), centres=np.insert(found.centres, spare, 0)
    )

    def pad(leaf: Any, full: Any) -> Any:
        if np.shape(leaf) == full.shape:
            return leaf
        result = np.zeros_like(full)
        result[tuple(map(slice, leaf.shape))] = leaf
        return result

    return jax.tree.map(pad, found, like)
