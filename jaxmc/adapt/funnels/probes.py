"""The curvature along each axis, from the gradients at a pair of points on that axis.

Their difference is a row of the precision Q = −∇² log π. Their second difference is the gradient
of that row's diagonal entry, which shows what sets the coordinate's width. All is in units of the
widths, so that Q has a diagonal near 1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc.adapt.funnels.draws import BATCH, Draws, Rows, finite
from jaxmc.mcmc.mechanics.bijection import MOST_NEIGHBOURS

_SHIFT = 0.5
LEAST_CURVATURE = 0.5
"""In place of a smaller one, such as that in a heavy tail, which the width does not bear out."""


class Curvature(NamedTuple):
    """What the probes about the typical draw have found. The rows of axes that had none are 0.

    Attributes:
        diagonal: Qᵢᵢ.
        couplings: The largest other entries of each row of Q.
        skew: |∂ᵢ log Qᵢᵢ|, which is 0 for a coordinate that is normal given the others.
        influences: The largest other entries of each row of ∂ⱼ log Qᵢᵢ.
    """

    diagonal: Array
    couplings: Rows
    skew: Array
    influences: Rows

    @staticmethod
    def blank(dim: int, dtype: Any) -> "Curvature":
        shape, zeros = (dim, min(MOST_NEIGHBOURS, dim - 1)), jnp.zeros(dim, dtype)
        rows = Rows(jnp.zeros(shape, jnp.uint32), jnp.zeros(shape, dtype))
        return Curvature(zeros, rows, zeros, rows)

    def with_probes(self, draws: Draws, axes: Array, rows: Array, gradients: Array) -> "Curvature":
        """Add the gradients at the `points` about the typical draw, and their `precision_rows`."""
        own = axes[:, None] == np.arange(len(draws.width), dtype=np.uint32)
        diagonal, count = jnp.sum(rows * own, 1), self.couplings.values.shape[1]
        bends = 2 * draws.gradient - gradients[:, : len(axes)].sum(0)
        changes = finite(bends * draws.width) / _SHIFT**2
        changes /= jnp.maximum(diagonal, LEAST_CURVATURE)[:, None]
        couplings, influences = (Rows.largest(x * ~own, count) for x in (rows, changes))
        found = Curvature(diagonal, couplings, abs(jnp.sum(changes * own, 1)), influences)
        return jax.tree.map(lambda old, new: old.at[axes].set(new), self, found)


def precision_rows(draws: Draws, batch: Array, gradients: Array) -> tuple[Array, Array]:
    """A batch's axes and their rows of Q, from the gradients at its `points`."""
    axes = _axes(draws, batch)
    up, down = gradients[:, : len(axes)]
    return axes, finite((down - up) * draws.width / (2 * _SHIFT))


def points(draws: Draws, centre: Array, batch: Array) -> Array:
    """Pairs on opposite sides of the centre, by (side, pair, coordinate)."""
    axes = _axes(draws, batch)
    axes = axes[np.arange(BATCH) % len(axes)]
    shifts = _SHIFT * draws.width * (axes[:, None] == np.arange(len(centre), dtype=np.uint32))
    return centre + jnp.stack([shifts, -shifts])


def _axes(draws: Draws, batch: Array) -> Any:
    """The stiffest come first, since there may be no time for all. Scales are among those."""
    dim = len(draws.width)
    if dim <= BATCH:
        return np.arange(dim, dtype=np.uint32)
    order = jnp.argsort(draws.width / draws.spread).astype(jnp.uint32)
    return jax.lax.dynamic_slice_in_dim(order, batch * BATCH, BATCH)
