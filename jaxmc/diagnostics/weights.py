"""Judging importance weights: their effective size and the weight of their tail."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import check_log_weights, check_positive
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn_if
from jaxmc.core.pytree import Struct
from jaxmc.diagnostics.arrays import AnyArray, as_float, frozen, namespace
from jaxmc.diagnostics.precision import mean_and_any_error
from jaxmc.diagnostics.tails import Tail, fit_pareto, reliable_below, tail_length

_MOST_UNSEEN = 0.03  # of the total weight


class SmoothedWeights(Struct):
    """What `pareto_smooth` returns.

    Attributes:
        log_weights: The smoothed log weights, normalised along the last axis.
        k: The fitted shape of the tail. The weights have about 1/k finite moments. It is −inf if
            the largest weights are all equal, and +inf if fewer than five stand out.
        reliable: Whether k is below min(1 − 1/log₁₀S, 0.7), for S weights.
    """

    log_weights: Array
    k: Array
    reliable: Array


@entry_point
def weight_ess(log_weights: Any) -> Array:
    """The effective size (∑w)²/∑w² of a weighted sample (Kong 1992).

    Args:
        log_weights: Unnormalised, along the last axis. An entry of −inf has no weight.

    Returns:
        A number from 1 to the count of weights. NaN, +inf or no weight at all is an error.
        Inside `jit`, the first two give NaN and the last gives 0.

    Examples:
        >>> float(jaxmc.diagnostics.weight_ess([1e4, 1e4, -np.inf]))
        2.0
    """
    return _effective_size(as_log_weights(log_weights))


@entry_point
def pareto_smooth(log_weights: Any, *, relative_ess: float = 1.0) -> SmoothedWeights:
    """Replace the largest weights by the quantiles of a generalised Pareto law fitted to them.

    The tail is the largest min(S/5, 3√(S/`relative_ess`)) of the S weights. The method is that of
    Vehtari, Simpson, Gelman, Yao and Gabry (2024), with the fit of Zhang and Stephens (2009).

    Args:
        log_weights: Unnormalised, along the last axis. An entry of −inf has no weight.
        relative_ess: For draws from a chain, their effective size divided by S.

    Returns:
        The `SmoothedWeights`. NaN, +inf or no weight at all is an error, and gives NaN inside
        `jit`. Derivatives treat the factor by which a weight changed as a constant.

    Examples:
        >>> weights = np.random.default_rng(0).pareto(1.0, 4000)  # these have no finite mean
        >>> bool(jaxmc.diagnostics.pareto_smooth(np.log(weights)).reliable)
        False
    """
    check_positive("relative_ess", relative_ess)
    return _smooth_rows(as_log_weights(log_weights), float(relative_ess))


@np.errstate(all="ignore")
def has_heavy_tail(weights: AnyArray) -> AnyArray:
    """Whether no average with these weights can be trusted.

    They are a vector for independent draws, and else have the axes (chain, draw, walker). A fitted
    shape is noisy, and passes for light in the very runs that missed the largest weights. So it is
    also a fault if the tail may hide enough to matter, beside both the mean weight and its error.
    """
    weights = as_float(frozen(weights))
    if weights.ndim == 1:
        error, ess = weights.std() / math.sqrt(weights.size), weights.size
    else:
        _, (error,), (ess,) = mean_and_any_error(weights[None])
    tail = Tail.of(weights.ravel())
    hidden = (tail.widening(error, ess) > 1) & (tail.unseen(ess) > _MOST_UNSEEN * weights.mean())
    return tail.is_heavy | (tail.is_wide & hidden)


def warn_of_heavy_tail(weights: AnyArray) -> AnyArray:
    """`has_heavy_tail`, for weights that the user gave."""
    heavy = has_heavy_tail(weights)
    warn_if(
        heavy,
        "log_weights have a heavy tail, so the draws miss a part of the law that they are weighted "
        "to, and the result cannot be trusted. Draw from a law that is nearer to it, or wider.",
    )
    return heavy


@np.errstate(all="ignore")
def tail_of_weights(log_weights: AnyArray) -> Tail:
    """The fit to a vector of weights."""
    return Tail.of(_relative(frozen(log_weights)))


@np.errstate(all="ignore")
def tail_of_terms(log_weights: AnyArray, rows: AnyArray) -> Tail:
    """The fit to the sizes of the terms w·f, summed over the columns of f in relative units."""
    xp, (log_weights, rows) = namespace(log_weights, rows), frozen((log_weights[:, None], rows))
    sizes = _relative(xp.where(log_weights == -np.inf, -np.inf, log_weights + xp.log(abs(rows))))
    return Tail.of((sizes / xp.maximum(sizes.sum(axis=0), 1)).sum(axis=1))


def _relative(logs: AnyArray) -> AnyArray:
    """Numbers over the largest of their column, from their logs."""
    xp, top = namespace(logs), logs.max(axis=0)
    return xp.exp(logs - xp.where(xp.isfinite(top), top, 0))


def smooth_tail(log_weights: Array, relative_ess: float = 1.0) -> tuple[Array, Array]:
    """The smoothed log weights on their own scale, and k."""
    length = tail_length(len(log_weights), relative_ess)
    if length == 0:
        return log_weights, jnp.full((), jnp.inf, log_weights.dtype)
    largest, places = lax.top_k(lax.stop_gradient(log_weights), length + 1)
    tail = largest[:-1] - largest[0]
    cut = jnp.maximum(largest[-1] - largest[0], math.log(jnp.finfo(tail.dtype).tiny) / 2)
    above = tail > cut  # weights that tie with the cut are not part of the tail
    count = jnp.sum(above)
    excess = jnp.where(above, -jnp.exp(tail) * jnp.expm1(cut - tail), 0)
    k, scale = fit_pareto(excess)

    log_survival = jnp.log((jnp.arange(length, dtype=tail.dtype) + 0.5) / count)
    quantiles = scale * jnp.where(k == 0, -log_survival, jnp.expm1(-k * log_survival) / k)
    smoothed = jnp.minimum(jnp.log(jnp.exp(cut) + quantiles), 0)
    change = jnp.where(above & jnp.isfinite(k), smoothed - tail, 0)
    return log_weights.at[places[:-1]].add(change), k


@jax.jit
def _effective_size(log_weights: Array) -> Array:
    top = lax.stop_gradient(log_weights).max(-1, keepdims=True)
    weights = jnp.exp(log_weights - jnp.where(top == -jnp.inf, 0, top))
    return weights.sum(-1) ** 2 / jnp.maximum((weights**2).sum(-1), 0.5)  # the largest is 1, or 0


@functools.partial(jax.jit, static_argnums=1)
def _smooth_rows(log_weights: Array, relative_ess: float) -> SmoothedWeights:
    log_weights -= lax.stop_gradient(log_weights).max(-1, keepdims=True)
    fit = jnp.vectorize(lambda row: smooth_tail(row, relative_ess), signature="(s)->(s),()")
    smoothed, k = fit(log_weights)
    k = jnp.where(jnp.isnan(log_weights).any(-1), jnp.nan, k)
    return SmoothedWeights(jax.nn.log_softmax(smoothed), k, k < reliable_below(smoothed.shape[-1]))


def as_log_weights(log_weights: Any) -> Any:
    concrete = is_concrete(log_weights)
    array = np.asarray(log_weights) if concrete else jnp.asarray(log_weights)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"log_weights needs an entry for each draw, but has shape {array.shape}.")
    dtype = jax.dtypes.canonicalize_dtype(np.promote_types(array.dtype, np.float32))
    if not concrete:
        return array.astype(dtype)
    check_log_weights(array, axis=-1)
    # Centred before the cast, so that large float64 values keep their differences.
    return (array - array.max(-1, keepdims=True)).astype(dtype)
