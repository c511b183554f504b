"""Error bars from independent runs, since the particles of one run are not independent."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_key, as_size, check_callable
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.status import Status
from jaxmc.diagnostics.weights import weight_ess
from jaxmc.smc.particles import Particles, status_of, weighted_mean


class Replicates(Struct):
    """Independent runs of one particle method.

    Attributes:
        runs: Their results, with a leading axis of replicates.
        log_evidence: An `Estimate` of log Z: the log of the mean of their Ẑ. Its `ess` counts runs.
    """

    runs: Particles
    log_evidence: Estimate

    @entry_point
    def estimate(self, f: Callable[[PyTree], PyTree] | None = None) -> Estimate:
        """An `Estimate` of E f, or of the mean particle. Each run counts in proportion to its Ẑ."""
        runs, status = self.runs, self.log_evidence.status
        size = len(runs.log_evidence)
        means = runs.mean(f)
        value = weighted_mean(runs.log_evidence, means)

        def squares(a: PyTree, b: PyTree) -> PyTree:
            return jax.tree.map(lambda x, y: (x - y) ** 2, a, b)

        # The delta method for a ratio gives ∑W²(mean − value)², which is too small by 1 − ∑W².
        scatter = weighted_mean(2 * runs.log_evidence, squares(means, value))
        error = jax.tree.map(lambda s: s / (self.log_evidence.ess - 1), scatter)
        within = runs.mean(lambda x: squares(f(x) if f else x, value))
        ess = jax.tree.map(jnp.divide, weighted_mean(runs.log_evidence, within), error)
        return Estimate(value, jax.tree.map(jnp.sqrt, error), ess, status, dof=size - 1)


@entry_point
def replicate(
    key: Array, simulate: Callable[[Array], Particles], num_replicates: int = 16
) -> Replicates:
    """Run a particle method on independent keys, under `vmap`.

    Args:
        key: A random key.
        simulate: Takes a key, and returns the result of `run`, a filter, `tempered` or `nested`.
        num_replicates: How many runs. One in which every weight became zero counts as Ẑ = 0.

    Examples:
        >>> model = jaxmc.smc.Model(lambda key: 0.0, lambda key, x, t: jax.random.normal(key),
        ...                         lambda previous, x, t: x)  # Z = E exp(x) = exp(½)
        >>> simulate = lambda key: jaxmc.smc.run(key, model, 1, 1000, resampler=None)
        >>> log_z = jaxmc.smc.replicate(jax.random.key(0), simulate).log_evidence
        >>> bool(abs(log_z.value - 0.5) < 4 * log_z.stderr)
        True
    """
    check_callable("simulate", simulate)
    size = as_size("num_replicates", num_replicates, 2)
    runs = jax.vmap(simulate)(noise.fold_in(as_key(key), jnp.arange(size)))
    if not isinstance(runs, Particles):
        raise TypeError(
            f"simulate must return a particle method's whole result, not {type(runs).__name__}."
        )
    log_evidence = log_mean(runs.log_evidence, runs.status)
    if is_concrete(log_evidence.status):
        _report(Status(int(log_evidence.status)))
    return Replicates(runs, log_evidence)


@jax.jit
def log_mean(log_values: Array, statuses: Array) -> Estimate:
    """The log of the mean over the last axis, of runs that have these statuses."""
    size = log_values.shape[-1]
    value = jax.nn.logsumexp(log_values, -1) - math.log(size)
    stderr = jnp.std(jax.nn.softmax(log_values), -1, ddof=1) * math.sqrt(size)
    ess = weight_ess(log_values)
    doubtful = jnp.any(ess < max(1.5, size**0.5 / 2)) | (
        jnp.mean(statuses == Status.UNRELIABLE) > 0.5
    )
    usable = jnp.array([Status.OK, Status.ZERO_WEIGHTS, Status.UNRELIABLE])
    failure = jnp.max(jnp.where(jnp.isin(statuses, usable), 0, statuses))
    status = jnp.where(failure > 0, failure, status_of(jnp.min(value), doubtful))
    return Estimate(value, stderr, ess, status, dof=size - 1)


def _report(status: Status) -> None:
    if status == Status.UNRELIABLE:
        warn(
            "The error bar cannot be trusted: a few replicates carry all the weight, or most have "
            "the status UNRELIABLE. Use more particles; one run by itself will say more."
        )
    elif status != Status.OK:
        raise ValueError(
            f"The replicates failed with the status {status.name}. "
            "Call simulate by itself to see the cause."
        )
