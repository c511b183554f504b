"""Keep a `Redraw` kernel fitted to a population whose law changes a little at every stage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc.core.chart import Chart
from jaxmc.core.pytree import PyTree, Struct, take, zeros_like
from jaxmc.core.target import Target
from jaxmc.smc.blocks import opposite_halves, size_of
from jaxmc.smc.mixture import NormalMixture
from jaxmc.smc.moves import MoveInfo, Mover
from jaxmc.smc.peaks import supplemented
from jaxmc.smc.redraw import Redraw

_MOST_ROWS = 2048  # for a half, from one stage
_DIMENSIONS_PER_STAGE = 4
_STAGES_PER_SEARCH = 3  # for clusters, while one normal law serves


class Guide(Struct):
    """A `Mover` whose fits rest on the last few stages.

    Halving a volume in d dimensions changes its widths by about 1/d, so the more rows a fit needs,
    the more stages can supply them. `rows` has the axes (half, stage, particle, coordinate).
    """

    mover: Mover
    rows: Array
    count: Array
    found_clusters: Array

    @staticmethod
    def past_shape(target: Target, particles: PyTree) -> tuple[int, int, int]:
        """The shape of the prior's draws that must stand in for the stages before the first."""
        dim, size = Chart(target, take(particles, 0)).dim, size_of(particles)
        if size < (least := 8 * (dim + 2)):
            raise ValueError(
                f"num_particles is {size}, but the moves need at least {least} in {dim} "
                "dimensions. Use more, or pass a kernel."
            )
        return 2, 2 + dim // _DIMENSIONS_PER_STAGE, min(size // 4, _MOST_ROWS)

    @staticmethod
    def of(target: Target, particles: PyTree, past: PyTree, peaks: NormalMixture) -> "Guide":
        chart = Chart(target, take(particles, 0))
        rows = jax.vmap(jax.vmap(jax.vmap(chart.to_vector)))(past)
        blank = zeros_like(jax.eval_shape(lambda: supplemented(_fit(rows[0], False), peaks)))
        settings = jnp.array([chart.dim**0.5, chart.dim**-0.5, 0.5], chart.dtype)
        mover = Mover.of(Redraw(blank, *settings), target, particles)
        return Guide(mover, rows, jnp.int32(0), jnp.bool_(False))

    def move(
        self,
        key: Array,
        target: Target,
        particles: PyTree,
        alive: Array,
        num_steps: Any,
        correlation: Any,
        peaks: NormalMixture,
    ) -> tuple["Guide", PyTree, MoveInfo]:
        """As `Mover.move`. The fits take in any of the `peaks` that they lack."""
        vectors = jax.vmap(Chart(target, take(particles, 0)).to_vector)(particles)
        _, num_stages, num_rows, _ = self.rows.shape
        # Evenly spaced rows are distinct, although resampling has left the particles in pairs.
        spaced = vectors[np.arange(2 * num_rows) * len(vectors) // (2 * num_rows)]
        rows = self.rows.at[:, self.count % num_stages].set(opposite_halves(spaced, num_rows))
        searches = self.found_clusters | (self.count % _STAGES_PER_SEARCH == 0)
        fits = lax.map(lambda half: _fit(half, searches), rows)
        kernels = jax.vmap(lambda fit: self.mover.kernel.replace(fit=supplemented(fit, peaks)))(
            fits
        )
        mover, particles, info = self.mover.move(
            key, target, particles, alive, num_steps, correlation, kernels
        )
        return Guide(mover, rows, self.count + 1, fits.has_clusters), particles, info


def _fit(rows: Array, searches: Any) -> NormalMixture:
    return NormalMixture.fit(rows.reshape(-1, rows.shape[-1]), searches, flexible=True)
