"""Pairs of chains that run until they meet: estimates with no bias, and a bound on convergence."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.checks import as_count, as_key, check_callable, check_memory
from jaxmc.core.closures import as_pytree_function, is_array_tree
from jaxmc.core.devices import entry_point
from jaxmc.core.errors import warn_if
from jaxmc.core.estimate import Estimate
from jaxmc.core.frozen import as_real
from jaxmc.core.moments import Moments
from jaxmc.core.pooled import in_blocks
from jaxmc.core.position import as_position
from jaxmc.core.pytree import PyTree, Struct, cast_like, select, take
from jaxmc.core.status import Status, with_named_status
from jaxmc.core.target import Target, as_target
from jaxmc.diff.coupling import coupled_step, have_met, pair_of
from jaxmc.diff.support.doubts import anywhere
from jaxmc.integrate.averaging.average import effective_size, safe_sqrt
from jaxmc.mcmc.bases.adapters import adopt
from jaxmc.run.start import is_placed


@with_named_status
class Meetings(Struct):
    """When pairs of chains met, the first of each having had a head start of `lag` steps.

    Attributes:
        times: For each pair, its coupled steps τ − L. It is infinite if the pair never met.
        lag: L.
        status: A `Status`, which is `CAP_REACHED` if any pair never met.
    """

    times: Array
    lag: Any
    status: Any

    def total_variation(self, num_steps: Any) -> Estimate:
        """An upper bound on the distance of the chain from its target after so many steps t.

        It is E max(0, ⌈(τ − L − t)/L⌉) (Biswas, Jacob and Vanetti 2019). If it is far above 1 at
        t = 0, a longer lag would tighten it. Where it is 0 ± 0, it says only that no pair in n
        took so long. `num_steps` may be an array.
        """
        if is_concrete(num_steps) and np.any(np.asarray(num_steps) < 0):
            raise ValueError(f"num_steps must not be negative, but it is {num_steps}.")
        return self._bound(jnp.asarray(num_steps))

    @jax.jit
    def _bound(self, t: Array) -> Estimate:
        excess = self.times.reshape(-1, *[1] * t.ndim) - t
        moments = Moments.of(jnp.maximum(0, jnp.ceil(excess / self.lag)))
        stderr = jnp.sqrt(moments.variance / moments.count)
        return Estimate(moments.mean, stderr, jnp.full_like(stderr, moments.count), self.status)


class UnbiasedEstimate(Estimate):
    """An `Estimate` from coupled chains, with their `meetings`."""

    meetings: Meetings = dataclasses.field(kw_only=True)


@entry_point
def meeting_times(
    key: Array,
    target: Any,
    start: Any,
    kernel: Any,
    n: int,
    *,
    lag: int = 100,
    max_steps: int = 10_000,
) -> Meetings:
    """Run n independent pairs of coupled chains until each meets.

    `RandomWalk` and `MALA` are coupled by reflection. `HMC`, `NUTS` and `Microcanonical` share a
    momentum, and each of their steps is followed by a very short one of a reflected random walk
    (Heng and Jacob 2019). Any other kernel gets one key for both chains, which serves discrete
    states and Gibbs samplers.

    Args:
        key: A random key.
        target: A log density, or a `Target`.
        start: Where every chain starts: a position, or a distribution with `sample(key)`.
        kernel: It is not tuned here. Give its settings, or pass the `kernel` of a `Result`.
        n: The number of pairs, at least 2.
        lag: The head start L of each pair's first chain.
        max_steps: The most coupled steps that a pair may take to meet.

    Examples:
        >>> meetings = jaxmc.diff.meeting_times(
        ...     jax.random.key(0), lambda x: -0.5 * x**2, 5.0, jaxmc.mcmc.RandomWalk(2.0), 200)
        >>> meetings.total_variation(jnp.array([0, 100])).value
        Array([1., 0.], dtype=float32)
    """
    return _couple(key, None, target, start, kernel, n, _clock(lag, 0, 1, max_steps))[1]


@entry_point
def unbiased(
    key: Array,
    f: Callable[[PyTree], PyTree],
    target: Any,
    start: Any,
    kernel: Any,
    n: int,
    *,
    lag: int = 100,
    burn_in: int = 100,
    num_draws: int = 1000,
    max_steps: int = 10_000,
) -> UnbiasedEstimate:
    """E f with no bias from the start, however short the chains (Jacob, O'Leary and Atchadé 2020).

    Each pair gives the mean, over the steps s that it draws, of the telescoping sum
    f(X_s) + ∑ⱼ (f(X_{s+jL}) − f(Y_{s+(j−1)L})), which ends when X and Y meet. The variance is near
    that of plain MCMC if `lag` and `burn_in` exceed most meeting times.

    Args:
        key: A random key.
        f: Maps a position to a pytree of real numbers or booleans.
        target: A log density, or a `Target`.
        start: As for `meeting_times`.
        kernel: As for `meeting_times`.
        n: The number of pairs, at least 2.
        lag: The head start L of each pair's first chain.
        burn_in: The first step s.
        num_draws: The number of steps s.
        max_steps: The most coupled steps that a pair may take to meet.

    Returns:
        An `Estimate` that also has `meetings`. If a pair never met, it is NaN and its status is
        `CAP_REACHED`, since leaving that pair out would bring the bias back.

    Examples:
        >>> mean = jaxmc.diff.unbiased(
        ...     jax.random.key(0), lambda x: x, lambda x: -0.5 * x**2, 5.0,
        ...     jaxmc.mcmc.RandomWalk(2.0), 200, burn_in=0, num_draws=10)
        >>> bool(abs(mean.value) < 4 * mean.stderr)
        True
    """
    check_callable("f", f)
    clock = _clock(lag, burn_in, num_draws, max_steps)
    estimate, meetings = _couple(key, as_pytree_function(f), target, start, kernel, n, clock)
    warn_if(
        estimate.status == Status.NOT_FINITE.value,
        "The estimate is not finite, because f was NaN or infinite at a draw.",
    )
    return UnbiasedEstimate(**vars(estimate), meetings=meetings)


class _Clock(NamedTuple):
    lag: Any
    first: Any
    last: Any
    max_steps: Any


def _clock(lag: int, burn_in: int, num_draws: int, max_steps: int) -> _Clock:
    first, lag = as_count("burn_in", burn_in, 0), as_count("lag", lag)
    last, max_steps = first + as_count("num_draws", num_draws) - 1, as_count("max_steps", max_steps)
    if lag + last + max_steps >= 2**31:
        raise ValueError("A chain can take fewer than 2**31 steps. Lower max_steps or num_draws.")
    return _Clock(lag, first, last, max_steps)


def _couple(key: Array, f: Any, target: Any, start: Any, kernel: Any, n: int, clock: _Clock) -> Any:
    key, target, n = as_key(key), as_target(target), as_count("n", n, 2)
    kernel = adopt(kernel, target)
    if kernel.has_walkers:
        raise TypeError("An ensemble cannot be coupled. Use a kernel from jaxmc.mcmc.")
    check_memory(f"{n:,} pairs of chains", 32 * n, "Lower n.")
    if not hasattr(start, "sample"):
        start = _Fixed(as_position(start, "start"))
    elif not is_array_tree(start):
        start = _Law(as_pytree_function(start.sample))
    estimate, meetings = _run(key, f, target, start, kernel, n, clock)
    if is_concrete(meetings) and meetings.status == Status.BAD_START.value:
        raise ValueError(
            "The log density is not finite at the start. Start inside the support, and check the "
            "data for NaN."
        )
    warn_if(
        meetings.status == Status.CAP_REACHED.value,
        f"Some pairs had not met after {clock.max_steps:,} steps, so estimates and bounds are NaN. "
        "Raise max_steps, or use a kernel that can meet, such as a tuned HMC.",
    )
    return estimate, meetings


class _Fixed(Struct):
    position: PyTree

    def sample(self, key: Array) -> PyTree:
        return self.position


class _Law(Struct):
    sample: Callable[[Array], PyTree]


@functools.partial(jax.jit, static_argnums=5)
def _run(key: Array, f: Any, target: Target, start: Any, kernel: Any, n: int, clock: _Clock) -> Any:
    def one(index: Array) -> Any:
        return _run_pair(noise.fold_in(key, index), f, target, start, kernel, clock)

    times, placed, sums = in_blocks(one, jnp.arange(n))
    status = jnp.where(jnp.isfinite(times).all(), Status.OK.value, Status.CAP_REACHED.value)
    status = jnp.where(placed.all(), status, Status.BAD_START.value)
    meetings = Meetings(times, clock.lag, status)
    if f is None:
        return None, meetings
    totals, plain = sums
    factor = jnp.where(status == Status.OK.value, 1.0, jnp.nan)
    moments = Moments.of(jax.tree.map(lambda x: x * factor, totals))
    errors = jax.tree.map(lambda variance: variance / n, moments.variance)
    ess = jax.tree.map(lambda v, e: effective_size(v, e, n), Moments.of(plain).variance, errors)
    broken = anywhere(jax.tree.map(lambda x: ~jnp.isfinite(x), errors))
    status = jnp.where(broken & (status == Status.OK.value), Status.NOT_FINITE.value, status)
    stderr = jax.tree.map(safe_sqrt, errors)
    return Estimate(moments.mean, stderr, ess, status, n - 1 if n < 1000 else None), meetings


def _run_pair(key: Array, f: Any, target: Target, start: Any, kernel: Any, clock: _Clock) -> Any:
    """The meeting time, whether the starts were sound, and (the estimate, f at the last draw)."""
    lag, first, last, max_steps = clock

    def begin(index: Array) -> tuple[Any, Array]:
        keys = jax.random.split(noise.fold_in(key, index))
        state = kernel.init(keys[0], target, start.sample(keys[1]))
        return cast_like(state, state), is_placed(state) & jnp.isfinite(target(state.position))

    def values(pair: Any) -> PyTree:
        return None if f is None else jax.vmap(lambda x: as_real(f(x)))(pair.position)

    def advance(carry: Any) -> Any:
        t, pair, time, total, _ = carry  # the pair is X at step t and Y at step t − L
        time = jnp.where((t >= lag) & have_met(pair), jnp.minimum(time, t - lag), time)
        # How many of the drawn steps s lie a positive multiple of L before t.
        repeats = (t - first) // lag + -jnp.maximum(lag, t - last) // lag + 1
        repeats = jnp.where((t >= first + lag) & jnp.isinf(time), repeats, 0)
        drawn, both = (first <= t) & (t <= last), values(pair)

        def add(total: Array, h: Array) -> Array:
            term = jnp.where(drawn, h[0], 0) + jnp.where(repeats > 0, repeats * (h[0] - h[1]), 0)
            return total + term / (last - first + 1)

        moved = coupled_step(noise.fold_in(key, t), kernel, target, pair)
        moved = select(t < lag, pair_of(take(moved, 0), take(pair, 1)), moved)
        return t + 1, moved, time, jax.tree.map(add, total, both), take(both, 0)

    def proceed(carry: Any) -> Array:
        t, _, time, _, _ = carry
        return placed.all() & jnp.where(jnp.isinf(time), t <= lag + max_steps, t <= last)

    pair, placed = jax.vmap(begin)(jnp.array([-1, -2]))
    zero = jax.tree.map(lambda h: jnp.zeros_like(h[0]), values(pair))
    carry = jnp.int32(0), pair, jnp.array(jnp.inf, float), zero, zero
    _, _, time, total, latest = lax.while_loop(proceed, advance, carry)
    return time, placed.all(), (total, latest)
