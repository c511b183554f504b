"""Chains that have not reached the bulk: some still rise, and some are stuck in a minor mode.

The log mass of a chain's basin is about its log density plus the logs of its widths. A chain whose
basin has negligible mass takes over the state of another. If that is uncertain it stays where it
is, for R-hat to show.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.metric_fit import centred

NEGLIGIBLE = 7  # nats: a thousandth of the mass
FEW = 0.05  # of the chains. More are no stragglers, but a mode or a long tail.
DOZENS = 24  # of chains, whose median then shows where the bulk is
_FAR = 8  # mean or median deviations, which is more than five standard ones
_MARGIN_PER_DIMENSION = 5  # nats: correlations may hide a factor of 150 in each width
_PATIENCE = 10  # windows in which to catch up


def rise(logdensities: Array, count: Array, dim: int) -> Array:
    """Each chain's gain in log density between the halves of a window, in units of its noise."""
    row = np.arange(logdensities.shape[1], dtype=np.int32)
    early = 2 * row + 1 < count
    gain = _mean(logdensities, ~early & (row < count)) - _mean(logdensities, early)
    return jnp.where(jnp.isnan(gain), 0, gain) / noise_of_logdensity(dim)


def noise_of_logdensity(dim: int) -> float:
    """About how much a log density varies in equilibrium."""
    return math.sqrt(dim / 2) + 1


def weigh(history: Any, count: Array, drawn: Array) -> tuple[Array, Array]:
    """The log mass around each chain, or −inf, and whether it is negligible beside the largest.

    Widths along the axes miss the volume that correlations add, so the margin grows with the
    dimension. Rows that were `drawn`, unlike probes, bound the error: a width lies between the
    marginal one and the conditional one.
    """
    rows = jnp.stack([history.points.vector, history.points.gradient])
    (marginal, steepness), dim = jnp.log(centred(rows[:, :, None], count)[1]), rows.shape[-1]
    volume, error = (marginal - steepness).sum(1) / 2, abs(marginal + steepness).sum(1) / 2
    mass = _mean(history.logdensity, jnp.arange(rows.shape[2]) < count) + volume
    known = jnp.isfinite(mass)
    mass = jnp.where(known, mass, -jnp.inf)
    bound = jnp.where(drawn, dim + error + error[mass.argmax()], jnp.inf)  # a nat of noise in each
    margin = NEGLIGIBLE + jnp.fmin(bound, _MARGIN_PER_DIMENSION * dim)
    return mass, known & (mass < mass.max() - margin)


def is_far_behind(mass: Array, dim: int) -> Array:
    """Whether a chain has far less mass than most. All would wait for it at each window's end."""
    return mass < jnp.sort(mass)[len(mass) // 2] - NEGLIGIBLE - dim


def find_donors(lagging: Array, unfit: Array) -> Array:
    """For each chain, the chain whose state it takes: itself unless it is `lagging`.

    The others serve in turn, which keeps the shares of the modes. The `unfit` ones serve last.
    """
    donors = jnp.argsort(lagging * 2 + unfit)
    turns = (jnp.cumsum(lagging) - 1) % jnp.sum(~lagging)
    return jnp.where(lagging, donors[turns], jnp.arange(len(lagging)))


def among_many(
    history: Any, count: Array, mass: Array, stuck: Array, earlier: Array, resting: Array
) -> tuple[Array, Array, Array]:
    """Which chains lag, which are unfit to be donors, and which of the former leave a mode.

    Hundreds of chains show by their own scatter which of them lag, beside those that are `stuck` in
    a negligible mode. `earlier` is where each was some time ago. Until most are `resting`, we give
    up only on the lowest third of those that rise too slowly, since any may be bound for a better
    mode.
    """
    values, dim, known = history.logdensity, earlier.shape[1], mass > -jnp.inf
    excess = jnp.where(known, mass, jnp.nan)
    excess -= jnp.nanmedian(excess)
    noise = _FAR * jnp.nanmedian(abs(excess))
    # In many dimensions the mass is too noisy to show a plateau, but the distance does.
    stranded = _is_apart(earlier, history.points, count) & (excess < -NEGLIGIBLE)
    behind = stuck | stranded | (excess < -NEGLIGIBLE - noise)

    last = values[:, count - 1]
    hope = _PATIENCE * abs(last - values[:, 0]) + NEGLIGIBLE + _MARGIN_PER_DIMENSION * dim
    low, high = jnp.quantile(last, jnp.array([1 / 3, 2 / 3], last.dtype))
    # A chain in a wide mode lies far below one in a narrow mode, and may yet have more mass.
    hopeless = (last + hope < last.max()) & (last < low) & (mass + hope < mass.max())

    lagging = jnp.where(resting & known, behind, hopeless)
    left = lagging & resting & (abs(rise(values, count, dim)) < 1)
    left &= (jnp.mean(left) > FEW) | (stranded & (excess > -noise / 2))
    return lagging, ~resting & (last < high), left


def _is_apart(earlier: Array, points: Any, count: Array) -> Array:
    """Whether a chain is among a few that were far from all others, and still are, and whether it
    lacks the steady pull towards them that it would feel in a tail."""
    now = points.vector[:, count - 1]
    earlier, now = earlier - now.mean(0), now - now.mean(0)
    distances = jnp.fmax(jnp.minimum(abs(earlier), abs(now)) / abs(now).mean(0), 0)
    far, axis = jnp.any(distances > _FAR, 1), distances.argmax(1)[:, None, None]
    pulls = jnp.take_along_axis(-points.gradient * jnp.sign(now)[:, None], axis, 2)[..., 0]
    in_tail = jnp.all(pulls > 0, 1, where=jnp.arange(pulls.shape[1]) < count)
    return far & (jnp.mean(far) < FEW) & ~in_tail


def _mean(rows: Array, wanted: Any) -> Array:
    return jnp.where(wanted, rows, 0).sum(1) / wanted.sum().astype(rows.dtype)
