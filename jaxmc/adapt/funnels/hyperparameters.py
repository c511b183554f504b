"""Two experiments that find the scales, which set the widths of others, and the locations.

The stiffness of a coordinate is its variance times that of its gradient. It is 1 for an independent
normal coordinate. A scale adds ½∑ᵢ(∂ log qᵢ)² to its own, where qᵢ is the precision of coordinate i
and the derivative is for one standard deviation of the scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxmc.adapt.funnels.draws import BATCH, Draws, finite

STIFF = 1.0
"""A scale that adds less to its stiffness is not worth a change of coordinates."""
_SHIFT = 0.5  # of a finite difference, in standard deviations
_RANDOM_SHIFTS = 8
_COUPLED = 1e-3  # a partial correlation that is too large to come from rounding


def points_to_find_scales(draws: Draws) -> Array:
    """Pairs of points on opposite sides of every other draw."""
    shifts = _SHIFT * jnp.sign(draws.normals) * draws.width
    return jnp.concatenate([draws.x[::2] + shifts, draws.x[::2] - shifts])


def find_scales(draws: Draws, gradients: Array, most: int) -> Array:
    """Rows that pick out the candidates, the likeliest first. Spare rows are 0.

    Entry j of the second difference of the gradient is about ∑ᵢ ∂ⱼ log qᵢ. So two gradients show
    how much each coordinate changes the volume of all the rest, even if no chain has mixed.
    """
    up, down = jnp.split(gradients, 2)
    bends = finite(abs(up + down - 2 * draws.gradient[::2])) / _SHIFT**2
    medians = jnp.sort(bends, 0)[len(bends) // 2]
    return largest(finite(medians * draws.spread), most, above=2 * STIFF)


def points_to_test_scale(draws: Draws, scales: Array, scale: Array) -> Array:
    """The mean and points beside it, each at three values of the scale that a row picks out.

    Some of those are shifted at random, and each of the others along one candidate for a location.
    """
    at_random = draws.normals[:_RANDOM_SHIFTS] * (1 - scales.sum(0))
    shifts = jnp.concatenate([at_random, _candidates(draws, scale)])
    shifts = jnp.pad(shifts * draws.width, ((1, 0), (0, 0)))
    moves = jnp.array([-1, 0, 1], shifts.dtype)[:, None, None] * scale * draws.spread
    return (draws.mean + _SHIFT * (shifts + moves)).reshape(BATCH, -1)


class Tested(NamedTuple):
    """What a candidate for a scale does.

    Attributes:
        rate: The precisions that it sets go as exp(rate·h), with h in standard deviations. It is 0
            for a candidate that is no scale.
        affected: For each coordinate, whether its gradient depends on the candidate.
        num_effects: For each coordinate, how many of its effects have that one for a location.
    """

    rate: Array
    affected: Array
    num_effects: Array


def test_scale(draws: Draws, scales: Array, scale: Array, gradients: Array) -> Tested:
    """From how the Hessian's products with the shifts change with the scale."""
    gradients = gradients.reshape(3, BATCH // 3, -1) * (1 - scale) * draws.width
    products = (gradients[:, 1:] - gradients[:, :1]) / _SHIFT
    changes = finite(products[1:] - products[:-1]) / _SHIFT
    lower, upper = jnp.mean(changes[:, :_RANDOM_SHIFTS] ** 2, 1) * (1 - scales.sum(0))
    rate = finite(jnp.log(upper.sum() / lower.sum()) / (2 * _SHIFT))
    # A term of a precision changes by the rate times itself, which rules out a linear dependence.
    is_scale = (jnp.sqrt(upper.sum() * lower.sum()) > STIFF / 4) & (upper.max() < (10 * rate) ** 2)

    # In the prior an effect is coupled to a few coordinates, and a location to most of the effects.
    threshold, candidates = _COUPLED * abs(rate), _candidates(draws, scale)
    neighbours = jnp.sum((abs(changes[1, _RANDOM_SHIFTS:]) > threshold) & (candidates == 0), 1)
    affected = jnp.any(abs(finite(gradients[2] - gradients[0])) > threshold, 0)
    is_location = is_scale & (neighbours**2 > affected.sum())
    return Tested(
        rate * is_scale, affected, jnp.sum((neighbours * is_location)[:, None] * candidates, 0)
    )


def _candidates(draws: Draws, scale: Array) -> Array:
    """Rows that pick out the stiffest coordinates. A location is stiffer than its effects."""
    count = BATCH // 3 - 1 - _RANDOM_SHIFTS
    stiffness = finite(draws.spread / draws.width) * (1 - scale)
    rows = largest(stiffness, min(count, len(stiffness)))
    return jnp.pad(rows, ((0, count - len(rows)), (0, 0)))


def largest(values: Array, count: int, above: float = 0) -> Array:
    """Rows that pick out so many of the largest values. One that is not `above` gets zeros."""
    top, places = lax.top_k(values, count)
    picked = (places[:, None] == jnp.arange(len(values))) & (top > above)[:, None]
    return picked.astype(values.dtype)
