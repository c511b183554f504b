"""Pathfinder: the best of the normal laws that L-BFGS builds on its way to a mode."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import noise
from jaxmc._lbfgs import LBFGS, Iterate
from jaxmc.approx.fit import Fit, Judged, announce, judge
from jaxmc.approx.normal import Mixture, Normal
from jaxmc.approx.problem import Problem
from jaxmc.core.chart import magnitude_of
from jaxmc.core.checks import as_size
from jaxmc.core.control import iterate
from jaxmc.core.devices import entry_point
from jaxmc.core.pooled import in_blocks
from jaxmc.core.products import matmul
from jaxmc.core.pytree import PyTree, select, take
from jaxmc.core.untraceable import explained
from jaxmc.mcmc.mechanics.accept import all_finite

_RADIUS = 2.0
_LEAST_LOG_WEIGHT = -1e4
_MOST_TRIALS, _PATIENCE = 1000, 50
_LEAST_GAIN, _LEAST_PROMISE = 0.1, 0.01  # nats: of a candidate, and of a blurred step
_FAR, _FASTEST = 5.0, 3.0  # nats for each coordinate, and the log of a scale's change
_SPACING = 4  # a stage is a quarter as long as the path so far, so a long path has few candidates
_ELBO_DRAWS, _PILOT_DRAWS = 16, 32  # for each candidate, and for each path


@entry_point
@explained()
def pathfinder(
    key: Array, target: Any, position: PyTree, *, num_paths: int = 4, num_draws: int = 4000
) -> Fit:
    """Fit a mixture of normal laws, one from each of several paths of L-BFGS.

    The method is that of Zhang, Carpenter, Gelman and Vehtari (2022). Along a path, the optimiser's
    memory gives covariances that are diagonal plus low rank, and the one with the best evidence
    lower bound is kept. Here the diagonal comes from the gradients at the draws that estimate that
    bound, and preconditions the optimiser too. A path climbs the mean log density at a pair of
    those draws, whose top is not in the neck of a hierarchy. The paths get weights by importance
    sampling, so each mode that one of them reached has its share. `draws` are the resampled ones.

    `log_evidence` has derivatives in the target's parameters, and the law refuses them.

    Args:
        key: A random key.
        target: A log density, or a `Target`.
        position: Any pytree. The paths start up to 2 from it in each unconstrained coordinate.
        num_paths: The number of paths.
        num_draws: The size of the importance sample.

    Returns:
        A fit, as `jaxmc.approx` describes.

    Examples:
        >>> fit = jaxmc.approx.pathfinder(jax.random.key(0), lambda x: -(x - 3) ** 2 / 2, 0.0)
        >>> fit.draws.shape, round(float(fit.draws.mean()), 1)
        ((4000,), 3.0)
    """
    problem = Problem.of(key, target, position, num_draws)
    num_paths = as_size("num_paths", num_paths, bytes_each=1024 * problem.chart.dim)
    return announce(problem, _pathfinder(problem, num_paths), smooth=False)


@functools.partial(jax.jit, static_argnums=1)
def _pathfinder(problem: Problem, num_paths: int) -> Judged:
    frozen, keys = problem.frozen(), noise.fold_in(problem.key, jnp.arange(num_paths + 1))
    normals, started = lax.map(functools.partial(_follow_path, frozen), keys[1:])
    return judge(problem, _weighted(frozen, keys[0], normals), started.all(), {})


class _Path(NamedTuple):
    climb: LBFGS
    best: Normal
    best_elbo: Array
    best_count: Any = 0
    count: Any = 0
    done: Any = False


def _follow_path(problem: Problem, key: Array) -> tuple[Normal, Array]:
    chart = problem.chart
    vector, facts = problem.dispersed(noise.fold_in(key, 0), _RADIUS)
    # Candidates share their draws, which sharpens the comparison.
    half = noise.normal(key, (_ELBO_DRAWS // 2, chart.dim), chart.dtype)
    tolerance = 10 * jnp.finfo(chart.dtype).eps

    def stage(path: _Path) -> _Path:
        length = 2 + path.count // _SPACING
        climb, _ = path.climb.run(chart, length, tolerance)
        normal = _normal_at(climb)
        shifts = jax.vmap(normal.metric.color)(half)
        vectors = normal.mean + jnp.vstack([shifts, -shifts, jnp.zeros_like(vector)])
        spots = Iterate(vectors, *in_blocks(chart.value_and_gradient, vectors, problem.batch_size))
        ahead, behind = take(spots, slice(len(half))), take(spots, slice(len(half), -1))
        middles = jax.tree.map(lambda a, b: (a + b) / 2, ahead, behind)
        level = jnp.mean(middles.logdensity)
        elbo = level + normal.log_volume
        # If every candidate meets a wall, the last is kept.
        better = all_finite(normal) & ((elbo > path.best_elbo) | ~(path.best_elbo > -jnp.inf))
        best = select(better, (normal, elbo), (path.best, path.best_elbo))

        # Draws far from the bulk say nothing of its scales, so there the path itself must do.
        is_near = jnp.abs(level - climb.point.logdensity) < _FAR * chart.dim
        changes = (ahead.gradient - behind.gradient) * climb.units
        growth = jnp.where(
            is_near,
            _growth(2 * shifts / climb.units, changes, jnp.ones_like(half[:, 0])),
            _growth(*_pairs(climb)),
        )

        # A draw of a good candidate becomes the blur, which keeps the climb out of a funnel's neck.
        # One that is too wide can hold it back, so a blur that leads no further is dropped.
        gained, is_blurred = elbo > path.best_elbo + _LEAST_GAIN, climb.cost > 1
        stalled = ~gained & ~(climb.promise > jnp.where(is_blurred, _LEAST_PROMISE, tolerance))
        spot = select(stalled, take(spots, -1), take(middles, 0))
        direction = normal.metric.color(normal.metric.whiten_gradient(spot.gradient))
        anew = climb.with_blur(jnp.where(stalled, 0, shifts[0]), spot, direction)
        climb = select((stalled | (gained & is_near)) & all_finite(spot), anew, climb)

        count = path.count + length
        best_count = jnp.where(better, count, path.best_count)
        # A path into a neck never ends, and leaves its best candidate far behind.
        is_lost = count >= jnp.minimum(_PATIENCE + 2 * best_count, _MOST_TRIALS)
        done = (stalled & ~is_blurred) | is_lost
        return _Path(climb.in_units(growth * climb.units), *best, best_count, count, done)

    climb = LBFGS.at(chart, vector, magnitude_of(vector), jnp.zeros_like(vector))
    rank = min(chart.dim, 2 * len(climb.memory.weights_memory))
    axes = jnp.eye(rank, chart.dim, dtype=chart.dtype)
    plain = Normal.of_low_rank(vector, climb.units, axes, jnp.ones(rank, chart.dtype))
    first = _Path(climb, plain, climb.point.logdensity - jnp.inf)
    return iterate(lambda path: ~path.done, stage, first).best, facts.sound


def _pairs(climb: LBFGS) -> tuple[Array, Array, Array]:
    """The remembered steps s and changes of gradient y, oldest first, and 1/sᵀy or else 0."""
    memory = climb.memory
    rows = memory.diff_params_memory, memory.diff_updates_memory, memory.weights_memory
    return jax.tree.map(lambda x: jnp.roll(x, 1 - memory.count, 0), rows)


def _growth(steps: Array, changes: Array, weights: Array) -> Array:
    """The factor on each scale that best maps some changes of the gradient to their steps."""
    log_factor = jnp.log(matmul(weights, steps**2) / matmul(weights, changes**2)) / 4
    return jnp.exp(jnp.clip(jnp.nan_to_num(log_factor, posinf=0), -_FASTEST, _FASTEST))


def _normal_at(climb: LBFGS) -> Normal:
    """The normal law whose covariance is the BFGS update of the diagonal by all pairs."""
    steps, changes, weights = _pairs(climb)
    basis, inside = jnp.linalg.qr(jnp.concatenate([steps, changes]).T)
    eye = jnp.eye(len(inside), dtype=inside.dtype)

    def update(covariance: Array, pair: Any) -> tuple[Array, None]:
        step, change, weight = pair
        oblique = eye - weight * jnp.outer(step, change)
        return matmul(matmul(oblique, covariance), oblique.T) + weight * jnp.outer(step, step), None

    covariance, _ = lax.scan(update, eye, (*jnp.split(inside.T, 2), weights))
    variances, axes = jnp.linalg.eigh(covariance)
    stretches = jnp.sqrt(jnp.maximum(variances, jnp.finfo(eye.dtype).eps * variances[-1]))
    here = Normal.of_low_rank(climb.point.vector, climb.units, matmul(basis, axes).T, stretches)
    return here.replace(mean=here.place(here.metric.whiten_gradient(climb.point.gradient)))


def _weighted(problem: Problem, key: Array, normals: Normal) -> Mixture:
    """Give each path the share of the target's mass that it accounts for in an even mixture."""
    count, dim = normals.mean.shape
    even = Mixture(jnp.full(count, -jnp.log(count), normals.mean.dtype), normals)
    whitened = noise.normal(key, (count, _PILOT_DRAWS, dim), normals.mean.dtype)
    vectors = jax.vmap(lambda normal, z: jax.vmap(normal.place)(z))(normals, whitened)

    def log_shares(vector: Array) -> Array:
        terms = even.log_terms(vector)
        return problem.chart.logdensity(vector) + terms - 2 * jax.nn.logsumexp(terms)

    shares = in_blocks(log_shares, vectors.reshape(-1, dim), problem.batch_size)
    masses = jax.nn.logsumexp(jnp.where(shares < jnp.inf, shares, -jnp.inf), 0)
    log_weights = jnp.maximum(jax.nn.log_softmax(masses), _LEAST_LOG_WEIGHT)
    return even.replace(log_weights=log_weights.astype(normals.mean.dtype))
