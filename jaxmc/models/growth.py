"""Self-avoiding walks grown one step at a time, and how many there are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import smc
from jaxmc._compiler import noise
from jaxmc.core.checks import as_count
from jaxmc.core.devices import alike
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import Struct, static
from jaxmc.smc.replicates import log_mean


class GrowingWalk(Struct):
    """A walk on ℤᵈ that steps to a random free neighbour (Rosenbluth and Rosenbluth 1955).

    Its weight is the product of its numbers of choices, which is zero once it is trapped. Weighted
    walks are uniform among self-avoiding walks, and the mean weight is the number of those.

    Args:
        length: The number of steps.
        dim: The dimension of the lattice.

    Examples:
        >>> walks = jaxmc.models.GrowingWalk(3).grow(jax.random.key(0), 10, resampler=None)
        >>> walks.particles.shape, round(float(jnp.exp(walks.log_evidence)))
        ((10, 4, 2), 36)
    """

    length: int = static()
    dim: int = static(default=2)

    def __post_init__(self) -> None:
        self._set(length=as_count("length", self.length), dim=as_count("dim", self.dim))

    def grow(self, key: Array, num_particles: int, **options: Any) -> smc.Run:
        """Weighted walks, as their sites with shape (particle, length + 1, dim).

        The options are those of `smc.run`. `resampler=None` grows independent walks.
        """
        model = smc.Model(_origin, _extend, _log_choices, self)
        return smc.run(key, model, self.length, num_particles, **options)

    def log_counts(
        self, key: Array, num_particles: int, num_replicates: int = 16, **options: Any
    ) -> Estimate:
        """The log of the number of self-avoiding walks of each length from 1 to `length`."""
        runs = smc.replicate(
            key, lambda key: self.grow(key, num_particles, **options), num_replicates
        ).runs
        return log_mean(runs.running_log_evidence.T, runs.status)  # type: ignore[attr-defined]


def _origin(key: Array, walk: GrowingWalk) -> Array:
    # Sites that are yet to come stand at the origin, which is taken anyway.
    return jnp.zeros((walk.length + 1, walk.dim), jnp.int32)


def _neighbours(sites: Array, step: Array) -> tuple[Array, Array]:
    """The neighbours of the walk's end, and which of them are free."""
    axes = np.eye(sites.shape[1], dtype=np.int32)
    neighbours = sites[step] + np.concatenate([axes, -axes])
    return neighbours, ~jnp.any(jnp.all(neighbours.T[:, :, None] == sites.T[:, None], 0), 1)


def _extend(key: Array, sites: Array, step: Array, walk: GrowingWalk) -> Array:
    neighbours, free = _neighbours(sites, step)
    choice = jnp.argmax(jnp.cumsum(free) > noise.uniform(key) * jnp.sum(free))
    return jax.lax.dynamic_update_index_in_dim(*alike(sites, neighbours[choice]), step + 1, 0)


def _log_choices(previous: Array, sites: Array, step: Array, walk: GrowingWalk) -> Array:
    return jnp.log(jnp.sum(_neighbours(previous, step)[1], dtype=float))
