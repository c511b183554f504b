"""Normal laws at the peaks that a search has found, which lead particles into narrow modes.

A narrow mode holds almost no mass until late on the way from the prior, and by then no particle
is near it. Proposals that are centred on it bring them back.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxmc.core.chart import Chart
from jaxmc.core.pooled import in_blocks
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, Struct, concatenate, select, take
from jaxmc.smc.mixture import NormalMixture
from jaxmc.smc.path import Path
from jaxmc.smc.scouts import scout

_NUM_PEAKS, _NUM_PROPOSED = 8, 4
_NUM_ROUNDS = 6
_CURVATURES = 1e-2, 1e3  # the range that one round can correct
_VALLEY = 1.0  # nats below both ends, halfway between two distinct peaks
_NEGLIGIBLE, _LEAST_WEIGHT = 1e-5, 0.02  # as shares of the mass
_NUM_TEST_POINTS = 16


class Peaks(Struct):
    """Second-order expansions of the log prior and the log likelihood about some modes.

    Each field has a leading axis of peaks, and the last three then one for those two functions.
    They are in the coordinates z of `centre + frame @ z`, for an upper triangular frame.
    """

    centres: Array
    frames: Array
    levels: Array
    slopes: Array
    curvatures: Array

    @staticmethod
    def find(
        key: Array, path: Path, particles: PyTree, loglikelihoods: Array, effort: int
    ) -> tuple["Peaks", Array]:
        """The highest distinct peaks that scouts reach, and the highest log likelihood of all."""
        chart = Chart(path.log_prior, take(particles, 0))

        def both(vector: Array) -> Array:
            pair = chart.logdensity(vector), path.loglikelihood(chart.to_position(vector))
            return jnp.stack(pair).astype(vector.dtype)

        ends, heights = scout(key, path, particles, loglikelihoods, effort, circles=True)
        chosen, distinct = _distinct(lambda x: both(x)[1], ends, heights)
        frame = jnp.diag(jnp.std(jax.vmap(chart.to_vector)(particles), 0) / 100)
        peaks = lax.map(lambda end: _expand(both, end, frame), ends[chosen])
        levels = jnp.where(distinct[:, None], peaks.levels, jnp.nan)
        return peaks.replace(levels=levels), jnp.max(heights)

    def tempered(self, beta: Array, log_total: Array) -> NormalMixture:
        """Laplace's approximations of prior·likelihood^β, weighted by their shares of the total."""
        laws, log_masses = jax.vmap(_laplace, (0, None))(self, beta)
        return _weighted(laws, log_masses + beta * self.levels[:, 1] - log_total)

    def above(self, level: Array, log_total: Array) -> NormalMixture:
        """The same for the prior above a log likelihood, where each peak leaves an ellipsoid."""
        half = self.centres.shape[1] / 2
        betas = (half + 1) / (self.levels[:, 1] - level)  # which gives the ellipsoid's covariance
        laws, log_masses = jax.vmap(_laplace)(self, jnp.where(betas > 0, betas, jnp.nan))
        log_volume = half * math.log(half + 1) - math.lgamma(half + 1)
        return _weighted(laws, log_masses + log_volume - log_total)


def supplemented(fit: NormalMixture, peaks: NormalMixture) -> NormalMixture:
    """The fit, and those of the peaks most of whose mass it lacks."""
    dim, dtype = peaks.means.shape[1], peaks.means.dtype
    noise = jnp.asarray(np.random.default_rng(0).normal(size=(_NUM_TEST_POINTS, dim)), dtype)

    def covered(mean: Array, factor: Array, log_height: Array) -> Array:
        own = log_height - jnp.sum(noise**2, 1) / 2
        return jnp.mean(jnp.exp(jnp.minimum(fit.log_prob(mean + matmul(noise, factor.T)) - own, 0)))

    lacks = ~(jax.vmap(covered)(peaks.means, peaks.factors, peaks.log_heights) > 0.5)
    weights, wanted = lax.top_k(jnp.where(lacks, peaks.weights, 0), _NUM_PROPOSED)
    weights = jnp.where(weights > 0, jnp.maximum(weights, _LEAST_WEIGHT), 0)
    # An unused component repeats the fit's first, so that `has_clusters` stays false.
    added = jax.vmap(select, (0, 0, None))(weights > 0, take(peaks, wanted), take(fit, 0))
    mixture = concatenate([fit, added.replace(weights=weights)])
    return mixture.replace(weights=mixture.weights / jnp.sum(mixture.weights))


def _weighted(laws: NormalMixture, log_shares: Array) -> NormalMixture:
    shares = jnp.exp(jnp.minimum(log_shares, 0)).astype(laws.weights.dtype)
    return laws.replace(weights=jnp.where(shares > _NEGLIGIBLE, shares, 0))


def _laplace(peak: Peaks, beta: Array) -> tuple[NormalMixture, Array]:
    """One component, and the log of its mass over the peak's likelihood^β. NaN if it has none."""
    beta, frame = beta.astype(peak.centres.dtype), peak.frames
    slope, curvature = (x[0] + beta * x[1] for x in (peak.slopes, peak.curvatures))
    root, eye = jnp.linalg.cholesky(curvature), jnp.eye(len(slope), dtype=slope.dtype)
    shift, factor = cho_solve((root, True), slope), solve_triangular(root, frame.T, lower=True).T
    mean = peak.centres + matmul(frame, shift)
    law = NormalMixture(jnp.ones_like(beta), mean, factor, solve_triangular(factor, eye))
    log_volume = jnp.sum(jnp.log(jnp.diagonal(factor) * math.sqrt(2 * math.pi)))
    return law, peak.levels[0] + jnp.sum(slope * shift) / 2 + log_volume


def _distinct(
    loglikelihood: Callable[[Array], Array], ends: Array, heights: Array
) -> tuple[Array, Array]:
    """The highest ends that valleys part from all higher ones, and whether there were so many."""

    def choose(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top = jnp.argmax(jnp.where(left, heights, -jnp.inf))
        halfway = jax.vmap(loglikelihood)((ends + ends[top]) / 2)
        return left & (halfway < heights - _VALLEY), (top, left[top])

    return lax.scan(choose, jnp.isfinite(heights), length=_NUM_PEAKS)[1]


def _expand(both: Callable[[Array], Array], start: Array, frame: Array) -> Peaks:
    """Newton's method on the posterior, by differences over about one standard deviation.

    They need no gradient, and are not misled by a flat or a pointed top.
    """
    dim, (rows, columns) = len(start), np.triu_indices(len(start))
    eye = jnp.eye(dim, dtype=start.dtype)

    def measure(centre: Array, frame: Array) -> Peaks:
        def sides(pair: Array) -> Array:
            shift = (frame[:, pair[0]] + frame[:, pair[1]]) / 2
            return jax.vmap(both)(jnp.stack([centre + shift, centre - shift]))

        level, values = both(centre), in_blocks(sides, np.stack([rows, columns], 1))
        bends = (2 * level - jnp.sum(values, 1)).T  # (Hᵢᵢ + 2Hᵢⱼ + Hⱼⱼ)/4
        table = jnp.zeros((2, dim, dim), bends.dtype).at[:, rows, columns].set(bends)
        diagonal, table = jnp.diagonal(table, 0, 1, 2), table + jnp.triu(table, 1).mT
        curvatures = 2 * table - (diagonal[:, None] + diagonal[..., None]) / 2
        along = values[np.flatnonzero(rows == columns)]
        return Peaks(centre, frame, level, (along[:, 0] - along[:, 1]).T / 2, curvatures)

    def improve(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Peaks]:
        peak = measure(*carry)
        slope, curvature = peak.slopes.sum(0), peak.curvatures.sum(0)
        # Beside a wall the differences are not finite, and shorter ones are tried.
        sizes, axes = jnp.linalg.eigh(jnp.where(jnp.isfinite(curvature).all(), curvature, 16 * eye))
        root = jnp.linalg.cholesky(matmul(axes * jnp.clip(abs(sizes), *_CURVATURES), axes.T))
        trial = peak.centres + matmul(peak.frames, cho_solve((root, True), slope))
        centre = jnp.where(both(trial).sum() > peak.levels.sum(), trial, peak.centres)
        return (centre, solve_triangular(root, peak.frames.T, lower=True).T), peak

    return take(lax.scan(improve, (start, frame), length=_NUM_ROUNDS)[1], -1)
