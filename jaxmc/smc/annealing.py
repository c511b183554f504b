"""Annealed importance sampling: a fixed schedule, no resampling, and an unbiased evidence."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.chart import Chart
from jaxmc.core.checks import as_count, as_key, as_size, check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.pytree import PyTree, is_float, take
from jaxmc.core.status import Status
from jaxmc.diagnostics.weights import tail_of_weights, weight_ess
from jaxmc.exact.distribution import Distribution, as_distribution, event
from jaxmc.mcmc.bases.adapters import as_kernel
from jaxmc.mcmc.mechanics.leapfrog import Phase, leapfrog
from jaxmc.mcmc.mechanics.metrics import Metric, as_metric
from jaxmc.smc.blocks import size_of
from jaxmc.smc.degeneracy import check_likelihood
from jaxmc.smc.model import Process
from jaxmc.smc.moves import Mover
from jaxmc.smc.particles import Particles, equal_weights, has_collapsed, reweight, status_of
from jaxmc.smc.path import Path, with_derivatives
from jaxmc.smc.sequential import run

_ADVICE = "Use more temperatures, or moves that mix better."


class Annealed(Particles):
    """Weighted `Particles` that were never resampled.

    Attributes:
        log_evidence_stderr: The standard error of `log_evidence`.
        lower_bound: The mean unnormalised log weight, whose expectation is at most log Z.
        ess: The effective size of the weights.
    """

    log_evidence_stderr: Array
    lower_bound: Array
    ess: Array


@entry_point
def annealed_importance(
    key: Array,
    prior: Any,
    loglikelihood: Any,
    num_particles: int,
    kernel: Any = None,
    *,
    betas: Any = 200,
    num_steps: int = 2,
) -> Annealed:
    """Weigh each particle by ∏ likelihood(xₖ₋₁)^(βₖ − βₖ₋₁), and move it at each βₖ (Neal 2001).

    Ẑ is unbiased if every setting of the kernel is given. Unset ones are tuned from the particles,
    which leaves it consistent. Derivatives are as for `tempered`.

    Args:
        key: A random key.
        prior: As for `tempered`.
        loglikelihood: As for `tempered`.
        num_particles: How many particles.
        kernel: As for `tempered`.
        betas: Inverse temperatures that rise to 1, or a number K that stands for (k/K)⁴.
        num_steps: Kernel steps at each temperature.

    Examples:
        >>> prior = jaxmc.exact.MultivariateNormal(0.0, jnp.eye(1))
        >>> loglikelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x[0])
        >>> kernel = jaxmc.mcmc.RandomWalk(1.0, metric=[1.0])
        >>> result = jaxmc.smc.annealed_importance(
        ...     jax.random.key(0), prior, loglikelihood, 4000, kernel, betas=20)
        >>> round(float(result.log_evidence), 1)
        -1.5
    """
    key, prior, betas = as_key(key), as_distribution("prior", prior), _as_betas(betas)
    num_steps = as_count("num_steps", num_steps) if is_concrete(num_steps) else num_steps
    particles = prior.sample(key, as_size("num_particles", num_particles, 2))
    path = Path.between(prior, loglikelihood, particles)
    kernel = None if kernel is None else as_kernel(kernel)
    result, invalid = _anneal(key, (path, particles, kernel, betas, num_steps))
    if is_concrete(result.status):
        check_likelihood(int(result.status))
        if result.status == Status.UNRELIABLE and invalid:
            warn("Many proposals met a NaN or +inf. Return -inf outside the support.")
        elif result.status == Status.UNRELIABLE:
            warn(f"The weights collapsed onto a few particles, or have a heavy tail. {_ADVICE}")
    return with_derivatives(result, path)


@jax.jit
def _anneal(key: Array, inputs: Any) -> tuple[Annealed, Array]:
    path, particles, kernel, betas, num_steps = lax.stop_gradient(inputs)
    size, dtype = size_of(particles), jax.eval_shape(path.loglikelihoods, particles).dtype

    def advance(carry: Any, entry: Any) -> Any:
        (mover, particles, log_weights), (key, beta, rise) = carry, entry
        log_weights, factor = reweight(log_weights, rise * path.loglikelihoods(particles))
        alive = log_weights > -jnp.inf
        mover, particles, info = mover.move(key, path.at(beta), particles, alive, num_steps)
        return (mover, particles, log_weights), (factor, info.invalid)

    start = Mover.of(kernel, path.at(1.0), particles), particles, equal_weights(size, dtype)
    keys = noise.fold_in(noise.fold_in(key, size), jnp.arange(len(betas)))
    entries = keys, betas, jnp.diff(betas, prepend=0).astype(dtype)
    (_, particles, log_weights), (factors, invalid) = lax.scan(advance, start, entries)
    invalid = jnp.mean(invalid) > 0.01
    tail = tail_of_weights(log_weights)
    doubt = invalid | (tail.is_heavy & (tail.k < jnp.inf))
    return _result(particles, log_weights, jnp.sum(factors), _rises(betas), doubt), invalid


@entry_point
def differentiable_annealing(
    key: Array,
    prior: Any,
    loglikelihood: Any,
    num_particles: int,
    step_size: Any,
    *,
    betas: Any = 64,
    persistence: Any = 0.9,
    metric: Any = None,
) -> Annealed:
    """Annealed importance sampling with no accept step, so that the whole result is smooth.

    At each β a particle takes one leapfrog step, its log weight gains what the energy lost, and
    its momentum is partly renewed (Zhang, Hsu, Li, Finn and Grosse 2021; Geffner and Domke 2021).
    Ẑ is unbiased at any step size. Maximise `lower_bound` by its gradient to tune any argument.

    Args:
        key: A random key.
        prior: As for `tempered`, with draws that are smooth in its parameters.
        loglikelihood: As for `tempered`. It must be finite wherever the constraints hold.
        num_particles: How many particles.
        step_size: The leapfrog step: one number, or one for each temperature.
        betas: As for `annealed_importance`.
        persistence: The momentum becomes c·p + √(1 − c²)·ξ, with this c.
        metric: Σ, as a `Metric`, a vector of variances or a covariance. Unset, the identity.

    Examples:
        >>> prior = jaxmc.exact.MultivariateNormal(0.0, jnp.eye(1))
        >>> loglikelihood = lambda x: jax.scipy.stats.norm.logpdf(1.0, x[0])
        >>> result = jaxmc.smc.differentiable_annealing(
        ...     jax.random.key(0), prior, loglikelihood, 4000, step_size=0.3)
        >>> round(float(result.log_evidence), 1), bool(result.lower_bound < result.log_evidence)
        (-1.5, True)
    """
    prior, betas = as_distribution("prior", prior), _as_betas(betas)
    check_positive("step_size", step_size)
    if np.shape(step_size) not in ((), betas.shape):
        raise ValueError(
            f"step_size must be one number or {len(betas)}, one for each temperature, "
            f"but it has shape {np.shape(step_size)}."
        )
    if is_concrete(persistence) and not 0 <= persistence < 1:
        raise ValueError(f"persistence must be at least 0 and below 1, but it is {persistence}.")
    if not all(map(is_float, jax.tree.leaves(like := event(prior)))):
        raise TypeError(
            "The prior draws integers, which have no gradient. Use annealed_importance."
        )
    one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape), leaf.dtype), like)
    path, metric = Path.between(prior, loglikelihood, one), as_metric(metric) or Metric()
    process = _Hamiltonian(prior, path, take(one, 0), metric, persistence)
    if metric.dim not in (None, dim := process.chart(1.0).dim):
        raise ValueError(f"The metric has dimension {metric.dim}, but the position has {dim}.")
    inputs = betas, jnp.broadcast_to(jnp.asarray(step_size), betas.shape)
    size = as_size("num_particles", num_particles, 2)
    return _finish(process, run(key, process, inputs, size, resampler=None), betas)


class _Hamiltonian(Process):
    prior: Distribution
    path: Path
    like: PyTree
    metric: Metric
    persistence: Any

    advice_on_nan = "Lower step_size, and declare constraints for a bounded support."
    advice_on_collapse = _ADVICE

    def chart(self, beta: Any) -> Chart:
        return Chart(self.path.at(beta), self.like)

    def start(self, key: Array) -> tuple[Phase, Array]:
        chart = Chart(self.path.log_prior, self.like)
        vector = chart.to_vector(self.prior._draw(noise.fold_in(key, 0)))
        logdensity, gradient = chart.value_and_gradient(vector)
        momentum = noise.normal(key, vector.shape, vector.dtype)
        force = self.metric.whiten_gradient(gradient)
        return Phase(vector, momentum, logdensity, gradient, force), jnp.zeros(())

    def advance(self, key: Array, start: Phase, data: Any) -> tuple[Phase, Array]:
        beta, step_size, c = (jnp.asarray(x, start.vector.dtype) for x in (*data, self.persistence))
        # The first half kick uses the force of the last β. Any force keeps volume, and that one is
        # already known.
        end = leapfrog(self.chart(beta), self.metric, step_size, start)
        log_weight = (end.logdensity - start.logdensity) + (start.kinetic - end.kinetic)
        # A particle that left the support could come back, so it cannot just be dropped.
        log_weight = jnp.where(end.logdensity == -jnp.inf, jnp.nan, log_weight)
        fresh = noise.normal(key, end.momentum.shape, end.momentum.dtype)
        return end._replace(momentum=c * end.momentum + jnp.sqrt(1 - c**2) * fresh), log_weight


@jax.jit
def _finish(process: _Hamiltonian, result: Particles, betas: Array) -> Annealed:
    to_position: Callable[..., Any] = jax.vmap(process.chart(1.0).to_position)
    particles = to_position(result.particles.vector)
    return _result(particles, result.log_weights, result.log_evidence, _rises(betas), False)


def _result(
    particles: PyTree, log_weights: Array, log_evidence: Array, in_range: Array, doubt: Any
) -> Annealed:
    size, ess = len(log_weights), weight_ess(log_weights)
    log_evidence = jnp.where(in_range, log_evidence, jnp.nan)
    status = status_of(log_evidence, has_collapsed(ess, size) | doubt)
    status = jnp.where(in_range, status, Status.BAD_ARGUMENT).astype(jnp.int32)
    stderr = jnp.sqrt(jnp.maximum(size / lax.stop_gradient(ess) - 1, 0) / (size - 1))
    mean = jnp.mean(jnp.exp(log_weights - jnp.max(log_weights)))
    stderr *= tail_of_weights(log_weights).widening(stderr * mean, size)
    bound = log_evidence + jnp.mean(log_weights) + float(np.log(size))
    return Annealed(particles, log_weights, log_evidence, status, stderr, bound, ess)


def _rises(betas: Any) -> Any:
    return (betas[0] > 0) & (betas[1:] > betas[:-1]).all() & (abs(betas[-1] - 1) < 1e-6)


def _as_betas(betas: Any) -> Any:
    if np.ndim(betas) == 0:
        count = as_size("betas", betas)
        return (np.arange(1, count + 1) / count) ** 4
    if not is_concrete(betas):
        return jnp.asarray(betas)
    array = np.trim_zeros(np.asarray(betas, float), "f")
    if array.ndim != 1 or not array.size or not _rises(array):
        raise ValueError(f"betas must be a vector that rises strictly to 1, but it is {betas}.")
    return array
