"""Chains that have not reached the bulk: some still climb, and some are stuck in a minor mode."""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxmc.adapt.metric_fit import centred
from jaxmc.core.dual import library, nanmedian

_NEGLIGIBLE = 7  # nats: a thousandth of the mass
_PATIENCE, _LOWEST = 10, 1 / 3  # windows in which to catch up, and a share of the chains
FEW = 0.05  # of the chains. More are no stragglers, but a mode or a long tail.
_DOZENS = 24  # chains, whose median then shows where the bulk is
_FAR = 8  # mean deviations, or more than six standard ones
_SCATTERS = 8  # median deviations, or more than five standard ones
_MARGIN_PER_DIMENSION = 5  # nats: correlations may hide a factor of 150 in each width


def rise(logdensities: Array, count: Array, dim: int) -> Array:
    """Each chain's gain in log density between the halves of a window, in units of its noise.

    In equilibrium a log density varies by about √(d/2).
    """
    xp, row = library(logdensities), np.arange(logdensities.shape[1])
    early, late = row < count // 2, (row >= count // 2) & (row < count)
    gain = _mean(logdensities, late) - _mean(logdensities, early)
    return xp.nan_to_num(gain) / (math.sqrt(dim / 2) + 1)


def find_donors(
    draws: Array, gradients: Array, logdensities: Array, count: Array, at_rest: Array, drawn: Array
) -> Array:
    """For each chain, the chain whose state it should take: itself, or the one with most mass.

    A basin's log mass is about its log density plus the logs of its widths. Widths along the axes
    miss the volume that correlations add, so the margin grows with the dimension. Rows that were
    `drawn`, unlike probes, bound the error: a width lies between the marginal and the conditional
    one. A doubt leaves the chain where it is, for R-hat to show. But dozens of chains, which would
    all wait at the end of a window, give up on those that lie far below most of them.
    """
    xp = library(draws)
    mass, negligible = _weigh(draws, gradients, logdensities, count, drawn)
    leaves = negligible & at_rest
    if len(mass) >= _DOZENS:
        leaves |= ~at_rest & (mass < nanmedian(mass) - _NEGLIGIBLE - draws.shape[-1])
    return xp.where(leaves, _highest(mass), xp.arange(len(mass)))


def find_places(
    history: tuple[Array, Array, Array], then: Array, now: Array, count: Array, resting: Array
) -> tuple[Array, Array]:
    """As `find_donors`, among so many chains that their own scatter shows who lags behind.

    `history` holds the draws, gradients and log densities, and `then` is where each chain was some
    time before `now`. Until most are `resting`, we give up only on the lowest of those who climb
    too slowly, since any may be bound for a better mode. They take the others' states in turn,
    which keeps the shares of the modes. The flags say which seem to have left a mode.
    """
    xp = library(now)
    (mass, negligible), levels, dim = _weigh(*history, count, True), history[2], now.shape[1]
    excess = mass - nanmedian(mass)
    noise = _SCATTERS * nanmedian(abs(excess))
    still = abs(rise(levels, count, dim)) < 1
    # In many dimensions the mass is too noisy to show a plateau, but the distance does.
    far, in_tail = _find_outliers(then, now, history[1], count)
    stranded = far & ~in_tail & (excess < -_NEGLIGIBLE)
    behind = (excess < -_NEGLIGIBLE - noise) | (negligible & still) | stranded

    last, gain = levels[:, -1], abs(levels[:, -1] - levels[:, 0])
    hope = _PATIENCE * gain + _NEGLIGIBLE + _MARGIN_PER_DIMENSION * dim
    low, high = xp.quantile(last, xp.array([_LOWEST, 1 - _LOWEST], last.dtype))
    # A chain in a wide mode lies far below one in a narrow mode, and may yet have more mass.
    wide = mass + hope >= mass[_highest(mass)]
    hopeless = (last + hope < xp.max(last)) & (last < low) & ~wide

    lags = xp.where(resting & ~xp.isnan(mass), behind, hopeless)
    donors = xp.argsort(xp.where(lags, 2, ~resting & (last < high)), stable=True)
    turns = (xp.cumsum(lags) - 1) % xp.sum(~lags)
    left = lags & resting & still
    left &= (xp.mean(left) > FEW) | (stranded & (excess > -noise / 2))
    return xp.where(lags, donors[turns], xp.arange(len(mass))), left


def _find_outliers(then: Array, now: Array, gradients: Array, count: Array) -> tuple[Array, Array]:
    """Whether a chain is among a few that were far from all others, and still are; and whether it
    feels a steady pull towards them, as it would not in a mode of its own."""
    xp = library(now)
    then, now = (x - xp.mean(now, 0) for x in (then, now))
    distances = xp.minimum(abs(then), abs(now)) / xp.mean(abs(now), 0)
    far, axis = xp.any(distances > _FAR, 1), _highest(distances)
    pulls = xp.take_along_axis(-gradients * xp.sign(now)[:, None], axis[:, None, None], 2)[..., 0]
    pulls = xp.where(xp.arange(pulls.shape[1]) < count, pulls, pulls[:, :1])
    return far & (xp.mean(far) < FEW), pulls.min(1) > 0


def _weigh(
    draws: Array, gradients: Array, logdensities: Array, count: Array, drawn: Array | bool
) -> tuple[Array, Array]:
    """The log mass around each chain, or NaN, and whether it is negligible beside the largest."""
    xp, dim = library(draws), draws.shape[-1]
    marginal, steepness = (xp.log(centred(rows[:, None], count)[1]) for rows in (draws, gradients))
    volume, error = (marginal - steepness).sum(1) / 2, abs(marginal + steepness).sum(1) / 2
    mass = _mean(logdensities, np.arange(logdensities.shape[1]) < count) + volume
    mass = xp.where(xp.isfinite(mass), mass, np.nan)
    best = _highest(mass)
    bound = xp.where(drawn, dim + error + error[best], np.inf)  # with a nat of noise in each
    margin = _NEGLIGIBLE + xp.fmin(bound, _MARGIN_PER_DIMENSION * dim)
    return mass, mass < mass[best] - margin


def _mean(rows: Array, wanted: Any) -> Array:
    return library(rows).where(wanted, rows, 0).sum(1) / wanted.sum().astype(rows.dtype)


def _highest(values: Array) -> Array:
    """`nanargmax` along the last axis, which in NumPy would raise if all were NaN."""
    return library(values).fmax(values, -np.inf).argmax(-1)
