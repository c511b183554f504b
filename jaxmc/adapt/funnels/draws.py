"""The draws that a bijection is learned from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

BATCH = 96
"""The draws that are used, and the points in each experiment."""


class Draws(NamedTuple):
    """`BATCH` rows of positions and of gradients, and some facts about each coordinate.

    Attributes:
        spread: The standard deviation.
        width: About the standard deviation given all the other coordinates.
        normals: Fixed standard normal rows, for experiments that shift all coordinates at once.
    """

    x: Array
    gradient: Array
    mean: Array
    spread: Array
    width: Array
    normals: Array

    @staticmethod
    def of(x: Array, gradient: Array) -> "Draws":
        # A geometric mean, which a few draws in a neck cannot swamp. For a normal law, the mean of
        # log(g²) lies log 2 + γ below the log of its variance.
        logs = jnp.log(abs(gradient) + jnp.finfo(x.dtype).tiny ** 0.5).mean(0)
        width = jnp.exp(-logs - 0.635)
        normals = jax.random.normal(jax.random.key(0), (BATCH // 2, x.shape[1]), x.dtype)
        return Draws(x, gradient, x.mean(0), spread_of(x), width, normals)


def spread_of(rows: Array) -> Array:
    return jnp.sqrt(jnp.mean((rows - rows.mean(0)) ** 2, 0))


def finite(values: Array) -> Array:
    """With zeros in place of NaN and infinities."""
    return jax.lax.select(jnp.isfinite(values), values, jnp.zeros_like(values))
