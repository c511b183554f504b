"""Weighted particles, and the two things that every method here does to their weights."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.batch import Batchable
from jaxmc.core.checks import check_callable
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, take
from jaxmc.core.status import Status, with_named_status
from jaxmc.smc.resample import systematic


@with_named_status
class Particles(Batchable):
    """A weighted sample, and an estimate of its law's normalising constant Z.

    Attributes:
        particles: A pytree whose leaves have a leading particle axis.
        log_weights: Their normalised log weights.
        log_evidence: log Ẑ. It is −inf if every weight became zero, and NaN after another failure.
        status: A `Status`, for failures inside `jit`.

    Examples:
        >>> pair = jaxmc.smc.Particles(jnp.array([0.0, 4.0]), np.log([0.75, 0.25]), 0, 0)
        >>> round(float(pair.mean()), 3)
        1.0
    """

    particles: PyTree
    log_weights: Array
    log_evidence: Array
    status: Array

    @entry_point
    def mean(self, f: Callable[[PyTree], PyTree] | None = None) -> PyTree:
        """∑Wᵢf(xᵢ), or the mean of the particles themselves. `replicate` gives it an error bar."""
        if self.batch_shape:
            return jax.vmap(lambda member: member.mean(f))(self)
        if f is None:
            return weighted_mean(self.log_weights, self.particles)
        check_callable("f", f)
        return weighted_mean(self.log_weights, jax.vmap(f)(self.particles))

    def _as_draws(self) -> PyTree:
        """The particles, resampled to equal weights."""
        return take(self.particles, systematic(jax.random.key(0), self.log_weights))


def weighted_mean(log_weights: Array, values: PyTree) -> PyTree:
    """The mean along the leading axis. A value that has no weight may be anything."""
    weights = jax.nn.softmax(log_weights)

    def mean(leaf: Array) -> Array:
        column = weights.reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.sum(column * jnp.where(column > 0, leaf, 0), 0)

    return jax.tree.map(mean, values)


def equal_weights(size: int, dtype: Any) -> Array:
    return jnp.full(size, -math.log(size), dtype)


def reweight(log_weights: Array, increments: Array) -> tuple[Array, Array]:
    """Multiply the weights W by G. Return them normalised, and log ∑WG, the next factor of Ẑ."""
    increments = jnp.where(log_weights == -jnp.inf, -jnp.inf, increments)
    # Centred first, or the old weights would be lost in the rounding of large increments.
    shift = lax.stop_gradient(jnp.max(increments))
    shift = jnp.where(shift == -jnp.inf, 0, shift)
    log_weights += increments - shift
    total = jax.nn.logsumexp(log_weights)
    return log_weights - jnp.where(total == -jnp.inf, 0, total), total + shift


def select_ancestors(
    key: Array, resampler: Callable[..., Array], log_weights: Array
) -> tuple[Array, Array]:
    """Each child's ancestor, and its log weight.

    The weights are equal in value. Each keeps the derivative of its ancestor's log weight, which
    accounts for how the choice of ancestors depends on a parameter (Ścibior and Wood 2021).
    """
    ancestors = jnp.asarray(resampler(key, lax.stop_gradient(log_weights)), jnp.int32)
    if ancestors.shape != log_weights.shape:
        raise ValueError(
            f"resampler must return an index for each of the {len(log_weights)} particles, "
            f"but it returned shape {ancestors.shape}."
        )
    return ancestors, derivative_only(log_weights[ancestors]) - math.log(len(ancestors))


def derivative_only(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    value = jnp.where(jnp.isfinite(value), value, 0)
    return value - lax.stop_gradient(value)


def status_of(log_evidence: Array, unreliable: Any = False) -> Array:
    """What a value of log Ẑ says about the weights that made it."""
    failure = jnp.where(log_evidence == -jnp.inf, Status.ZERO_WEIGHTS, Status.NOT_FINITE)
    success = jnp.where(unreliable, Status.UNRELIABLE, Status.OK)
    return jnp.where(jnp.isfinite(log_evidence), success, failure).astype(jnp.int32)


def has_collapsed(ess: Array, size: int) -> Array:
    """Whether so few particles carry the weight that no average over them can be trusted."""
    return ess < min(10, size / 20)
