"""A law on the line, conditioned on an interval."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._compiler import is_tracing
from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import is_float
from jaxmc.exact.distribution import Distribution, as_distribution, event, float_type, spoil, unwrap
from jaxmc.exact.inversion import NumericalInversion
from jaxmc.exact.univariate import Univariate, check_interval

_MIN_LEVELS = 1000  # distinct values of the CDF inside the interval


class Truncated(Univariate):
    """The law of X given low ≤ X ≤ high, drawn as F⁻¹(F(low) + U·(F(high) − F(low))).

    Nothing is rejected, however rare the interval. Continuous draws are differentiable in the
    ends and in the parameters of `base`.

    Args:
        base: A scalar distribution, continuous or integer, with the methods `cdf` and `icdf`.
        low: The lower end, included.
        high: The upper end, included.

    Raises:
        ValueError: If the interval's probability is lost in the rounding of F. In the upper
            tail, a `NumericalInversion` with a `survival` function avoids that.

    Examples:
        >>> exponential = jaxmc.exact.Inversion(lambda u: -jnp.log1p(-u))
        >>> print(f"{jaxmc.exact.Truncated(exponential, low=1.0).icdf(0.5):.3f}")
        1.693
    """

    base: Distribution
    low: ArrayLike
    high: ArrayLike

    _failure = "Check that the interval has a probability that the CDF of base can resolve."

    @at_full_precision
    def __init__(self, base: Any, low: ArrayLike = -np.inf, high: ArrayLike = np.inf) -> None:
        law = as_distribution("base", base)
        if not (hasattr(base, "cdf") and hasattr(base, "icdf")) or event(law).shape != ():
            raise TypeError(
                "base must be a scalar distribution with the methods cdf and icdf. Make one with "
                "Inversion or NumericalInversion, or truncate by accept_reject."
            )
        check_interval(low, high)
        self._set(base=law, low=low, high=high)
        if not is_tracing() and np.isnan(_window(self)[2]):
            raise ValueError(
                f"The probability from low = {low} to high = {high} is zero, or lost in the "
                "rounding of the CDF. Enable x64, or in the upper tail make base a "
                "NumericalInversion with a survival function."
            )

    def _has_survival(self) -> bool:
        return isinstance(self.base, NumericalInversion) and self.base.survival is not None

    def _level(self, x: Array, from_above: Any) -> Array:
        """F(x), or in the upper tail F(x) − 1, which a survival function gives accurately."""
        base, infinite = unwrap(self.base), jnp.isinf(x)
        # An infinite argument would put NaN into the derivatives of most CDFs.
        inner = jnp.where(infinite, jax.lax.stop_gradient(base.icdf(0.5)), x)
        level = jnp.where(infinite, x > 0, jnp.clip(base.cdf(inner), 0, 1))
        if self._has_survival():
            return jnp.where(from_above, -jnp.where(infinite, x < 0, base._sf(inner)), level)
        return level

    def _ends(self) -> tuple[Array, Array]:
        low, high = (jnp.asarray(end, float_type(self)) for end in (self.low, self.high))
        return (low, high) if is_float(event(self.base)) else (jnp.ceil(low), jnp.floor(high))

    def _cdf(self, x: Array) -> Array:
        from_above, start, mass = _window(self)
        return jnp.clip((self._level(x, from_above) - start) / mass, 0, 1)

    def _icdf(self, u: Array) -> Array:
        base, (from_above, start, mass) = unwrap(self.base), _window(self)
        level, info = start + u * mass, jnp.finfo(mass.dtype)
        x = base.icdf(jnp.where(from_above, 0.5, jnp.clip(level, info.tiny, 1 - info.epsneg)))
        if self._has_survival():
            tail = jnp.maximum(jnp.where(from_above, -level, 0.5), info.tiny)
            x = jnp.where(from_above, base._isf(tail), x)
        low, high = self._ends()
        x = jnp.where(x < low, low, jnp.where(x > high, high, x))
        return spoil(jnp.isnan(mass), x.astype(event(self.base).dtype))

    def _logdensity(self, x: Array) -> Array:
        outside = (x < self.low) | (x > self.high)
        return jnp.where(outside, -jnp.inf, self.base._logdensity(x)) - jnp.log(_window(self)[2])


@jax.jit
def _window(law: Truncated) -> tuple[Any, Array, Array]:
    """Whether levels count from above, the level at which the interval starts, and its mass."""
    low, high = law._ends()
    if not is_float(event(law.base)):
        low -= 1
    from_above = law._has_survival() and law._level(low, False) > 0.5
    start, stop = law._level(low, from_above), law._level(high, from_above)
    rounding = jnp.finfo(start.dtype).eps * jnp.maximum(abs(start), abs(stop))
    return from_above, start, spoil(~(stop - start > _MIN_LEVELS * rounding), stop - start)
