"""Quantiles of frozen draws, differentiated through the equation F(q) = p that defines them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxmc.core.checks import check_callable, check_fraction
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn_if
from jaxmc.core.frozen import Integrand
from jaxmc.core.pooled import evaluate
from jaxmc.core.pytree import PyTree
from jaxmc.core.target import as_target
from jaxmc.diagnostics import jumps
from jaxmc.diagnostics.arrays import namespace
from jaxmc.diff.covariance import compare
from jaxmc.diff.support.arguments import Observable
from jaxmc.run import Result

_FEWEST_BEYOND = 5  # draws
_NEWTON_STEPS = 2  # which make three derivatives right
_VISITS_TO_AN_ATOM = 4  # a rejected step repeats a value too, but within one visit


@entry_point
def quantile(
    f: Callable[[PyTree], PyTree],
    probability: Any,
    target: Any,
    result: Result,
    *,
    check: bool = True,
) -> PyTree:
    """A quantile of f under `target`, from a run of a target that is the same or near it.

    It can be differentiated as `reweight` can, and in the probability too. The value is that of
    the weighted draws. The derivative needs the density of f there, which is smoothed over a few
    percent of the draws, and so has a bias of about one percent.

    Args:
        f: As for `expectation`. Each entry of its output has its own quantile.
        probability: A number or an array, strictly between 0 and 1.
        target: As for `reweight`.
        result: What `sample` returned, without `keep`.
        check: As for `Covariance`.

    Returns:
        A pytree like f's output, with the axes of `probability` first. It is NaN where `reweight`
        is, and where fewer than five draws would lie beyond the quantile.

    Examples:
        >>> normal = lambda s: jaxmc.Target(lambda x, s: -0.5 * (x / s) ** 2, s)
        >>> result = jaxmc.sample(jax.random.key(0), normal(1.0), 0.0)
        >>> bound = lambda s: jaxmc.diff.quantile(lambda x: x, 0.9, normal(s), result)
        >>> bool(abs(jax.grad(bound)(1.0) - 1.28) < 0.4)
        True
    """
    check_callable("f", f)
    check_fraction("probability", probability)
    xp = namespace(probability)
    probability, target = xp.asarray(probability), as_target(target)
    draws, density, levels, reference, factor = compare(target, result)
    integrand = Integrand(Observable.of(f, target), density.carrier)
    factor *= jumps.guard(integrand, density, draws) if check else 1

    within = xp.minimum(probability, 1 - probability) * len(levels) >= _FEWEST_BEYOND
    warn_if(
        ~within.all(),
        f"Fewer than {_FEWEST_BEYOND} of the {len(levels):,} draws lie beyond that quantile, so it "
        "is NaN. Raise num_draws.",
    )
    num_walkers = len(levels) // (result.num_chains * result.num_draws)
    values, factor = evaluate(integrand, draws), factor * jnp.where(within, 1.0, jnp.nan)
    return _quantiles(values, levels - reference, probability, factor, num_walkers)


@functools.partial(jax.jit, static_argnums=4)
def _quantiles(values: PyTree, log_weights: Array, p: Array, factor: Array, stride: int) -> PyTree:
    def of_leaf(leaf: Array) -> Array:
        one = functools.partial(_quantile, jax.nn.softmax(log_weights), stride)
        columns = jax.vmap(jax.vmap(one, (1, None)), (None, 0))(
            leaf.reshape(len(leaf), -1), p.ravel()
        )
        return (
            (columns * factor.reshape(-1, 1)).reshape(p.shape + leaf.shape[1:]).astype(leaf.dtype)
        )

    return jax.tree.map(of_leaf, values)


def _quantile(weights: Array, stride: int, values: Array, p: Array) -> Array:
    """`stride` is the number of rows from one draw of a walker to its next."""
    q, width = _locate(*lax.stop_gradient((weights, values, p)), stride)

    shift = jnp.zeros_like(q)
    for _ in range(_NEWTON_STEPS):
        below = jax.nn.sigmoid((q - values + shift) / width)
        excess, density = jnp.sum(weights * below) - p, jnp.sum(weights * below * (1 - below))
        shift -= width * (excess - lax.stop_gradient(excess)) / density  # 0, but for its slopes
    return jnp.where(jnp.isnan(values).any(), jnp.nan, q + shift)


def _locate(weights: Array, values: Array, p: Array, stride: int) -> tuple[Array, Array]:
    """The quantile, and the scale of a logistic kernel for the density there."""
    z = norm.ppf(p)
    # The best share of the draws on each side, for a normal law. We smooth less, for less bias.
    share = (4.5 * norm.pdf(z) ** 4 / (2 * z**2 + 1) ** 2 * jnp.sum(weights**2)) ** 0.2
    share = jnp.minimum(share, 0.8 * jnp.minimum(p, 1 - p))
    ordered, masses = lax.sort((values, weights), num_keys=1)
    places = jnp.searchsorted(jnp.cumsum(masses), p + share * jnp.array([-1, 0, 1]))
    low, q, high = ordered[jnp.minimum(places, len(values) - 1)]

    # On an atom, the quantile does not answer to the weights.
    is_atom = jnp.sum((values[stride:] == q) & (values[:-stride] != q)) >= _VISITS_TO_AN_ATOM
    gap = jnp.min(abs(values - q), where=values != q, initial=abs(q) + 1)
    return q, jnp.where(is_atom | (high == low), gap * 1e-4, (high - low) / 8)
