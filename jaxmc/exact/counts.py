"""Inversion on the integers from some point on, where no table can list the outcomes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._compiler import is_concrete, is_tracing, noise
from jaxmc.core.checks import as_count
from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import PyTree, select, static
from jaxmc.exact._search import first_true
from jaxmc.exact.distribution import Distribution, as_function, float_type, spoil
from jaxmc.exact.univariate import MASS_TOLERANCE, Univariate, log_mass

_NUM_BITS = 30
_PATIENCE = 64


class DiscreteInversion(Univariate):
    """The law on low, low + 1, … with a given CDF F: the least k with F(k) ≥ U, by bisection.

    A draw costs 30 evaluations of F, however heavy the tail, and fails if it is past low + 2³⁰.

    Args:
        cdf: The function `cdf(k, *args)` of an integer k.
        *args: Its parameters.
        low: The least outcome.
        log_prob: Optionally `log_prob(k, *args)`, which is more accurate in the upper tail than
            the difference of F.

    Examples:
        >>> law = jaxmc.exact.DiscreteInversion(lambda k: k / (k + 1), low=1)
        >>> int(law.icdf(0.895))
        9
    """

    function: Callable[..., Any]
    args: tuple[PyTree, ...]
    low: ArrayLike
    logdensity: Callable[..., Any] | None

    _failure = "cdf returned NaN, or stayed below the uniform number for 2**30 outcomes."

    @at_full_precision
    def __init__(
        self,
        cdf: Callable[..., Any],
        *args: PyTree,
        low: ArrayLike = 0,
        log_prob: Callable[..., Any] | None = None,
    ) -> None:
        logdensity = None if log_prob is None else as_function("log_prob", log_prob)
        self._set(function=as_function("cdf", cdf), args=args, low=_as_low(low))
        self._set(logdensity=logdensity)
        if not is_tracing() and (top := self.cdf(self._high())) > 1 + MASS_TOLERANCE:
            raise ValueError(f"cdf must rise to 1, but it reaches {top:.6g}. Normalise it.")

    def _high(self) -> Any:
        return self.low + (2**_NUM_BITS - 1)

    def _cdf(self, x: Array) -> Array:
        k = jnp.floor(jnp.clip(x, self.low, self._high())).astype(jnp.int32)
        return jnp.where(x < self.low, 0, self.function(k, *self.args)).astype(x.dtype)

    def _icdf(self, u: Array) -> Array:
        low, high = jnp.int32(self.low), jnp.int32(self._high())
        top = self.function(high, *self.args)
        # Rounding may leave F just short of 1. A NaN far out is taken for an overflow.
        u = jnp.where(top > 1 - 16 * jnp.finfo(u.dtype).eps, jnp.minimum(u, top), u)
        k = first_true(lambda k: ~(self.function(k, *self.args) < u), low - 1, high, _NUM_BITS)
        return spoil(~(self.function(k, *self.args) >= u) | (top > 1 + MASS_TOLERANCE), k)

    def _logdensity(self, x: Array) -> Array:
        if self.logdensity is None:
            return log_mass(self, x)
        return _on_support(self.logdensity, self.args, self.low, x)


class SequentialSearch(Distribution):
    """The law on low, low + 1, … with given masses: add them up until the sum passes U.

    A draw k costs k − low + 1 terms, so this suits light tails whose CDF has no closed form.

    Args:
        log_prob: The normalised log mass `log_prob(k, *args)` of an integer k.
        *args: Its parameters.
        low: The least outcome.
        max_steps: The number of terms after which a draw fails.

    Examples:
        >>> poisson = jaxmc.exact.SequentialSearch(jax.scipy.stats.poisson.logpmf, 3.0)
        >>> round(float(poisson.sample(jax.random.key(0), 10_000).mean()))
        3
    """

    logdensity: Callable[..., Any]
    args: tuple[PyTree, ...]
    low: ArrayLike
    max_steps: int = static()

    _failure = (
        "The masses did not reach the uniform number within max_steps terms. "
        "Normalise log_prob, raise max_steps, or give the CDF to DiscreteInversion."
    )

    @at_full_precision
    def __init__(
        self,
        log_prob: Callable[..., Any],
        *args: PyTree,
        low: ArrayLike = 0,
        max_steps: int = 10_000,
    ) -> None:
        self._set(logdensity=as_function("log_prob", log_prob), args=args, low=_as_low(low))
        self._set(max_steps=as_count("max_steps", max_steps))
        if not is_tracing():
            masses = np.exp(self.log_prob(np.asarray(low) + np.arange(min(self.max_steps, 10**6))))
            if not 0.5 < (total := np.nansum(masses)) < 1 + _slack(masses.dtype):
                raise ValueError(
                    f"The masses of log_prob must sum to 1, but the first {len(masses):,} sum to "
                    f"{total:.6g}. Normalise them, or change low or max_steps."
                )

    def _draw(self, key: Array) -> Array:
        dtype = float_type(self)
        u, spare = noise.uniform(key, (2,), dtype)
        low, zero = jnp.int32(self.low), jnp.zeros((), dtype)

        def add_term(state: tuple[Array, ...]) -> Any:
            k, goal, rest, idle = state
            mass = jnp.exp(lax.stop_gradient(self.logdensity(k + 1, *self.args))).astype(dtype)
            # Subtracting from the goal, unlike adding up to it, loses no small terms near the end.
            rest -= mass
            idle = jnp.where(mass < jnp.finfo(dtype).eps ** 2, idle + 1, 0)
            # Rounding can leave the whole sum below the goal. Then aim anew within that sum.
            spent = (idle >= _PATIENCE) & (rest > 0) & (goal - rest > 1 - _slack(dtype))
            fresh = spare * (goal - rest)
            restart = low - 1, fresh, fresh, 0
            return select(spent, restart, (k + 1, goal, rest, idle))  # type: ignore[return-value]

        def searching(state: tuple[Array, ...]) -> Array:
            return (state[2] > zero) & (state[0] - low + 1 < self.max_steps)

        k, _, rest, _ = lax.while_loop(searching, add_term, (low - 1, u, u, jnp.int32(0)))
        return spoil(~(rest <= 0), k)

    def _logdensity(self, x: Array) -> Array:
        return _on_support(self.logdensity, self.args, self.low, x)


def _slack(dtype: Any) -> float:
    """How far rounding in log masses may move their sum."""
    return 3 * float(jnp.finfo(dtype).eps) ** 0.5


def _as_low(low: Any) -> Any:
    if not is_concrete(low):
        return low
    if (whole := as_count("low", low, -(2**_NUM_BITS))) >= 2**_NUM_BITS:
        raise ValueError(f"low must be below 2**30, but it is {low}. Shift the draws afterwards.")
    return whole


def _on_support(logdensity: Callable[..., Any], args: PyTree, low: Any, x: Array) -> Array:
    inside = (x >= low) & (x == jnp.floor(x))
    value = logdensity(jnp.where(inside, x, low).astype(jnp.int32), *args)
    return jnp.where(inside, value, -jnp.inf)
