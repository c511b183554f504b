"""Climb the likelihood from a few points, to learn where its peaks are and how high."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.chart import Chart
from jaxmc.core.pooled import in_blocks
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, concatenate, select, take
from jaxmc.smc.blocks import thinned
from jaxmc.smc.path import Path

_NUM_SCOUTS = 32
_MOST_ROWS = 2048
_POINTS_PER_CIRCLE, _CIRCLES_AT_ONCE, _MOST_CIRCLES = 32, 64, 2**13
_STEPS_PER_DIMENSION, _CIRCLES_PER_PARTICLE = 50, 2
_FURTHEST = 10.0  # in nats of prior density, below the least among the particles


def scout(
    key: Array, path: Path, particles: PyTree, loglikelihoods: Array, effort: int, circles: bool
) -> tuple[Array, Array]:
    """The unconstrained points that random ascents reach, and their log likelihoods.

    They start from some of the particles, and if `circles` from the bumps on circles through them.
    The number of those and the length of a climb are in proportion to `effort`.

    A scout steps along the difference of two of its neighbours, which follows the shape of its
    own mode. Its stride grows after a success and shrinks after a failure, so that one step in
    five succeeds and the distance to the peak falls geometrically.
    """
    chart = Chart(path.log_prior, take(particles, 0))

    def likelihood(vector: Array) -> Array:
        return path.loglikelihood(chart.to_position(vector)).astype(loglikelihoods.dtype)

    everyone, best = jnp.arange(len(loglikelihoods)), jnp.argmax(loglikelihoods)
    vectors = jax.vmap(chart.to_vector)(particles)
    usable = jnp.where(jax.vmap(chart.logdensity)(vectors) > -jnp.inf, everyone, best)
    members = jnp.append(best, thinned(usable, max(_MOST_ROWS, 16 * chart.dim)))
    crowd, heights = vectors[members], loglikelihoods[members]
    starts = take((crowd, heights), _isolated(crowd, heights))
    if circles:
        count = min(effort * _CIRCLES_PER_PARTICLE * len(vectors), _MOST_CIRCLES)
        key, other = noise.fold_in(key, jnp.arange(2))
        bumps = _bumps(other, likelihood, vectors[usable], count)
        starts = concatenate([starts, (bumps, jax.vmap(likelihood)(bumps))])
    neighbours = lax.top_k(-_squared_distances(starts[0], crowd), -(-len(crowd) // 4))[1]
    least_prior = jnp.min(jax.vmap(chart.logdensity)(crowd)) - _FURTHEST

    def climb(key: Array, neighbours: Array, vector: Array, height: Array) -> tuple[Array, Array]:
        def step(count: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            vector, height, stride = state
            picks = noise.uniform_at(key, 2 * count + jnp.arange(2)) * len(neighbours)
            ends = crowd[neighbours[picks.astype(int)]]
            trial = vector + stride * (ends[0] - ends[1])
            value = likelihood(trial)
            # A tie counts as a success, so that a scout roams over a plateau.
            rose = (value >= height) & (value < jnp.inf) & (chart.logdensity(trial) > least_prior)
            longer = jnp.minimum(1.5 * stride, 4)
            return select(rose, (trial, value, longer), (vector, height, 0.9 * stride))

        start = vector, height, jnp.full((), 0.01, vector.dtype)  # short, to stay on its hill
        return lax.fori_loop(0, effort * _STEPS_PER_DIMENSION * (chart.dim + 2), step, start)[:2]

    keys = noise.fold_in(key, jnp.arange(len(neighbours)))
    return jax.vmap(climb)(keys, neighbours, *starts)


def _isolated(crowd: Array, heights: Array) -> Array:
    """The points furthest from any higher one, which head their own hills."""
    ranks = jnp.argsort(jnp.argsort(heights))  # without ties
    distances = jnp.where(ranks > ranks[:, None], _squared_distances(crowd, crowd), jnp.inf)
    return lax.top_k(jnp.min(distances, 1), min(_NUM_SCOUTS, len(crowd)))[1]


def _bumps(key: Array, likelihood: Callable[[Array], Array], vectors: Array, count: int) -> Array:
    """The points that stand out most sharply, on circles through random pairs of the vectors.

    The foot of a narrow mode is no higher than the slope of a wide one, so its height would not
    give it away. A fourth difference does, since it leaves little of whatever is smooth.
    """
    angles = np.arange(_POINTS_PER_CIRCLE) * 2 * np.pi / _POINTS_PER_CIRCLE
    mixes = jnp.asarray(np.stack([np.cos(angles), np.sin(angles)], 1), vectors.dtype)
    centre = jnp.mean(vectors, 0)

    def sharpest(pair: Array) -> tuple[Array, Array]:
        points = centre + matmul(mixes, vectors[pair] - centre)
        bumps = jax.vmap(likelihood)(points)
        for _ in range(2):
            bumps = 2 * bumps - jnp.roll(bumps, 1) - jnp.roll(bumps, -1)
        bumps = jnp.where(jnp.isfinite(bumps), bumps, 0)
        return points[jnp.argmax(bumps)], jnp.nan_to_num(jnp.max(bumps) / jnp.mean(jnp.abs(bumps)))

    pairs = (noise.uniform(key, (count, 2), jnp.float32) * len(vectors)).astype(int)
    points, scores = in_blocks(sharpest, pairs, _CIRCLES_AT_ONCE)
    return points[lax.top_k(scores, min(_NUM_SCOUTS, count))[1]]


def _squared_distances(points: Array, crowd: Array) -> Array:
    """In units of the crowd's spread."""
    left, right = ((x - jnp.mean(crowd, 0)) / jnp.std(crowd, 0) for x in (points, crowd))
    return jnp.sum(left**2, 1)[:, None] + jnp.sum(right**2, 1) - 2 * matmul(left, right.T)
