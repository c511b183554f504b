"""The path prior·likelihood^β from a prior to its posterior, and how fast to follow it."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._compiler import is_tracing
from jaxmc.core.checks import check_callable
from jaxmc.core.frozen import Density
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.pytree import PyTree, Struct, is_float, take
from jaxmc.core.target import Target, as_target, with_closure_converted
from jaxmc.diagnostics import jumps
from jaxmc.diagnostics.weights import weight_ess
from jaxmc.exact.distribution import Distribution
from jaxmc.smc.blocks import map_particles
from jaxmc.smc.particles import Particles, derivative_only

Result = TypeVar("Result", bound=Particles)
_MOVED_EDGE = (
    "A parameter moves an edge of the prior's or the likelihood's support, and the derivative of "
    "log_evidence misses the mass that crosses it, so it is NaN. Declare the edge as a bound, as "
    "in Target(loglikelihood, constraints=Interval(0, theta)): the particles then move with it."
)


class Path(Struct):
    """A log prior and a log likelihood, which both have the likelihood's constraints."""

    log_prior: Target
    loglikelihood: Target

    @staticmethod
    def between(prior: Distribution, loglikelihood: Any, particles: PyTree) -> "Path":
        check_callable("loglikelihood", loglikelihood)
        likelihood = as_target(loglikelihood)
        ends = Target(_log_prob, prior, constraints=likelihood.constraints), likelihood
        if not is_tracing():
            return Path(*ends)
        return Path(*(with_closure_converted(end, take(particles, 0)) for end in ends))

    def at(self, beta: Any) -> Target:
        """The unnormalised law at inverse temperature β."""
        return Target(_tempered, self, beta, constraints=self.loglikelihood.constraints)

    def loglikelihoods(self, particles: PyTree) -> Array:
        return map_particles(self.loglikelihood, particles)


def _log_prob(position: PyTree, prior: Distribution) -> Array:
    return prior._logdensity(position)


def _tempered(position: PyTree, path: Path, beta: Any) -> Array:
    return combine(path.log_prior(position), path.loglikelihood(position), beta)


def combine(log_prior: Array, loglikelihood: Array, beta: Any) -> Array:
    """The tempered log density. Outside the prior's support, the likelihood may be anything."""
    value = log_prior + jnp.asarray(beta, loglikelihood.dtype) * loglikelihood
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, value)


def next_beta(beta: Array, loglikelihoods: Array, ess_fraction: Array) -> Array:
    """The β at which equally weighted particles keep this share of their effective size, or 1.

    Particles of zero likelihood are lost at any step, so the share is of the others.
    """
    alive = loglikelihoods > -jnp.inf
    gaps = loglikelihoods - jnp.max(loglikelihoods)

    def is_safe(step: Array) -> Array:
        return weight_ess(step * gaps) >= ess_fraction * jnp.sum(alive)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])  # a step may be of any magnitude
        safe = is_safe(middle)
        return jnp.where(safe, middle, ends[0]), jnp.where(safe, ends[1], middle)

    # Weights within a factor ρ of each other always keep the share ρ.
    short = jnp.log(ess_fraction) / jnp.min(jnp.where(alive, gaps, 0))
    finishes = is_safe(1 - beta)
    short = jnp.where(finishes, 1, jnp.maximum(short, 1e-30)).astype(beta.dtype)
    step, _ = lax.while_loop(lambda ends: ends[1] > 1.03 * ends[0], halve, (short, 1 - beta))
    return jnp.clip(beta + step, beta * (1 + 2 * jnp.finfo(beta.dtype).eps), 1)


def with_derivatives(result: Result, path: Path) -> Result:
    """Give `log_evidence` its derivatives in the path's parameters, and refuse the particles'."""
    if not is_tracing():
        return result
    # A particle without weight may stand where the derivative is NaN.
    log_weights, everyone = result.log_weights, jnp.arange(len(result.log_weights))
    alive = jnp.where(log_weights > -jnp.inf, everyone, log_weights.argmax())
    particles, density = take(result.particles, alive), Density.of(path.at(1.0), path.at(1.0))
    factor = jumps.guard(None, density, particles, _MOVED_EDGE)
    zero = (_log_evidence_change(density, particles, log_weights) * factor).astype(
        log_weights.dtype
    )
    guarded = jax.tree.map(lambda x: forbid_derivative(x, path) if is_float(x) else x, result)
    return guarded.replace(log_evidence=result.log_evidence + zero)


@jax.custom_jvp
def _log_evidence_change(density: Density, particles: PyTree, log_weights: Array) -> Array:
    return jnp.zeros((), log_weights.dtype)


@_log_evidence_change.defjvp
def _by_reweighting(primals: Any, tangents: Any) -> tuple[Array, Array]:
    density, particles, log_weights = primals

    def change(density: Density) -> Array:
        ratios = derivative_only(jax.vmap(density)(particles)).astype(log_weights.dtype)
        return derivative_only(jax.nn.logsumexp(log_weights + ratios))

    return jax.jvp(change, (density,), (tangents[0],))
