"""The draws that a bijection is learned from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

BATCH = 96
"""The draws that are used, and the pairs of points in each experiment."""


class Draws(NamedTuple):
    """Some facts about each coordinate, from `BATCH` draws.

    Attributes:
        spread: The standard deviation.
        width: About the standard deviation given all the other coordinates.
        standardised: The draws, less the mean and over the spread.
        typical: The draw that is nearest to the mean, which itself may lie off a curved ridge.
        gradient: The gradient there.
    """

    mean: Array
    spread: Array
    width: Array
    standardised: Array
    typical: Array
    gradient: Array

    @staticmethod
    def of(x: Array, gradient: Array) -> "Draws":
        # A geometric mean, which a few draws in a neck cannot swamp. For a normal law, the mean of
        # log(g²) lies log 2 + γ below the log of its variance.
        logs = jnp.log(abs(gradient) + jnp.finfo(x.dtype).tiny ** 0.5).mean(0)
        centred = x - (mean := x.mean(0))
        spread = jnp.sqrt(jnp.mean(centred**2, 0))
        width = jnp.fmin(jnp.exp(-logs - 0.635), 3 * spread)
        standardised = finite(centred / spread)
        nearest = jnp.sum(standardised**2, 1).argmin().astype(jnp.uint32)
        return Draws(mean, spread, width, standardised, x[nearest], gradient[nearest])


def finite(values: Array) -> Array:
    """With zeros in place of NaN and infinities."""
    return jax.lax.select(jnp.isfinite(values), values, jnp.zeros_like(values))


class Rows(NamedTuple):
    """A sparse matrix, by the columns and the values of a few entries in each row."""

    columns: Array
    values: Array

    @staticmethod
    def largest(matrix: Array, count: int, sizes: Array | None = None) -> "Rows":
        """So many entries of each row, the largest first."""
        # On a CPU, only float32 has a quick way to do this.
        sizes = (abs(matrix) if sizes is None else sizes).astype(jnp.float32)
        columns = jax.lax.top_k(sizes, count)[1].astype(jnp.uint32)  # so no code wraps them
        return Rows(columns, jnp.take_along_axis(matrix, columns, -1, mode="promise_in_bounds"))

    def sum_by_column(self, values: Array) -> Array:
        """Of one value for each entry. The matrix is square."""
        return jnp.zeros(len(values), values.dtype).at[self.columns].add(values)
