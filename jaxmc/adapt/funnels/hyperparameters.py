"""The parts that coordinates play, from the curvature at a typical draw.

A scale sets the precisions of several others, its effects. A local scale sets that of one. A
location is coupled to many effects, as their mean is, or a coefficient that shares their data.

Slopes are those of a log precision. `slopes` and `skew` are for a change of one width in their
source, and `influences` and `own` are the same two for one standard deviation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.adapt.funnels.draws import Draws, Rows, finite
from jaxmc.adapt.funnels.probes import LEAST_CURVATURE, Curvature
from jaxmc.core.products import matmul

_FELT = 0.2  # a change in a log precision that is worth removing, or a sum of their squares
_CLEAR = 20  # how much faster than a coordinate's own value a source must change its precision
_COUPLED = 1e-3  # a partial correlation that is too large to come from rounding


class Roles(NamedTuple):
    """Rows that pick out the scales and the locations, the weightiest first. Spare rows are 0.

    Attributes:
        rates: For each scale, the greatest change of a log precision over its standard deviation.
            That may be its own.
        exponents: A first guess at those of a `Bijection`'s first term.
        partners: As in `Bijection`.
        is_local: Whether a coordinate is a local scale.
        is_coupled: Whether any two of the other coordinates are.
    """

    scales: Array
    rates: Array
    exponents: Array
    locations: Array
    partners: Array
    is_local: Array
    is_coupled: Array


def find_roles(draws: Draws, curvature: Curvature, most_scales: int, most_locations: int) -> Roles:
    (sources, slopes), skew = curvature.influences, curvature.skew
    # A scale changes its own precision as fast as that of its effects, and they are nearly normal.
    slopes = jnp.clip(slopes, -2 * skew[sources], 2 * skew[sources])
    stretch, rounding = finite(draws.spread / draws.width), 10 * jnp.finfo(skew.dtype).eps ** 0.5
    influences, own = Rows(sources, slopes * stretch[sources]), skew * stretch

    partners, has_local = _pair(Rows(sources, slopes), skew, own, rounding)
    alone = partners == np.arange(len(partners), dtype=np.uint32)
    is_local = ~alone & ~has_local
    # The scale of a normal likelihood changes little, but would spoil the fit if it moved freely.
    votes = jnp.where(skew < rounding, 1, -1) * (own < 1)
    votes = (abs(slopes) > skew[sources] / 5 + rounding) * votes[:, None]
    has_effects = influences.sum_by_column(votes) > 1

    def pick(carry: Any, _: None) -> Any:
        """Forward selection. `felt` is a log precision's steepest slope in the scales so far."""
        residuals, free, felt = carry
        weights = _weigh(residuals, influences, free / (1 + own**4)) * free * alone
        # One that looks like an effect needs more evidence. A slight one may still have a neck.
        is_strong = weights > jnp.where(felt > own, 2.5, 1) * _FELT
        is_slight = has_effects | ((felt < _FELT) & (own > jnp.maximum(felt, _FELT / 2)))
        weights *= jnp.where(is_strong, 1, 1e-3 * jnp.minimum(own, 1) ** 2 * is_slight)
        (scale,) = _largest(weights, 1)
        slopes, values = jnp.sum(influences.values * scale[sources], 1), matmul(residuals, scale)
        residuals -= values[:, None] * finite(matmul(values, residuals) / jnp.sum(values**2))
        rate = jnp.sign(slopes.sum()) * jnp.maximum(abs(slopes).max(), matmul(own, scale))
        following = residuals, free & (scale == 0), jnp.maximum(felt, abs(slopes))
        return following, (scale, rate, abs(slopes))

    first = draws.standardised, ~is_local, jnp.zeros_like(own)
    (_, free, felt), (scales, rates, steepness) = lax.scan(pick, first, length=most_scales)
    is_effect = free & (has_local | (felt > own + _COUPLED) | (felt > _FELT))
    squares = _squared_correlations(curvature)
    pulls = _pulls(squares, is_effect, free, felt) * stretch**2 * alone
    locations = _largest(pulls, most_locations)
    free &= ~locations.any(0)
    is_coupled = jnp.sum(squares.values * free[:, None] * free[squares.columns]) > _FELT
    exponents = rates[:, None] * ((steepness == felt) & (felt > abs(rates)[:, None] / 20))
    # A local scale is most often the log of a standard deviation.
    local = jnp.sign(jnp.sum(slopes * (sources == partners[:, None]), 1)) * has_local
    exponents = jnp.vstack([exponents, local * jnp.minimum(2, 4 / draws.spread[partners])])
    return Roles(scales, rates, exponents, locations, jnp.int32(partners), is_local, is_coupled)


def _weigh(draws: Array, influences: Rows, counts: Array) -> Array:
    """Each coordinate's shares in the variances of the others' log precisions, but for the largest.

    Slopes alone would mislead, since their terms cancel along a ridge.
    """
    terms = influences.values * draws[:, influences.columns]
    shares = jnp.mean(terms * terms.sum(-1, keepdims=True), 0)
    shares = jnp.clip(shares, 0, jnp.minimum(jnp.mean(terms**2, 0), 4)) * counts[:, None]
    largest = jnp.zeros_like(counts).at[influences.columns].max(shares)
    return influences.sum_by_column(shares) - largest


def _pair(influences: Rows, skew: Array, own: Array, rounding: float) -> tuple[Array, Array]:
    """Partners, and who has a local scale: a source that is far less normal, and sets no other."""
    sources, index = influences.columns, np.arange(len(skew), dtype=np.uint32)
    slopes, of_source, of_row = abs(influences.values), skew[sources], skew[:, None]
    is_clear = slopes > _CLEAR * of_row + rounding**2
    is_sure = is_clear & (of_row < rounding / 30) & ((skew > _FELT / 4) | (own > 1))[sources]
    # Scales can look normal at one draw, and those that share some data change each other.
    may_be_effect = (influences.sum_by_column(jnp.int32(is_sure)) == 0)[:, None]
    is_wilder = own[sources] > jnp.maximum(4 * own[:, None], 1.5 * _FELT)
    values = slopes * (may_be_effect & (is_sure | (is_clear & is_wilder)))
    votes = (may_be_effect & (slopes > of_source / 5)) * jnp.sign(slopes - of_row)
    is_shared = influences.sum_by_column(votes) > 2
    values *= (values > 0.9 * influences.sum_by_column(values)[sources]) & ~is_shared[sources]
    source, has_local = Rows.largest(sources, 1, values).values[:, 0], values.any(1)
    has_local &= ~has_local[source]
    partners = jnp.where(has_local, source, index)
    return partners.at[jnp.where(has_local, source, len(index))].set(index, mode="drop"), has_local


def _squared_correlations(curvature: Curvature) -> Rows:
    (columns, values), diagonal = curvature.couplings, curvature.diagonal.clip(LEAST_CURVATURE)
    return Rows(columns, values**2 / (diagonal[:, None] * diagonal[columns]))


def _pulls(couplings: Rows, is_effect: Array, free: Array, felt: Array) -> Array:
    """The sum of each coordinate's squared partial correlations with effects, unless it is one."""
    squares = couplings.values * (is_effect[:, None] & free[couplings.columns])
    links, count = (squares > _COUPLED**2).astype(squares.dtype), is_effect.sum()
    degree = couplings.sum_by_column(links)
    # The precision of the effects' mean moves with theirs, but it has far more links than they do.
    is_mean = (degree * count > 2 * links.sum()) & (degree**2 > count)
    # Where all are linked, the strongest effects have that many too.
    is_mean &= (2 * links.sum() < count * links.shape[1]) | (2 * count * felt < felt @ is_effect)
    return couplings.sum_by_column(squares) * (is_mean | ~is_effect) * (degree > 2)


def _largest(values: Array, count: int) -> Array:
    """Rows that pick out so many of the largest positive values."""
    top, places = lax.top_k(finite(values), count)
    picked = places[:, None] == np.arange(len(values), dtype=np.int32)
    return (picked & (top > 0)[:, None]).astype(values.dtype)
