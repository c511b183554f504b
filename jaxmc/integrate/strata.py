"""Stratified sampling of a simulation, and conditioning."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_count, as_key, check_callable, check_positive
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import entry_point
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.integrate.averaging.allocation import as_allocation, run_allocated
from jaxmc.integrate.averaging.average import Average
from jaxmc.integrate.averaging.blocks import Index, for_each_key, group_words
from jaxmc.integrate.averaging.controls import Controlled, ControlVariates, shared, with_controls
from jaxmc.integrate.averaging.rounds import prepare
from jaxmc.integrate.averaging.stream import as_mesh


@entry_point
def stratified(
    key: Array,
    simulate: Callable[[Array, Array], PyTree],
    probabilities: Any,
    n: int,
    *,
    allocation: Any = None,
    control: ControlVariates | None = None,
    covariance: bool = False,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
) -> Average:
    """∑ pₕ·(the mean of nₕ draws from stratum h), whose variance is ∑ pₕ²σₕ²/nₕ.

    Args:
        key: A random key.
        simulate: `simulate(key, h)` draws a value given that it falls in stratum h. The draws of a
            block share h, so `jax.lax.switch(h, ...)` runs, and pays for, one branch only.
        probabilities: The positive pₕ, which sum to 1.
        n: The number of draws in all. Each stratum gets at least two.
        allocation: nₕ is in proportion to pₕ (`None`), as `Neyman()` finds best, or to an array.
        control: `ControlVariates`, whose function also takes (key, h).
        covariance: As for `jaxmc.estimate`.
        devices: As for `jaxmc.estimate`.
        block_size: As for `jaxmc.estimate`.

    Returns:
        An `Average`.

    Examples:
        >>> def claim(key, kind):
        ...     return jnp.array([1.0, 100.0])[kind] * jax.random.exponential(key)
        >>> result = jaxmc.integrate.stratified(jax.random.key(0), claim, [0.99, 0.01], 20_000,
        ...                                     allocation=jaxmc.integrate.Neyman())
        >>> round(float(result.value), 1)
        2.0
    """
    source = _Strata(noise.key_words(as_key(key)), with_controls("simulate", simulate, control))
    probabilities = _as_probabilities(probabilities)
    check_positive("probabilities", probabilities)
    num_strata = len(probabilities)
    n = as_count("n", n, minimum=2 * num_strata)
    allocation, mesh = as_allocation(allocation, num_strata), as_mesh(devices)
    job = prepare("simulate", source, num_strata, n // num_strata, control, covariance, block_size)
    return run_allocated(job.replace(probabilities=probabilities), n, allocation, mesh)


class _Strata(Struct):
    words: Array
    simulate: Controlled

    def __call__(self, group: Array, index: Index) -> PyTree:
        words = group_words(self.words, group)
        return for_each_key(lambda key: self.simulate(key, group), words, index)


def conditioned(
    f: Callable[[Any, PyTree], PyTree], values: PyTree, probabilities: Any
) -> Callable[[Any], PyTree]:
    """Sum out a discrete variable Y: the function x ↦ E[f(x, Y) | x] = ∑ₖ pₖ·f(x, yₖ).

    Its mean is that of f, and its variance is less by E Var(f | x). It is also smooth in the pₖ,
    where a draw of Y is not. With the nodes and weights of a quadrature rule, Y may be continuous.

    Args:
        f: `f(x, y)`, where x is the key of `jaxmc.estimate` or the point of `unit_cube`.
        values: The yₖ, along the leading axis of an array or of a pytree's leaves.
        probabilities: The pₖ, or a function that gives them from x.

    Returns:
        A function of x, to use in place of a simulation or integrand.

    Examples:
        >>> payoff = jaxmc.integrate.conditioned(lambda u, y: y * u, [0.0, 10.0], [0.9, 0.1])
        >>> float(payoff(0.5))
        0.5
    """
    check_callable("f", f)
    if callable(probabilities):
        probabilities = as_pytree_function(probabilities)
    else:
        probabilities = _as_probabilities(probabilities)
    return _Conditioned(as_pytree_function(f), as_position(values, "values"), probabilities)


class _Conditioned(Struct):
    f: Callable[[Any, PyTree], PyTree]
    values: PyTree
    probabilities: Any

    def __call__(self, x: Any) -> PyTree:
        # Every value of Y is meant to see the same random numbers.
        p = self.probabilities(shared(x)) if callable(self.probabilities) else self.probabilities
        p = jnp.asarray(p)
        if any(leaf.shape[:1] != p.shape for leaf in jax.tree.leaves(self.values)):
            raise ValueError(f"values needs a leading axis like probabilities, of shape {p.shape}.")
        outcomes = jax.vmap(lambda y: self.f(shared(x), y))(self.values)
        return jax.tree.map(lambda leaf: jnp.sum(jnp.moveaxis(leaf, 0, -1) * p, axis=-1), outcomes)


def _as_probabilities(probabilities: Any) -> Any:
    known = is_concrete(probabilities)
    p = np.asarray(probabilities, float) if known else jnp.asarray(probabilities)
    if p.ndim != 1 or (is_concrete(p) and not ((p >= 0).all() and abs(p.sum() - 1) < 1e-5)):
        raise ValueError(
            f"probabilities must be a vector that is not negative and sums to 1, but it is {p}."
        )
    return p
