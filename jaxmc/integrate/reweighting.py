"""Importance sampling: draw from a proposal, and weight by the target over it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc.core.checks import as_count, as_key, check_callable
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.target import Target, as_target
from jaxmc.core.untraceable import explained
from jaxmc.exact.distribution import Distribution, as_distribution, is_spoiled
from jaxmc.integrate.averaging import kinks, weighted
from jaxmc.integrate.averaging.faults import report
from jaxmc.integrate.averaging.tally import Layout
from jaxmc.integrate.averaging.weighted import ImportanceEstimate, Weighted


@entry_point
@explained()
def importance(
    key: Array,
    f: Callable[[PyTree], PyTree],
    target: Any,
    proposal: Any,
    n: int,
    *,
    normalized: bool = False,
    smooth: bool = False,
) -> ImportanceEstimate:
    """The mean of f under the target, from n draws of the proposal with weights w = p/q.

    The work is done in log space. A generalised Pareto law is fitted to the largest terms, and a
    `SamplingWarning` comes if their tail is heavy. The draws are kept for that, so memory grows
    with n; `reweighted` streams them. Autodiff is right in the parameters of f (if it is smooth)
    and of the target, as long as those do not move the proposal. If they move a jump, a kink or an
    edge of the support, the derivative that misses it is NaN.

    Args:
        key: A random key.
        f: Maps a draw to a pytree of real numbers or booleans.
        target: A log density, a `Target`, or a distribution.
        proposal: An object with `sample(key)` and a normalised `log_prob(x)`. It must reach
            everywhere that the target does, or if `normalized`, everywhere that f·p is not 0.
        n: The number of draws.
        normalized: The target's density integrates to 1, and the estimate is the unbiased mean of
            w·f, which suits rare events. If not, it is the self-normalised ∑w·f/∑w.
        smooth: Use Pareto-smoothed weights, which trade a little bias for less variance.

    Returns:
        An `ImportanceEstimate`, which also holds the log normalising constant.

    Examples:
        >>> from numpyro.distributions import Normal
        >>> tail = jaxmc.integrate.importance(
        ...     jax.random.key(0), lambda x: x > 4, Normal(), Normal(4.0), 100_000, normalized=True)
        >>> print(f"{tail.value:.0e} ± {tail.stderr:.0e}")
        3e-05 ± 2e-07
    """
    n = as_count("n", n, minimum=2)
    source, like, block_size = weighted.plan_draws(as_key(key), as_draw(f, target, proposal), n)
    layout = Layout.of(like[0], "f")
    result, findings = _importance(source, layout, n, block_size, bool(normalized), bool(smooth))
    report(findings)
    log_z = result.log_normalizer
    value, log_value = kinks.guard(result.value, source, 1, n, log_z.value)
    return result.replace(value=value, log_normalizer=log_z.replace(value=log_value))


@functools.partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _importance(
    source: Weighted, layout: Layout, n: int, block_size: int, normalized: bool, smooth: bool
) -> Any:
    values, log_weights = weighted.draw_all(source, n, block_size)
    return weighted.weighted_mean(layout, values, log_weights, normalized, smooth)


def reweighted(
    f: Callable[[PyTree], PyTree], target: Any, proposal: Any
) -> Callable[[Array], PyTree]:
    """The simulation key ↦ w·f(x), with x from the proposal, for a normalised target.

    Through `jaxmc.estimate` it gives importance sampling in constant memory, to a tolerance, with
    control variates or across devices. The weights leave log space, and get no Pareto check.

    Args:
        f: As for `importance`.
        target: A normalised log density, `Target` or distribution.
        proposal: As for `importance`.

    Returns:
        A function of a key.

    Examples:
        >>> from numpyro.distributions import Normal
        >>> simulate = jaxmc.integrate.reweighted(lambda x: x > 4, Normal(), Normal(4.0))
        >>> jax.eval_shape(simulate, jax.random.key(0)).shape
        ()
    """
    return _Reweighted(as_draw(f, target, proposal))


class Draw(Struct):
    """Maps a key to f and the log weight at a draw from the proposal."""

    f: Callable[[PyTree], PyTree]
    target: Target
    proposal: Distribution

    def __call__(self, key: Array) -> tuple[PyTree, Array]:
        return self.at(self.proposal.sample(key))

    def at(self, x: PyTree) -> tuple[PyTree, Array]:
        log_target = self.target(x)
        log_weight = log_target - self.proposal.log_prob(x)
        log_weight = jnp.where(log_target == -jnp.inf, -jnp.inf, log_weight)
        return self.f(x), jnp.where(is_spoiled(x), jnp.nan, log_weight)


def as_draw(f: Callable[[PyTree], PyTree], target: Any, proposal: Any) -> Draw:
    """Check the three parts of an importance sampler."""
    check_callable("f", f)
    if hasattr(target, "log_prob") and hasattr(target, "sample"):
        target = Target(_log_prob_at, as_distribution("target", target))
    return Draw(as_pytree_function(f), as_target(target), as_distribution("proposal", proposal))


def _log_prob_at(x: PyTree, law: Distribution) -> Array:
    return law.log_prob(x)


class _Reweighted(Struct):
    draw: Draw

    def __call__(self, key: Array) -> PyTree:
        value, log_weight = self.draw(as_key(key))
        outside = log_weight == -jnp.inf
        return jax.tree.map(lambda x: jnp.where(outside, 0, x) * jnp.exp(log_weight), value)
