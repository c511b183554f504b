"""Importance sampling of a process up to a stopping time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, as_key
from jaxmc.core.devices import entry_point
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.exact.distribution import as_function
from jaxmc.integrate.averaging import kinks, weighted
from jaxmc.integrate.averaging.faults import Finding, report, status_of
from jaxmc.integrate.averaging.loops import bounded_while
from jaxmc.integrate.averaging.tally import Layout
from jaxmc.integrate.averaging.weighted import ImportanceEstimate, Weighted


@entry_point
def stopped_process(
    key: Array,
    f: Callable[[PyTree], PyTree],
    step: Callable[[Array, PyTree], tuple[PyTree, Any]],
    stop: Callable[[PyTree], Any],
    state: PyTree,
    n: int,
    *,
    max_steps: int = 10_000,
) -> ImportanceEstimate:
    """E f(X_τ) for a process that stops at time τ, from n paths run under other dynamics.

    Each path is weighted by its likelihood ratio ∏ p(xₜ|xₜ₋₁)/q(xₜ|xₜ₋₁) over the steps t ≤ τ.
    Paths that never stop under p count as f = 0. Autodiff in the parameters of p is right, since
    they enter the weights alone.

    Args:
        key: A random key.
        f: Maps the final state to a pytree of real numbers or booleans.
        step: `step(key, state)` moves under q, and returns the new state and log p/q for that move.
        stop: Whether a path ends at this state. Keep a clock in the state to stop by time.
        state: Where every path starts, a pytree.
        n: The number of paths.
        max_steps: If any path is longer, the estimate is NaN, with the status `CAP_REACHED`.

    Returns:
        An `ImportanceEstimate`.

    Examples:
        >>> def step(key, x):  # steps of N(−1, 1), drawn from N(1, 1)
        ...     move = 1 + jax.random.normal(key)
        ...     return x + move, -2 * move
        >>> top = jaxmc.integrate.stopped_process(
        ...     jax.random.key(0), lambda x: x >= 10, step, lambda x: (x <= -5) | (x >= 10),
        ...     state=0.0, n=10_000, max_steps=100)
        >>> print(f"{top.value:.0e}")
        7e-10
    """
    f, step, stop = as_function("f", f), as_function("step", step), as_function("stop", stop)
    path = _Path(f, step, stop, as_position(state, "state"), as_count("max_steps", max_steps))
    n = as_count("n", n, minimum=2)
    source, like, block_size = weighted.plan_draws(as_key(key), path, n)
    result, findings = _average_paths(source, Layout.of(like[0], "f"), n, block_size)
    report(findings)
    log_z = result.log_normalizer
    value, log_value = kinks.guard(result.value, source, 1, n, log_z.value)
    return result.replace(value=value, log_normalizer=log_z.replace(value=log_value))


class _Path(Struct):
    f: Callable[[PyTree], PyTree]
    step: Callable[[Array, PyTree], tuple[PyTree, Any]]
    stop: Callable[[PyTree], Any]
    start: PyTree
    max_steps: int = static()

    def __call__(self, key: Array) -> tuple[PyTree, Array, Array]:
        moved = jax.eval_shape(self.step, noise.fold_in(key, 0), self.start)
        if (
            not isinstance(moved, tuple)
            or len(moved) != 2
            or getattr(moved[1], "shape", None) != ()
        ):
            raise TypeError("step must return the pair (new state, scalar log likelihood ratio).")
        if jax.tree.map(jnp.shape, self.start) != jax.tree.map(lambda x: x.shape, moved[0]):
            raise TypeError("step must return a state with the structure and shapes of state.")
        # A start such as 0 takes the type that the steps give it.
        start = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), self.start, moved[0])

        def advance(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
            time, state, log_weight = carry
            state, log_ratio = self.step(noise.fold_in(key, time), state)
            return time + 1, state, log_weight + log_ratio

        def running(carry: tuple[Array, PyTree, Array]) -> Array:
            return (carry[0] < self.max_steps) & jnp.logical_not(self.stop(carry[1]))

        first = jnp.int32(0), start, jnp.zeros(())
        _, state, log_weight = bounded_while(running, advance, first, self.max_steps)
        return self.f(state), log_weight, jnp.asarray(self.stop(state), bool)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _average_paths(source: Weighted, layout: Layout, n: int, block_size: int) -> Any:
    values, log_weights, stopped = weighted.draw_all(source, n, block_size)
    log_weights = jnp.where(stopped, log_weights, jnp.nan)
    result, findings = weighted.weighted_mean(
        layout, values, log_weights, normalized=True, smooth=False
    )
    findings[Finding.NOT_STOPPED] = ~stopped.all()
    return result.replace(status=status_of(findings)), findings
