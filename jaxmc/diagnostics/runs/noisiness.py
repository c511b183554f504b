"""How noisy the estimates of a `Noisy` target are, where a run's chains ended and in its tails."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxmc._compiler import noise
from jaxmc.core.noisy import Noisy
from jaxmc.core.pooled import pool
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, concatenate, is_float, take

_NUM_ENDS, _NUM_PROBES, _NUM_REPEATS = 12, 32, 8  # in each of two rounds
_MOST_ROWS = 2048
_TAIL = 0.02  # the share of the draws from which the probes set out
_DISTANCES = 2.5, 0.5  # how much further they go in each round, in standard deviations


@jax.jit
def variances_of_log(target: Noisy, positions: PyTree, draws: PyTree) -> tuple[Array, Array]:
    """At the chains' last positions, and just beyond the draws where the noise is largest.

    Chains seldom enter a tail where the noise is large, so their own positions cannot show it. A
    first round looks far out in many directions, and a second measures the noisiest. Estimates of
    zero count as if for a lognormal of equal spread.
    """
    ends = take(positions, np.arange(_NUM_ENDS) % len(jax.tree.leaves(positions)[0]))
    cloud = _Cloud(target, _visited(positions, draws))

    def measure(directions: Array, stage: Any) -> tuple[Array, Array]:
        words, distance = stage
        places = concatenate([ends, cloud.beyond(directions, distance)])

        def estimate(index: Any) -> Array:
            return target._drawn(noise.key_at(words, index))(take(places, index // _NUM_REPEATS))

        estimates = lax.map(estimate, jnp.arange((_NUM_ENDS + _NUM_PROBES) * _NUM_REPEATS))
        estimates = estimates.reshape(-1, _NUM_REPEATS)
        sizes = jax.vmap(_variance)(estimates[_NUM_ENDS:, None]).astype(directions.dtype) ** 0.5
        alike = matmul(directions, directions[jnp.argmax(sizes)]) > 0  # both tails may be noisy
        weights = jnp.maximum(sizes - jnp.median(sizes), 1e-9) * alike
        return jnp.broadcast_to(matmul(weights, directions), directions.shape), estimates

    half = np.random.default_rng(0).normal(size=(_NUM_PROBES // 2, cloud.rows.shape[1]))
    half, dtype = half / np.linalg.norm(half, axis=1, keepdims=True), cloud.rows.dtype
    stages = jnp.arange(4, dtype=jnp.uint32).reshape(2, 2), jnp.asarray(_DISTANCES, dtype)
    _, estimates = lax.scan(measure, jnp.asarray(np.vstack([half, -half]), dtype), stages)
    return _variance(pool(estimates[:, :_NUM_ENDS], 2)), _variance(estimates[1, _NUM_ENDS:])


def _variance(estimates: Array) -> Array:
    """Pooled over rows of repeated estimates."""
    finite = jnp.isfinite(estimates)
    means = jnp.mean(estimates, 1, where=finite, keepdims=True)
    squares = jnp.where(finite, estimates - means, 0) ** 2
    degrees = jnp.maximum(jnp.sum(finite) - jnp.sum(finite.any(1)), 1)
    return jnp.sum(squares) / degrees + jnp.log(finite.size / jnp.maximum(jnp.sum(finite), 1))


def _visited(positions: PyTree, draws: PyTree) -> PyTree:
    """Some of the draws along one axis, or the last positions if `keep` has changed the draws."""
    shapes = jax.tree.map(lambda x: (x.shape[0], *x.shape[2:]), draws)
    if shapes != jax.tree.map(jnp.shape, positions) or not jax.tree.leaves(draws)[0].size:
        return positions
    pairs = zip(jax.tree.leaves(draws), jax.tree.leaves(positions), strict=True)
    whole = jnp.stack([jnp.all(x[:, -1] == last) for x, last in pairs]).all()
    rows = pool(
        jax.tree.map(lambda x, last: jnp.where(whole, x, last[:, None]), draws, positions), 2
    )
    return jax.tree.map(lambda x: x[:: math.ceil(len(x) / _MOST_ROWS)], rows)


class _Cloud:
    """Some positions, with their unconstrained floats as rows."""

    def __init__(self, target: Noisy, positions: PyTree) -> None:
        self.target = target
        self.leaves, self.structure = jax.tree.flatten(jax.vmap(target.unconstrain)(positions))
        floats = [x if is_float(x) else None for x in self.leaves]
        self.rows = jax.vmap(lambda x: ravel_pytree(x)[0], axis_size=len(self.leaves[0]))(floats)
        self.unravel = jax.vmap(ravel_pytree(take(floats, 0))[1])

    def beyond(self, directions: Array, distance: Array) -> PyTree:
        """For each direction, one of the outermost positions, moved so much further out."""
        rows, centred = self.rows, self.rows - jnp.mean(self.rows, 0)
        scores = matmul(directions, jnp.nan_to_num(centred / jnp.std(rows, 0)).T)
        scores = jnp.nan_to_num(scores / jnp.std(scores, 1, keepdims=True))
        count, each = math.ceil(_TAIL * len(rows)), np.arange(len(directions))
        outer = lax.top_k(scores, count)[1][each, each * count // len(each)]
        # The regression on a score follows any correlations.
        moved = rows[outer] + distance * matmul(scores, centred) / len(rows)
        pairs = zip(self.leaves, self.unravel(moved), strict=True)
        free = jax.tree.unflatten(self.structure, [x[outer] if y is None else y for x, y in pairs])
        return jax.vmap(self.target.constrain)(free)
