"""The size, or probability, of a union of overlapping sets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import as_count, as_key, check_callable, check_positive
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.estimate import Estimate
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.status import Status
from jaxmc.integrate.averaging.average import Average
from jaxmc.integrate.averaging.faults import Finding, report, status_of
from jaxmc.integrate.simulation import estimate


@entry_point
def union_size(
    key: Array,
    sample: Callable[[Array, Array], PyTree],
    contains: Callable[[PyTree], Array],
    sizes: Any,
    n: int,
) -> Estimate:
    """|A₁ ∪ … ∪ Aₘ| = (∑|Aᵢ|)·E[1/c(x)], where c(x) counts the sets that hold x.

    x is drawn from a set that is chosen in proportion to its size (Karp, Luby and Madras 1989).
    The relative variance of a draw is below m/4 however small the union is, so this suits the
    chance that any of many rare events happens. It is not differentiable.

    Args:
        key: A random key.
        sample: `sample(key, i)` draws uniformly from set i, or from the law given event i.
        contains: Maps x to m booleans, one for each set.
        sizes: The m sizes or probabilities.
        n: The number of draws.

    Returns:
        An `Estimate`.

    Examples:
        >>> starts = jnp.array([0.0, 1.0])  # the intervals (0, 2) and (1, 3)
        >>> union = jaxmc.integrate.union_size(
        ...     jax.random.key(0), lambda key, i: starts[i] + 2 * jax.random.uniform(key),
        ...     lambda x: (starts <= x) & (x <= starts + 2), [2, 2], 10_000)
        >>> round(float(union.value), 1)
        3.0
    """
    check_callable("sample", sample)
    check_callable("contains", contains)
    sizes = np.asarray(sizes, float) if is_concrete(sizes) else jnp.asarray(sizes, float)
    if sizes.ndim != 1 or not sizes.size:
        raise ValueError(f"sizes needs an entry for each set, but it has shape {sizes.shape}.")
    check_positive("sizes", sizes)
    total = sizes.sum()
    share = _Share(as_pytree_function(sample), as_pytree_function(contains), sizes / total)
    result, findings = _scale(estimate(as_key(key), share, as_count("n", n, minimum=2)), total)
    report(findings)
    return result


class _Share(Struct):
    sample: Callable[[Array, Array], PyTree]
    contains: Callable[[PyTree], Array]
    probabilities: Array

    def __call__(self, key: Array) -> Array:
        """1/c(x), and whether x missed the set that it was drawn from."""
        choice_key, sample_key = jax.random.split(key)
        i = jax.random.choice(choice_key, len(self.probabilities), p=self.probabilities)
        inside = jnp.asarray(self.contains(self.sample(sample_key, i)), bool)
        if inside.shape != self.probabilities.shape:
            raise ValueError(
                f"contains must return a flag for each of the {len(self.probabilities)} sets, "
                f"but it returned shape {inside.shape}."
            )
        # Set i counts even if rounding puts x just outside it.
        others = jnp.sum(inside & (jnp.arange(len(inside)) != i))
        return jnp.stack([1 / (1 + others), ~inside[i] | (self.probabilities < 0).any()])


@jax.jit
def _scale(shares: Average, total: Array) -> tuple[Estimate, dict[Finding, Array]]:
    value, stderr = total * shares.value[0], total * shares.stderr[0]
    findings = {
        Finding.OUTSIDE_SET: shares.value[1] > 1e-3,
        Finding.NOT_FINITE: ~(jnp.isfinite(value) & (value > 0)),
    }
    status = jnp.where(shares.status == Status.OK.value, status_of(findings), shares.status)
    value = jnp.where(findings[Finding.OUTSIDE_SET], jnp.nan, value)
    return Estimate(value, stderr, shares.ess[0], status, shares.dof), findings
