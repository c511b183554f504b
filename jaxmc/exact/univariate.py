"""What the laws on the line share: a CDF and its inverse."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._compiler import is_concrete, noise
from jaxmc.core.devices import entry_point
from jaxmc.exact.distribution import Distribution, float_type, spoil

MASS_TOLERANCE = 1e-4


class Univariate(Distribution):
    """A law on the line that is drawn by inversion. Its methods have NumPyro's names."""

    @entry_point
    def cdf(self, x: ArrayLike) -> Array:
        """P(X ≤ x), elementwise."""
        return _elementwise(self, jnp.asarray(x), "_cdf")

    @entry_point
    def icdf(self, u: ArrayLike) -> Array:
        """The least x with P(X ≤ x) ≥ u, elementwise. It turns stratified or quasi-random
        uniforms into draws. A u of 0 or 1 is moved just inside, so that x is finite."""
        if is_concrete(u) and not np.all((np.asarray(u) >= 0) & (np.asarray(u) <= 1)):
            raise ValueError(f"u must hold probabilities, from 0 to 1, but it is {u}.")
        return _elementwise(self, jnp.asarray(u), "_checked_icdf")

    def _cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def _icdf(self, u: Array) -> Array:
        raise NotImplementedError

    def _checked_icdf(self, u: Array) -> Array:
        least = jnp.finfo(u.dtype).epsneg
        inside = jnp.where(u == 0, least, jnp.where(u == 1, 1 - least, u))
        return spoil(~((u >= 0) & (u <= 1)), self._icdf(inside))

    def _draw(self, key: Array) -> Array:
        return self._icdf(noise.uniform(key, (), float_type(self)))

    def _draw_many(self, key: Array, n: int) -> Array:
        return jax.vmap(self._icdf)(noise.uniform(key, (n,), float_type(self)))


@functools.partial(jax.jit, static_argnames="method")
def _elementwise(law: Univariate, x: Array, method: str) -> Array:
    return jnp.vectorize(getattr(law, method))(x.astype(float_type(law, x)))


def log_or_minus_infinity(inside: Array, value: Array) -> Array:
    """The logarithm of a density, with a finite derivative where the density is zero."""
    inside &= ~(value <= 0)
    return jnp.where(inside, jnp.log(jnp.where(inside, value, 1)), -jnp.inf)


def log_mass(law: Univariate, k: Array) -> Array:
    """The log probability of an integer, as the jump of the CDF."""
    upper, lower = law.cdf(jnp.stack([k, k - 1]))
    return log_or_minus_infinity(k == jnp.floor(k), upper - lower)


def check_interval(low: Any, high: Any) -> None:
    """Require two scalars in order."""
    if np.shape(low) or np.shape(high):
        raise ValueError("low and high must be scalars. Use jax.vmap for a batch of intervals.")
    if is_concrete(low, high) and not np.asarray(low) <= np.asarray(high):
        raise ValueError(f"low must not exceed high, but they are {low} and {high}.")
