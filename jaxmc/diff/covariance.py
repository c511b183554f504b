"""Derivatives by reweighting frozen draws, which at first order is the covariance identity."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.core.checks import check_callable
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn_if
from jaxmc.core.estimate import Estimate
from jaxmc.core.frozen import Density, Integrand
from jaxmc.core.pooled import evaluate
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import Target, as_target
from jaxmc.diagnostics import jumps
from jaxmc.diagnostics.layout import as_draws
from jaxmc.diagnostics.weights import has_heavy_tail
from jaxmc.diff.influence import influence
from jaxmc.diff.support.arguments import Observable
from jaxmc.diff.support.draws import (
    agreement,
    check_result,
    liveliness,
    pooled_draws,
    sample_frozen,
    soundness,
    warn_if_unreliable,
)
from jaxmc.diff.support.estimator import Estimator, Request
from jaxmc.run import Result, sample


class Covariance(Estimator):
    """∇E f = E ∂f + Cov(f, ∂log π), which asks least of the problem.

    The draws are frozen, and get the weights softmax(l − stop_gradient(l)), where l is the log
    density: the device of Foerster and others (2018), self-normalised. The weights are equal, so
    the value is the plain mean, and derivatives of every order are consistent, with a bias of
    order 1/ESS. It works with any kernel and any state space, and f may jump in the position.

    Args:
        check: Look for a jump in f or the log density that the parameters move, and for a kink
            if the derivative is of higher order. If there is one, the derivative is NaN.
            This costs up to 25 evaluations at each of a quarter of the draws, 2,048 at most.

    Examples:
        >>> jaxmc.diff.Covariance(check=False)
        Covariance(check=False)
    """

    def expectation(self, f: Any, target: Target, request: Request) -> PyTree:
        key, position, kernel, options = request
        result = sample_frozen(key, target, position, kernel, **options)
        return average(f, target, result, self.check)

    def derivative(self, f: Any, target: Target, request: Request) -> Estimate:
        key, position, kernel, options = request
        return influence(f, sample(key, target, position, kernel, **options), self.check, False)


def average(f: Any, target: Target, result: Result, check: bool) -> PyTree:
    """The mean of f over frozen draws of this very target."""
    draws, density = pooled_draws(result), Density.of(target, target)
    integrand, levels = Integrand(f, density.carrier), evaluate(density, draws)
    factor = soundness(result) * (jumps.guard(integrand, density, draws) if check else 1)
    values = evaluate(integrand, draws)
    factor *= agreement(result, values) * liveliness(result)
    return _average(values, levels, lax.stop_gradient(levels), factor)


@entry_point
def reweight(
    f: Callable[[PyTree], PyTree], target: Any, result: Result, *, check: bool = True
) -> PyTree:
    """E f under `target`, from a finished run of a target that is the same or near it.

    It is ∑wᵢf(xᵢ), with wᵢ ∝ π(xᵢ)/π₀(xᵢ) and π₀ the run's target. It can be differentiated as
    `expectation` can, so use it where the run is wanted too, or where chains persist.

    Args:
        f: As for `expectation`.
        target: A log density or a `Target`. It must have no mass where π₀ has none, apart from
            the moved bounds of a constraint.
        result: What `sample` returned, without `keep`.
        check: As for `Covariance`.

    Returns:
        A pytree like f's output. It is NaN if the weights of the N draws are worth fewer than √N,
        or if they have a heavy tail. A run that is `UNRELIABLE` brings a warning.
        Inside `jit`, one whose chains hardly moved gives NaN.

    Examples:
        >>> pumps = jaxmc.models.Pumps()
        >>> result = jaxmc.sample(jax.random.key(0), pumps.target, pumps.position)
        >>> nearby = jaxmc.models.Pumps(alpha=1.9).target
        >>> bool(abs(jaxmc.diff.reweight(lambda x: x["beta"], nearby, result) - 2.62) < 0.1)
        True
    """
    check_callable("f", f)
    target = as_target(target)
    draws, density, levels, reference, factor = compare(target, result)
    integrand = Integrand(Observable.of(f, target), density.carrier)
    factor *= jumps.guard(integrand, density, draws) if check else 1
    return _average(evaluate(integrand, draws), levels, reference, factor)


@entry_point
def log_normalizer(target: Any, result: Result, *, check: bool = True) -> Array:
    """log Z of `target`, less that of the run's target: log mean(π(xᵢ)/π₀(xᵢ)).

    Where the two are the same its value is 0, its gradient is that of log Z, E ∂log π, and its
    Hessian is that of log Z too. So mean(log π(data)) minus this serves as the log likelihood of
    an unnormalised model (Geyer and Thompson 1992).

    Args:
        target: As for `reweight`.
        result: What `sample` returned, without `keep`.
        check: As for `Covariance`.

    Returns:
        A scalar. It is NaN where `reweight` is.

    Examples:
        >>> pumps = jaxmc.models.Pumps()
        >>> result = jaxmc.sample(jax.random.key(0), pumps.target, pumps.position)
        >>> round(float(jaxmc.diff.log_normalizer(pumps.target, result)), 4)
        0.0
    """
    draws, density, levels, reference, factor = compare(as_target(target), result)
    factor *= jumps.guard(None, density, draws) if check else 1
    return _log_mean_exp(levels - reference) * factor


def compare(target: Target, result: Result) -> tuple[PyTree, Density, Array, Array, Array]:
    """The draws, their log densities under both targets, and a factor that is NaN on failure."""
    factor, old = check_result(result) * liveliness(result), lax.stop_gradient(result.target)
    warn_if_unreliable(result)
    if len({jax.tree.structure(t.constraints) for t in (target, old)}) > 1:
        raise ValueError(
            f"target has the constraints {target.constraints}, but the run had {old.constraints}. "
            "Only their bounds may differ."
        )
    draws, density = pooled_draws(result), Density.of(target, old)
    levels = evaluate(density, draws)
    reference = lax.stop_gradient(evaluate(Density.of(old, old), draws))
    chains = as_draws(result)
    weights, degenerate = _weights(lax.stop_gradient(levels), reference)
    by_chain = weights.reshape(chains.num_chains, chains.num_draws, chains.num_walkers)
    too_far = degenerate | has_heavy_tail(by_chain)
    warn_if(
        too_far,
        "target is too far from the one that was sampled: a few draws hold all the weight, or the "
        "weights have a heavy tail, so the answer is NaN. Go on from the run with "
        "jaxmc.sample(key, target, result, retune=True).",
    )
    return draws, density, levels, reference, jnp.where(too_far, jnp.nan, factor)


@jax.jit
def _weights(levels: Array, reference: Array) -> tuple[Array, Array]:
    """The N weights, and whether they are worth fewer than √N draws."""
    weights = jax.nn.softmax(levels - reference)
    return weights, jnp.sum(weights**2) * len(levels) ** 0.5 > 1


@jax.jit
def _log_mean_exp(log_weights: Array) -> Array:
    top = lax.stop_gradient(jnp.max(log_weights))
    return top + jnp.log(jnp.mean(jnp.exp(log_weights - top)))


@jax.jit
def _average(values: PyTree, levels: Array, reference: Array, factor: Array) -> PyTree:
    weights = jax.nn.softmax(levels - reference)

    def average(x: Array) -> Array:
        centre = lax.stop_gradient(x.mean(0))  # so that a large mean cancels nothing
        # As a matrix product, XLA would add each tiny term to the centre, and so round it away.
        excess = jnp.sum(weights * (x - centre).T, -1).T
        return ((centre + excess) * factor).astype(x.dtype)

    return jax.tree.map(average, values)
