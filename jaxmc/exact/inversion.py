"""Inversion: if U is uniform and F is a CDF, then F⁻¹(U) has that CDF (Devroye 1986)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmc._compiler import is_tracing
from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import PyTree, is_float
from jaxmc.exact._search import increasing_root, slope
from jaxmc.exact.distribution import as_function, event, float_type, spoil
from jaxmc.exact.univariate import (
    MASS_TOLERANCE,
    Univariate,
    check_interval,
    log_mass,
    log_or_minus_infinity,
)


class Inversion(Univariate):
    """The law of Q(U), for a quantile function Q and a uniform U.

    Draws are differentiable in the parameters. The CDF comes from inverting Q numerically, and
    the density is 1/Q′. If Q returns integers the law is discrete.

    Args:
        quantile: The nondecreasing scalar function `quantile(u, *args)`.
        *args: Its parameters.
        log_prob: Optionally `log_prob(x, *args)`, which is faster than the numerical density and
            stays accurate where the CDF rounds to 1.

    Examples:
        >>> exponential = jaxmc.exact.Inversion(lambda u, rate: -jnp.log1p(-u) / rate, 2.0)
        >>> print(f"{exponential.icdf(0.5):.4f}")
        0.3466
    """

    quantile: Callable[..., Any]
    args: tuple[PyTree, ...]
    logdensity: Callable[..., Any] | None

    @at_full_precision
    def __init__(
        self,
        quantile: Callable[..., Any],
        *args: PyTree,
        log_prob: Callable[..., Any] | None = None,
    ) -> None:
        logdensity = None if log_prob is None else as_function("log_prob", log_prob)
        self._set(quantile=as_function("quantile", quantile), args=args, logdensity=logdensity)
        if not is_tracing():
            values = np.asarray(self.icdf(np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])))
            if not np.all(values[1:] >= values[:-1]):
                raise ValueError(
                    f"quantile must not decrease, but from u = 0.001 to 0.999 it gave {values}. "
                    "Check its parameters, or replace u by 1 - u."
                )

    def _icdf(self, u: Array) -> Array:
        x = jnp.asarray(self.quantile(u, *self.args))
        if x.shape != ():
            raise ValueError(
                f"quantile must return a scalar, but it returned shape {x.shape}. "
                "Use jax.vmap for a batch of parameters."
            )
        return x

    def _cdf(self, x: Array) -> Array:
        info = jnp.finfo(x.dtype)
        low, high = jnp.asarray(info.tiny), jnp.asarray(1 - info.epsneg, x.dtype)
        if is_float(event(self)):
            below, above = x < self._icdf(low), x > self._icdf(high)
            inner = jnp.where(below | above, self._icdf(high / 2), x)
            u = increasing_root(lambda u: self._icdf(u) - inner, low, high)
        else:
            below, above = x < self._icdf(low), x >= self._icdf(high)
            u = increasing_root(lambda u: self._icdf(u) - jnp.floor(x) - 0.5, low, high)
        return jnp.where(below, 0, jnp.where(above, 1, u))

    def _logdensity(self, x: Array) -> Array:
        if self.logdensity is not None:
            return self.logdensity(x, *self.args)
        if not is_float(event(self)):
            return log_mass(self, x)
        u = self._cdf(x)
        inside = (u > 0) & (u < 1)
        return jnp.where(inside, -jnp.log(slope(self._icdf, jnp.where(inside, u, 0.5))), -jnp.inf)


class NumericalInversion(Univariate):
    """The continuous law with a given CDF F, drawn by solving F(x) = U to the last bit.

    Derivatives of every order are implicit: ∂x/∂θ = −(∂F/∂θ)/F′(x) (Figurnov, Mohamed and Mnih
    2018). The density is F′, by autodiff.

    Args:
        cdf: The scalar function `cdf(x, *args)`, which rises from 0 at `low` to 1 at `high`.
        *args: Its parameters.
        low: The lower end of the support, if it has one.
        high: The upper end.
        survival: Optionally `survival(x, *args)`, equal to 1 − F but accurate where F rounds to
            1. With it, `Truncated` can reach far into the upper tail.

    Examples:
        >>> def median(rate):
        ...     law = jaxmc.exact.NumericalInversion(lambda x: -jnp.expm1(-rate * x), low=0.0)
        ...     return law.icdf(0.5)
        >>> print(f"{jax.jit(jax.grad(median))(1.0):.4f}")
        -0.6931
    """

    function: Callable[..., Any]
    args: tuple[PyTree, ...]
    low: ArrayLike
    high: ArrayLike
    survival: Callable[..., Any] | None

    _failure = "cdf must be finite and rise from 0 to 1 between low and high."

    @at_full_precision
    def __init__(
        self,
        cdf: Callable[..., Any],
        *args: PyTree,
        low: ArrayLike = -np.inf,
        high: ArrayLike = np.inf,
        survival: Callable[..., Any] | None = None,
    ) -> None:
        check_interval(low, high)
        survival = None if survival is None else as_function("survival", survival)
        self._set(function=as_function("cdf", cdf), args=args, low=low, high=high)
        self._set(survival=survival)
        if not is_tracing():
            bottom, top, valid = _span(self)
            if not valid:
                raise ValueError(
                    f"cdf must rise from 0 to 1, but it goes from {bottom:.6g} at low = {low} to "
                    f"{top:.6g} at high = {high}. Normalise it, and give the ends of its support."
                )

    def _ends(self) -> tuple[Array, Array]:
        dtype = float_type(self)
        largest = jnp.finfo(dtype).max
        low, high = jnp.asarray(self.low, dtype), jnp.asarray(self.high, dtype)
        return jnp.maximum(low, -largest), jnp.minimum(high, largest)

    def _evaluate(self, x: Array) -> Array:
        value = jnp.asarray(self.function(x, *self.args), x.dtype)
        if value.shape != ():
            raise ValueError(
                f"cdf must return a scalar, but it returned shape {value.shape}. "
                "Use jax.vmap for a batch of parameters."
            )
        return value

    def _interior(self, x: Array, keep: Array) -> Array:
        """x, or else a point where the user's formulas have finite derivatives."""
        low, high = lax.stop_gradient(self._ends())
        margin = jnp.minimum(1, (high - low) / 2)
        return jnp.where(keep, x, jnp.clip(0, low + margin, high - margin).astype(x.dtype))

    def _cdf(self, x: Array) -> Array:
        outside = (x <= self.low) | (x >= self.high)
        return jnp.where(outside, x > self.low, self._evaluate(self._interior(x, ~outside)))

    def _icdf(self, u: Array) -> Array:
        bottom, top, valid = _span(self)
        # Rounding may leave F just short of 0 or 1, and a u beyond it would run off to infinity.
        u = jnp.where(u <= bottom, jnp.nextafter(bottom, 1), jnp.where(u > top, top, u))
        u = u.astype(top.dtype)
        return spoil(~valid, increasing_root(lambda x: self._evaluate(x) - u, *self._ends()))

    def _sf(self, x: Array) -> Array:
        assert self.survival is not None
        outside = (x <= self.low) | (x >= self.high)
        value = self.survival(self._interior(x, ~outside), *self.args)
        return jnp.where(outside, x <= self.low, value)

    def _isf(self, v: Array) -> Array:
        survival, v = self.survival, v.astype(float_type(self))
        assert survival is not None
        return increasing_root(lambda x: v - survival(x, *self.args), *self._ends())

    def _logdensity(self, x: Array) -> Array:
        inside = ~((x < self.low) | (x > self.high))
        x = self._interior(x, inside)
        density = slope(self._evaluate, x)
        if self.survival is not None:
            density = jnp.where(self._evaluate(x) > 0.5, -slope(self._sf, x), density)
        return log_or_minus_infinity(inside, density)


@jax.jit
def _span(law: NumericalInversion) -> tuple[Array, Array, Array]:
    """The CDF at both ends of the support, and whether those values are 0 and 1."""
    bottom, top = lax.stop_gradient(tuple(law._evaluate(end) for end in law._ends()))
    bottom = jnp.where(jnp.isnan(bottom), 0, jnp.maximum(bottom, 0))
    top = jnp.where(jnp.isnan(top), 1, top)
    return bottom, top, (bottom < MASS_TOLERANCE) & (abs(top - 1) < MASS_TOLERANCE)
