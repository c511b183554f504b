"""Smooth functions of several means."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.core.checks import check_callable
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.products import einsum
from jaxmc.core.pytree import PyTree
from jaxmc.core.status import Status
from jaxmc.integrate.averaging.average import safe_sqrt
from jaxmc.integrate.averaging.faults import Finding, report, status_of


@entry_point
def delta_method(g: Callable[[PyTree], PyTree], estimate: Estimate) -> Estimate:
    """g(value), with the variance J·C·Jᵀ, where J is g's Jacobian and C the value's covariance.

    For a ratio θ = X̄/Ȳ of plain means this is Var(X − θY)/(n·Ȳ²). The bias is of order 1/n. The
    error holds while g is nearly linear within a few standard errors. A `SamplingWarning` comes
    when it is not, as for a denominator near zero or a stationary point of g.

    Args:
        g: A smooth function from a pytree like `estimate.value` to any pytree of floats.
        estimate: A result made with `covariance=True`, or any `Estimate` of one number.

    Returns:
        An `Estimate`. Its `ess` is the least among the means.

    Examples:
        >>> root = jaxmc.integrate.delta_method(jnp.sqrt, jaxmc.Estimate(4.0, 0.2, ess=100.0))
        >>> print(f"{root.value:.2f} ± {root.stderr:.2f}")
        2.00 ± 0.05
    """
    check_callable("g", g)
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must be a jaxmc.Estimate, not {type(estimate).__name__}.")
    covariance = getattr(estimate, "covariance", None)
    if covariance is None and sum(map(jnp.size, jax.tree.leaves(estimate.value))) > 1:
        raise ValueError(
            "estimate holds several means but not their covariance. Make it with covariance=True."
        )
    result, findings = _propagate(as_pytree_function(g), estimate, covariance)
    report(findings)
    return result


@jax.jit
def _propagate(g: Any, estimate: Estimate, covariance: Array | None) -> tuple[Estimate, Any]:
    means, unravel_means = ravel_pytree(estimate.value)
    if covariance is None:
        covariance = ravel_pytree(estimate.stderr)[0][:, None] ** 2

    def flat(x: Array) -> Array:
        return ravel_pytree(g(unravel_means(x)))[0]

    value = g(estimate.value)
    centre, unravel = ravel_pytree(value)
    jacobian = (jax.jacrev if len(centre) <= len(means) else jax.jacfwd)(flat)(means)
    variance = einsum("ij,jk,ik->i", jacobian, covariance, jacobian)
    stderr = safe_sqrt(jnp.maximum(variance, 0))

    # Second differences over one standard error, along the principal axes of the error.
    covariance = jax.lax.stop_gradient(covariance).astype(means.dtype)
    scale = jnp.sqrt(jnp.diagonal(covariance))
    spreads, axes = jnp.linalg.eigh(jnp.nan_to_num(covariance / scale / scale[:, None]))
    steps = (scale[:, None] * axes * jnp.sqrt(jnp.maximum(spreads, 0))).T
    above, below = jax.vmap(jax.vmap(flat))(means + jnp.stack([steps, -steps]))
    bend = jnp.max(jnp.abs(above + below - 2 * centre), axis=0)
    terms = jnp.abs(centre) + jnp.sum(jnp.abs(jacobian * means), axis=1)
    findings = {
        Finding.NOT_FINITE: ~jnp.all(jnp.isfinite(centre) & jnp.isfinite(stderr)),
        Finding.NOT_LINEAR: ~jnp.all(bend <= stderr / 2 + 16 * jnp.finfo(means.dtype).eps * terms),
    }
    status = jnp.where(estimate.status == Status.OK.value, status_of(findings), estimate.status)
    ess = jnp.full_like(centre, ravel_pytree(estimate.ess)[0].min())
    return Estimate(
        value, unravel(stderr.astype(centre.dtype)), unravel(ess), status, estimate.dof
    ), findings
