"""Fit one scale's term of a `Bijection`, by following its neck down for as long as it holds mass.

A depth is log φ, which is 0 at the mean of the draws. In each round we evaluate pairs of points on
opposite sides of a centre, at three depths. Half the difference of a pair's gradients gives each
effect's precision, and half their sum a Newton step for its mean. That is a step of mean-field
variational inference given the hyperparameters. It is exact at once for normal effects, and
converges for others, since all effects of one scale shrink alike. The rounds are:

1. Far up, where every effect lies near its centre, to find those that have heavy tails.
2. At depth 0, to find those that are correlated with others.
3. Far up again, where little is left but the term that no scale moves, to fit that.
4. From depth 0 down. Deep in a neck a small error in a mean is many widths, so each round starts
   from the fit of the one before.

In here, coordinates are those of the map's modes, in units of their widths.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.adapt.funnels.draws import BATCH, Draws, finite
from jaxmc.adapt.stragglers import NEGLIGIBLE
from jaxmc.core.products import matmul
from jaxmc.core.pytree import select
from jaxmc.mcmc.mechanics.bijection import Bijection

_WIDE, _USUAL, _CONSTANT, _DESCENDING = range(4)  # the rounds
# At the deepest a width is 1/400 of the usual, which float32 can still resolve.
_HIGHEST, _DEEPEST, _LONGEST_STEP = -3.0, 12.0, 2.0
_SLIGHT = 0.1  # a share of a precision so small that noise may explain it


class Descent(NamedTuple):
    """How far a fit has come.

    Attributes:
        log_mass: The log of the scale's marginal density at the depth, relative to depth 0.
        excess: The most by which the log of a precision has grown more than that has fallen. If
            it is positive the neck is harder to sample than the bulk, which draws cannot show.
    """

    round: Any
    depth: Array
    log_mass: Array
    excess: Array

    @property
    def is_over(self) -> Array:
        stalled = self.round > 2 * (_DESCENDING + 1) + 1.5 * self.depth
        return stalled | (self.depth > _DEEPEST) | ~(self.log_mass > -NEGLIGIBLE)


class Design(NamedTuple):
    """The points of a round, and what the map predicts there, by (depth, draw, coordinate)."""

    depth: Array  # the middle one
    step: Array  # from one depth to the next
    heights: Array  # the scale's standardised values
    locations: Array
    coefficients: Array  # of the term's own mean, by (power, location, coordinate)
    precision: Array
    mean: Array
    centre: Array  # of the pairs: the term's own mean if it has one, and else `mean`
    normals: Array
    points: Array


def design(
    bijection: Bijection, draws: Draws, k: Array, descent: Descent, affected: Array
) -> Design:
    """The next round for scale k, which has `affected` some coordinates in an earlier test."""
    rate, weight = bijection.exponents[k + 1, k], bijection.precisions[k + 1]
    # The steps are one standard deviation at first, and then grow.
    step = jnp.minimum(jnp.maximum(abs(rate), descent.depth), _LONGEST_STEP)
    depth = jnp.where(
        (descent.round == _WIDE) | (descent.round == _CONSTANT), _HIGHEST, descent.depth
    )
    heights = (depth + step * jnp.array([-1, 0, 1], rate.dtype)) / rate
    picks, widths = jnp.sign(bijection.hyperparameters), _widths(bijection, draws)
    placed = (draws.mean + heights[:, None, None] * draws.spread) * picks[k]
    # Near the mean, so that no far value of another hyperparameter dominates a regression.
    others = draws.mean + (draws.x[::6] - draws.mean) / 2
    vectors = others * (picks.sum(0) - picks[k]) + placed

    mean, precision = jax.vmap(jax.vmap(bijection.conditional))(vectors)
    mean, locations = mean / widths, jax.vmap(bijection.terms)(vectors[0])[1]
    coefficients = finite(bijection.shifts[k + 1] / weight / widths)
    own = matmul(locations, coefficients)
    own = own[0] + own[1] / jnp.exp(rate * heights / 2)[:, None, None]
    centre = jnp.where(weight > 0, own * (descent.round != _CONSTANT), mean)

    moved = jnp.where(descent.round < _CONSTANT, affected | bijection.rotated, weight > 0)
    # A law with a kink shows its curvature only to pairs that lie on both sides of that.
    reach = jnp.where(descent.round == _WIDE, math.exp(-_HIGHEST / 2), 1)
    normals = draws.normals[: BATCH // 6] * (1 - picks.sum(0)) * moved * reach
    shifts = normals * lax.rsqrt(precision)
    modes = vectors + (centre + jnp.stack([shifts, -shifts])) * widths
    points = jax.vmap(bijection.from_modes)(modes.reshape(BATCH, -1))
    return Design(
        depth, step, heights, locations, coefficients, precision, mean, centre, normals, points
    )


def descend(
    bijection: Bijection, draws: Draws, k: Array, descent: Descent, at: Design, found: Any
) -> tuple[Bijection, Descent]:
    """Refit term k from the log densities and the gradients that were `found` at the points."""
    widths, z, old = _widths(bijection, draws), at.normals, bijection.precisions[k + 1]
    up, down = (jax.vmap(bijection.along_modes)(found[1]) * widths).reshape(2, *at.mean.shape)
    descending = descent.round >= _DESCENDING

    # Each precision is w·φ, and a rest that is the same at all depths.
    products, size = (down - up) / 2 * jnp.sqrt(at.precision), jnp.sum(z**2, 0)
    measured = finite(jnp.sum(products * z, 1) / size)
    growth = measured[2] - measured[0]
    own = growth * jnp.exp(jnp.maximum(-at.depth, 0)) / -jnp.expm1(-2 * at.step)
    share = finite(own / jnp.maximum(abs(measured[2]), own))
    # An effect's gradient answers mostly to its own shift, and not to those of others.
    is_clear = growth**2 * size > jnp.sum((products[2] - products[0]) ** 2, 0) / 2
    is_effect = (share > _SLIGHT) & (is_clear | descending)
    pooled = jnp.sum(finite(measured * is_effect * share**3 / own), 1)
    error = finite(jnp.log((pooled[2] - pooled[1]) / (pooled[1] - pooled[0])) / at.step - 1)
    rate = bijection.exponents[k + 1, k] * jnp.clip(1 + descending * error, 0.5, 2)
    roots = jnp.exp(rate * at.heights / 2)  # √φ
    weight = growth / (roots[2] ** 2 - roots[0] ** 2)

    # Beyond what the map predicts, the gradient at the centre is w·φ times the centre's error, and
    # again a rest. That is a quadratic in √φ.
    pulls = (up + down) / 2 - at.precision * (at.mean - at.centre)
    slopes = (pulls[1:] - pulls[:-1]) / (roots[1:] - roots[:-1])[:, None, None]
    square = (slopes[1] - slopes[0]) / (roots[2] - roots[0])
    linear = slopes[0] - square * (roots[0] + roots[1])
    # A heavy tail pulls with little curvature, so a Newton step would overshoot. This bound on the
    # precision keeps the step to about one width.
    least = jnp.mean((square * roots[1] + linear) ** 2, 0) * (old > 0) * descending
    is_effect |= least * roots[1] ** 2 > _SLIGHT * at.precision[1].mean(0)
    weight = jnp.maximum(weight, least)
    fits = _regress(at.locations, jnp.stack([square, linear, at.mean[1]]))
    centre = jnp.where(old > 0, at.coefficients, fits[2] * jnp.eye(2, 1, dtype=z.dtype)[..., None])
    term = weight, (weight * centre + fits[:2]) * widths
    # A test that failed says nothing against an effect that an earlier one found.
    term = select(
        is_effect, term, jax.tree.map(lambda x: x * ~descending, (old, bijection.shifts[k + 1]))
    )
    refitted = bijection.replace(
        exponents=bijection.exponents.at[k + 1, k].set(rate),
        precisions=bijection.precisions.at[k + 1].set(finite(term[0])),
        shifts=bijection.shifts.at[k + 1].set(finite(term[1])),
    )

    # The constant term takes up what the map misses about the mean of the draws. Its own mean is
    # kept within three of its widths, since all else fades away where the scale is wide.
    constant = bijection.precisions[0] + (old > 0) * (measured[1] - at.precision[1].mean(0))
    pull = bijection.shifts[0, 0, 0] / widths + (old > 0) * pulls[1].mean(0)
    constant = jnp.fmax(constant, (pull / 3) ** 2 + jnp.finfo(z.dtype).eps * old)
    completed = bijection.replace(
        precisions=bijection.precisions.at[0].set(constant),
        shifts=bijection.shifts.at[0, 0, 0].set(finite(pull * widths)),
    )

    # The variational bound on the scale's marginal density, had the points been about their means.
    terms = at.precision * (at.mean - at.centre) ** 2 - jnp.log(at.precision)
    bounds = found[0].reshape(2, 3, -1).mean((0, 2)) + terms.sum(2).mean(1) / 2
    moves = descending & (abs(error) < _SLIGHT / 4)
    log_mass = descent.log_mass + jnp.where(moves, bounds[2] - bounds[1], 0)
    log_mass = jnp.where(descending & ~is_effect.any(), -jnp.inf, log_mass)
    gain = jnp.log((1 + old.max() * roots[2] ** 2) / (1 + old.max()))
    excess = jnp.fmax(descent.excess, moves * (gain + log_mass))
    deeper = Descent(descent.round + 1, descent.depth + moves * at.step, log_mass, excess)
    return select(descent.round == _CONSTANT, completed, refitted), deeper


def _widths(bijection: Bijection, draws: Draws) -> Array:
    return jnp.where(bijection.rotated, 1, draws.width)


def _regress(design: Array, values: Array) -> Array:
    """Least squares for a stack of matrices. A column of zeros gets the coefficient 0."""
    gram = matmul(design.T, design)
    ridge = 10 * jnp.finfo(gram.dtype).eps * gram[0, 0] * jnp.eye(len(gram), dtype=gram.dtype)
    factor = lax.linalg.cholesky(gram + ridge, symmetrize_input=False)
    return matmul(jax.scipy.linalg.cho_solve((factor, True), design.T), values)
