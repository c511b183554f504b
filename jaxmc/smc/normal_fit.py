"""Two uses of normal laws q fitted to the particles: as a proposal, and as a known constant.

Neither needs the target to be normal. A poor fit has its proposals rejected and its estimate of
the evidence ignored.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc.core.chart import Chart
from jaxmc.core.pytree import PyTree, Struct, select, take
from jaxmc.mcmc.mechanics.accept import accept
from jaxmc.smc.blocks import map_blocks, opposite_halves, size_of
from jaxmc.smc.mixture import NormalMixture
from jaxmc.smc.moves import MoveInfo
from jaxmc.smc.path import Path, combine
from jaxmc.smc.peaks import supplemented

_MOST_ROWS = 2**14
_MOST_LEAPS = 32
_LEAST_OVERLAP = 10
_LEAST_PROGRESS = 0.03  # a leap must free this share of the particles that have yet to move


def can_fit(path: Path, particles: PyTree) -> bool:
    """Whether there are particles enough: a fit to n of them is about d²/4n nats off."""
    dim = Chart(path.log_prior, take(particles, 0)).dim
    return max(dim**2, 32) <= 2 * min(size_of(particles), 2 * _MOST_ROWS)


class _Point(Struct):
    position: Array
    logdensity: Array  # log π − log q, which makes an independent proposal a symmetric one
    loglikelihood: Array


class Leaps(NamedTuple):
    """`ratios` holds log π − log q for the last proposals, and for the particles they met."""

    particles: PyTree
    loglikelihoods: Array
    ratios: Array
    info: MoveInfo
    found_clusters: Array


def leap(
    key: Array,
    path: Path,
    beta: Array,
    particles: PyTree,
    loglikelihoods: Array,
    goal: float,
    searches: Array,
    peaks: NormalMixture,
) -> Leaps:
    """Independence Metropolis steps, until only the share `goal` has not moved or progress stalls.

    Each half of the particles has its own q, fitted to the other half in unconstrained space,
    with any of the `peaks` that the fit lacks.
    """
    chart, size = Chart(path.log_prior, take(particles, 0)), size_of(particles)
    vectors = jax.vmap(chart.to_vector)(particles)
    fits = jax.vmap(NormalMixture.fit, (0, None))(opposite_halves(vectors, _MOST_ROWS), searches)
    clustered, fits = fits.has_clusters, jax.vmap(supplemented, (0, None))(fits, peaks)

    def locate(fit: NormalMixture, vectors: Array, values: Array) -> _Point:
        logdensities = combine(jax.vmap(chart.logdensity)(vectors), values, beta)
        return _Point(vectors, logdensities - fit.log_prob(vectors), values)

    def step(key: Array, fit: NormalMixture, block: _Point) -> Any:
        vectors = fit.sample(key, len(block.position))
        values = jax.vmap(lambda vector: path.loglikelihood(chart.to_position(vector)))(vectors)
        proposals = locate(fit, vectors, values)
        uniforms = noise.uniform(key, values.shape, values.dtype)
        block, info = jax.vmap(accept)(uniforms, block, proposals)
        return block, info.accepted, proposals.logdensity

    def sweep(carry: Any) -> Any:
        old, moved, _, info, _ = carry
        points, accepted, drawn = map_blocks(step, noise.fold_in(key, info.num_steps), fits, old)
        moved |= accepted
        invalid = ~(drawn < jnp.inf) & jnp.isfinite(fits.weights).all()
        stayed, invalid = jnp.mean(jnp.stack([~moved, invalid]), 1, dtype=jnp.float32)
        pays = (stayed > goal) & (stayed < (1 - _LEAST_PROGRESS) * info.stayed)
        info = MoveInfo(info.num_steps + 1, jnp.maximum(info.invalid, invalid), stayed, info.memory)
        ratios = jnp.stack([drawn, old.logdensity])
        return points, moved, ratios, info, pays & (info.num_steps < _MOST_LEAPS)

    points = map_blocks(lambda _, fit, x: locate(fit, *x), None, fits, (vectors, loglikelihoods))
    ratios = jnp.zeros((2, size), points.logdensity.dtype)
    start = points, jnp.zeros(size, bool), ratios, MoveInfo.idle(), jnp.bool_(True)
    points, moved, ratios, info, _ = lax.while_loop(lambda carry: carry[-1], sweep, start)
    particles = jax.vmap(select)(moved, jax.vmap(chart.to_position)(points.position), particles)
    return Leaps(particles, points.loglikelihood, ratios, info, clustered)


def bridge(ratios: Array, guess: Array, families: Array) -> tuple[Array, Array]:
    """log Z and its variance, by optimal bridge sampling between q and π (Meng and Wong 1996).

    With r = log π − log q, log Z makes ∑σ(r − log Z) over draws from q equal ∑σ(log Z − r) over
    the particles. Particles of one family count as dependent.
    """
    signs, size = jnp.array([[1], [-1]], ratios.dtype), len(families)
    logits = jnp.where(jnp.isfinite(ratios), signs * (ratios - guess), -jnp.inf)

    def newton(_: int, shift: Array) -> Array:
        terms = jax.nn.sigmoid(logits - signs * shift)
        totals = jnp.sum(terms, 1)
        slope = jnp.sum(jnp.sum(terms * (1 - terms), 1) / totals)
        return shift + jnp.log(totals[0] / totals[1]) / jnp.maximum(slope, 0.5)

    shift = lax.fori_loop(0, 8, newton, jnp.zeros((), ratios.dtype))
    terms = jax.nn.sigmoid(logits - signs * shift)
    errors = terms / jnp.sum(terms, 1, keepdims=True) - 1 / size
    by_family = jax.ops.segment_sum(errors[1], families, size)
    drawn, held, related = jnp.sum(jnp.vstack([errors, by_family]) ** 2, 1)
    # Where the two laws hardly overlap, the samples cannot show how large the error is.
    overlaps = jnp.sum(terms * (1 - terms)) > _LEAST_OVERLAP
    return guess + shift, jnp.where(overlaps, drawn + jnp.maximum(held, related), jnp.inf)
